//! The arithmetic flags, and the conditions on them.
//!
//! An instruction must write the flags that it leaves undefined too. An earlier one may have
//! skipped them as dead, so their old values depend on which handler ran.

/// A mask of the lowest `bytes` bytes, from 1 to 8.
#[inline(always)]
pub(crate) const fn mask(bytes: u8) -> u64 {
    u64::MAX >> (64 - 8 * bytes as u32)
}

/// The lowest `bytes` bytes, from 1 to 8, as a signed number.
#[inline(always)]
pub(crate) const fn signed(value: u64, bytes: u8) -> i64 {
    let unused = 64 - 8 * bytes as u32;
    (value << unused) as i64 >> unused
}

/// The six arithmetic flags. Four are kept as the values that they come from, and are worked out
/// only if an instruction reads them.
#[derive(Clone, Copy, Debug)]
pub struct Flags {
    /// It is zero if the zero flag is set.
    zero_of: u64,
    /// Its top bit is the sign flag, and its low byte has even parity if the parity flag is set.
    sign_of: u64,
    /// Its bit 4 is the auxiliary carry.
    auxiliary_of: u8,
    pub(crate) carry: bool,
    pub(crate) overflow: bool,
}

impl Flags {
    pub(crate) const CARRY: u64 = 1;
    pub(crate) const PARITY: u64 = 1 << 2;
    pub(crate) const AUXILIARY: u64 = 1 << 4;
    pub(crate) const ZERO: u64 = 1 << 6;
    pub(crate) const SIGN: u64 = 1 << 7;
    pub(crate) const OVERFLOW: u64 = 1 << 11;

    /// No flag is set.
    pub(crate) const CLEAR: Self = Self::from_bits(0);

    /// The flags that are set in a value of `rflags`.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self {
            zero_of: !bits & Self::ZERO,
            sign_of: (bits & Self::SIGN) << 56 | !bits & Self::PARITY,
            auxiliary_of: bits as u8,
            carry: bits & Self::CARRY != 0,
            overflow: bits & Self::OVERFLOW != 0,
        }
    }

    /// The flags at their places in `rflags`.
    pub fn bits(self) -> u64 {
        let bit = |is_set, bit| if is_set { bit } else { 0 };
        bit(self.carry, Self::CARRY)
            | bit(self.parity(), Self::PARITY)
            | u64::from(self.auxiliary_of) & Self::AUXILIARY
            | bit(self.zero(), Self::ZERO)
            | bit(self.sign(), Self::SIGN)
            | bit(self.overflow, Self::OVERFLOW)
    }

    /// The flags after a result of so many bytes, with no carry and no overflow.
    #[inline(always)]
    pub(crate) const fn of(result: u64, bytes: u8) -> Self {
        let result = signed(result, bytes) as u64;
        Self { zero_of: result, sign_of: result, auxiliary_of: 0, carry: false, overflow: false }
    }

    /// The flags after `left + right + carry`.
    #[inline(always)]
    pub(crate) const fn of_sum(left: u64, right: u64, carry: bool, bytes: u8) -> Self {
        let sum = left.wrapping_add(right).wrapping_add(carry as u64) & mask(bytes);
        let left = left & mask(bytes);
        Self {
            auxiliary_of: (left ^ right ^ sum) as u8,
            carry: sum < left || carry && sum == left,
            overflow: signed((left ^ sum) & (right ^ sum), bytes) < 0,
            ..Self::of(sum, bytes)
        }
    }

    /// The flags after `left - right - borrow`.
    #[inline(always)]
    pub(crate) const fn of_difference(left: u64, right: u64, borrow: bool, bytes: u8) -> Self {
        let (left, right) = (left & mask(bytes), right & mask(bytes));
        let difference = left.wrapping_sub(right).wrapping_sub(borrow as u64);
        let is_negative = signed(difference, bytes) < 0;
        let is_less = (signed(left, bytes) < signed(right, bytes)) | borrow & (left == right);
        Self {
            auxiliary_of: (left ^ right ^ difference) as u8,
            carry: (left < right) | borrow & (left == right),
            overflow: is_negative != is_less,
            ..Self::of(difference, bytes)
        }
    }

    /// The same flags, with another carry and overflow.
    #[inline(always)]
    pub(crate) const fn with(self, carry: bool, overflow: bool) -> Self {
        Self { carry, overflow, ..self }
    }

    /// The same flags, with another zero flag.
    #[inline(always)]
    pub(crate) const fn with_zero(self, zero: bool) -> Self {
        Self { zero_of: !zero as u64, ..self }
    }

    #[inline(always)]
    pub(crate) const fn zero(self) -> bool {
        self.zero_of == 0
    }

    #[inline(always)]
    const fn sign(self) -> bool {
        (self.sign_of as i64) < 0
    }

    #[inline(always)]
    const fn parity(self) -> bool {
        (self.sign_of as u8).count_ones().is_multiple_of(2)
    }

    /// Whether one of the tests in [`Condition`] holds.
    #[inline(always)]
    pub(crate) const fn pass(self, test: u8) -> bool {
        match test {
            Condition::OVERFLOW => self.overflow,
            Condition::BELOW => self.carry,
            Condition::EQUAL => self.zero(),
            Condition::BELOW_OR_EQUAL => self.carry | self.zero(),
            Condition::SIGN => self.sign(),
            Condition::PARITY => self.parity(),
            Condition::LESS => self.sign() != self.overflow,
            _ => self.zero() | (self.sign() != self.overflow),
        }
    }
}

impl Default for Flags {
    fn default() -> Self {
        Self::CLEAR
    }
}

impl PartialEq for Flags {
    fn eq(&self, other: &Self) -> bool {
        self.bits() == other.bits()
    }
}

impl Eq for Flags {}

/// One of eight tests of the flags, or its negation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Condition {
    pub test: u8,
    pub is_negated: bool,
}

impl Condition {
    pub const OVERFLOW: u8 = 0;
    pub const BELOW: u8 = 1;
    pub const EQUAL: u8 = 2;
    pub const BELOW_OR_EQUAL: u8 = 3;
    pub const SIGN: u8 = 4;
    pub const PARITY: u8 = 5;
    pub const LESS: u8 = 6;
    pub const LESS_OR_EQUAL: u8 = 7;

    /// The condition with this number in an opcode.
    pub const fn from_code(code: u8) -> Self {
        Self { test: code / 2, is_negated: code % 2 == 1 }
    }
}
