//! What each instruction does. Each family has a function `select`, which gives the handlers of its
//! own instructions.

mod arithmetic;
mod atomics;
mod bits;
mod control;
mod cpuid;
mod float;
mod lanes;
mod moves;
mod packed;
mod saving;
mod shifts;
mod strings;
mod system;
mod x87;

use crate::dispatch::Handlers;
use crate::op::{Op, shape};
use crate::stop::Fault;
use iced_x86::Instruction;

type Select = fn(&Instruction, &mut Op) -> Option<Handlers>;

const FAMILIES: &[Select] = &[
    moves::select,
    arithmetic::select,
    control::select,
    shifts::select,
    bits::select,
    atomics::select,
    strings::select,
    system::select,
    packed::select,
    float::select,
    x87::select,
    saving::select,
];

/// The handlers of an instruction, if the interpreter has it.
pub(crate) fn supported(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    if op.shapes.contains(&shape::FOREIGN) {
        return None;
    }
    FAMILIES.iter().find_map(|select| select(instruction, op))
}

/// The handlers of an instruction. One that the interpreter lacks faults when it is reached.
pub(crate) fn select(instruction: &Instruction, op: &mut Op) -> Handlers {
    let refuse = Handlers::general(|x| x.fault(Fault::Unsupported(x.op.code.mnemonic())));
    supported(instruction, op).unwrap_or(refuse)
}

/// Evaluates an expression with a constant `TEST` that equals the test of an op's condition.
macro_rules! with_test {
    ($op:expr, $then:expr) => {
        with_test!($op, $then; OVERFLOW BELOW EQUAL BELOW_OR_EQUAL SIGN PARITY LESS LESS_OR_EQUAL)
    };
    ($op:expr, $then:expr; $($test:ident)+) => {
        match $op.condition.test {
            $($crate::flags::Condition::$test => {
                const TEST: u8 = $crate::flags::Condition::$test;
                $then
            })+
            _ => unreachable!("there are eight tests"),
        }
    };
}
use with_test;
