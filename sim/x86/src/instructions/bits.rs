//! Instructions that test, count and rearrange bits.

use crate::bus::Update;
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::flags::{Flags, mask, signed};
use crate::op::{Op, shape};
use crate::stop::Step;
use iced_x86::{Code, Instruction, Mnemonic::*};

/// The handlers of an instruction that makes its first operand from its second.
macro_rules! unary {
    ($op:expr, $meaning:expr) => {
        specialized!($op, $meaning, flagged, [R64 R64] [R32 R32])
    };
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Bt => specialized!(op, |x| test_bit(x, None), flagged,
            [R64 R64] [R32 R32] [R64 IMM] [R32 IMM]),
        Bts => specialized!(op, |x| test_bit(x, Some(Update::Or)), flagged, [R64 R64] [R64 IMM]),
        Btr => specialized!(op, |x| test_bit(x, Some(Update::And)), flagged, [R64 R64] [R64 IMM]),
        Btc => Handlers::general(|x| test_bit(x, Some(Update::Xor))),
        Bsf => unary!(op, |x| scan(x, u64::trailing_zeros)),
        Bsr => unary!(op, |x| scan(x, u64::ilog2)),
        Tzcnt => unary!(op, count_zeros::<false, _>),
        Lzcnt => unary!(op, count_zeros::<true, _>),
        Popcnt => unary!(op, count_ones),
        Blsr => unary!(op, |x| lowest_bit(x, |it| (it & it.wrapping_sub(1), it == 0))),
        Blsmsk => unary!(op, |x| lowest_bit(x, |it| (it ^ it.wrapping_sub(1), it == 0))),
        Blsi => unary!(op, |x| lowest_bit(x, |it| (it & it.wrapping_neg(), it != 0))),
        Andn => specialized!(op, and_not, flagged, [R64 R64 R64] [R32 R32 R32]),
        Bzhi => specialized!(op, clear_high_bits, flagged, [R64 R64 R64] [R32 R32 R32]),
        Bextr => Handlers::general(extract_field),
        Pdep => Handlers::general(|x| select_bits(x, |packed, spread| (packed, spread))),
        Pext => Handlers::general(|x| select_bits(x, |packed, spread| (spread, packed))),
        // The result for 16 bits is undefined.
        Bswap if op.code != Code::Bswap_r16 =>
            specialized!(op, swap_bytes::<0, _>, flagless, [R64] [R32]),
        Movbe => specialized!(op, swap_bytes::<1, _>, flagless,
            [R64 M64] [R32 M32] [M64 R64] [M32 R32]),
        Crc32 => specialized!(op, checksum, flagless, [R64 R64] [R64 M64]),
        _ => return None,
    })
}

/// Copies a bit to the carry flag, and then may set it, clear it or flip it.
#[inline(always)]
fn test_bit<F: Form>(x: &mut Exec<F>, update: Option<Update>) -> Step {
    let (offset, bytes) = (x.read(1)?, x.bytes(0));
    let bit = 1 << (offset % (8 * u64::from(bytes)));
    let operand = if update == Some(Update::And) { !bit } else { bit };
    let old = if x.is_memory(0) && x.shape(1) != shape::IMM {
        // An offset in a register may reach beyond the operand, in either direction.
        let distance = (signed(offset, bytes) >> 3) as u64 & !(u64::from(bytes) - 1);
        let address = x.in_segment(x.wrapped(x.offset().wrapping_add(distance)));
        match update {
            Some(update) => x.update_at(address, update, operand)?,
            None => x.load(address, bytes)?,
        }
    } else {
        match update {
            Some(update) => x.update(update, operand)?,
            None => x.read(0)?,
        }
    };
    x.flags = Flags::CLEAR.with_zero(x.flags.zero()).with(old & bit != 0, false);
    Ok(())
}

/// With no bit set, processors leave the target alone, and glibc relies on that.
#[inline(always)]
fn scan<F: Form>(x: &mut Exec<F>, find: impl Fn(u64) -> u32) -> Step {
    let value = x.read(1)?;
    x.flags = Flags::CLEAR.with_zero(value == 0);
    if value == 0 { Ok(()) } else { x.write(0, find(value).into()) }
}

