//! Follows each cell's cached and durable values, and each write to durable memory or to its loss.
//!
//! A step costs only as much as it can change, so that long runs can be traced too.

use crashbed_engine::execution::{Choice, Execution, Upcoming};
use crashbed_engine::machine::{Machine, MachineKind};
use crashbed_memory::{Address, Instruction, LINE_BYTES, ProcessId};
use crashbed_reports::{CellState, Persistence, Step};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// A cell's cached and durable bits.
type Values = (u128, u128);

/// The cells that a run has touched.
#[derive(Default)]
pub(super) struct MemoryView {
    cells: BTreeMap<Address, (u8, Values)>,
    /// The lines that the present step may change.
    unsettled: Vec<Address>,
    /// The writes that may not be durable yet: each one's step in the trace, tag and cell.
    open_writes: Vec<(usize, u32, Address)>,
    pub initial: Vec<CellState>,
}

fn values(machine: &Machine, address: Address, bytes: u8) -> Option<Values> {
    Some((machine.visible(address, bytes).ok()?, machine.durable(address, bytes)?))
}

fn state(machine: &Machine, address: Address, bytes: u8, (cached, durable): Values) -> CellState {
    let durable = if machine.is_volatile(address) {
        "volatile".into()
    } else {
        machine.describe(address, bytes, durable)
    };
    CellState::new(machine.cell_name(address), machine.describe(address, bytes, cached), durable)
}

/// Whether a process's next step may empty its buffer or complete its flushes.
fn may_fence(execution: &Execution, process: ProcessId) -> bool {
    use Instruction::{Fence, Free, FullFence, Wait, Wake};
    let world = execution.world();
    match execution.request(process).map(|it| it.instruction) {
        Some(Fence) => !world.machine.config().kind.has_store_buffers(),
        Some(it) => it.is_locked() || matches!(it, FullFence | Wait | Wake | Free),
        None => matches!(world.upcoming(process), Upcoming::Complete(_) | Upcoming::Restart),
    }
}

impl MemoryView {
    /// Starts to track a cell, just before it is accessed. If accesses differ in size, the largest
    /// counts.
    pub fn track(&mut self, machine: &Machine, address: Address, bytes: u8) {
        if self.cells.get(&address).is_none_or(|known| known.0 < bytes)
            && let Some(values) = values(machine, address, bytes)
            && self.cells.insert(address, (bytes, values)).is_none()
        {
            self.initial.push(state(machine, address, bytes, values));
        }
    }

    /// The size of a tracked cell.
    pub fn bytes_at(&self, address: Address) -> Option<u8> {
        self.cells.get(&address).map(|cell| cell.0)
    }

    /// Notes the lines that a choice may change, just before it is made.
    pub fn expect(&mut self, execution: &Execution, choice: Choice) {
        let machine = &execution.world().machine;
        match choice {
            Choice::Step(process) | Choice::Pick(process, _) => {
                self.unsettled.extend(execution.request(process).map(|it| it.address));
                if may_fence(execution, process) {
                    self.unsettled.extend(machine.buffer(process).map(|entry| entry.1));
                    self.unsettled.extend(machine.flushed(process));
                }
            }
            Choice::Drain(process, position) => match machine
                .buffered_at(process, position as usize)
            {
                Some((Instruction::Fence, ..)) => self.unsettled.extend(machine.flushed(process)),
                entry => self.unsettled.extend(entry.map(|entry| entry.1)),
            },
            Choice::Crash(_) | Choice::Kill(_) | Choice::CrashAll => {
                self.unsettled.extend(self.cells.keys());
            }
            _ => {}
        }
    }

    /// Notes that an allocation may have cleared these bytes.
    pub fn renew(&mut self, start: Address, bytes: u64) {
        self.unsettled.extend(self.cells.range(start..start.offset(bytes)).map(|cell| *cell.0));
    }

    /// Notes that the present step, which has this place in the trace, wrote a cell.
    pub fn wrote(&mut self, machine: &Machine, address: Address, step: usize) {
        if machine.config().kind != MachineKind::Ppm && !machine.is_volatile(address) {
            self.open_writes.push((step, machine.tag(), address));
        }
    }

    /// Lists the cells that the step has changed.
    pub fn settle(&mut self, machine: &Machine) -> Vec<CellState> {
        let mut changes = Vec::new();
        self.unsettled.iter_mut().for_each(|address| *address = address.line());
        self.unsettled.sort_unstable();
        self.unsettled.dedup();
        for line in self.unsettled.drain(..) {
            for (&address, (bytes, known)) in self.cells.range_mut(line..line.offset(LINE_BYTES)) {
                if let Some(now) = values(machine, address, *bytes).filter(|now| now != known) {
                    *known = now;
                    changes.push(state(machine, address, *bytes, now));
                }
            }
        }
        changes
    }

    /// Marks each write that has not been lost with how far it has got by the end of the run.
    pub fn mark_writes(&self, execution: &Execution, steps: &mut [Step]) {
        let (world, mut open) = (execution.world(), FxHashMap::default());
        let mut lines = Vec::from_iter(self.open_writes.iter().map(|write| write.2.line()));
        lines.sort_unstable();
        lines.dedup();
        for line in lines {
            let writes = world.machine.writes_in(line).into_iter();
            open.extend(writes.zip(world.machine.flushers(line)).map(|(write, flushers)| {
                (
                    write.tag,
                    if flushers.is_empty() { Persistence::Dirty } else { Persistence::Flushed },
                )
            }));
        }
        let buffered = world.processes().flat_map(|process| world.machine.buffer(process));
        open.extend(buffered.map(|(_, _, tag)| (tag, Persistence::Dirty)));
        for &(step, tag, _) in &self.open_writes {
            steps[step].persistence.get_or_insert(*open.get(&tag).unwrap_or(&Persistence::Durable));
        }
    }
}
