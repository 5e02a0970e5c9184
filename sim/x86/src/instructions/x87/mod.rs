//! The x87 floating-point instructions.
//!
//! An instruction that would raise an unmasked exception is refused, and so are the packed decimals
//! of `fbld` and `fbstp`. An exception that a program makes pending by loading the control or the
//! status word is delivered, at the next instruction that waits.

mod arithmetic;
mod comparisons;
mod extended;
mod functions;
mod moves;
mod transcendental;
mod unit;

use super::float::context::Context;
use super::float::format::integer;
use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::flags::Condition;
use crate::op::Op;
use crate::registers::X87;
use crate::stop::{Fault, Step};
use arithmetic::combine;
use comparisons::{compare, compare_into_flags};
use extended::SIGN;
use iced_x86::{Instruction, Mnemonic, Mnemonic::*};
use moves::{change_sign, load_constant};
use unit::detail::{INTEGER, POP, POP_TWICE};

/// The handlers of a meaning that works on a [`unit::Unit`].
macro_rules! on_unit {
    ($meaning:expr) => {
        Handlers::general(|x| unit::run(x, $meaning))
    };
}

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    let mnemonic = instruction.mnemonic();
    let handlers = select_control(mnemonic)
        .or_else(|| select_move(mnemonic, op))
        .or_else(|| select_computation(mnemonic))?;
    op.detail = detail(mnemonic);
    Some(handlers)
}

#[rustfmt::skip]
fn detail(mnemonic: Mnemonic) -> u8 {
    match mnemonic {
        Fstp | Ffreep | Faddp | Fsubp | Fsubrp | Fmulp | Fdivp | Fdivrp | Fcomp | Fucomp
        | Fcomip | Fucomip | Fyl2x | Fyl2xp1 | Fpatan => POP,
        Fcompp | Fucompp => POP_TWICE,
        Fild | Fist | Fiadd | Fisub | Fisubr | Fimul | Fidiv | Fidivr | Ficom => INTEGER,
        Fistp | Fisttp | Ficomp => INTEGER | POP,
        _ => 0,
    }
}

fn select_control(mnemonic: Mnemonic) -> Option<Handlers> {
    Some(Handlers::general(match mnemonic {
        Wait => |x| x.wait(),
        Fnstcw => |x| x.write(0, x.cpu.registers.x87.control().into()),
        Fnstsw => |x| x.write(0, x.cpu.registers.x87.status().into()),
        Fldcw => load_control,
        Fnclex => clear_exceptions,
        Fninit => initialize,
        // These meant something only to the 8087 and the 80287.
        Fneni | Fndisi | Fnsetpm => |_| Ok(()),
        _ => return None,
    }))
}

#[rustfmt::skip]
fn select_move(mnemonic: Mnemonic, op: &mut Op) -> Option<Handlers> {
    let mut copy_if = |test| {
        let is_negated = matches!(mnemonic, Fcmovnb | Fcmovne | Fcmovnbe | Fcmovnu);
        op.condition = Condition { test, is_negated };
        on_unit!(moves::copy_if)
    };
    Some(match mnemonic {
        Fld | Fild => on_unit!(moves::load),
        Fst | Fstp | Fist | Fistp => on_unit!(moves::store),
        Fisttp => on_unit!(moves::store_truncated),
        Fldz => on_unit!(|_, unit| load_constant(unit, integer(0))),
        Fld1 => on_unit!(|_, unit| load_constant(unit, integer(1))),
        Fldpi => on_unit!(|_, unit| load_constant(unit, functions::PI.value())),
        Fldln2 => on_unit!(|_, unit| load_constant(unit, functions::LN_2.value())),
        Fldl2e => on_unit!(|_, unit| load_constant(unit, functions::LOG2_E.value())),
        Fldl2t => on_unit!(|_, unit| load_constant(unit, functions::LOG2_10.value())),
        Fldlg2 => on_unit!(|_, unit| load_constant(unit, functions::LOG10_2.value())),
        Fxch => on_unit!(moves::exchange),
        Fcmovb | Fcmovnb => copy_if(Condition::BELOW),
        Fcmove | Fcmovne => copy_if(Condition::EQUAL),
        Fcmovbe | Fcmovnbe => copy_if(Condition::BELOW_OR_EQUAL),
        Fcmovu | Fcmovnu => copy_if(Condition::PARITY),
        Fchs => on_unit!(|_, unit| change_sign(unit, |bits| bits ^ SIGN)),
        Fabs => on_unit!(|_, unit| change_sign(unit, |bits| bits & !SIGN)),
        Ffree | Ffreep => on_unit!(moves::free),
        Fnop => on_unit!(moves::do_nothing),
        Fincstp => on_unit!(moves::rotate::<1>),
        Fdecstp => on_unit!(moves::rotate::<7>),
        _ => return None,
    })
}

