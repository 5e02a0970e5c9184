//! Arithmetic in software, with the modes and the exceptions that the vector and x87 units share.
//!
//! An operation gives a [`Wide`] result that is rounded to odd: it is cut short, and its last bit
//! is set if anything was lost. [`Context::round`] then gives the same bits as if it had been given
//! the exact result.

use super::format::{Format, Number, WIDE, Wide, indefinite, parts, scaled, short_parts};
use rustc_apfloat::{Category, Float, Round, Status, StatusAnd};
use std::cmp::Ordering;

// The exceptions, in the order that their flags and masks have in all registers.
pub(crate) const INVALID: u8 = 1;
pub(crate) const DENORMAL: u8 = 1 << 1;
pub(crate) const DIVIDE_BY_ZERO: u8 = 1 << 2;
pub(crate) const OVERFLOW: u8 = 1 << 3;
pub(crate) const UNDERFLOW: u8 = 1 << 4;
pub(crate) const INEXACT: u8 = 1 << 5;

/// The rounding mode that the low two bits of a field name.
#[inline(always)]
pub(crate) fn rounding(field: u32) -> Round {
    use Round::*;
    [NearestTiesToEven, TowardNegative, TowardPositive, TowardZero][field as usize % 4]
}

/// Which of several NaNs an operation passes on.
#[derive(Clone, Copy)]
pub(crate) enum Propagation {
    /// The rule of the vector unit.
    First,
    /// The rule of the x87, by which a quiet NaN beats a signaling one.
    LargestSignificand,
}

/// The modes under which an instruction computes, and what has happened so far.
#[derive(Clone, Copy)]
pub(crate) struct Context {
    pub rounding: Round,
    /// The exceptions that are masked.
    pub masks: u8,
    pub propagation: Propagation,
    pub denormals_are_zero: bool,
    pub flushes_to_zero: bool,
    /// The exceptions that have been raised.
    pub raised: u8,
    /// Whether the last rounding made a magnitude greater.
    pub has_rounded_up: bool,
}

/// A significand that has lost its low bits.
struct Shortened {
    significand: u128,
    is_inexact: bool,
    is_rounded_up: bool,
}

impl Context {
    /// A context in which nothing has happened, and denormal numbers are what they are.
    #[inline(always)]
    pub fn new(rounding: Round, masks: u8, propagation: Propagation) -> Self {
        Self {
            rounding,
            masks,
            propagation,
            denormals_are_zero: false,
            flushes_to_zero: false,
            raised: 0,
            has_rounded_up: false,
        }
    }

    /// The exceptions that have been raised and are not masked.
    pub fn unmasked(&self) -> u8 {
        self.raised & !self.masks
    }

    /// Raises some exceptions if a condition holds.
    pub fn raise_if(&mut self, condition: bool, exceptions: u8) {
        self.raised |= if condition { exceptions } else { 0 };
    }

    /// The operand that some bits encode.
    #[inline(never)]
    pub fn decode(&self, bits: u128, format: Format) -> Number {
        let number = format.decode(bits);
        match number.is_denormal && self.denormals_are_zero {
            true => Wide::ZERO.copy_sign(number.value).into(),
            false => number,
        }
    }

    /// The result of an operation, given what it makes of operands that are no NaNs. A NaN, an
    /// invalid operation and a division by zero all hide a denormal operand.
    #[inline(never)]
    pub fn operate(&mut self, inputs: &[Number], compute: &dyn Fn() -> StatusAnd<Wide>) -> Wide {
        if let Some(nan) = self.propagate(inputs) {
            return nan;
        }
        let StatusAnd { status, value } = compute();
        if status.contains(Status::INVALID_OP) {
            self.raised |= INVALID;
            return indefinite();
        }
        match status.contains(Status::DIV_BY_ZERO) {
            true => self.raised |= DIVIDE_BY_ZERO,
            false => self.raise_if(inputs.iter().any(|it| it.is_denormal), DENORMAL),
        }
        Wide::from_bits(value.to_bits() | u128::from(status.contains(Status::INEXACT)))
    }

