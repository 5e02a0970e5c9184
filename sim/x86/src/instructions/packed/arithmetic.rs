//! Arithmetic on lanes of integers.

use super::{binary, control, in_registers, joined, lanewise};
use crate::dispatch::Handlers;
use crate::exec::{Exec, Form};
use crate::op::Op;
use crate::stop::Step;
use crate::vector::{Lane, Vector};
use iced_x86::{Instruction, Mnemonic::*};
use std::ops::Mul;

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    let general = Handlers::general;
    Some(match instruction.mnemonic() {
        Paddb | Vpaddb => binary!(op, |x| lanewise(x, u8::wrapping_add)),
        Paddw | Vpaddw => binary!(op, |x| lanewise(x, u16::wrapping_add)),
        Paddd | Vpaddd => binary!(op, |x| lanewise(x, u32::wrapping_add)),
        Paddq | Vpaddq => binary!(op, |x| lanewise(x, u64::wrapping_add)),
        Psubb | Vpsubb => binary!(op, |x| lanewise(x, u8::wrapping_sub)),
        Psubw | Vpsubw => binary!(op, |x| lanewise(x, u16::wrapping_sub)),
        Psubd | Vpsubd => binary!(op, |x| lanewise(x, u32::wrapping_sub)),
        Psubq | Vpsubq => binary!(op, |x| lanewise(x, u64::wrapping_sub)),

        Paddsb | Vpaddsb => general(|x| lanewise(x, i8::saturating_add)),
        Paddsw | Vpaddsw => general(|x| lanewise(x, i16::saturating_add)),
        Paddusb | Vpaddusb => general(|x| lanewise(x, u8::saturating_add)),
        Paddusw | Vpaddusw => general(|x| lanewise(x, u16::saturating_add)),
        Psubsb | Vpsubsb => general(|x| lanewise(x, i8::saturating_sub)),
        Psubsw | Vpsubsw => general(|x| lanewise(x, i16::saturating_sub)),
        Psubusb | Vpsubusb => general(|x| lanewise(x, u8::saturating_sub)),
        Psubusw | Vpsubusw => general(|x| lanewise(x, u16::saturating_sub)),

        Pminub | Vpminub => binary!(op, |x| lanewise(x, u8::min)),
        Pminuw | Vpminuw => general(|x| lanewise(x, u16::min)),
        Pminud | Vpminud => binary!(op, |x| lanewise(x, u32::min)),
        Pminsb | Vpminsb => general(|x| lanewise(x, i8::min)),
        Pminsw | Vpminsw => general(|x| lanewise(x, i16::min)),
        Pminsd | Vpminsd => binary!(op, |x| lanewise(x, i32::min)),
        Pmaxub | Vpmaxub => binary!(op, |x| lanewise(x, u8::max)),
        Pmaxuw | Vpmaxuw => general(|x| lanewise(x, u16::max)),
        Pmaxud | Vpmaxud => binary!(op, |x| lanewise(x, u32::max)),
        Pmaxsb | Vpmaxsb => general(|x| lanewise(x, i8::max)),
        Pmaxsw | Vpmaxsw => general(|x| lanewise(x, i16::max)),
        Pmaxsd | Vpmaxsd => binary!(op, |x| lanewise(x, i32::max)),
        Phminposuw | Vphminposuw => general(find_minimum),

        // An average is rounded up.
        Pavgb | Vpavgb => general(|x| lanewise(x, |a: u8, b| (a | b) - (a ^ b) / 2)),
        Pavgw | Vpavgw => general(|x| lanewise(x, |a: u16, b| (a | b) - (a ^ b) / 2)),
        Pabsb | Vpabsb => general(|x| unary(x, i8::wrapping_abs)),
        Pabsw | Vpabsw => general(|x| unary(x, i16::wrapping_abs)),
        Pabsd | Vpabsd => general(|x| unary(x, i32::wrapping_abs)),
        Psignb | Vpsignb => general(|x| lanewise(x, |a: i8, b| a.wrapping_mul(b.signum()))),
        Psignw | Vpsignw => general(|x| lanewise(x, |a: i16, b| a.wrapping_mul(b.signum()))),
        Psignd | Vpsignd => general(|x| lanewise(x, |a: i32, b| a.wrapping_mul(b.signum()))),

        Pmullw | Vpmullw => binary!(op, |x| lanewise(x, u16::wrapping_mul)),
        Pmulld | Vpmulld => binary!(op, |x| lanewise(x, u32::wrapping_mul)),
        Pmuludq | Vpmuludq => binary!(op, |x| lanewise(x, low_halves_product)),
        Pmuldq | Vpmuldq => in_registers!(op, |x| lanewise(x, signed_low_halves_product)),
        Pmulhuw | Vpmulhuw => general(|x| lanewise(x, high_product)),
        Pmulhw | Vpmulhw => general(|x| lanewise(x, signed_high_product)),
        Pmulhrsw | Vpmulhrsw => general(|x| lanewise(x, rounded_fixed_point_product)),
        Pmaddwd | Vpmaddwd =>
            in_registers!(op, |x| sum_products::<i16, i16, _, _>(x, i32::wrapping_add)),
        Pmaddubsw | Vpmaddubsw => general(|x| sum_products::<u8, i8, _, _>(x, i16::saturating_add)),
        Pclmulqdq | Vpclmulqdq => general(multiply_carryless),

        Phaddw | Vphaddw => general(|x| horizontal(x, i16::wrapping_add)),
        Phaddd | Vphaddd => general(|x| horizontal(x, i32::wrapping_add)),
        Phaddsw | Vphaddsw => general(|x| horizontal(x, i16::saturating_add)),
        Phsubw | Vphsubw => general(|x| horizontal(x, i16::wrapping_sub)),
        Phsubd | Vphsubd => general(|x| horizontal(x, i32::wrapping_sub)),
        Phsubsw | Vphsubsw => general(|x| horizontal(x, i16::saturating_sub)),
        Psadbw | Vpsadbw => in_registers!(op, |x| lanewise(x, distance)),
        Mpsadbw | Vmpsadbw => general(sliding_distances),
        _ => return None,
    })
}

