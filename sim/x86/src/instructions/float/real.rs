//! The host's floating-point types, whose basic operations give the same numbers on every host.

use super::context::Context;
use super::format::{DOUBLE, Format, Number, SINGLE, Wide};
use crate::vector::{Lane, Vector};
use std::ops::{Add, Div, Mul, Neg, Sub};

/// `f32` or `f64`.
pub(super) trait Real:
    Lane
    + PartialOrd
    + Into<f64>
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    const FORMAT: Format;
    const ZERO: Self;
    const NORMAL_MIN: Self;
    const MAX: Self;
    const EPSILON: Self;

    fn bits(self) -> u64;
    /// Its bits, with the sign shifted out at the top.
    fn magnitude(self) -> u64;
    fn with_bits(bits: u64) -> Self;
    fn nearest(value: f64) -> Self;
    fn nearest_to_integer(value: i64) -> Self;
    fn is_nan(self) -> bool;
    fn abs(self) -> Self;
    fn sqrt(self) -> Self;
    fn mul_add(self, factor: Self, addend: Self) -> Self;

    /// Whether, in so many lanes, no input is denormal and each result is in range.
    fn are_in_range(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool;

    #[inline(always)]
    fn is_zero(self) -> bool {
        self.magnitude() == 0
    }

    /// Whether it is denormal. The least normal number counts too, which makes the test shorter.
    #[inline(always)]
    fn is_tiny(self) -> bool {
        self.magnitude().wrapping_sub(1) < Self::NORMAL_MIN.magnitude()
    }

    /// Whether it is neither tiny nor a NaN, so that it raises no exception by itself.
    #[inline(always)]
    fn is_ordinary(self) -> bool {
        !self.is_tiny() && !self.is_nan()
    }

    /// Whether it is a result that has surely neither overflowed nor underflowed. Zero is not.
    #[inline(always)]
    fn is_in_range(self) -> bool {
        let exponent = |it: Self| it.magnitude() >> (Self::FORMAT.fraction_bits + 1);
        (exponent(Self::NORMAL_MIN) + 1..=exponent(Self::MAX)).contains(&exponent(self))
    }

    /// Whether it uses at most half of its significand. The product of two such numbers is exact.
    #[inline(always)]
    fn is_short(self) -> bool {
        self.bits().trailing_zeros() >= Self::FORMAT.precision.div_ceil(2)
    }

    /// Its negative if `negates`.
    #[inline(always)]
    fn negated_if(self, negates: bool) -> Self {
        Self::with_bits(self.bits() ^ Self::FORMAT.sign(negates) as u64)
    }

    /// It as an operand of arithmetic in software.
    #[inline(always)]
    fn operand(self, context: &Context) -> Number {
        context.decode(self.bits().into(), Self::FORMAT)
    }

    /// A result of arithmetic in software.
    #[inline(always)]
    fn rounded(value: Wide, context: &mut Context) -> Self {
        Self::with_bits(context.round(value, Self::FORMAT) as u64)
    }
}

macro_rules! real {
    ($real:ty, $bits:ty, $format:expr) => {
        impl Lane for $real {
            #[inline(always)]
            fn read(bytes: &[u8]) -> Self {
                Self::from_bits(<$bits>::read(bytes))
            }

            #[inline(always)]
            fn write(self, bytes: &mut [u8]) {
                self.to_bits().write(bytes);
            }
        }

        impl Real for $real {
            const FORMAT: Format = $format;
            const ZERO: Self = 0.0;
            const NORMAL_MIN: Self = Self::MIN_POSITIVE;
            const MAX: Self = Self::MAX;
            const EPSILON: Self = Self::EPSILON;

            #[inline(always)]
            fn bits(self) -> u64 {
                self.to_bits().into()
            }

            #[inline(always)]
            fn magnitude(self) -> u64 {
                (self.to_bits() << 1).into()
            }

            #[inline(always)]
            fn with_bits(bits: u64) -> Self {
                Self::from_bits(bits as $bits)
            }

            #[inline(always)]
            fn nearest(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn nearest_to_integer(value: i64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn is_nan(self) -> bool {
                self.is_nan()
            }

            #[inline(always)]
            fn abs(self) -> Self {
                self.abs()
            }

            #[inline(always)]
            fn sqrt(self) -> Self {
                self.sqrt()
            }

            #[inline(always)]
            fn mul_add(self, factor: Self, addend: Self) -> Self {
                self.mul_add(factor, addend)
            }

            /// Each test is an addition that carries into the sign bit. That is vectorized where a
            /// comparison would not be.
            #[inline(always)]
            fn are_in_range(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool {
                const SIGN: $bits = 1 << (<$bits>::BITS - 1);
                const NORMAL: $bits = <$real>::MIN_POSITIVE.to_bits();
                let mut failures = 0;
                for lane in 0..lanes {
                    let reaches =
                        |it: &Vector, least| (it.lane::<$bits>(lane) & !SIGN) + (SIGN - least);
                    for input in inputs {
                        failures |= reaches(input, 1) & !reaches(input, NORMAL);
                    }
                    failures |= !reaches(results, 2 * NORMAL) | reaches(results, SIGN - NORMAL);
                }
                failures & SIGN == 0
            }
        }
    };
}

real!(f32, u32, SINGLE);
real!(f64, u64, DOUBLE);
