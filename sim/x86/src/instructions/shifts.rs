//! Shifts and rotations.

use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::flags::{Flags, mask, signed};
use crate::op::Op;
use crate::stop::Step;
use iced_x86::{Instruction, Mnemonic::*};

/// The handlers of an instruction that shifts its first operand by its second.
macro_rules! shifting {
    ($op:expr, $by:ident) => {
        specialized!($op, |x| shift(x, $by), flagged,
            [R64 IMM] [R32 IMM] [R16 IMM] [R8 IMM] [R64 R8] [R32 R8])
    };
}

/// The handlers of one that shifts its second operand by its third, and sets no flag.
macro_rules! shifting_without_flags {
    ($op:expr, $by:ident, $($forms:tt)+) => {
        specialized!($op, |x| shift_without_flags(x, $by), flagless, $($forms)+)
    };
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Shl | Sal => shifting!(op, left),
        Shr => shifting!(op, right),
        Sar => shifting!(op, right_signed),
        Rol => shifting!(op, rotate_left),
        Ror => shifting!(op, rotate_right),
        Rcl => Handlers::general(|x| shift(x, rotate_left_through_carry)),
        Rcr => Handlers::general(|x| shift(x, rotate_right_through_carry)),
        Shld => specialized!(op, |x| shift_double(x, left_double), flagged, [R64 R64 IMM]),
        Shrd => specialized!(op, |x| shift_double(x, right_double), flagged, [R64 R64 IMM]),
        Shlx => shifting_without_flags!(op, left, [R64 R64 R64] [R32 R32 R32]),
        Shrx => shifting_without_flags!(op, right, [R64 R64 R64] [R32 R32 R32]),
        Sarx => shifting_without_flags!(op, right_signed, [R64 R64 R64] [R32 R32 R32]),
        Rorx => shifting_without_flags!(op, rotate_right, [R64 R64 IMM] [R32 R32 IMM]),
        _ => return None,
    })
}

/// The bits of a count that a shift of so many bytes looks at.
#[inline(always)]
fn masked_count(count: u64, bytes: u8) -> u32 {
    count as u32 & if bytes == 8 { 63 } else { 31 }
}

#[inline(always)]
fn top_bit(value: u64, bytes: u8) -> bool {
    signed(value, bytes) < 0
}

/// `by` takes the value, the count, the size and the old flags. A count of zero changes no flag.
#[inline(always)]
fn shift<F: Form>(x: &mut Exec<F>, by: impl Fn(u64, u32, u8, Flags) -> (u64, Flags)) -> Step {
    let (value, bytes) = (x.read(0)?, x.bytes(0));
    let count = masked_count(x.read(1)?, bytes);
    let (result, flags) = by(value, count, bytes, x.flags);
    if count > 0 {
        x.flags = flags;
    }
    x.write(0, result)
}

#[inline(always)]
fn shift_without_flags<F: Form>(
    x: &mut Exec<F>,
    by: impl Fn(u64, u32, u8, Flags) -> (u64, Flags),
) -> Step {
    let (value, bytes) = (x.read(1)?, x.bytes(0));
    let count = masked_count(x.read(2)?, bytes);
    x.write(0, by(value, count, bytes, x.flags).0)
}

/// `by` takes the value, the bits to shift in, a count above zero and the size. It gives the result
/// and the carry.
#[inline(always)]
fn shift_double<F: Form>(x: &mut Exec<F>, by: impl Fn(u64, u64, u32, u8) -> (u64, bool)) -> Step {
    let (value, filler, bytes) = (x.read(0)?, x.read(1)?, x.bytes(0));
    let count = masked_count(x.read(2)?, bytes);
    if count == 0 {
        return x.write(0, value);
    }
    let (result, carry) = by(value, filler, count, bytes);
    x.flags = Flags::of(result, bytes).with(carry, top_bit(result ^ value, bytes));
    x.write(0, result)
}

