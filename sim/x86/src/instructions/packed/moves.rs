//! Moves of whole vectors and of single lanes, broadcasts, and extensions.

use super::{binary, control};
use crate::bus::Operation;
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::op::{Op, shape};
use crate::stop::Step;
use crate::vector::{Lane, Vector};
use iced_x86::{Instruction, Mnemonic::*};

/// The handlers of a move of a whole vector.
macro_rules! copying {
    ($op:expr, $meaning:expr) => {
        specialized!($op, $meaning, flagless,
            [XMM XMM] [XMM M128] [M128 XMM] [YMM YMM] [YMM M256] [M256 YMM])
    };
}

/// The handlers of an instruction that fills a vector from a narrower source, given the shapes of
/// that source in memory for the two widths.
macro_rules! widening {
    ($op:expr, $meaning:expr, $for_xmm:ident $for_ymm:ident) => {
        specialized!($op, $meaning, flagless, [XMM XMM] [YMM XMM] [XMM $for_xmm] [YMM $for_ymm])
    };
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    let [target, source, ..] = op.shapes.map(shape::kind);
    let (stores, loads) = (target == shape::MEMORY, source == shape::MEMORY);
    Some(match instruction.mnemonic() {
        Movups | Vmovups | Movupd | Vmovupd | Movdqu | Vmovdqu | Lddqu | Vlddqu =>
            copying!(op, copy),
        // On ordinary memory a streaming load is an ordinary load.
        Movaps | Vmovaps | Movapd | Vmovapd | Movdqa | Vmovdqa | Movntdqa | Vmovntdqa =>
            copying!(op, copy_aligned),
        Movntps | Vmovntps | Movntpd | Vmovntpd | Movntdq | Vmovntdq => Handlers::general(stream),

        Movsd if instruction.is_string_instruction() => return None,
        Movss | Vmovss if !stores && !loads =>
            binary!(op, |x| insert::<u32, _>(x, 0, 0), [XMM XMM XMM]),
        Movsd | Vmovsd if !stores && !loads =>
            binary!(op, |x| insert::<u64, _>(x, 0, 0), [XMM XMM XMM]),
        Movlps | Vmovlps | Movlpd | Vmovlpd if !stores =>
            binary!(op, |x| insert::<u64, _>(x, 0, 0), [XMM XMM M64]),
        Movhps | Vmovhps | Movhpd | Vmovhpd | Movlhps | Vmovlhps if !stores =>
            binary!(op, |x| insert::<u64, _>(x, 1, 0), [XMM XMM M64] [XMM XMM XMM]),
        Movhlps | Vmovhlps => binary!(op, |x| insert::<u64, _>(x, 0, 1), [XMM XMM XMM]),
        Movd | Vmovd | Movss | Vmovss => specialized!(op, |x| extract::<u32, _>(x, 0), flagless,
            [XMM R32] [XMM M32] [R32 XMM] [M32 XMM]),
        Movq | Vmovq | Movsd | Vmovsd | Movlps | Vmovlps | Movlpd | Vmovlpd =>
            specialized!(op, |x| extract::<u64, _>(x, 0), flagless,
                [XMM R64] [XMM M64] [R64 XMM] [M64 XMM] [XMM XMM]),
        Movhps | Vmovhps | Movhpd | Vmovhpd =>
            specialized!(op, |x| extract::<u64, _>(x, 1), flagless, [M64 XMM]),

        Pinsrb | Vpinsrb => Handlers::general(insert_chosen::<u8, _>),
        Pinsrw | Vpinsrw => Handlers::general(insert_chosen::<u16, _>),
        Pinsrd | Vpinsrd =>
            binary!(op, insert_chosen::<u32, _>, [XMM XMM R32 IMM] [XMM XMM M32 IMM]),
        Pinsrq | Vpinsrq =>
            binary!(op, insert_chosen::<u64, _>, [XMM XMM R64 IMM] [XMM XMM M64 IMM]),
        Vinsertf128 | Vinserti128 =>
            binary!(op, insert_chosen::<u128, _>, [YMM YMM XMM IMM] [YMM YMM M128 IMM]),
        Insertps | Vinsertps => Handlers::general(insert_and_clear),
        Pextrb | Vpextrb => Handlers::general(extract_chosen::<u8, _>),
        Pextrw | Vpextrw => Handlers::general(extract_chosen::<u16, _>),
        Pextrd | Vpextrd | Extractps | Vextractps =>
            specialized!(op, extract_chosen::<u32, _>, flagless, [R32 XMM IMM]),
        Pextrq | Vpextrq => specialized!(op, extract_chosen::<u64, _>, flagless, [R64 XMM IMM]),
        Vextractf128 | Vextracti128 =>
            specialized!(op, extract_chosen::<u128, _>, flagless, [XMM YMM IMM] [M128 YMM IMM]),

        Pmovmskb | Vpmovmskb => specialized!(op, signs::<u8, _>, flagless, [R32 XMM] [R32 YMM]),
        Movmskps | Vmovmskps => specialized!(op, signs::<u32, _>, flagless, [R32 XMM] [R32 YMM]),
        Movmskpd | Vmovmskpd => specialized!(op, signs::<u64, _>, flagless, [R32 XMM] [R32 YMM]),

        Vpbroadcastb => widening!(op, broadcast::<u8, _>, M8 M8),
        Vpbroadcastw => widening!(op, broadcast::<u16, _>, M16 M16),
        Vpbroadcastd | Vbroadcastss => widening!(op, broadcast::<u32, _>, M32 M32),
        Vpbroadcastq | Vbroadcastsd => widening!(op, broadcast::<u64, _>, M64 M64),
        Vbroadcastf128 | Vbroadcasti128 =>
            specialized!(op, broadcast::<u128, _>, flagless, [YMM M128]),

        Pmovzxbw | Vpmovzxbw => widening!(op, extend::<u8, u16, _>, M64 M128),
        Pmovzxbd | Vpmovzxbd => widening!(op, extend::<u8, u32, _>, M32 M64),
        Pmovzxbq | Vpmovzxbq => widening!(op, extend::<u8, u64, _>, M16 M32),
        Pmovzxwd | Vpmovzxwd => widening!(op, extend::<u16, u32, _>, M64 M128),
        Pmovzxwq | Vpmovzxwq => widening!(op, extend::<u16, u64, _>, M32 M64),
        Pmovzxdq | Vpmovzxdq => widening!(op, extend::<u32, u64, _>, M64 M128),
        Pmovsxbw | Vpmovsxbw => widening!(op, extend::<i8, i16, _>, M64 M128),
        Pmovsxbd | Vpmovsxbd => widening!(op, extend::<i8, i32, _>, M32 M64),
        Pmovsxbq | Vpmovsxbq => widening!(op, extend::<i8, i64, _>, M16 M32),
        Pmovsxwd | Vpmovsxwd => widening!(op, extend::<i16, i32, _>, M64 M128),
        Pmovsxwq | Vpmovsxwq => widening!(op, extend::<i16, i64, _>, M32 M64),
        Pmovsxdq | Vpmovsxdq => widening!(op, extend::<i32, i64, _>, M64 M128),

        Vzeroupper => specialized!(op, |x| clear_from(x, 16), flagless, []),
        Vzeroall => Handlers::general(|x| clear_from(x, 0)),
        _ => return None,
    })
}