#[inline(always)]
fn count_zeros<const IS_LEADING: bool, F: Form>(x: &mut Exec<F>) -> Step {
    let (value, bits) = (x.read(1)?, 8 * u32::from(x.bytes(0)));
    let count = match IS_LEADING {
        true => value.leading_zeros() - (64 - bits),
        false => value.trailing_zeros().min(bits),
    };
    x.flags = Flags::CLEAR.with_zero(count == 0).with(value == 0, false);
    x.write(0, count.into())
}

#[inline(always)]
fn count_ones<F: Form>(x: &mut Exec<F>) -> Step {
    let value = x.read(1)?;
    x.flags = Flags::CLEAR.with_zero(value == 0);
    x.write(0, value.count_ones().into())
}

#[inline(always)]
fn write_with_flags<F: Form>(x: &mut Exec<F>, result: u64, carry: bool) -> Step {
    x.flags = Flags::of(result, x.bytes(0)).with(carry, false);
    x.write(0, result)
}

/// `change` gives the result and the carry.
#[inline(always)]
fn lowest_bit<F: Form>(x: &mut Exec<F>, change: impl Fn(u64) -> (u64, bool)) -> Step {
    let (result, carry) = change(x.read(1)?);
    write_with_flags(x, result, carry)
}

#[inline(always)]
fn and_not<F: Form>(x: &mut Exec<F>) -> Step {
    let result = !x.read(1)? & x.read(2)?;
    write_with_flags(x, result, false)
}

#[inline(always)]
fn low_bits(value: u64, count: u8) -> u64 {
    value & !u64::MAX.unbounded_shl(count.into())
}

#[inline(always)]
fn clear_high_bits<F: Form>(x: &mut Exec<F>) -> Step {
    let (value, kept) = (x.read(1)?, x.read(2)? as u8);
    write_with_flags(x, low_bits(value, kept), kept >= 8 * x.bytes(0))
}

fn extract_field(x: &mut Exec) -> Step {
    let (value, [start, length, ..]) = (x.read(1)?, x.read(2)?.to_le_bytes());
    write_with_flags(x, low_bits(value.unbounded_shr(start.into()), length), false)
}

/// Moves bits between the lowest places and those that a mask selects. Given one place of each
/// kind, `route` says which is the source and which the target.
#[inline(always)]
fn select_bits(x: &mut Exec, route: impl Fn(u32, u32) -> (u32, u32)) -> Step {
    let (value, mut selected, mut result) = (x.read(1)?, x.read(2)?, 0);
    for packed in 0..selected.count_ones() {
        let (from, to) = route(packed, selected.trailing_zeros());
        result |= (value >> from & 1) << to;
        selected &= selected - 1;
    }
    x.write(0, result)
}

#[inline(always)]
fn swap_bytes<const SOURCE: usize, F: Form>(x: &mut Exec<F>) -> Step {
    let swapped = x.read(SOURCE)?.swap_bytes();
    x.write(0, swapped >> (64 - 8 * x.bytes(0)))
}

/// The remainder of each byte for CRC-32C.
static REMAINDERS: [u32; 256] = {
    const REFLECTED_POLYNOMIAL: u32 = 0x82f6_3b78;
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        let (mut remainder, mut bit) = (byte as u32, 0);
        while bit < 8 {
            remainder = (remainder >> 1) ^ ((remainder & 1) * REFLECTED_POLYNOMIAL);
            bit += 1;
        }
        table[byte] = remainder;
        byte += 1;
    }
    table
};

#[inline(always)]
fn checksum<F: Form>(x: &mut Exec<F>) -> Step {
    let (mut sum, data) = (x.read(0)? & mask(4), x.read(1)?.to_le_bytes());
    for &byte in &data[..x.bytes(1).into()] {
        sum = sum >> 8 ^ u64::from(REMAINDERS[usize::from(sum as u8 ^ byte)]);
    }
    x.write(0, sum)
}