    /// The result of an operation, if any of its operands is a NaN.
    fn propagate(&mut self, inputs: &[Number]) -> Option<Wide> {
        let mut nans = inputs.iter().map(|it| it.value).filter(|it| it.is_nan());
        let nan = match self.propagation {
            Propagation::First => nans.next()?,
            Propagation::LargestSignificand => {
                nans.max_by_key(|it| (WIDE.fraction(it.to_bits()), !it.is_negative()))?
            }
        };
        self.raise_if(inputs.iter().any(|it| it.value.is_signaling()), INVALID);
        Some(match inputs.iter().any(|it| it.is_unsupported) {
            true => indefinite(),
            false => Wide::from_bits(nan.to_bits() | WIDE.quiet()),
        })
    }

    /// An operand on its way to another format.
    pub fn convert(&mut self, number: Number) -> Wide {
        self.operate(&[number], &|| Status::OK.and(number.value))
    }

    /// The sum of two operands.
    pub fn add(&mut self, left: Number, right: Number) -> Wide {
        let rounding = self.rounding;
        self.operate(&[left, right], &|| sum(left.value, right.value, rounding))
    }

    /// The difference of two operands.
    pub fn subtract(&mut self, left: Number, right: Number) -> Wide {
        self.add(left, right.negated_if(true))
    }

    /// The product of two operands.
    pub fn multiply(&mut self, left: Number, right: Number) -> Wide {
        self.operate(&[left, right], &|| left.value.mul_r(right.value, Round::TowardZero))
    }

    /// The quotient of two operands.
    pub fn divide(&mut self, left: Number, right: Number) -> Wide {
        self.operate(&[left, right], &|| left.value.div_r(right.value, Round::TowardZero))
    }

    /// The product of two operands plus a third. They must have no more than double precision.
    pub fn multiply_add(&mut self, inputs: [Number; 3]) -> Wide {
        let (rounding, [left, right, addend]) = (self.rounding, inputs.map(|it| it.value));
        self.operate(&inputs, &|| match left * right {
            StatusAnd { status: Status::OK, value } => sum(value, addend, rounding),
            invalid => invalid,
        })
    }

    /// The square root of an operand.
    pub fn square_root(&mut self, number: Number) -> Wide {
        self.operate(&[number], &|| square_root(number.value))
    }

    /// The order of two operands, or `None` if one is a NaN. A signaling comparison is invalid even
    /// for a quiet NaN.
    #[inline(never)]
    pub fn compare(&mut self, inputs: [Number; 2], is_signaling: bool) -> Option<Ordering> {
        let order = inputs[0].value.partial_cmp(&inputs[1].value);
        self.raise_if(order.is_none() && is_signaling, INVALID);
        self.operate(&inputs, &|| Status::OK.and(Wide::ZERO)).is_zero().then_some(order?)
    }

    /// Rounds a value to a whole number.
    #[inline(never)]
    pub fn round_to_integral(&mut self, value: Wide) -> Wide {
        if !value.is_finite_non_zero() || value.ilogb() >= WIDE.fraction_bits as i32 {
            return value;
        }
        let (significand, exponent) = parts(value);
        let dropped = (WIDE.fraction_bits as i32 - exponent) as u32;
        let whole = self.shorten(significand, dropped, value.is_negative());
        self.raise_if(whole.is_inexact, INEXACT);
        self.has_rounded_up = whole.is_rounded_up;
        scaled(value.is_negative(), whole.significand, 0)
    }

    /// Rounds a value to a signed integer of so many bytes. If it does not fit, the operation is
    /// invalid and gives the least integer.
    #[inline(never)]
    pub fn round_to_integer(&mut self, value: Wide, bytes: usize) -> i64 {
        let mut attempt = *self;
        let whole = attempt.round_to_integral(value).to_i128(8 * bytes);
        if whole.status.contains(Status::INVALID_OP) {
            self.raised |= INVALID;
            return i64::MIN >> (64 - 8 * bytes);
        }
        *self = attempt;
        whole.value as i64
    }

