//! The host's floating-point types, whose basic operations give the same numbers on every host.

use super::context::Context;
use super::format::{DOUBLE, Format, Number, SINGLE, Wide};
use crate::vector::Lane;
use std::ops::{Add, Div, Mul, Neg, Sub};

/// `f32` or `f64`. The tests on it have no branches, so that they can be vectorized.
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
    fn with_bits(bits: u64) -> Self;
    fn nearest(value: f64) -> Self;
    fn nearest_to_integer(value: i64) -> Self;
    fn abs(self) -> Self;
    fn sqrt(self) -> Self;
    fn mul_add(self, factor: Self, addend: Self) -> Self;

    #[inline(always)]
    fn is_zero(self) -> bool {
        self == Self::ZERO
    }

    /// Whether it is neither denormal nor a NaN, so that it raises no exception by itself.
    #[inline(always)]
    fn is_ordinary(self) -> bool {
        (self.abs() >= Self::NORMAL_MIN) | self.is_zero()
    }

    /// Whether it is a result that has surely neither overflowed nor underflowed. Zero is not.
    #[inline(always)]
    fn is_in_range(self) -> bool {
        (self.abs() > Self::NORMAL_MIN) & (self.abs() <= Self::MAX)
    }

    /// The exponent of the lowest bit that is set in a normal number.
    #[inline(always)]
    fn lowest_bit(self) -> i32 {
        let bits = self.abs().bits();
        let (format, biased) = (Self::FORMAT, (bits >> Self::FORMAT.fraction_bits) as i32);
        let zeros = bits.trailing_zeros().min(format.fraction_bits) as i32;
        biased - 1 + format.exponent_min() - format.fraction_bits as i32 + zeros
    }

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
        }
    };
}

real!(f32, u32, SINGLE);
real!(f64, u64, DOUBLE);
