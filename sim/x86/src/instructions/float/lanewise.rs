//! Runs an operation on the lanes of vectors: on the host where that is sure to give the
//! processor's result and flags, and otherwise in software.

use super::context::Context;
use super::mxcsr::{Mxcsr, report};
use crate::exec::{Exec, Form};
use crate::op::Op;
use crate::stop::{Step, Stopped, Use};
use crate::vector::{Lane, Vector};

/// What an instruction does in each lane. An operation with fewer than three inputs ignores the
/// last ones.
pub(super) trait Operation {
    type Input: Lane;
    type Output: Lane;

    /// The host's result, for rounding to nearest.
    fn on_host(inputs: [Self::Input; 3], site: Site) -> Self::Output;

    /// Whether that is sure to be the processor's result. No denormal number or NaN may be
    /// involved, and no exception may be due but that for an inexact result.
    fn is_trusted(inputs: [Self::Input; 3], result: Self::Output) -> bool;

    /// A quicker test of so many lanes at once, which may fail even if all can be trusted.
    #[inline(always)]
    fn are_trusted(_inputs: &[Vector; 3], _results: &Vector, _lanes: usize) -> bool {
        false
    }

    /// Whether a trusted result is sure not to raise that exception either.
    #[inline(always)]
    fn is_exact(_inputs: [Self::Input; 3], _result: Self::Output, _site: Site) -> bool {
        true
    }

    /// The result for any inputs and modes.
    fn in_software(inputs: [Self::Input; 3], site: Site, context: &mut Context) -> Self::Output;
}

/// The instruction and the lane in which an operation runs.
#[derive(Clone, Copy)]
pub(super) struct Site<'a> {
    pub op: &'a Op,
    pub lane: usize,
}

/// Where the inputs of an operation come from.
#[derive(Clone, Copy)]
pub(super) enum Inputs {
    /// From the last operand.
    Unary,
    /// From the last two operands.
    Binary,
    /// From neighbouring lanes of the last two operands.
    Horizontal,
    /// From three operands, in this order.
    Ternary([usize; 3]),
}

/// Which lanes are computed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    /// Only the first. The others are copied from the first source.
    Scalar,
    /// As many as both the source and the target have. Any others are cleared.
    Packed,
}

/// The operands of an instruction, ready for its operation.
struct Operands {
    inputs: [Vector; 3],
    /// It gives the lanes that are not computed.
    rest: Vector,
    lanes: usize,
}

/// The sizes of a lane of the inputs and of the result.
type Sizes = (usize, usize);

#[inline(always)]
fn read<F: Form>(x: &mut Exec<F>, from: Inputs, extent: Extent, sizes: Sizes) -> Step<Operands> {
    let (first, inputs) = match from {
        Inputs::Unary if extent == Extent::Packed => (Vector::default(), [x.read_vector(1)?; 3]),
        Inputs::Unary => x.read_inputs().map(|(first, last)| (first, [last; 3]))?,
        Inputs::Binary => x.read_inputs().map(|(first, last)| (first, [first, last, last]))?,
        Inputs::Horizontal => {
            x.read_inputs().map(|it| (it.0, neighbours([it.0, it.1], sizes.0)))?
        }
        Inputs::Ternary([left, right, addend]) => {
            let all = [x.read_vector(0)?, x.read_vector(1)?, x.read_vector(2)?];
            (all[0], [all[left], all[right], all[addend]])
        }
    };
    Ok(match extent {
        Extent::Scalar => Operands { inputs, rest: first, lanes: 1 },
        Extent::Packed => {
            let lanes = (usize::from(x.bytes(1)) / sizes.0).min(usize::from(x.bytes(0)) / sizes.1);
            Operands { inputs, rest: Vector::default(), lanes }
        }
    })
}