#[rustfmt::skip]
fn select_computation(mnemonic: Mnemonic) -> Option<Handlers> {
    Some(match mnemonic {
        Fadd | Faddp | Fiadd => on_unit!(|x, unit| combine(x, unit, Context::add)),
        Fmul | Fmulp | Fimul => on_unit!(|x, unit| combine(x, unit, Context::multiply)),
        Fsub | Fsubp | Fisub => on_unit!(|x, unit| combine(x, unit, Context::subtract)),
        Fdiv | Fdivp | Fidiv => on_unit!(|x, unit| combine(x, unit, Context::divide)),
        Fsubr | Fsubrp | Fisubr =>
            on_unit!(|x, unit| combine(x, unit, |it, target, source| it.subtract(source, target))),
        Fdivr | Fdivrp | Fidivr =>
            on_unit!(|x, unit| combine(x, unit, |it, target, source| it.divide(source, target))),
        Fsqrt => on_unit!(arithmetic::square_root),
        Frndint => on_unit!(arithmetic::round_to_integral),
        Fscale => on_unit!(arithmetic::scale),
        Fxtract => on_unit!(arithmetic::extract),
        Fprem => on_unit!(arithmetic::remainder::<false>),
        Fprem1 => on_unit!(arithmetic::remainder::<true>),
        Fcom | Fcomp | Fcompp | Ficom | Ficomp => on_unit!(compare::<true>),
        Fucom | Fucomp | Fucompp => on_unit!(compare::<false>),
        Fcomi | Fcomip => on_unit!(compare_into_flags::<true>),
        Fucomi | Fucomip => on_unit!(compare_into_flags::<false>),
        Ftst => on_unit!(comparisons::compare_with_zero),
        Fxam => on_unit!(comparisons::examine),
        F2xm1 => on_unit!(transcendental::exponential),
        Fyl2x => on_unit!(transcendental::logarithm),
        Fyl2xp1 => on_unit!(transcendental::logarithm_of_one_plus),
        Fpatan => on_unit!(transcendental::arctangent),
        Fsin => on_unit!(transcendental::sine::<false>),
        Fcos => on_unit!(transcendental::sine::<true>),
        Fsincos => on_unit!(transcendental::sine_and_cosine),
        Fptan => on_unit!(transcendental::tangent),
        _ => return None,
    })
}

impl Exec<'_> {
    /// Faults if an x87 exception is pending, as most x87 instructions do before they start.
    pub fn wait(&mut self) -> Step {
        match self.cpu.registers.x87.has_pending_exception() {
            true => self.fault(Fault::Float),
            false => Ok(()),
        }
    }
}

fn load_control(x: &mut Exec) -> Step {
    x.wait()?;
    let word = x.read(0)?;
    x.cpu.registers.x87.set_control(word as u16);
    Ok(())
}

fn clear_exceptions(x: &mut Exec) -> Step {
    x.cpu.registers.x87.flags &= X87::CONDITIONS;
    Ok(())
}

fn initialize(x: &mut Exec) -> Step {
    x.cpu.registers.x87.initialize();
    Ok(())
}