    /// Rounds a value to a format, and gives its bits.
    #[inline(never)]
    pub fn round(&mut self, value: Wide, format: Format) -> u128 {
        let payload = WIDE.fraction(value.to_bits()) >> (WIDE.fraction_bits - format.fraction_bits);
        let magnitude = match value.category() {
            Category::Zero => 0,
            Category::Infinity => format.infinity(),
            Category::NaN => format.infinity() | payload,
            Category::Normal => self.round_magnitude(value, format),
        };
        format.sign(value.is_negative()) | magnitude
    }

    fn round_magnitude(&mut self, value: Wide, format: Format) -> u128 {
        let ((significand, exponent), is_negative) = (parts(value), value.is_negative());
        let dropped = WIDE.precision - format.precision;
        let unit = 1 << (format.fraction_bits + 1 - format.precision);
        let height = exponent - format.exponent_min();

        // A result is tiny if it would be so after rounding with an unbounded exponent.
        let unbounded = self.shorten(significand, dropped, is_negative);
        let is_tiny = height + ((unbounded.significand >> format.precision) as i32) < 0;
        let rounded = self.shorten(significand, dropped + (-height).max(0) as u32, is_negative);
        // The leading bit of the significand, and any carry out of it, add to the exponent.
        let bits = ((height.max(0) as u128) << format.fraction_bits) + rounded.significand * unit;
        let is_huge = bits >= format.infinity();

        let exception = if is_huge { OVERFLOW } else { UNDERFLOW };
        if (is_huge || is_tiny) && self.masks & exception == 0 {
            self.raised |= exception;
            self.raise_if(unbounded.is_inexact, INEXACT);
            bits
        } else if is_huge {
            self.raised |= OVERFLOW | INEXACT;
            self.has_rounded_up = self.rounds_up(is_negative, true);
            format.infinity() - if self.has_rounded_up { 0 } else { unit }
        } else if is_tiny && self.flushes_to_zero {
            self.raised |= UNDERFLOW | INEXACT;
            0
        } else {
            self.raise_if(rounded.is_inexact, if is_tiny { UNDERFLOW | INEXACT } else { INEXACT });
            self.has_rounded_up = rounded.is_rounded_up;
            bits
        }
    }

    /// Drops the low bits of a significand, at least one, and rounds what is left.
    fn shorten(&self, significand: u128, dropped: u32, is_negative: bool) -> Shortened {
        let dropped = dropped.min(WIDE.precision + 1);
        let (kept, half) = (significand >> dropped, 1 << (dropped - 1));
        let lost = significand - (kept << dropped);
        let is_nearer_above = lost > half || lost == half && kept % 2 == 1;
        let is_rounded_up = lost != 0 && self.rounds_up(is_negative, is_nearer_above);
        let significand = kept + u128::from(is_rounded_up);
        Shortened { significand, is_inexact: lost != 0, is_rounded_up }
    }

    /// Whether an inexact magnitude is made greater.
    fn rounds_up(&self, is_negative: bool, is_nearer_above: bool) -> bool {
        match self.rounding {
            Round::TowardZero => false,
            Round::TowardPositive => !is_negative,
            Round::TowardNegative => is_negative,
            _ => is_nearer_above,
        }
    }
}

/// A sum that is cut short. The real rounding mode decides only the sign of a zero.
fn sum(left: Wide, right: Wide, rounding: Round) -> StatusAnd<Wide> {
    left.add_r(right, if left == -right { rounding } else { Round::TowardZero })
}

fn square_root(value: Wide) -> StatusAnd<Wide> {
    if value < Wide::ZERO {
        return Status::INVALID_OP.and(value);
    }
    if !value.is_finite_non_zero() {
        return Status::OK.and(value);
    }
    // The radicand has 127 or 128 bits and an even scale, so its root has 64 bits.
    let (significand, scale) = short_parts(value);
    let shift = 64 - scale.rem_euclid(2);
    let radicand = significand << shift;
    let root = radicand.isqrt();
    let remainder = radicand - root * root;
    let next_bit = u128::from(remainder > root);
    let status = if remainder == 0 { Status::OK } else { Status::INEXACT };
    status.and(scaled(false, root << 1 | next_bit, (scale - shift) / 2 - 1))
}
