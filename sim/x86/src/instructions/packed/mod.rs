//! The instructions on `xmm` and `ymm` registers that do no floating-point arithmetic.
//!
//! One meaning serves the legacy and the VEX encoding of an instruction, and both widths.

mod arithmetic;
mod logic;
mod masked;
mod moves;
mod shifts;
mod shuffles;
mod text;

use super::Select;
use crate::dispatch::Handlers;
use crate::exec::{Exec, Form};
use crate::op::Op;
use crate::stop::Step;
use crate::vector::{Lane, Vector};
use iced_x86::Instruction;

const FAMILIES: &[Select] = &[
    moves::select,
    logic::select,
    arithmetic::select,
    shifts::select,
    shuffles::select,
    masked::select,
    text::select,
];

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    FAMILIES.iter().find_map(|select| select(instruction, op))
}

/// Gives a legacy instruction the operands of its VEX form, by naming its target again as its first
/// input. Then both can have the same handlers.
fn repeat_target(op: &mut Op) {
    if !op.is_vex {
        op.shapes.copy_within(..3, 1);
        op.registers.copy_within(..3, 1);
    }
}

/// The handlers of a common instruction with two inputs. Unless forms are listed, those are whole
/// vectors.
macro_rules! binary {
    ($op:expr, $meaning:expr) => {
        super::binary!($op, $meaning, [XMM XMM XMM] [XMM XMM M128] [YMM YMM YMM] [YMM YMM M256])
    };
    ($op:expr, $meaning:expr, $($form:tt)+) => {{
        super::repeat_target($op);
        $crate::dispatch::specialized!($op, $meaning, flagless, $($form)+)
    }};
}
use binary;

/// The handlers of an instruction with two inputs, of which the second is seldom in memory.
macro_rules! in_registers {
    ($op:expr, $meaning:expr) => {
        super::binary!($op, $meaning, [XMM XMM XMM] [YMM YMM YMM])
    };
}
use in_registers;

/// Combines each lane of one input with the same lane of the other.
#[inline(always)]
fn lanewise<T: Lane, F: Form>(x: &mut Exec<F>, combine: impl Fn(T, T) -> T) -> Step {
    let (left, right) = x.read_inputs()?;
    x.write_lanes(|nth| combine(left.lane(nth), right.lane(nth)))
}

/// A lane of the row that a half of one input forms with the same half of the other after it.
#[inline(always)]
fn joined<T: Lane>((left, right): &(Vector, Vector), half: usize, nth: usize) -> T {
    if nth < T::PER_HALF { left.lane_in(half, nth) } else { right.lane_in(half, nth) }
}

/// The immediate, which no vector instruction has more than a byte of.
#[inline(always)]
fn control<F: Form>(x: &Exec<F>) -> usize {
    usize::from(x.op.immediate as u8)
}
