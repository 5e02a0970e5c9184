//! The arithmetic whose results IEEE 754 or the manual fix exactly.

use super::unit::Unit;
use crate::exec::Exec;
use crate::instructions::float::context::Context;
use crate::instructions::float::format::{Number, Wide, integer, scaled, short_parts};
use crate::op::shape;
use crate::registers::X87;
use crate::stop::Step;
use rustc_apfloat::{Category, Float, Status};

/// Combines the target with the source. The target is `st(0)` unless two registers are named.
pub(super) fn combine(
    x: &mut Exec,
    unit: &mut Unit,
    operation: fn(&mut Context, Number, Number) -> Wide,
) -> Step {
    let target = if x.shape(1) == shape::X87 { x.op.registers[0] as usize } else { 0 };
    let (old, source) = (unit.operand(target), unit.source(x)?);
    let result = operation(&mut unit.context, old, source);
    unit.set_with_chosen_precision(target, result);
    Ok(())
}

/// `fsqrt`.
pub(super) fn square_root(_: &mut Exec, unit: &mut Unit) -> Step {
    let square = unit.operand(0);
    let root = unit.context.square_root(square);
    unit.set_with_chosen_precision(0, root);
    Ok(())
}

/// `frndint`.
pub(super) fn round_to_integral(_: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand(0);
    let value = unit.context.convert(operand);
    let whole = unit.context.round_to_integral(value);
    // Storing it is exact, and must not hide which way it was rounded.
    let context = unit.context;
    unit.set(0, whole);
    unit.context = context;
    Ok(())
}

/// Multiplies `st(0)` by two to the power of `st(1)`, which is truncated first.
pub(super) fn scale(_: &mut Exec, unit: &mut Unit) -> Step {
    // This takes any number out of the range of the x87, but not out of that of `Wide`.
    const SCALE_MAX: i128 = 40_000;
    let inputs = [unit.operand(0), unit.operand(1)];
    let [value, scale] = inputs.map(|it| it.value);
    let result = unit.context.operate(&inputs, &|| match scale.category() {
        Category::Infinity if scale.is_negative() => value * Wide::ZERO,
        Category::Infinity => value * Wide::INFINITY,
        _ => {
            let scale = scale.to_i128(32).value.clamp(-SCALE_MAX, SCALE_MAX);
            Status::OK.and(value.scalbn(scale as i32))
        }
    });
    unit.set(0, result);
    Ok(())
}

/// Replaces `st(0)` with its exponent, and pushes its significand.
pub(super) fn extract(_: &mut Exec, unit: &mut Unit) -> Step {
    let operand = unit.operand_before_push();
    let value = operand.value;
    let exponent = unit.context.operate(&[operand], &|| match value.category() {
        Category::Zero => Status::DIV_BY_ZERO.and(-Wide::INFINITY),
        Category::Normal => Status::OK.and(integer(value.ilogb().into())),
        _ => Status::OK.and(Wide::INFINITY),
    });
    unit.set(0, exponent);
    let significand = unit.encode(match value.category() {
        Category::NaN => exponent,
        Category::Normal => value.scalbn(-value.ilogb()),
        _ => value,
    });
    unit.push(significand);
    Ok(())
}

/// `fprem`, whose quotient is truncated, or `fprem1`, whose quotient is the nearest.
pub(super) fn remainder<const IS_NEAREST: bool>(_: &mut Exec, unit: &mut Unit) -> Step {
    let inputs = [unit.operand(0), unit.operand(1)];
    let [dividend, divisor] = inputs.map(|it| it.value);
    let is_invalid = dividend.is_infinite() || divisor.is_zero();
    let status = if is_invalid { Status::INVALID_OP } else { Status::OK };
    let dividend = unit.context.operate(&inputs, &|| status.and(dividend));
    if dividend.is_nan() {
        unit.set_conditions(X87::C2, 0);
        unit.set(0, dividend);
        return Ok(());
    }
    let (remainder, quotient) = divide(dividend, divisor, IS_NEAREST);
    let conditions = quotient.map_or(X87::C2, |quotient| {
        let bits = [X87::C1, X87::C3, X87::C0].into_iter().enumerate();
        bits.map(|(nth, condition)| condition * (quotient >> nth & 1) as u16).sum()
    });
    unit.set_conditions(X87::CONDITIONS, conditions);
    unit.set(0, remainder);
    Ok(())
}

/// The remainder and the magnitude of the quotient. If the quotient would have over 64 bits, the
/// remainder is only partial and there is no quotient.
fn divide(dividend: Wide, divisor: Wide, is_nearest: bool) -> (Wide, Option<u128>) {
    if dividend.is_zero() || divisor.is_infinite() {
        return (dividend, Some(0));
    }
    let ((top, top_scale), (bottom, bottom_scale)) = (short_parts(dividend), short_parts(divisor));
    let is_negative = dividend.is_negative();
    match top_scale - bottom_scale {
        ..-1 => (dividend, Some(0)),
        gap @ 64.. => {
            // The manual allows any step from 32 to 63 bits. Processors take this one.
            let step = 32 + gap % 32;
            (scaled(is_negative, (top << step) % bottom, top_scale - step), None)
        }
        _ => {
            let scale = top_scale.min(bottom_scale);
            let (top, bottom) = (top << (top_scale - scale), bottom << (bottom_scale - scale));
            let (quotient, rest) = (top / bottom, top % bottom);
            // A tie goes to the even quotient.
            if is_nearest && 2 * rest + quotient % 2 > bottom {
                (scaled(!is_negative, bottom - rest, scale), Some(quotient + 1))
            } else {
                (scaled(is_negative, rest, scale), Some(quotient))
            }
        }
    }
}
