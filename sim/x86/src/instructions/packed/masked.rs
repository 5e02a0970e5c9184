//! Loads and stores of only those lanes whose signs are set in a mask. Each lane is an access of
//! its own, and the other lanes are never touched.

use crate::bus::Operation;
use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::op::Op;
use crate::registers::Gpr::Rdi;
use crate::stop::{Step, Use};
use crate::vector::{Lane, Vector};
use iced_x86::{Instruction, Mnemonic::*};
use std::convert::Into;
use std::ops::Range;

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Vmaskmovps | Vpmaskmovd => Handlers::general(copy::<u32>),
        Vmaskmovpd | Vpmaskmovq => Handlers::general(copy::<u64>),
        Maskmovdqu | Vmaskmovdqu => {
            op.base = Rdi;
            Handlers::general(stream_bytes)
        }
        Vpgatherdd | Vgatherdps => gathering::<i32, u32>(instruction, op),
        Vpgatherdq | Vgatherdpd => gathering::<i32, u64>(instruction, op),
        Vpgatherqd | Vgatherqps => gathering::<i64, u32>(instruction, op),
        Vpgatherqq | Vgatherqpd => gathering::<i64, u64>(instruction, op),
        _ => return None,
    })
}

/// The handlers of a gather. It leaves the number of lanes in [`Op::detail`].
fn gathering<Index: Lane + Into<i64>, T: Lane>(instruction: &Instruction, op: &mut Op) -> Handlers {
    let indices = instruction.memory_index().size() / Index::BYTES;
    op.detail = indices.min(instruction.op0_register().size() / T::BYTES) as u8;
    Handlers::general(gather::<Index, T>)
}

/// The places of the lanes that a mask selects among its first `bytes` bytes.
fn selected<T: Lane>(mask: Vector, bytes: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let lanes = (0..bytes).step_by(T::BYTES).map(|start| start..start + T::BYTES);
    lanes.filter(move |lane| mask.lane::<i8>(lane.end - 1) < 0)
}

/// A load clears the lanes that are not selected.
fn copy<T: Lane>(x: &mut Exec) -> Step {
    let (address, mask) = (x.address(), x.read_vector(1)?);
    let lanes = selected::<T>(mask, x.bytes(1).into());
    if x.is_memory(0) {
        let source = x.read_vector(2)?;
        return store(x, Operation::Store, source, lanes);
    }
    let mut loaded = Vector::default();
    for lane in lanes {
        x.load_bytes(address.wrapping_add(lane.start as u64), &mut loaded.0[lane])?;
    }
    x.write_vector(0, loaded)
}

/// Unlike the others, `maskmovdqu` also faults on the bytes that it leaves out. The manual allows
/// that, and AMD's processors do it.
fn stream_bytes(x: &mut Exec) -> Step {
    x.check(x.address(), 16, Use::Write)?;
    let (source, mask) = (x.read_vector(1)?, x.read_vector(2)?);
    store(x, Operation::NonTemporalStore, source, selected::<u8>(mask, 16))
}

/// Writes nothing unless all the lanes can be written.
fn store(
    x: &mut Exec,
    operation: Operation,
    source: Vector,
    mut lanes: impl Iterator<Item = Range<usize>> + Clone,
) -> Step {
    let start = x.address();
    let address = |lane: &Range<usize>| start.wrapping_add(lane.start as u64);
    lanes.clone().try_for_each(|lane| x.check(address(&lane), lane.len(), Use::Write))?;
    lanes.try_for_each(|lane| x.cpu.store_bytes(x.bus, operation, address(&lane), &source.0[lane]))
}

/// It keeps the lanes that are not selected, and clears the mask. If a lane faults it changes no
/// register, whereas a processor keeps the lanes before that one so as not to load them again.
fn gather<Index: Lane + Into<i64>, T: Lane>(x: &mut Exec) -> Step {
    let (mut gathered, mask) = (x.read_vector(0)?, x.read_vector(2)?);
    let (indices, bytes) = (*x.vector(x.op.index as usize), usize::from(x.op.detail) * T::BYTES);
    for lane in selected::<T>(mask, bytes) {
        let index = indices.lane::<Index>(lane.start / T::BYTES).into();
        x.load_bytes(x.in_segment(x.offset_with(index as u64)), &mut gathered.0[lane])?;
    }
    gathered.0[bytes..].fill(0);
    x.write_vector(0, gathered)?;
    x.write_vector(2, Vector::default())
}
