//! Fences, flushes, the flags as a register, and questions to the processor.

use super::cpuid;
use crate::bus::{Access, Operation, Target};
use crate::dispatch::Handlers;
use crate::exec::{Exec, Flow};
use crate::flags::Flags;
use crate::op::Op;
use crate::registers::Gpr::{Rax, Rbx, Rcx, Rdx, Rsp};
use crate::registers::Registers;
use crate::stop::{Fault, Step, Use};
use iced_x86::{Instruction, Mnemonic::*};

pub(super) fn select(instruction: &Instruction, _: &mut Op) -> Option<Handlers> {
    Some(Handlers::general(match instruction.mnemonic() {
        Sfence => |x| x.ask(Operation::Fence).map(drop),
        Mfence | Serialize => |x| x.ask(Operation::FullFence).map(drop),
        Clflush => |x| flush(x, Operation::OrderedFlush),
        Clflushopt | Clwb => |x| flush(x, Operation::Flush),
        Movnti => stream,

        Clc => |x| set_carry(x, false),
        Stc => |x| set_carry(x, true),
        Cmc => |x| set_carry(x, !x.flags.carry),
        Cld => |x| set_direction(x, false),
        Std => |x| set_direction(x, true),
        Lahf => flags_to_accumulator,
        Sahf => flags_from_accumulator,
        Pushf => |x| x.push(2, x.cpu.registers.rflags()),
        Pushfq => |x| x.push(8, x.cpu.registers.rflags()),
        Popf => |x| pop_flags(x, 2),
        Popfq => |x| pop_flags(x, 8),

        Cpuid => identify,
        Xgetbv => read_control_register,
        Rdtsc => read_time,
        Rdtscp => read_time_and_processor,

        // A transaction may always abort, so none ever starts.
        Xbegin => abort_transaction,
        Xabort => |_| Ok(()),
        Xend => |x| x.fault(Fault::Protection),
        Xtest => deny_transaction,
        _ => return None,
    }))
}

/// A frame never persists, so its flush only checks the address, as a load would.
fn flush(x: &mut Exec, operation: Operation) -> Step {
    let address = x.address();
    if x.cpu.translate(x.bus, (address, 0), Use::Read, false)? == Target::Bus {
        x.cpu.ask(x.bus, &Access::new(operation, address, 1))?;
    }
    Ok(())
}

fn stream(x: &mut Exec) -> Step {
    let (address, bytes) = (x.address(), &x.read(1)?.to_le_bytes()[..x.bytes(0).into()]);
    x.cpu.store_bytes(x.bus, Operation::NonTemporalStore, address, bytes)
}

fn set_carry(x: &mut Exec, carry: bool) -> Step {
    x.flags.carry = carry;
    Ok(())
}

fn set_direction(x: &mut Exec, is_downwards: bool) -> Step {
    x.cpu.registers.direction = is_downwards;
    Ok(())
}

fn flags_to_accumulator(x: &mut Exec) -> Step {
    x.set(Rax, 2, x.cpu.registers.rflags() << 8 | x.get(Rax, 1));
    Ok(())
}

fn flags_from_accumulator(x: &mut Exec) -> Step {
    x.flags = Flags::from_bits(x.get(Rax, 2) >> 8 | x.flags.bits() & Flags::OVERFLOW);
    Ok(())
}

fn pop_flags(x: &mut Exec, bytes: u8) -> Step {
    /// Trap, nested task, alignment check and ID: a program can set them, but `Registers` lacks
    /// them.
    const LACKING: u64 = 1 << 8 | 1 << 14 | 1 << 18 | 1 << 21;
    let top = x.get(Rsp, 8);
    let bits = x.load(top, bytes)?;
    if bits & LACKING != 0 {
        return x.fault(Fault::Unsupported(x.op.code.mnemonic()));
    }
    x.set(Rsp, 8, top.wrapping_add(bytes.into()));
    x.flags = Flags::from_bits(bits);
    set_direction(x, bits & Registers::DIRECTION != 0)
}

/// It serializes, and some programs use it for that alone.
fn identify(x: &mut Exec) -> Step {
    x.ask(Operation::FullFence)?;
    let answer = cpuid::answer(x.get(Rax, 4) as u32, x.get(Rcx, 4) as u32);
    for (register, value) in [Rax, Rbx, Rcx, Rdx].into_iter().zip(answer) {
        x.set(register, 4, value.into());
    }
    Ok(())
}

/// Writes a number to `edx:eax`.
fn set_halves(x: &mut Exec, value: u64) {
    x.set(Rax, 4, value);
    x.set(Rdx, 4, value >> 32);
}

fn read_control_register(x: &mut Exec) -> Step {
    if x.get(Rcx, 4) != 0 {
        return x.fault(Fault::Protection);
    }
    set_halves(x, cpuid::XCR0.into());
    Ok(())
}

fn read_time(x: &mut Exec) -> Step {
    let time = x.ask(Operation::Time)?;
    set_halves(x, time as u64);
    Ok(())
}

/// Every thread is told that it runs on processor 0.
fn read_time_and_processor(x: &mut Exec) -> Step {
    read_time(x)?;
    x.set(Rcx, 4, 0);
    Ok(())
}

/// The status gives no cause, and says that trying again is of no use.
fn abort_transaction(x: &mut Exec) -> Step {
    x.set(Rax, 4, 0);
    x.flow = Flow::Direct;
    Ok(())
}

fn deny_transaction(x: &mut Exec) -> Step {
    x.flags = Flags::CLEAR.with_zero(true);
    Ok(())
}
