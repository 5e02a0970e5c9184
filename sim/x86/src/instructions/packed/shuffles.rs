//! Instructions that put lanes in another order: shuffles, permutations, unpacks and packs.

use super::{binary, control, in_registers, joined};
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::op::{Op, shape};
use crate::stop::Step;
use crate::vector::Lane;
use iced_x86::{Instruction, Mnemonic::*};

const LOW: usize = 0;
const HIGH: usize = 1;

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    let (general, has_immediate) = (Handlers::general, op.shapes[2] == shape::IMM);
    Some(match instruction.mnemonic() {
        Punpcklbw | Vpunpcklbw => in_registers!(op, unpack::<u8, LOW, _>),
        Punpckhbw | Vpunpckhbw => in_registers!(op, unpack::<u8, HIGH, _>),
        Punpcklwd | Vpunpcklwd => in_registers!(op, unpack::<u16, LOW, _>),
        Punpckhwd | Vpunpckhwd => in_registers!(op, unpack::<u16, HIGH, _>),
        Punpckldq | Vpunpckldq | Unpcklps | Vunpcklps => binary!(op, unpack::<u32, LOW, _>),
        Punpckhdq | Vpunpckhdq | Unpckhps | Vunpckhps => in_registers!(op, unpack::<u32, HIGH, _>),
        Punpcklqdq | Vpunpcklqdq | Unpcklpd | Vunpcklpd => binary!(op, unpack::<u64, LOW, _>),
        Punpckhqdq | Vpunpckhqdq | Unpckhpd | Vunpckhpd =>
            in_registers!(op, unpack::<u64, HIGH, _>),

        Packsswb | Vpacksswb =>
            in_registers!(op, |x| pack(x, |it: i16| it.clamp(-0x80, 0x7f) as i8)),
        Packuswb | Vpackuswb => in_registers!(op, |x| pack(x, |it: i16| it.clamp(0, 0xff) as u8)),
        Packssdw | Vpackssdw =>
            in_registers!(op, |x| pack(x, |it: i32| it.clamp(-0x8000, 0x7fff) as i16)),
        Packusdw | Vpackusdw =>
            in_registers!(op, |x| pack(x, |it: i32| it.clamp(0, 0xffff) as u16)),

        Movddup | Vmovddup =>
            specialized!(op, duplicate::<u64, LOW, _>, flagless, [XMM XMM] [XMM M64]),
        Movsldup | Vmovsldup => general(duplicate::<u32, LOW, _>),
        Movshdup | Vmovshdup => specialized!(op, duplicate::<u32, HIGH, _>, flagless, [XMM XMM]),

        Pshufd | Vpshufd | Vpermilps if has_immediate =>
            specialized!(op, shuffle_doublewords, flagless,
                [XMM XMM IMM] [XMM M128 IMM] [YMM YMM IMM]),
        Pshuflw | Vpshuflw => specialized!(op, shuffle_words::<LOW, _>, flagless, [XMM XMM IMM]),
        Pshufhw | Vpshufhw => general(shuffle_words::<HIGH, _>),
        Vpermilpd if has_immediate => general(shuffle_quadwords),
        Shufps | Vshufps => binary!(op, mix_doublewords, [XMM XMM XMM IMM] [YMM YMM YMM IMM]),
        Shufpd | Vshufpd => binary!(op, mix_quadwords, [XMM XMM XMM IMM] [YMM YMM YMM IMM]),

        Pshufb | Vpshufb => binary!(op, look_up_bytes),
        Vpermilps => general(|x| look_up(x, |index: u32| index as usize)),
        Vpermilpd => general(|x| look_up(x, |index: u64| index as usize >> 1)),

        Vpermd | Vpermps => binary!(op, permute_doublewords, [YMM YMM YMM]),
        Vpermq | Vpermpd => specialized!(op, permute_quadwords, flagless, [YMM YMM IMM]),
        Vperm2f128 | Vperm2i128 => binary!(op, permute_halves, [YMM YMM YMM IMM]),
        _ => return None,
    })
}

/// Interleaves the low or the high lanes in each half of the inputs.
#[inline(always)]
fn unpack<T: Lane, const PART: usize, F: Form>(x: &mut Exec<F>) -> Step {
    let (left, right) = x.read_inputs()?;
    x.write_halves::<T>(|half, nth| {
        let input = if nth % 2 == 0 { &left } else { &right };
        input.lane_in(half, (PART * T::PER_HALF + nth) / 2)
    })
}

#[inline(always)]
fn pack<Wide: Lane, Narrow: Lane, F: Form>(
    x: &mut Exec<F>,
    saturate: impl Fn(Wide) -> Narrow,
) -> Step {
    let inputs = x.read_inputs()?;
    x.write_halves(|half, nth| saturate(joined(&inputs, half, nth)))
}

