//! Exchange-and-add and compare-and-exchange. Without `lock` they are a read and then a write.

use crate::bus::Update;
use crate::cpu::number;
use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::flags::Flags;
use crate::op::Op;
use crate::registers::Gpr::{Rax, Rbx, Rcx, Rdx};
use crate::stop::Step;
use iced_x86::{Instruction, Mnemonic::*};

pub(super) fn select(instruction: &Instruction, _: &mut Op) -> Option<Handlers> {
    Some(Handlers::general(match instruction.mnemonic() {
        Xadd => exchange_and_add,
        Cmpxchg => compare_and_exchange,
        Cmpxchg8b | Cmpxchg16b => compare_and_exchange_pair,
        _ => return None,
    }))
}

fn exchange_and_add(x: &mut Exec) -> Step {
    let addend = x.read(1)?;
    let old = x.update(Update::Add, addend)?;
    x.flags = Flags::of_sum(old, addend, false, x.bytes(0));
    // If both operands are one register, it keeps the sum.
    let is_same = x.shape(0) == x.shape(1) && x.op.registers[0] == x.op.registers[1];
    if is_same { Ok(()) } else { x.write(1, old) }
}

/// Memory is written even if the comparison fails. A register is written only if it changes hands,
/// so one of 32 bits may keep its upper half.
fn compare_and_exchange(x: &mut Exec) -> Step {
    let bytes = x.bytes(0);
    let (expected, new) = (x.get(Rax, bytes), x.read(1)?);
    let old = if x.op.is_locked {
        x.locked(Update::CompareAndSwap, [expected.into(), new.into()])? as u64
    } else {
        let old = x.read(0)?;
        if old == expected || x.is_memory(0) {
            x.write(0, if old == expected { new } else { old })?;
        }
        old
    };
    if old != expected {
        x.set(Rax, bytes, old);
    }
    x.flags = Flags::of_difference(expected, old, false, bytes);
    Ok(())
}

fn compare_and_exchange_pair(x: &mut Exec) -> Step {
    let (bytes, half) = (usize::from(x.bytes(0)), x.bytes(0) / 2);
    let address = if bytes == 16 { x.aligned_address(16)? } else { x.address() };
    let pair =
        |high, low| u128::from(x.get(high, half)) << (8 * half) | u128::from(x.get(low, half));
    let (expected, new) = (pair(Rdx, Rax), pair(Rcx, Rbx));
    let old = if x.op.is_locked {
        x.locked(Update::CompareAndSwap, [expected, new])?
    } else {
        let old = &mut [0; 16][..bytes];
        x.load_bytes(address, old)?;
        let left = Update::CompareAndSwap.apply(number(old), expected, new);
        x.store_bytes(address, &left.to_le_bytes()[..bytes])?;
        number(old)
    };
    if old != expected {
        x.set(Rax, half, old as u64);
        x.set(Rdx, half, (old >> (8 * half)) as u64);
    }
    x.flags = x.flags.with_zero(old == expected);
    Ok(())
}
