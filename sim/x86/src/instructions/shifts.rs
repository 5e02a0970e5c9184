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

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Shl | Sal => shifting!(op, left),
        Shr => shifting!(op, right),
        Sar => shifting!(op, right_signed),
        Rol => shifting!(op, rotate_left),
        Ror => shifting!(op, rotate_right),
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
