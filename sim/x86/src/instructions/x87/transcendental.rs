//! The transcendental instructions. Processors differ in the last bit of their results.

use super::functions;
use super::unit::Unit;
use crate::exec::Exec;
use crate::instructions::float::context::{INEXACT, UNDERFLOW};
use crate::instructions::float::format::{EXTENDED, Number, Wide, integer, scaled};
use crate::registers::X87;
use crate::stop::{Fault, Step};
use rustc_apfloat::{Float, Status, StatusAnd};

/// Puts a result in `st(nth)`. Any but a zero, an infinity or a NaN counts as inexact.
fn set_approximate(unit: &mut Unit, nth: usize, value: Wide) {
    if value.is_finite_non_zero() {
        unit.context.raised |= INEXACT;
        unit.context.raise_if(value.ilogb() < EXTENDED.exponent_min(), UNDERFLOW);
    }
    unit.set(nth, value);
}

/// Refuses an operand for which the manual leaves the result undefined.
fn refuse_if(x: &mut Exec, is_outside: bool) -> Step {
    if is_outside { x.fault(Fault::Unsupported(x.op.code.mnemonic())) } else { Ok(()) }
}

/// `f2xm1`.
pub(super) fn exponential(x: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand(0);
    let power = operand.value;
    refuse_if(x, power.is_finite() && power.abs() > integer(1))?;
    let result = unit.context.operate(&[operand], &|| {
        Status::OK.and(match power {
            _ if power.is_neg_infinity() => integer(-1),
            _ if power.is_finite_non_zero() => functions::exp2_minus_one(power),
            _ => power,
        })
    });
    if power.is_infinite() {
        unit.set(0, result)
    } else {
        set_approximate(unit, 0, result)
    }
    Ok(())
}

/// Replaces `st(1)` with a function of it and `st(0)`.
fn combine(unit: &mut Unit, function: fn(Wide, Wide) -> StatusAnd<Wide>) -> Step {
    let inputs = [unit.operand(1), unit.operand(0)];
    let result = unit.context.operate(&inputs, &|| function(inputs[0].value, inputs[1].value));
    set_approximate(unit, 1, result);
    Ok(())
}

/// `fyl2x`.
pub(super) fn logarithm(_: &mut Exec, unit: &mut Unit) -> Step {
    combine(unit, |factor, value| {
        if value < Wide::ZERO {
            return Status::INVALID_OP.and(value);
        }
        let product = factor * functions::log2(value);
        let is_pole = value.is_zero() && factor.is_finite_non_zero();
        if is_pole { Status::DIV_BY_ZERO.and(product.value) } else { product }
    })
}

/// `fyl2xp1`.
pub(super) fn logarithm_of_one_plus(x: &mut Exec, unit: &mut Unit) -> Step {
    // This is 1 - √2/2, rounded up.
    let limit = scaled(false, 0x95f6_1998_0c43_36f8, -65);
    refuse_if(x, unit.operand(0).value.abs() >= limit)?;
    combine(unit, |factor, excess| factor * functions::log2_of_one_plus(excess))
}

/// `fpatan`.
pub(super) fn arctangent(_: &mut Exec, unit: &mut Unit) -> Step {
    combine(unit, |y, x| Status::OK.and(functions::atan2(y, x)))
}

/// The angle for a trigonometric instruction, or the NaN that is its result. If the angle is too
/// large, the instruction only sets C2.
fn angle(unit: &mut Unit, operand: Number) -> Option<Wide> {
    let value = operand.value;
    let status = if value.is_infinite() { Status::INVALID_OP } else { Status::OK };
    let angle = unit.context.operate(&[operand], &|| status.and(value));
    let is_too_large = angle.is_finite() && angle.ilogb() >= 63;
    unit.set_conditions(X87::C2, if is_too_large { X87::C2 } else { 0 });
    (!is_too_large).then_some(angle)
}

/// Replaces `st(0)` with a function of an angle.
fn set_function(unit: &mut Unit, angle: Wide, function: fn(Wide) -> Wide) {
    let result = if angle.is_nan() { angle } else { function(angle) };
    if angle.is_zero() { unit.set(0, result) } else { set_approximate(unit, 0, result) }
}

fn sin(angle: Wide) -> Wide {
    functions::sin_cos(angle).0
}

fn cos(angle: Wide) -> Wide {
    functions::sin_cos(angle).1
}

/// `fsin` or `fcos`.
pub(super) fn sine<const IS_COSINE: bool>(_: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand(0);
    if let Some(angle) = angle(unit, operand) {
        set_function(unit, angle, if IS_COSINE { cos } else { sin });
    }
    Ok(())
}

/// `fsincos`.
pub(super) fn sine_and_cosine(_: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand_before_push();
    if let Some(angle) = angle(unit, operand) {
        set_function(unit, angle, sin);
        unit.push(0);
        set_function(unit, angle, cos);
    }
    Ok(())
}

/// `fptan`, which pushes a one after the tangent.
pub(super) fn tangent(_: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand_before_push();
    if let Some(angle) = angle(unit, operand) {
        let one = unit.encode(if angle.is_nan() { angle } else { integer(1) });
        set_function(unit, angle, functions::tan);
        unit.push(one);
    }
    Ok(())
}
