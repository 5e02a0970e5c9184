//! Jumps, calls, returns and traps.

use super::with_test;
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Flow, Form};
use crate::flags::Condition;
use crate::op::{Op, shape};
use crate::registers::Gpr::{R11, Rcx, Rsp};
use crate::stop::{Fault, Step, Stop, Stopped};
use iced_x86::{Code, Instruction, Mnemonic};

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match op.code {
        _ if instruction.is_jcc_short_or_near() => with_test!(op,
            specialized!(op, jump_if::<TEST, _>, flagless, [IMM])),
        Code::Jmp_rel8_64 | Code::Jmp_rel32_64 | Code::Jmp_rm64 =>
            specialized!(op, jump, flagless, [IMM] [R64] [M64]),
        Code::Call_rel32_64 | Code::Call_rm64 =>
            specialized!(op, call, flagless, [IMM] [R64] [M64]),
        Code::Retnq | Code::Retnq_imm16 => specialized!(op, go_back, flagless, []),
        Code::Jrcxz_rel8_64 => Handlers::general(|x| jump_if_no_count(x, 8)),
        Code::Jecxz_rel8_64 => Handlers::general(|x| jump_if_no_count(x, 4)),
        Code::Loop_rel8_64_RCX => Handlers::general(|x| count_down(x, 8, true)),
        Code::Loop_rel8_64_ECX => Handlers::general(|x| count_down(x, 4, true)),
        Code::Loope_rel8_64_RCX | Code::Loopne_rel8_64_RCX =>
            Handlers::general(|x| count_down(x, 8, x.holds(Condition::EQUAL))),
        Code::Loope_rel8_64_ECX | Code::Loopne_rel8_64_ECX =>
            Handlers::general(|x| count_down(x, 4, x.holds(Condition::EQUAL))),
        Code::Syscall => Handlers::general(system_call),
        Code::Int3 => Handlers::general(|x| x.fault(Fault::Breakpoint)),
        Code::Hlt => Handlers::general(|x| x.fault(Fault::Protection)),
        _ if matches!(instruction.mnemonic(), Mnemonic::Ud0 | Mnemonic::Ud1 | Mnemonic::Ud2) =>
            Handlers::general(|x| x.fault(Fault::Undefined)),
        _ => return None,
    })
}

#[inline(always)]
fn target<F: Form>(x: &mut Exec<F>) -> Step<Flow> {
    Ok(if x.shape(0) == shape::IMM { Flow::Direct } else { Flow::To(x.read(0)?) })
}

#[inline(always)]
fn jump<F: Form>(x: &mut Exec<F>) -> Step {
    x.flow = target(x)?;
    Ok(())
}

#[inline(always)]
fn jump_if<const TEST: u8, F: Form>(x: &mut Exec<F>) -> Step {
    x.flow = if x.holds(TEST) { Flow::Direct } else { Flow::Next };
    Ok(())
}

fn jump_if_no_count(x: &mut Exec, bytes: u8) -> Step {
    x.flow = if x.get(Rcx, bytes) == 0 { Flow::Direct } else { Flow::Next };
    Ok(())
}

fn count_down(x: &mut Exec, bytes: u8, may_jump: bool) -> Step {
    x.set(Rcx, bytes, x.get(Rcx, bytes).wrapping_sub(1));
    x.flow = if may_jump && x.get(Rcx, bytes) != 0 { Flow::Direct } else { Flow::Next };
    Ok(())
}

#[inline(always)]
fn call<F: Form>(x: &mut Exec<F>) -> Step {
    x.flow = target(x)?;
    x.push(8, x.op.end())
}

#[inline(always)]
fn go_back<F: Form>(x: &mut Exec<F>) -> Step {
    x.flow = Flow::To(x.pop(8)?);
    if x.shape(0) == shape::IMM {
        x.set(Rsp, 8, x.get(Rsp, 8).wrapping_add(x.op.immediate));
    }
    Ok(())
}

fn system_call(x: &mut Exec) -> Step {
    let registers = &mut x.cpu.registers;
    (registers[Rcx], registers[R11], registers.rip) = (x.op.end(), registers.rflags(), x.op.end());
    x.cpu.stop = Stop::SystemCall;
    Err(Stopped)
}
