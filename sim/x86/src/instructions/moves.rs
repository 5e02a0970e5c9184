//! Moves between general registers and memory, and the stack.

use super::with_test;
use crate::bus::Update;
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::flags::signed;
use crate::op::{Op, shape};
use crate::registers::Gpr::{Rax, Rbp, Rdx, Rsp};
use crate::stop::{Step, Use};
use iced_x86::{Code, Instruction, Mnemonic::*};
use std::hint::select_unpredictable;

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Mov => specialized!(op, copy, flagless,
            [R64 R64] [R32 R32] [R64 IMM] [R32 IMM] [R8 R8] [R8 IMM]
            [R64 M64] [R32 M32] [R16 M16] [R8 M8]
            [M64 R64] [M32 R32] [M16 R16] [M8 R8] [M64 IMM] [M32 IMM] [M16 IMM] [M8 IMM]),
        Movzx => specialized!(op, copy, flagless, [R32 R8] [R32 R16] [R32 M8] [R32 M16]),
        // Intel's processors read two bytes for this form, and AMD's four.
        Movsxd if op.code == Code::Movsxd_r16_rm16 => return None,
        Movsx | Movsxd => specialized!(op, extend_sign, flagless,
            [R64 R32] [R64 M32] [R32 R8] [R32 M8] [R32 R16] [R32 M16]
            [R64 R8] [R64 M8] [R64 R16] [R64 M16]),
        Lea => specialized!(op, load_address, flagless, [R64 M] [R32 M]),
        Cmovo | Cmovno | Cmovb | Cmovae | Cmove | Cmovne | Cmovbe | Cmova | Cmovs | Cmovns | Cmovp
        | Cmovnp | Cmovl | Cmovge | Cmovle | Cmovg => with_test!(op,
            specialized!(op, copy_if::<TEST, _>, flagless,
                [R64 R64] [R32 R32] [R64 M64] [R32 M32])),
        Seto | Setno | Setb | Setae | Sete | Setne | Setbe | Seta | Sets | Setns | Setp | Setnp
        | Setl | Setge | Setle | Setg => with_test!(op,
            specialized!(op, set_if::<TEST, _>, flagless, [R8])),
        Xchg => specialized!(op, exchange, flagless, [R64 R64] [R32 R32]),
        Xlatb => Handlers::general(look_up),
        Cbw => Handlers::general(widen_accumulator::<1, _>),
        Cwde => specialized!(op, widen_accumulator::<2, _>, flagless, []),
        Cdqe => specialized!(op, widen_accumulator::<4, _>, flagless, []),
        Cwd => Handlers::general(spread_sign::<2, _>),
        Cdq => specialized!(op, spread_sign::<4, _>, flagless, []),
        Cqo => specialized!(op, spread_sign::<8, _>, flagless, []),
        Push if instruction.stack_pointer_increment() == -2 => Handlers::general(push::<2, _>),
        Push => specialized!(op, push::<8, _>, flagless, [R64] [IMM] [M64]),
        Pop => specialized!(op, pop, flagless, [R64]),
        Enter if op.code == Code::Enterq_imm16_imm8 && instruction.immediate8_2nd() == 0 =>
            Handlers::general(enter),
        Leave if op.code == Code::Leaveq => specialized!(op, leave, flagless, []),
        // Intel's processors ignore a prefetch of a register, and AMD's fault.
        Reservednop if matches!(op.code, Code::Reservednop_rm16_r16_0F0D
            | Code::Reservednop_rm32_r32_0F0D | Code::Reservednop_rm64_r64_0F0D) => return None,
        Nop | Reservednop | Endbr64 | Endbr32 | Pause | Lfence | Rdsspq | Rdsspd | Prefetch
        | Prefetchw | Prefetchwt1 | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchnta
        | Cldemote => {
            // Their operands are never touched.
            op.shapes = [shape::NONE; 4];
            specialized!(op, |_| Ok(()), flagless, [])
        }
        _ => return None,
    })
}

#[inline(always)]
fn copy<F: Form>(x: &mut Exec<F>) -> Step {
    let value = x.read(1)?;
    x.write(0, value)
}

#[inline(always)]
fn extend_sign<F: Form>(x: &mut Exec<F>) -> Step {
    let value = signed(x.read(1)?, x.bytes(1));
    x.write(0, value as u64)
}

#[inline(always)]
fn load_address<F: Form>(x: &mut Exec<F>) -> Step {
    x.write(0, x.offset())
}

/// It reads its source and writes its target, whether or not the condition holds.
#[inline(always)]
fn copy_if<const TEST: u8, F: Form>(x: &mut Exec<F>) -> Step {
    let (old, new) = (x.read(0)?, x.read(1)?);
    x.write(0, select_unpredictable(x.holds(TEST), new, old))
}

#[inline(always)]
fn set_if<const TEST: u8, F: Form>(x: &mut Exec<F>) -> Step {
    x.write(0, x.holds(TEST).into())
}

#[inline(always)]
fn exchange<F: Form>(x: &mut Exec<F>) -> Step {
    let new = x.read(1)?;
    let old = x.update(Update::Swap, new)?;
    x.write(1, old)
}

fn look_up(x: &mut Exec) -> Step {
    let entry = x.load(x.in_segment(x.offset_with(x.get(Rax, 1))), 1)?;
    x.set(Rax, 1, entry);
    Ok(())
}

#[inline(always)]
fn widen_accumulator<const BYTES: u8, F: Form>(x: &mut Exec<F>) -> Step {
    x.set(Rax, 2 * BYTES, signed(x.get(Rax, BYTES), BYTES) as u64);
    Ok(())
}

#[inline(always)]
fn spread_sign<const BYTES: u8, F: Form>(x: &mut Exec<F>) -> Step {
    x.set(Rdx, BYTES, (signed(x.get(Rax, BYTES), BYTES) >> 63) as u64);
    Ok(())
}

#[inline(always)]
fn push<const BYTES: u8, F: Form>(x: &mut Exec<F>) -> Step {
    let value = x.read(0)?;
    x.push(BYTES, value)
}

/// A target in memory is addressed with the new stack pointer.
#[inline(always)]
fn pop<F: Form>(x: &mut Exec<F>) -> Step {
    let top = x.get(Rsp, 8);
    let value = x.pop(x.bytes(0))?;
    x.write(0, value).inspect_err(|_| x.set(Rsp, 8, top))
}

/// It faults if the new top of the stack cannot be written, though it writes nothing there.
fn enter(x: &mut Exec) -> Step {
    let frame = x.get(Rsp, 8).wrapping_sub(8);
    let top = frame.wrapping_sub(x.op.immediate);
    x.check(frame, 8, Use::Write)?;
    x.check(top, 8, Use::Write)?;
    x.store(frame, 8, x.get(Rbp, 8))?;
    x.set(Rbp, 8, frame);
    x.set(Rsp, 8, top);
    Ok(())
}

#[inline(always)]
fn leave<F: Form>(x: &mut Exec<F>) -> Step {
    let frame = x.get(Rbp, 8);
    let saved = x.load(frame, 8)?;
    x.set(Rsp, 8, frame.wrapping_add(8));
    x.set(Rbp, 8, saved);
    Ok(())
}
