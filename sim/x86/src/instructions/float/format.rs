//! The formats of floating-point numbers, and a wider one that holds any of their values.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::{IeeeFloat, Semantics};

/// Quadruple precision, with two bits moved to the exponent. So the product of two doubles is
/// exact, and no product or quotient of x87 numbers overflows or underflows.
pub(crate) type Wide = IeeeFloat<WideSemantics>;

/// The layout of [`Wide`].
pub(crate) struct WideSemantics;

impl Semantics for WideSemantics {
    const BITS: usize = 128;
    const EXP_BITS: usize = WIDE.exponent_bits as usize;
}

/// A layout in the manner of IEEE 754: a sign, an exponent and a fraction.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    exponent_bits: u32,
    pub fraction_bits: u32,
    /// How many bits of a significand are left after rounding. Only the x87 may keep fewer than
    /// fit.
    pub precision: u32,
}

pub(crate) const HALF: Format = Format::new(5, 10);
pub(crate) const SINGLE: Format = Format::new(8, 23);
pub(crate) const DOUBLE: Format = Format::new(11, 52);
/// The format of the x87, without its explicit integer bit.
pub(crate) const EXTENDED: Format = Format::new(15, 63);
pub(crate) const WIDE: Format = Format::new(17, 110);

impl Format {
    const fn new(exponent_bits: u32, fraction_bits: u32) -> Self {
        Self { exponent_bits, fraction_bits, precision: fraction_bits + 1 }
    }

    /// The exponent of the least normal number.
    pub const fn exponent_min(self) -> i32 {
        2 - (1 << (self.exponent_bits - 1))
    }

    /// The sign bit, if `is_negative`.
    pub const fn sign(self, is_negative: bool) -> u128 {
        (is_negative as u128) << (self.exponent_bits + self.fraction_bits)
    }

    /// The bits of positive infinity, which are all those of the exponent.
    pub const fn infinity(self) -> u128 {
        ((1 << self.exponent_bits) - 1) << self.fraction_bits
    }

    /// The bit that makes a NaN quiet.
    pub const fn quiet(self) -> u128 {
        1 << (self.fraction_bits - 1)
    }

    /// The fraction among the bits of a number.
    pub const fn fraction(self, bits: u128) -> u128 {
        bits & ((1 << self.fraction_bits) - 1)
    }

    /// The number that some bits encode.
    pub fn decode(self, bits: u128) -> Number {
        let (is_negative, fraction) = (bits & self.sign(true) != 0, self.fraction(bits));
        let biased = ((bits & self.infinity()) >> self.fraction_bits) as i32;
        if bits & self.infinity() == self.infinity() {
            let payload = fraction << (WIDE.fraction_bits - self.fraction_bits);
            return Wide::from_bits(WIDE.sign(is_negative) | WIDE.infinity() | payload).into();
        }
        let significand = fraction | u128::from(biased != 0) << self.fraction_bits;
        let scale = (biased - 1).max(0) + self.exponent_min() - self.fraction_bits as i32;
        let is_denormal = biased == 0 && fraction != 0;
        Number { is_denormal, ..scaled(is_negative, significand, scale).into() }
    }
}

/// An operand: its value, and what its encoding says besides.
#[derive(Clone, Copy)]
pub(crate) struct Number {
    /// A NaN has its payload at the top of the fraction.
    pub value: Wide,
    pub is_denormal: bool,
    /// Whether it has one of the encodings that the x87 rejects. Its value is then a signaling NaN.
    pub is_unsupported: bool,
}

impl From<Wide> for Number {
    fn from(value: Wide) -> Self {
        Self { value, is_denormal: false, is_unsupported: false }
    }
}

impl Number {
    /// Its negative if `negates`. Arithmetic never changes the sign of a NaN.
    pub fn negated_if(self, negates: bool) -> Self {
        if negates && !self.value.is_nan() { Self { value: -self.value, ..self } } else { self }
    }
}

/// A magnitude times two to the power `scale`, with a sign. Bits that do not fit are dropped.
pub(crate) fn scaled(is_negative: bool, magnitude: u128, scale: i32) -> Wide {
    let Some(top) = magnitude.checked_ilog2() else {
        return Wide::from_bits(WIDE.sign(is_negative));
    };
    let significand = magnitude << (127 - top) >> (128 - WIDE.precision);
    // The leading bit of the significand adds the one that this lacks.
    let biased = (top as i32 + scale - WIDE.exponent_min()) as u128;
    Wide::from_bits(WIDE.sign(is_negative) | ((biased << WIDE.fraction_bits) + significand))
}

/// The value of an integer.
pub(crate) fn integer(value: i64) -> Wide {
    scaled(value < 0, value.unsigned_abs().into(), 0)
}

/// The significand of a finite number other than zero, and the exponent of its leading bit.
pub(crate) fn parts(value: Wide) -> (u128, i32) {
    (WIDE.fraction(value.to_bits()) | 1 << WIDE.fraction_bits, value.ilogb())
}

/// The first 64 bits of its significand, which are all that an operand has, and the exponent of the
/// last of them.
pub(crate) fn short_parts(value: Wide) -> (u128, i32) {
    let (significand, exponent) = parts(value);
    (significand >> (WIDE.precision - 64), exponent - 63)
}

/// The quiet NaN that an invalid operation gives.
pub(crate) fn indefinite() -> Wide {
    Wide::from_bits(WIDE.sign(true) | WIDE.infinity() | WIDE.quiet())
}
