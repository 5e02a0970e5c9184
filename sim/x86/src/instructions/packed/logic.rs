//! Bitwise logic, tests, comparisons of integers, and blends.

use super::{binary, control, lanewise};
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::flags::Flags;
use crate::op::{Op, shape};
use crate::registers::Gpr;
use crate::stop::Step;
use crate::vector::Lane;
use iced_x86::{Instruction, Mnemonic::*};
use std::hint::select_unpredictable;

/// The handlers of a blend by the signs of a third input. Without VEX, that is always `xmm0`.
macro_rules! blending {
    ($op:expr, $lane:ty) => {{
        if !$op.is_vex {
            ($op.shapes[2], $op.registers[2]) = (shape::XMM, Gpr::ALL[0]);
        }
        binary!($op, blend_by_signs::<$lane, _>, [XMM XMM XMM XMM] [YMM YMM YMM YMM])
    }};
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Pand | Vpand | Andps | Vandps | Andpd | Vandpd =>
            binary!(op, |x| lanewise(x, |left: u32, right| left & right)),
        Pandn | Vpandn | Andnps | Vandnps | Andnpd | Vandnpd =>
            binary!(op, |x| lanewise(x, |left: u32, right| !left & right)),
        Por | Vpor | Orps | Vorps | Orpd | Vorpd =>
            binary!(op, |x| lanewise(x, |left: u32, right| left | right)),
        Pxor | Vpxor | Xorps | Vxorps | Xorpd | Vxorpd =>
            binary!(op, |x| lanewise(x, |left: u32, right| left ^ right)),

        Ptest | Vptest => specialized!(op, |x| test(x, u64::MAX), flagged, [XMM XMM] [YMM YMM]),
        Vtestps => Handlers::general(|x| test(x, 1 << 63 | 1 << 31)),
        Vtestpd => Handlers::general(|x| test(x, 1 << 63)),

        Pcmpeqb | Vpcmpeqb => binary!(op, |x| compare(x, i8::eq)),
        Pcmpeqw | Vpcmpeqw => binary!(op, |x| compare(x, i16::eq)),
        Pcmpeqd | Vpcmpeqd => binary!(op, |x| compare(x, i32::eq)),
        Pcmpeqq | Vpcmpeqq => binary!(op, |x| compare(x, i64::eq)),
        Pcmpgtb | Vpcmpgtb => binary!(op, |x| compare(x, i8::gt)),
        Pcmpgtw | Vpcmpgtw => binary!(op, |x| compare(x, i16::gt)),
        Pcmpgtd | Vpcmpgtd => binary!(op, |x| compare(x, i32::gt)),
        Pcmpgtq | Vpcmpgtq => binary!(op, |x| compare(x, i64::gt)),

        Pblendw | Vpblendw => Handlers::general(blend::<u16, _>),
        Vpblendd | Blendps | Vblendps =>
            binary!(op, blend::<u32, _>, [XMM XMM XMM IMM] [YMM YMM YMM IMM]),
        Blendpd | Vblendpd => Handlers::general(blend::<u64, _>),
        Pblendvb | Vpblendvb => blending!(op, i8),
        Blendvps | Vblendvps => blending!(op, i32),
        Blendvpd | Vblendvpd => blending!(op, i64),
        _ => return None,
    })
}

/// Looks only at the bits of each word that are in `tested`.
#[inline(always)]
fn test<F: Form>(x: &mut Exec<F>, tested: u64) -> Step {
    let (left, right) = x.read_inputs()?;
    let (mut in_both, mut only_in_right) = (0, 0);
    for word in 0..usize::from(x.bytes(0)) / 8 {
        let (left, right) = (left.lane::<u64>(word), right.lane::<u64>(word) & tested);
        in_both |= left & right;
        only_in_right |= !left & right;
    }
    x.flags = Flags::from_bits(0).with_zero(in_both == 0).with(only_in_right == 0, false);
    Ok(())
}

/// Fills the lanes for which a relation holds with ones, and the others with zeros.
#[inline(always)]
fn compare<T: Lane + From<i8>, F: Form>(x: &mut Exec<F>, holds: impl Fn(&T, &T) -> bool) -> Step {
    lanewise(x, |left, right| T::from(-i8::from(holds(&left, &right))))
}

/// Each bit of the immediate chooses the input for a lane. With 16 lanes, each bit serves two.
#[inline(always)]
fn blend<T: Lane, F: Form>(x: &mut Exec<F>) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    x.write_lanes::<T>(|nth| {
        select_unpredictable(control >> (nth % 8) & 1 == 0, left.lane(nth), right.lane(nth))
    })
}

#[inline(always)]
fn blend_by_signs<T: Lane + Default + Ord, F: Form>(x: &mut Exec<F>) -> Step {
    let ((left, right), signs) = (x.read_inputs()?, x.read_vector(3)?);
    x.write_lanes::<T>(|nth| {
        select_unpredictable(signs.lane::<T>(nth) < T::default(), right.lane(nth), left.lane(nth))
    })
}