/// Copies the low or the high lane of each pair to both.
#[inline(always)]
fn duplicate<T: Lane, const PART: usize, F: Form>(x: &mut Exec<F>) -> Step {
    let source = x.read_vector(1)?;
    x.write_lanes(|nth| source.lane::<T>(nth & !1 | PART))
}

/// Which of four lanes the immediate chooses for one of four places.
#[inline(always)]
const fn one_of_four(control: usize, nth: usize) -> usize {
    control >> (2 * (nth % 4)) & 3
}

/// For each immediate and each of four lanes, a mask of the places that take that lane.
static TAKERS: [[[u32; 4]; 4]; 256] = {
    let (mut takers, mut entry) = ([[[0; 4]; 4]; 256], 0);
    while entry < 4 * 256 {
        let (control, nth) = (entry / 4, entry % 4);
        takers[control][one_of_four(control, nth)][nth] = u32::MAX;
        entry += 1;
    }
    takers
};

/// The lane of a half that the immediate chooses for a place. Masks let the host write all the
/// lanes at once. If it wrote them one by one, the next instruction would stall as it read them.
#[inline(always)]
fn chosen(lane: impl Fn(usize) -> u32, control: usize, nth: usize) -> u32 {
    (0..4).fold(0, |taken, from| taken | lane(from) & TAKERS[control][from][nth])
}

#[inline(always)]
fn shuffle_doublewords<F: Form>(x: &mut Exec<F>) -> Step {
    let (source, control) = (x.read_vector(1)?, control(x));
    x.write_halves(|half, nth| chosen(|from| source.lane_in(half, from), control, nth))
}

/// Shuffles the low or the high four lanes of each half, and copies the others.
#[inline(always)]
fn shuffle_words<const PART: usize, F: Form>(x: &mut Exec<F>) -> Step {
    let (source, control) = (x.read_vector(1)?, control(x));
    x.write_halves(|half, nth| {
        let from = if nth / 4 == PART { 4 * PART + one_of_four(control, nth) } else { nth };
        source.lane_in::<u16>(half, from)
    })
}

fn shuffle_quadwords(x: &mut Exec) -> Step {
    let (source, control) = (x.read_vector(1)?, control(x));
    x.write_lanes(|nth| source.lane_in::<u64>(nth / 2, control >> nth))
}

/// The low lanes of each half come from the first input, and the high ones from the second.
#[inline(always)]
fn mix_doublewords<F: Form>(x: &mut Exec<F>) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    x.write_halves(|half, nth| {
        let input = if nth < 2 { &left } else { &right };
        chosen(|from| input.lane_in(half, from), control, nth)
    })
}

#[inline(always)]
fn mix_quadwords<F: Form>(x: &mut Exec<F>) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    x.write_lanes(|nth| {
        let input = if nth % 2 == 0 { &left } else { &right };
        input.lane_in::<u64>(nth / 2, control >> nth)
    })
}

/// Each lane of the second input names a lane in the same half of the first.
fn look_up<T: Lane>(x: &mut Exec, index: impl Fn(T) -> usize) -> Step {
    let (table, indices) = x.read_inputs()?;
    x.write_halves(|half, nth| table.lane_in::<T>(half, index(indices.lane_in(half, nth))))
}

/// The same for bytes, where a negative index gives zero.
#[inline(always)]
fn look_up_bytes<F: Form>(x: &mut Exec<F>) -> Step {
    let (table, indices) = x.read_inputs()?;
    x.write_halves(|half, nth| {
        let index = indices.lane_in::<i8>(half, nth);
        table.lane_in::<i8>(half, index as usize) & !(index >> 7)
    })
}

#[inline(always)]
fn permute_doublewords<F: Form>(x: &mut Exec<F>) -> Step {
    let (indices, table) = x.read_inputs()?;
    x.write_lanes(|nth| table.lane::<u32>(indices.lane::<u32>(nth) as usize % 8))
}

#[inline(always)]
fn permute_quadwords<F: Form>(x: &mut Exec<F>) -> Step {
    let (source, control) = (x.read_vector(1)?, control(x));
    x.write_lanes(|nth| source.lane::<u64>(one_of_four(control, nth)))
}

/// For each half, four bits of the immediate choose a half of either input, or zero.
#[inline(always)]
fn permute_halves<F: Form>(x: &mut Exec<F>) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    x.write_lanes(|half| {
        let control = control >> (4 * half);
        let input = if control & 2 == 0 { &left } else { &right };
        if control & 8 == 0 { input.lane::<u128>(control & 1) } else { 0 }
    })
}