#[inline(always)]
fn left_double(value: u64, filler: u64, count: u32, bytes: u8) -> (u64, bool) {
    let bits = 8 * u32::from(bytes);
    let both = (u128::from(value) << bits | u128::from(filler)) << (count - 1);
    ((both >> (bits - 1)) as u64, both >> (2 * bits - 1) & 1 != 0)
}

#[inline(always)]
fn right_double(value: u64, filler: u64, count: u32, bytes: u8) -> (u64, bool) {
    let both = (u128::from(filler) << (8 * bytes) | u128::from(value)) >> (count - 1);
    ((both >> 1) as u64, both & 1 != 0)
}

#[inline(always)]
fn left(value: u64, count: u32, bytes: u8, _: Flags) -> (u64, Flags) {
    let (result, carry) =
        (value << count, top_bit(value.wrapping_shl(count.wrapping_sub(1)), bytes));
    (result, Flags::of(result, bytes).with(carry, carry != top_bit(result, bytes)))
}

#[inline(always)]
fn right(value: u64, count: u32, bytes: u8, _: Flags) -> (u64, Flags) {
    let (result, carry) = (value >> count, value.wrapping_shr(count.wrapping_sub(1)) & 1 != 0);
    (result, Flags::of(result, bytes).with(carry, top_bit(value, bytes)))
}

#[inline(always)]
fn right_signed(value: u64, count: u32, bytes: u8, _: Flags) -> (u64, Flags) {
    let value = signed(value, bytes);
    let (result, carry) =
        ((value >> count) as u64, value.wrapping_shr(count.wrapping_sub(1)) & 1 != 0);
    (result, Flags::of(result, bytes).with(carry, false))
}

#[inline(always)]
fn rotated_left(value: u64, count: u32, bytes: u8) -> u64 {
    match bytes {
        1 => (value as u8).rotate_left(count).into(),
        2 => (value as u16).rotate_left(count).into(),
        4 => (value as u32).rotate_left(count).into(),
        _ => value.rotate_left(count),
    }
}

#[inline(always)]
fn rotate_left(value: u64, count: u32, bytes: u8, flags: Flags) -> (u64, Flags) {
    let result = rotated_left(value, count, bytes);
    let carry = result & 1 != 0;
    (result, flags.with(carry, carry != top_bit(result, bytes)))
}

#[inline(always)]
fn rotate_right(value: u64, count: u32, bytes: u8, flags: Flags) -> (u64, Flags) {
    let result = rotated_left(value, count.wrapping_neg(), bytes) & mask(bytes);
    (result, flags.with(top_bit(result, bytes), top_bit(result ^ result << 1, bytes)))
}

/// Rotates a value to the left, with the carry as one more bit above it. It gives both back.
fn rotated_with_carry(value: u64, carry: bool, count: u32, bytes: u8) -> (u64, bool) {
    let bits = 8 * u32::from(bytes);
    let whole = u128::from(carry) << bits | u128::from(value);
    let rotated = whole << count | whole >> (bits + 1 - count);
    (rotated as u64, rotated >> bits & 1 != 0)
}

/// A whole turn changes no flag.
fn rotate_left_through_carry(value: u64, count: u32, bytes: u8, flags: Flags) -> (u64, Flags) {
    let count = count % (8 * u32::from(bytes) + 1);
    let (result, carry) = rotated_with_carry(value, flags.carry, count, bytes);
    (result, if count == 0 { flags } else { flags.with(carry, carry != top_bit(result, bytes)) })
}

fn rotate_right_through_carry(value: u64, count: u32, bytes: u8, flags: Flags) -> (u64, Flags) {
    let turn = 8 * u32::from(bytes) + 1;
    let count = count % turn;
    let (result, carry) = rotated_with_carry(value, flags.carry, turn - count, bytes);
    let overflow = top_bit(result ^ result << 1, bytes);
    (result, if count == 0 { flags } else { flags.with(carry, overflow) })
}