/// The even and the odd lanes of two vectors, side by side within each half.
#[inline(never)]
fn neighbours(sources: [Vector; 2], lane_bytes: usize) -> [Vector; 3] {
    let mut inputs = [Vector::default(); 3];
    for (parity, input) in inputs[..2].iter_mut().enumerate() {
        for to in (0..32).step_by(lane_bytes) {
            let from = to / 16 * 16 + to % 8 * 2 + parity * lane_bytes;
            let source = &sources[to / 8 % 2];
            input.0[to..][..lane_bytes].copy_from_slice(&source.0[from..][..lane_bytes]);
        }
    }
    inputs
}

#[inline(always)]
fn lane_of<T: Lane>(inputs: &[Vector; 3], lane: usize) -> [T; 3] {
    [inputs[0].lane(lane), inputs[1].lane(lane), inputs[2].lane(lane)]
}

/// The meaning for a known form. It leaves the instruction to [`general`] unless the host can
/// compute every lane.
#[inline(always)]
pub(super) fn quick<O: Operation, F: Form>(x: &mut Exec<F>, from: Inputs, extent: Extent) -> Step {
    let (op, mxcsr) = (x.op, Mxcsr(x.cpu.registers.mxcsr));
    if !F::IS_KNOWN || !mxcsr.is_like_host() {
        return Err(Stopped);
    }
    let Operands { inputs, rest: mut result, lanes } =
        read(x, from, extent, (O::Input::BYTES, O::Output::BYTES))?;
    for lane in 0..lanes {
        result = result.with(lane, O::on_host(lane_of(&inputs, lane), Site { op, lane }));
    }
    if lanes == 1 || !O::are_trusted(&inputs, &result, lanes) {
        for lane in 0..lanes {
            if !O::is_trusted(lane_of(&inputs, lane), result.lane(lane)) {
                return Err(Stopped);
            }
        }
    }
    if !mxcsr.has_inexact() {
        for lane in 0..lanes {
            if !O::is_exact(lane_of(&inputs, lane), result.lane(lane), Site { op, lane }) {
                return Err(Stopped);
            }
        }
    }
    x.write_vector(0, result)
}

/// The result in one lane, by the quickest way that is right.
#[inline(always)]
pub(super) fn compute<O: Operation>(
    inputs: [O::Input; 3],
    site: Site,
    mxcsr: Mxcsr,
    context: &mut Context,
) -> O::Output {
    let value = O::on_host(inputs, site);
    if mxcsr.is_like_host()
        && O::is_trusted(inputs, value)
        && (mxcsr.has_inexact() || O::is_exact(inputs, value, site))
    {
        return value;
    }
    O::in_software(inputs, site, context)
}

/// The meaning for any form.
#[inline(always)]
pub(super) fn general<O: Operation>(x: &mut Exec, from: Inputs, extent: Extent) -> Step {
    run(x, from, extent, (O::Input::BYTES, O::Output::BYTES), |operands, op, mxcsr, context| {
        for lane in 0..operands.lanes {
            let inputs = lane_of(&operands.inputs, lane);
            let value = compute::<O>(inputs, Site { op, lane }, mxcsr, context);
            value.write(&mut operands.rest.0[lane * O::Output::BYTES..]);
        }
    })
}

/// The part of that meaning which all operations share.
#[inline(never)]
fn run(
    x: &mut Exec,
    from: Inputs,
    extent: Extent,
    sizes: Sizes,
    fill_lanes: fn(&mut Operands, &Op, Mxcsr, &mut Context),
) -> Step {
    let mxcsr = Mxcsr(x.cpu.registers.mxcsr);
    let (mut operands, mut context) = (read(x, from, extent, sizes)?, mxcsr.context());
    fill_lanes(&mut operands, x.op, mxcsr, &mut context);
    if context.unmasked() == 0 {
        x.write_vector(0, operands.rest)?;
    } else if x.is_memory(0) {
        // A page fault comes before an exception of arithmetic.
        x.check(x.address(), x.bytes(0).into(), Use::Write)?;
    }
    report(x.cpu, &context)
}
