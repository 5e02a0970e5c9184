//! Follows each write from the cache to durable memory, or to its loss.

use crashbed_engine::machine::{Dirty, Machine, MachineKind, PendingWrite};
use crashbed_memory::{Address, Instruction, ProcessId};
use crashbed_reports::{CellState, LostWrite, Persistence, Step};
use std::collections::BTreeMap;

/// A cell's cached and durable bits.
type Values = (u128, u128);

/// The cells that a run has touched. A write's tag is looked up in `step_of_tag`.
#[derive(Default)]
pub(super) struct MemoryView {
    cells: BTreeMap<Address, (bool, Values)>,
    /// The cells that may change without being accessed: those with buffered or pending writes.
    unsettled: Vec<Address>,
    /// The steps whose writes are buffered or pending.
    open_writes: Vec<usize>,
    pub initial: Vec<CellState>,
}

fn values(machine: &Machine, address: Address, wide: bool) -> Option<Values> {
    let cached = machine.visible(address, wide).ok()?;
    let oldest = machine.pending_writes().find(|write| write.address == address);
    Some((cached, oldest.map_or(cached, |write| write.old)))
}

fn state(machine: &Machine, address: Address, wide: bool, (cached, durable): Values) -> CellState {
    let durable = if machine.is_volatile(address) {
        "volatile".into()
    } else {
        machine.describe(address, wide, durable)
    };
    CellState::new(machine.cell_name(address), machine.describe(address, wide, cached), durable)
}

fn buffered_stores(
    machine: &Machine,
    processes: usize,
) -> impl Iterator<Item = (ProcessId, Address, u32)> {
    ProcessId::all(processes).flat_map(move |process| {
        let stores = machine.buffer(process).filter(|entry| entry.0 == Instruction::Store);
        stores.map(move |(_, address, tag)| (process, address, tag))
    })
}

impl MemoryView {
    /// Starts following a cell, just before it is first accessed.
    pub fn meet(&mut self, machine: &Machine, address: Address, wide: bool) {
        if let Some(values) = values(machine, address, wide)
            && !self.cells.contains_key(&address)
        {
            self.cells.insert(address, (wide, values));
            self.initial.push(state(machine, address, wide, values));
        }
        self.unsettled.push(address);
    }

    /// Notes that the step wrote a cell.
    pub fn wrote(&mut self, machine: &Machine, address: Address, step: usize) {
        if machine.config().kind != MachineKind::Ppm && !machine.is_volatile(address) {
            self.open_writes.push(step);
        }
    }

    /// What the coming system crash loses. Those writes' steps are marked.
    pub fn lose(
        &mut self,
        machine: &Machine,
        processes: usize,
        kept: &[Dirty],
        steps: &mut [Step],
        step_of_tag: impl Fn(u32) -> Option<usize>,
    ) -> Vec<LostWrite> {
        let mut lost = Vec::new();
        let mut after_crash = BTreeMap::new();
        for unit in kept {
            let mut writes = machine.writes_of(unit).skip(unit.writes).peekable();
            while let Some(write) = writes.next() {
                self.meet(machine, write.address, write.wide);
                let reverts_to = *after_crash.entry(write.address).or_insert(write.old);
                // A write that can tear is pending in parts, of which the last completes it.
                let is_part =
                    |next: &&PendingWrite| (next.tag, next.address) == (write.tag, write.address);
                if write.tag != 0 && writes.peek().is_some_and(is_part) {
                    continue;
                }
                let shown = |bits| machine.describe(write.address, write.wide, bits);
                let cell = machine.cell_name(write.address);
                lost.push(LostWrite::new(
                    cell,
                    shown(write.new),
                    shown(reverts_to),
                    step_of_tag(write.tag),
                ));
            }
        }
        for (process, address, tag) in buffered_stores(machine, processes) {
            let Some(&(wide, (cached, _))) =
                self.cells.get(&address).filter(|_| !machine.is_volatile(address))
            else {
                continue;
            };
            let reverts_to = machine.describe(
                address,
                wide,
                after_crash.get(&address).copied().unwrap_or(cached),
            );
            let value = format!("a store still in {process}'s buffer");
            lost.push(LostWrite::new(
                machine.cell_name(address),
                value,
                reverts_to,
                step_of_tag(tag),
            ));
        }
        for step in lost.iter().filter_map(|write| write.step) {
            steps[step].persistence = Some(Persistence::Lost);
            self.open_writes.retain(|&open| open != step);
        }
        self.unsettled.extend(self.cells.keys());
        lost
    }

    /// Brings the marks up to date after a step, and lists the cells that it changed.
    pub fn settle(
        &mut self,
        machine: &Machine,
        processes: usize,
        steps: &mut [Step],
        step_of_tag: impl Fn(u32) -> Option<usize>,
    ) -> Vec<CellState> {
        let mut changes = Vec::new();
        for address in self.unsettled.drain(..) {
            if let Some((wide, known)) = self.cells.get_mut(&address)
                && let Some(now) = values(machine, address, *wide).filter(|now| now != known)
            {
                *known = now;
                changes.push(state(machine, address, *wide, now));
            }
        }
        let mut open = BTreeMap::new();
        for write in machine.pending_writes() {
            let mark = if machine.flushers(write) != 0 {
                Persistence::Flushed
            } else {
                Persistence::Dirty
            };
            open.insert(step_of_tag(write.tag), mark);
            self.unsettled.push(write.address);
        }
        for (_, address, tag) in buffered_stores(machine, processes) {
            open.insert(step_of_tag(tag), Persistence::Dirty);
            self.unsettled.push(address);
        }
        self.unsettled.sort_unstable();
        self.unsettled.dedup();
        self.open_writes.retain(|&step| {
            let mark = open.get(&Some(step)).copied();
            steps[step].persistence = mark.or(Some(Persistence::Durable));
            mark.is_some()
        });
        changes
    }
}
