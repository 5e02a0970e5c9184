//! Constants and elementary functions, good to about 90 bits. They sum Taylor series in [`Wide`].

use crate::instructions::float::format::{Wide, integer, scaled, short_parts};
use rustc_apfloat::{Category, Float};
use std::sync::LazyLock;

/// A constant, as the first 128 bits of its significand and its exponent.
#[derive(Clone, Copy)]
pub(super) struct Constant(u128, i32);

pub(super) const PI: Constant = Constant(0xc90f_daa2_2168_c234_c4c6_628b_80dc_1cd1, 1);
pub(super) const LN_2: Constant = Constant(0xb172_17f7_d1cf_79ab_c9e3_b398_03f2_f6af, -1);
pub(super) const LOG2_E: Constant = Constant(0xb8aa_3b29_5c17_f0bb_be87_fed0_691d_3e88, 0);
pub(super) const LOG2_10: Constant = Constant(0xd49a_784b_cd1b_8afe_492b_f6ff_4daf_db4c, 1);
pub(super) const LOG10_2: Constant = Constant(0x9a20_9a84_fbcf_f798_8f89_59ac_0b7c_9178, -2);

impl Constant {
    /// As many of its bits as fit.
    pub fn value(self) -> Wide {
        scaled(false, self.0, self.1 - 127)
    }
}

/// A series ends at the first term that is so many bits below its sum.
const GOOD_BITS: i32 = 92;

/// The reciprocals of the first integers, because division is slow. No series needs more.
static RECIPROCALS: LazyLock<[Wide; 96]> =
    LazyLock::new(|| std::array::from_fn(|nth| divide(integer(1), integer(nth as i64))));

fn add(left: Wide, right: Wide) -> Wide {
    (left + right).value
}

fn multiply(left: Wide, right: Wide) -> Wide {
    (left * right).value
}

fn divide(left: Wide, right: Wide) -> Wide {
    (left / right).value
}

/// The sum of a series. `term` gives the terms after the first, which it numbers from 1.
fn series(first: Wide, mut term: impl FnMut(usize) -> Wide) -> Wide {
    let (mut sum, mut nth) = (first, 1);
    loop {
        let next = term(nth);
        if next.is_zero() || next.ilogb() < sum.ilogb() - GOOD_BITS {
            return sum;
        }
        (sum, nth) = (add(sum, next), nth + 1);
    }
}

/// The series whose terms each have `step` more factors of a factorial below them, and one more
/// `ratio` above. The first term is over the factorial of `start`.
fn factorial_series(first: Wide, ratio: Wide, start: usize, step: usize) -> Wide {
    let mut term = first;
    series(first, |nth| {
        let factors = &RECIPROCALS[start + (nth - 1) * step + 1..][..step];
        term = factors.iter().copied().fold(multiply(term, ratio), multiply);
        term
    })
}

/// `first * (1 + ratio / 3 + ratio^2 / 5 + ...)`, which gives both atan and atanh.
fn odd_series(first: Wide, ratio: Wide) -> Wide {
    let mut power = first;
    series(first, |nth| {
        power = multiply(power, ratio);
        multiply(power, RECIPROCALS[2 * nth + 1])
    })
}

/// Two to a power from -1 to 1, less one.
pub(super) fn exp2_minus_one(power: Wide) -> Wide {
    if power.abs() == integer(1) {
        return if power.is_negative() { power.scalbn(-1) } else { power };
    }
    let natural = multiply(power, LN_2.value());
    factorial_series(natural, natural, 1, 1)
}

/// The binary logarithm of a number that is not negative.
pub(super) fn log2(value: Wide) -> Wide {
    match value.category() {
        Category::Zero => -Wide::INFINITY,
        Category::Normal => {
            // This leaves a significand from 3/4 to 3/2.
            let exponent = divide(value, scaled(false, 3, -2)).ilogb();
            let excess = add(value.scalbn(-exponent), integer(-1));
            add(integer(exponent.into()), log2_of_one_plus(excess))
        }
        _ => value,
    }
}

/// The binary logarithm of one more than a small number, by ln(1 + x) = 2 atanh(x / (2 + x)).
pub(super) fn log2_of_one_plus(excess: Wide) -> Wide {
    let ratio = divide(excess, add(excess, integer(2)));
    multiply(odd_series(ratio, multiply(ratio, ratio)), LOG2_E.value().scalbn(1))
}

/// The angle of a point, from -π to π.
pub(super) fn atan2(y: Wide, x: Wide) -> Wide {
    let (height, width, pi) = (y.abs(), x.abs(), PI.value());
    let acute = if height.is_zero() {
        height
    } else if height == width {
        pi.scalbn(-2)
    } else if height < width {
        atan(divide(height, width))
    } else {
        add(pi.scalbn(-1), -atan(divide(width, height)))
    };
    (if x.is_negative() { add(pi, -acute) } else { acute }).copy_sign(y)
}

/// The arctangent of a number from 0 to 1. Above about tan(π/8), it is measured from π/4.
fn atan(slope: Wide) -> Wide {
    let near_zero = |slope| odd_series(slope, -multiply(slope, slope));
    if slope < scaled(false, 53, -7) {
        return near_zero(slope);
    }
    let turned = divide(add(slope, integer(-1)), add(slope, integer(1)));
    add(PI.value().scalbn(-2), near_zero(turned))
}

/// The sine and the cosine of an angle whose magnitude is below 2^63.
pub(super) fn sin_cos(angle: Wide) -> (Wide, Wide) {
    let (quadrant, rest) = reduce(angle.abs());
    let ratio = -multiply(rest, rest);
    let (sin, cos) =
        (factorial_series(rest, ratio, 1, 2), factorial_series(integer(1), ratio, 0, 2));
    let (sin, cos) = [(sin, cos), (cos, -sin), (-sin, -cos), (-cos, sin)][quadrant];
    (if angle.is_negative() { -sin } else { sin }, cos)
}

/// The tangent of such an angle.
pub(super) fn tan(angle: Wide) -> Wide {
    let (sin, cos) = sin_cos(angle);
    divide(sin, cos)
}

/// The nearest multiple of π/2, modulo 4, and what is left of an angle. Like the processor it takes
/// only 66 bits of π, so its error near a multiple is the same.
fn reduce(angle: Wide) -> (usize, Wide) {
    const SCALE: i32 = -65;
    const HALF_PI: u128 = PI.0 >> (128 - 66);
    if angle.ilogb() < -1 {
        return (0, angle);
    }
    let (significand, scale) = short_parts(angle);
    let fixed = significand << (scale - SCALE);
    let (below, rest) = ((fixed / HALF_PI % 4) as usize, fixed % HALF_PI);
    match 2 * rest > HALF_PI {
        true => ((below + 1) % 4, scaled(true, HALF_PI - rest, SCALE)),
        false => (below, scaled(false, rest, SCALE)),
    }
}
