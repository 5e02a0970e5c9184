//! The 80 bits of an x87 register, whose significand has an explicit integer bit.

use crate::instructions::float::context::Context;
use crate::instructions::float::format::{EXTENDED, Format, Number, Wide};
use rustc_apfloat::Float;

/// Its size in memory.
pub(super) const BYTES: usize = 10;
pub(super) const SIGN: u128 = 1 << 79;
const EXPONENT: u128 = 0x7fff << 64;
const INTEGER_BIT: u128 = 1 << 63;

/// The quiet NaN that an invalid operation gives.
pub(super) const INDEFINITE: u128 = SIGN | EXPONENT | INTEGER_BIT | EXTENDED.quiet();

/// An operand that makes any operation invalid, and its result the indefinite NaN.
pub(super) fn unsupported() -> Number {
    Number { is_unsupported: true, ..Wide::snan(None).into() }
}

/// The operand that some bits encode.
pub(super) fn decode(bits: u128) -> Number {
    let implicit = (bits & (SIGN | EXPONENT)) >> 1 | EXTENDED.fraction(bits);
    match (bits & EXPONENT != 0, bits & INTEGER_BIT != 0) {
        // This is an unnormal, a pseudo-infinity or a pseudo-NaN.
        (true, false) => unsupported(),
        // A pseudo-denormal has the value that it would have with an exponent of 1.
        (false, true) => Number { is_denormal: true, ..EXTENDED.decode(implicit | INTEGER_BIT) },
        _ => EXTENDED.decode(implicit),
    }
}

/// Rounds a value to a form of [`EXTENDED`], and gives its bits.
pub(super) fn encode(value: Wide, format: Format, context: &mut Context) -> u128 {
    let implicit = context.round(value, format);
    let bits = implicit << 1 & (SIGN | EXPONENT) | EXTENDED.fraction(implicit);
    if bits & EXPONENT == 0 { bits } else { bits | INTEGER_BIT }
}
