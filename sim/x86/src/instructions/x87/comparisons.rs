//! Comparisons, and the classes of numbers.

use super::extended::{self, SIGN};
use super::moves::keep_c1;
use super::unit::Unit;
use crate::exec::Exec;
use crate::instructions::float::flags_of;
use crate::instructions::float::format::{Number, Wide};
use crate::registers::X87;
use crate::stop::Step;
use rustc_apfloat::{Category, Float};
use std::cmp::Ordering;

/// Compares `st(0)` with the source, and sets the condition codes.
pub(super) fn compare<const IS_SIGNALING: bool>(x: &mut Exec, unit: &mut Unit) -> Step {
    let source = unit.source(x)?;
    compare_with(unit, source, IS_SIGNALING)
}

/// `ftst`.
pub(super) fn compare_with_zero(_: &mut Exec, unit: &mut Unit) -> Step {
    compare_with(unit, Wide::ZERO.into(), true)
}

fn compare_with(unit: &mut Unit, other: Number, is_signaling: bool) -> Step {
    let inputs = [unit.operand(0), other];
    let conditions = match unit.context.compare(inputs, is_signaling) {
        Some(Ordering::Greater) => 0,
        Some(Ordering::Less) => X87::C0,
        Some(Ordering::Equal) => X87::C3,
        None => X87::C3 | X87::C2 | X87::C0,
    };
    unit.set_conditions(X87::CONDITIONS, conditions);
    Ok(())
}

/// `fcomi` and its like.
pub(super) fn compare_into_flags<const IS_SIGNALING: bool>(x: &mut Exec, unit: &mut Unit) -> Step {
    keep_c1(x, unit);
    let inputs = [unit.operand(0), unit.source(x)?];
    x.flags = flags_of(unit.context.compare(inputs, IS_SIGNALING));
    Ok(())
}

/// `fxam`, which gives the class and the sign of `st(0)` in the condition codes.
pub(super) fn examine(_: &mut Exec, unit: &mut Unit) -> Step {
    let bits = unit.state.bits(0);
    let number = extended::decode(bits);
    let class = match number.value.category() {
        _ if unit.state.is_empty(0) => X87::C3 | X87::C0,
        _ if number.is_unsupported => 0,
        _ if number.is_denormal => X87::C3 | X87::C2,
        Category::NaN => X87::C0,
        Category::Normal => X87::C2,
        Category::Infinity => X87::C2 | X87::C0,
        Category::Zero => X87::C3,
    };
    unit.set_conditions(X87::CONDITIONS, class | if bits & SIGN == 0 { 0 } else { X87::C1 });
    Ok(())
}
