//! Shifts of lanes, and of the bytes in each half. No count wraps round: one that is too large
//! shifts everything out.

use super::{binary, control, in_registers, lanewise};
use crate::dispatch::Handlers;
use crate::exec::{Exec, Form};
use crate::op::Op;
use crate::stop::Step;
use crate::vector::Lane;
use iced_x86::{Instruction, Mnemonic::*};
use std::convert::Into;

/// The handlers of an instruction that shifts all lanes by the same count.
macro_rules! shifting {
    ($op:expr, $by:expr) => {
        binary!($op, |x| shift(x, $by), [XMM XMM IMM] [YMM YMM IMM])
    };
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Psllw | Vpsllw => shifting!(op, u16::unbounded_shl),
        Pslld | Vpslld => shifting!(op, u32::unbounded_shl),
        Psllq | Vpsllq => shifting!(op, u64::unbounded_shl),
        Psrlw | Vpsrlw => shifting!(op, u16::unbounded_shr),
        Psrld | Vpsrld => shifting!(op, u32::unbounded_shr),
        Psrlq | Vpsrlq => shifting!(op, u64::unbounded_shr),
        Psraw | Vpsraw => shifting!(op, i16::unbounded_shr),
        Psrad | Vpsrad => shifting!(op, i32::unbounded_shr),
        Pslldq | Vpslldq => shifting!(op, |half: u128, bytes| half.unbounded_shl(8 * bytes)),
        Psrldq | Vpsrldq => shifting!(op, |half: u128, bytes| half.unbounded_shr(8 * bytes)),
        Palignr | Vpalignr => binary!(op, align, [XMM XMM XMM IMM] [YMM YMM YMM IMM]),

        Vpsllvd => in_registers!(op, |x| shift_each(x, u32::unbounded_shl)),
        Vpsllvq => in_registers!(op, |x| shift_each(x, u64::unbounded_shl)),
        Vpsrlvd => in_registers!(op, |x| shift_each(x, u32::unbounded_shr)),
        Vpsrlvq => in_registers!(op, |x| shift_each(x, u64::unbounded_shr)),
        Vpsravd =>
            in_registers!(op, |x| shift_each(x, |lane, by| (lane as i32).unbounded_shr(by) as u32)),
        _ => return None,
    })
}

/// A small count with the same effect.
#[inline(always)]
fn limited(count: u64) -> u32 {
    count.min(64) as u32
}

/// The count is an immediate, or the low word of a vector.
#[inline(always)]
fn shift<T: Lane, F: Form>(x: &mut Exec<F>, by: impl Fn(T, u32) -> T) -> Step {
    let (source, count) = (x.read_vector(1)?, limited(x.read_vector(2)?.lane(0)));
    x.write_lanes(|nth| by(source.lane(nth), count))
}

/// Each lane has its own count.
#[inline(always)]
fn shift_each<T: Lane + Into<u64>, F: Form>(x: &mut Exec<F>, by: impl Fn(T, u32) -> T) -> Step {
    lanewise(x, |lane, count: T| by(lane, limited(count.into())))
}

/// Joins a half of each input, and shifts the 32 bytes to the right.
#[inline(always)]
fn align<F: Form>(x: &mut Exec<F>) -> Step {
    let bits = 8 * control(x) as u32;
    lanewise(x, |high: u128, low| match bits.checked_sub(128) {
        Some(rest) => high.unbounded_shr(rest),
        None => high.unbounded_shl(128 - bits) | low >> bits,
    })
}
