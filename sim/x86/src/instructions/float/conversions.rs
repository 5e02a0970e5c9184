//! Conversions between formats and integers, and rounding to whole numbers.

use super::context::{Context, INEXACT, rounding};
use super::format::{HALF, Number, integer};
use super::lanewise::{Operation, Site};
use super::real::Real;
use crate::vector::Lane;
use rustc_apfloat::Round;
use std::marker::PhantomData;

/// `i32` or `i64`.
pub(super) trait Integer: Lane + Into<i64> {
    fn wrapping(value: i64) -> Self;
}

impl Integer for i32 {
    #[inline(always)]
    fn wrapping(value: i64) -> Self {
        value as i32
    }
}

impl Integer for i64 {
    #[inline(always)]
    fn wrapping(value: i64) -> Self {
        value
    }
}

/// A whole number near a value, by basic operations alone, since the host's `floor` may be libm's.
#[inline(always)]
fn whole(value: f64, rounding: Round) -> f64 {
    // From here on all numbers are whole, so a sum with this one is rounded to a whole number.
    const WHOLE_MIN: f64 = 1.0 / f64::EPSILON;
    if value.abs() >= WHOLE_MIN {
        return value;
    }
    let nearest = (value.abs() + WHOLE_MIN - WHOLE_MIN).copysign(value);
    let rounded = match rounding {
        Round::TowardNegative => nearest - f64::from(nearest > value),
        Round::TowardPositive => nearest + f64::from(nearest < value),
        Round::TowardZero => value as i64 as f64,
        _ => nearest,
    };
    rounded.copysign(value)
}

/// The rounding mode in the immediate, unless that leaves the choice to MXCSR.
#[inline(always)]
fn chosen_rounding(site: Site) -> Option<Round> {
    const USES_MXCSR: u64 = 1 << 2;
    (site.op.immediate & USES_MXCSR == 0).then(|| rounding(site.op.immediate as u32))
}

/// A conversion between single and double precision.
pub(super) struct Resize<From, To>(PhantomData<(From, To)>);

impl<From: Real, To: Real> Operation for Resize<From, To> {
    type Input = From;
    type Output = To;

    #[inline(always)]
    fn on_host([value, ..]: [From; 3], _: Site) -> To {
        To::nearest(value.into())
    }

    #[inline(always)]
    fn is_trusted([value, ..]: [From; 3], result: To) -> bool {
        !value.is_tiny() && result.is_in_range() || value.is_zero()
    }

    #[inline(always)]
    fn is_exact([value, ..]: [From; 3], result: To, _: Site) -> bool {
        value.into() == result.into()
    }

    fn in_software([value, ..]: [From; 3], _: Site, context: &mut Context) -> To {
        To::rounded(context.convert(value.operand(context)), context)
    }
}

/// A conversion from an integer.
pub(super) struct FromInteger<I, T>(PhantomData<(I, T)>);

impl<I: Integer, T: Real> Operation for FromInteger<I, T> {
    type Input = I;
    type Output = T;

    #[inline(always)]
    fn on_host([value, ..]: [I; 3], _: Site) -> T {
        T::nearest_to_integer(value.into())
    }

    #[inline(always)]
    fn is_trusted(_: [I; 3], _: T) -> bool {
        true
    }

    #[inline(always)]
    fn is_exact([value, ..]: [I; 3], _: T, _: Site) -> bool {
        value.into().unsigned_abs() >> T::FORMAT.precision == 0
    }

    fn in_software([value, ..]: [I; 3], _: Site, context: &mut Context) -> T {
        T::rounded(integer(value.into()), context)
    }
}

/// A conversion to an integer.
pub(super) struct ToInteger<T, I, const TRUNCATES: bool>(PhantomData<(T, I)>);

impl<T: Real, I: Integer, const TRUNCATES: bool> Operation for ToInteger<T, I, TRUNCATES> {
    type Input = T;
    type Output = I;

    #[inline(always)]
    fn on_host([value, ..]: [T; 3], _: Site) -> I {
        let near =
            if TRUNCATES { value.into() } else { whole(value.into(), Round::NearestTiesToEven) };
        I::wrapping(near as i64)
    }

    #[inline(always)]
    fn is_trusted([value, ..]: [T; 3], _: I) -> bool {
        let max = i64::MAX >> (64 - 8 * I::BYTES);
        !value.is_tiny() && value.abs().into() < max as f64
    }

    #[inline(always)]
    fn is_exact([value, ..]: [T; 3], result: I, _: Site) -> bool {
        value.into() == result.into() as f64
    }

    fn in_software([value, ..]: [T; 3], _: Site, context: &mut Context) -> I {
        if TRUNCATES {
            context.rounding = Round::TowardZero;
        }
        I::wrapping(context.round_to_integer(value.operand(context).value, I::BYTES))
    }
}

/// Rounding to a whole number, as the immediate says.
pub(super) struct ToIntegral<T>(PhantomData<T>);

#[inline(always)]
fn hides_inexact(site: Site) -> bool {
    site.op.immediate & 1 << 3 != 0
}

impl<T: Real> Operation for ToIntegral<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn on_host([value, ..]: [T; 3], site: Site) -> T {
        let rounding = chosen_rounding(site).unwrap_or(Round::NearestTiesToEven);
        T::nearest(whole(value.into(), rounding))
    }

    #[inline(always)]
    fn is_trusted([value, ..]: [T; 3], _: T) -> bool {
        value.is_ordinary()
    }

    #[inline(always)]
    fn is_exact([value, ..]: [T; 3], result: T, site: Site) -> bool {
        hides_inexact(site) || result == value
    }

    fn in_software([value, ..]: [T; 3], site: Site, context: &mut Context) -> T {
        context.rounding = chosen_rounding(site).unwrap_or(context.rounding);
        let value = context.convert(Number { is_denormal: false, ..value.operand(context) });
        let result = T::rounded(context.round_to_integral(value), context);
        if hides_inexact(site) {
            context.raised &= !INEXACT;
        }
        result
    }
}

/// A conversion from half precision, whose denormal numbers count as ordinary ones.
pub(super) struct FromHalf;

impl Operation for FromHalf {
    type Input = u16;
    type Output = f32;

    fn on_host(_: [u16; 3], _: Site) -> f32 {
        0.0
    }

    #[inline(always)]
    fn is_trusted(_: [u16; 3], _: f32) -> bool {
        false
    }

    fn in_software([bits, ..]: [u16; 3], _: Site, context: &mut Context) -> f32 {
        f32::rounded(context.convert(HALF.decode(bits.into()).value.into()), context)
    }
}

/// A conversion to half precision, which rounds as the immediate says and never flushes to zero.
pub(super) struct ToHalf;

impl Operation for ToHalf {
    type Input = f32;
    type Output = u16;

    fn on_host(_: [f32; 3], _: Site) -> u16 {
        0
    }

    #[inline(always)]
    fn is_trusted(_: [f32; 3], _: u16) -> bool {
        false
    }

    fn in_software([value, ..]: [f32; 3], site: Site, context: &mut Context) -> u16 {
        context.rounding = chosen_rounding(site).unwrap_or(context.rounding);
        context.flushes_to_zero = false;
        let value = context.convert(value.operand(context));
        context.round(value, HALF) as u16
    }
}
