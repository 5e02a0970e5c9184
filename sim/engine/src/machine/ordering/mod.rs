//! A machine's ordering: when each process's stores, flushes and fences take effect.
//!
//! Under sequential consistency they do so at once. Under total store order they first wait in the
//! process's store buffer. The ordering knows nothing of what an entry does when it takes effect.

mod buffer;
mod newest;

pub(super) use buffer::{Buffer, Entry, ones};

use super::{Machine, MachineKind};
use crate::set::ProcessSet;
use crashbed_memory::{Address, Instruction, LINE_BYTES, ProcessId};

#[derive(Clone, Debug)]
pub(super) struct Ordering {
    has_buffers: bool,
    buffers: Vec<Buffer>,
    /// The processes whose buffers hold something.
    buffered: ProcessSet,
    /// The lines of all stores since the buffers were last empty, hashed to one bit each.
    lines: u64,
    /// The callers of the late operations whose last entries have left since anyone asked.
    closed: Vec<ProcessId>,
}

#[inline(always)]
pub(super) fn line_bit(address: Address) -> u64 {
    1 << (address.get() / LINE_BYTES % 64)
}

impl Ordering {
    pub fn new(kind: MachineKind, processes: usize) -> Self {
        let buffers = vec![Buffer::default(); processes];
        let has_buffers = kind.has_store_buffers();
        Self { has_buffers, buffers, buffered: ProcessSet::EMPTY, lines: 0, closed: Vec::new() }
    }

    pub fn admit(&mut self, processes: usize) {
        self.buffers.resize_with(self.buffers.len().max(processes), Buffer::default);
    }

    pub fn buffers(&self) -> &[Buffer] {
        &self.buffers
    }

    #[inline(always)]
    pub fn of(&self, process: ProcessId) -> &Buffer {
        &self.buffers[process.index()]
    }

    #[inline(always)]
    pub fn lines(&self) -> u64 {
        self.lines
    }

    /// Notes that a buffer is empty.
    #[inline(always)]
    fn note_empty(&mut self, process: ProcessId) {
        // Reading all of the set just after a change to one word of it would stall.
        if self.buffered.iter().all(|it| it == process) {
            self.lines = 0;
        }
        self.buffered.remove(process);
    }

    /// Takes an entry in, or gives it back if it takes effect at once.
    #[inline(always)]
    pub fn issue(&mut self, process: ProcessId, entry: Entry) -> Option<Entry> {
        if !self.has_buffers {
            return Some(entry);
        }
        self.buffers[process.index()].push(entry);
        self.buffered.insert(process);
        if let Entry::Store { address, .. } = entry {
            self.lines |= line_bit(address);
        }
        None
    }

    /// Takes out the entry at a position, and gives it to take effect.
    pub fn take(&mut self, process: ProcessId, position: usize) -> Entry {
        let buffer = &mut self.buffers[process.index()];
        let entry = buffer.remove(position);
        while let Some(&Entry::End { answered }) = buffer.entries().front() {
            buffer.remove(0);
            self.closed.extend(answered.then_some(process));
        }
        if buffer.entries().is_empty() {
            self.note_empty(process);
        }
        entry
    }

    /// Takes out all of a process's entries, and gives them to `effect` in order.
    #[inline(always)]
    pub fn take_all(&mut self, process: ProcessId, mut effect: impl FnMut(Entry)) {
        for &entry in self.buffers[process.index()].entries() {
            match entry {
                Entry::End { answered } => self.closed.extend(answered.then_some(process)),
                _ => effect(entry),
            }
        }
        self.discard(process);
    }

    /// Loses a process's entries.
    #[inline]
    pub fn discard(&mut self, process: ProcessId) {
        self.buffers[process.index()].clear();
        self.note_empty(process);
    }

    /// Loses everyone's.
    #[inline]
    pub fn discard_all(&mut self) {
        if !std::mem::take(&mut self.buffered).is_empty() {
            self.buffers.iter_mut().for_each(Buffer::clear);
            self.lines = 0;
        }
    }

    #[inline]
    pub fn reset(&mut self) {
        self.discard_all();
        self.closed.clear();
    }
}

/// What choosers and traces ask about the store buffers.
impl Machine {
    /// The processes whose store buffers hold something.
    #[inline]
    pub fn buffered(&self) -> ProcessSet {
        self.ordering.buffered
    }

    /// Whether a process is one of those.
    #[inline(always)]
    pub fn is_buffered(&self, process: ProcessId) -> bool {
        self.ordering.buffered.contains(process)
    }

    /// How many positions a process's buffer has.
    #[inline]
    pub fn buffer_len(&self, process: ProcessId) -> usize {
        self.ordering.of(process).entries().len()
    }

    /// What a process's buffer holds, oldest first: the instruction, its address and a store's tag.
    pub fn buffer(&self, process: ProcessId) -> impl Iterator<Item = (Instruction, Address, u32)> {
        self.ordering.of(process).entries().iter().filter_map(|entry| entry.issued())
    }

    /// Like [`buffer`](Self::buffer), for the entry at one position.
    pub fn buffered_at(
        &self,
        process: ProcessId,
        position: usize,
    ) -> Option<(Instruction, Address, u32)> {
        self.ordering.of(process).entries().get(position)?.issued()
    }

    /// The positions in a process's buffer whose entries may leave now: 0, and each that nothing
    /// older holds back. That can be a `clflushopt`, a non-temporal store, or a store behind one.
    pub fn drainable(&self, process: ProcessId) -> impl Iterator<Item = usize> {
        self.ordering.of(process).drainable()
    }

    /// Whether a position is one of those.
    pub fn is_drainable(&self, process: ProcessId, position: usize) -> bool {
        self.ordering.of(process).is_drainable(position)
    }

    /// Whether a process's buffer holds a store, which is all that others could miss.
    pub fn buffers_store(&self, process: ProcessId) -> bool {
        self.ordering.of(process).holds_store()
    }

    /// Whether its stores may leave out of order.
    pub fn buffers_non_temporal(&self, process: ProcessId) -> bool {
        self.ordering.of(process).holds_non_temporal()
    }

    /// Notes that a process goes on from a task, an operation if `answered`, while it
    /// [buffers a store](Self::buffers_store).
    pub fn end_late(&mut self, process: ProcessId, answered: bool) {
        self.ordering.issue(process, Entry::End { answered });
    }

    /// How many entries of a process's buffer, from the oldest, belong to tasks that have ended.
    pub fn late_entries(&self, process: ProcessId) -> usize {
        self.ordering.of(process).ended()
    }

    /// The processes whose late operations have left their buffers in full, in order. The caller
    /// drains the list.
    #[inline(always)]
    pub fn closed(&mut self) -> &mut Vec<ProcessId> {
        &mut self.ordering.closed
    }
}