#[inline(always)]
fn copy<F: Form>(x: &mut Exec<F>) -> Step {
    let vector = x.read_unaligned(1)?;
    x.write_vector(0, vector)
}

#[inline(always)]
fn copy_aligned<F: Form>(x: &mut Exec<F>) -> Step {
    if x.is_memory(0) || x.is_memory(1) {
        x.aligned_address(x.bytes(0))?;
    }
    copy(x)
}

fn stream(x: &mut Exec) -> Step {
    let (vector, bytes) = (x.read_vector(1)?, x.bytes(0));
    let address = x.aligned_address(bytes)?;
    x.cpu.store_bytes(x.bus, Operation::NonTemporalStore, address, &vector.0[..bytes.into()])
}

/// Gives the first input with one lane replaced by a lane of the second.
#[inline(always)]
fn insert<T: Lane, F: Form>(x: &mut Exec<F>, to: usize, from: usize) -> Step {
    let (left, right) = x.read_inputs()?;
    x.write_lanes(|nth| if nth == to { right.lane::<T>(from) } else { left.lane(nth) })
}

/// Gives one lane of the source, extended with zeros.
#[inline(always)]
fn extract<T: Lane, F: Form>(x: &mut Exec<F>, from: usize) -> Step {
    let lane = x.read_vector(1)?.lane::<T>(from);
    x.write_vector(0, Vector::scalar(lane))
}

/// The lane of an operand that the immediate names.
#[inline(always)]
fn chosen_lane<T: Lane, F: Form>(x: &Exec<F>, operand: usize) -> usize {
    control(x) & (usize::from(x.bytes(operand)) / T::BYTES - 1)
}

#[inline(always)]
fn insert_chosen<T: Lane, F: Form>(x: &mut Exec<F>) -> Step {
    insert::<T, F>(x, chosen_lane::<T, F>(x, 0), 0)
}

#[inline(always)]
fn extract_chosen<T: Lane, F: Form>(x: &mut Exec<F>) -> Step {
    extract::<T, F>(x, chosen_lane::<T, F>(x, 1))
}

/// The immediate of `insertps` names the lane to take, where to put it, and the lanes to clear.
fn insert_and_clear(x: &mut Exec) -> Step {
    let ((left, right), control) = (x.read_inputs()?, control(x));
    let from = if x.op.shapes.contains(&shape::M32) { 0 } else { control >> 6 };
    let inserted = left.with(control >> 4 & 3, right.lane::<u32>(from));
    x.write_lanes(|nth| if control >> nth & 1 == 0 { inserted.lane::<u32>(nth) } else { 0 })
}

#[inline(always)]
fn signs<T: Lane, F: Form>(x: &mut Exec<F>) -> Step {
    let signs = x.read_vector(1)?.signs::<T>(x.bytes(1));
    x.write(0, signs.into())
}

#[inline(always)]
fn broadcast<T: Lane, F: Form>(x: &mut Exec<F>) -> Step {
    let lane = x.read_vector(1)?.lane::<T>(0);
    x.write_lanes(|_| lane)
}

#[inline(always)]
fn extend<Narrow: Lane, Wide: Lane + From<Narrow>, F: Form>(x: &mut Exec<F>) -> Step {
    let source = x.read_vector(1)?;
    x.write_lanes(|nth| Wide::from(source.lane(nth)))
}

/// Clears every vector register from one of its bytes on.
#[inline(always)]
fn clear_from<F: Form>(x: &mut Exec<F>, byte: usize) -> Step {
    for vector in &mut x.cpu.registers.vectors {
        vector.0[byte..].fill(0);
    }
    Ok(())
}