fn unary<T: Lane>(x: &mut Exec, change: impl Fn(T) -> T) -> Step {
    let source = x.read_vector(1)?;
    x.write_lanes(|nth| change(source.lane(nth)))
}

/// Combines each pair of neighbouring lanes.
fn horizontal<T: Lane>(x: &mut Exec, combine: impl Fn(T, T) -> T) -> Step {
    let inputs = x.read_inputs()?;
    x.write_halves(|half, nth| {
        combine(joined(&inputs, half, 2 * nth), joined(&inputs, half, 2 * nth + 1))
    })
}

/// Gives the least of eight lanes, and the number of the first lane that has it.
fn find_minimum(x: &mut Exec) -> Step {
    let source = x.read_vector(1)?;
    let lanes = (0..8).map(|nth| (source.lane::<u16>(nth), nth as u16));
    let (least, nth) = lanes.min().expect("there are lanes");
    x.write_vector(0, Vector::scalar(least).with(1, nth))
}

#[inline(always)]
fn low_halves_product(left: u64, right: u64) -> u64 {
    u64::from(left as u32) * u64::from(right as u32)
}

#[inline(always)]
fn signed_low_halves_product(left: i64, right: i64) -> i64 {
    i64::from(left as i32) * i64::from(right as i32)
}

fn high_product(left: u16, right: u16) -> u16 {
    ((u32::from(left) * u32::from(right)) >> 16) as u16
}

fn signed_high_product(left: i16, right: i16) -> i16 {
    ((i32::from(left) * i32::from(right)) >> 16) as i16
}

/// The numbers have 15 bits of fraction.
fn rounded_fixed_point_product(left: i16, right: i16) -> i16 {
    ((i32::from(left) * i32::from(right) + (1 << 14)) >> 15) as i16
}

/// Multiplies lanes into ones twice as wide, and adds each pair of neighbouring products.
#[inline(always)]
fn sum_products<Left: Lane, Right: Lane, Wide, F: Form>(
    x: &mut Exec<F>,
    add: impl Fn(Wide, Wide) -> Wide,
) -> Step
where
    Wide: Lane + From<Left> + From<Right> + Mul<Output = Wide>,
{
    let (left, right) = x.read_inputs()?;
    let product = |nth| Wide::from(left.lane::<Left>(nth)) * Wide::from(right.lane::<Right>(nth));
    x.write_lanes(|nth| add(product(2 * nth), product(2 * nth + 1)))
}

/// Multiplies polynomials over GF(2). Bits 0 and 4 of the immediate choose a word of each input.
fn multiply_carryless(x: &mut Exec) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    let product = Vector::from_fn(x.bytes(0), |half| {
        let left = u128::from(left.lane_in::<u64>(half, control));
        let right = right.lane_in::<u64>(half, control >> 4);
        (0..64).filter(|bit| right >> bit & 1 != 0).fold(0, |sum, bit| sum ^ left << bit)
    });
    x.write_vector(0, product)
}

/// The sum of the absolute differences between the bytes of two words.
#[inline(always)]
fn distance(left: u64, right: u64) -> u64 {
    let pairs = left.to_le_bytes().into_iter().zip(right.to_le_bytes());
    pairs.map(|(left, right)| u64::from(left.abs_diff(right))).sum()
}

/// Compares four bytes of the second input with eight overlapping runs in the first. For each half,
/// three bits of the immediate say where those start.
fn sliding_distances(x: &mut Exec) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    x.write_halves(|half, nth| {
        let control = control >> (3 * half);
        let run = (left.lane::<u128>(half) >> (8 * ((control & 4) + nth))) as u32;
        distance(run.into(), right.lane_in::<u32>(half, control).into()) as u16
    })
}
