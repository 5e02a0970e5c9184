//! The simulated machines: what each instruction does to memory, and what a crash leaves of it.
//!
//! A machine joins an *ordering*, which says when a store takes effect, to a *persistence*, which
//! says when it is then safe from a crash. Both work on a *store* of lines.
//!
//! `shared-cache` follows PSC and `x86` follows PTSO-syn (Khyzha and Lahav, POPL 2021), in the form
//! that has no eviction steps: which writes had been evicted is chosen after the crash.

mod config;
pub(crate) mod encode;
mod heap;
mod names;
mod ordering;
mod persistence;
mod store;
#[cfg(test)]
mod tests;

pub use config::{MachineConfig, MachineKind};
pub use persistence::{Dirty, PendingWrite};

use crate::set::first_processes;
use crashbed_memory::{Address, Instruction, Layout, ProcessId, Request, Shape, Site};
use ordering::{Entry, Ordering, line_bit, ones};
use persistence::Persistence;
use store::Store;
pub(crate) use store::{Block, is_allocated};

/// An access that the machine cannot carry out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BadAccess {
    /// The address is not that of an allocated cell.
    Outside(Address),
    /// A process has allocated more than the simulator holds.
    ArenaFull,
    /// The block that starts here has been freed.
    Freed(Address),
    /// What is to be freed here is not the whole of one allocation.
    NoAllocation(Address),
    /// The access is good, but must wait until its line has been [decided](Machine::keep).
    Undecided,
}

/// Shared memory, with its caches and store buffers.
#[derive(Clone, Debug)]
pub struct Machine {
    store: Store,
    ordering: Ordering,
    persistence: Persistence,
    /// Set whenever a value that others can see changes. Spinning processes wait for it.
    changed: bool,
    /// Attached to each write, so that a trace can tell which step made it.
    tag: u32,
    /// Whether freed memory may be read.
    reads_freed: bool,
}

/// Lets an entry that has left the ordering take effect, and says whether that changed a value.
#[inline(always)]
fn take_effect(
    persistence: &mut Persistence,
    store: &mut Store,
    process: ProcessId,
    entry: Entry,
) -> bool {
    match entry {
        Entry::Store { address, .. } if address.is_external() => {
            store.landed.push((process, address))
        }
        Entry::Store { address, bytes, non_temporal, bits, tag } => {
            if persistence.hosts != 0 {
                persistence.fetch(store, process, address);
            }
            let changed = persistence.write(store, address, bytes, bits, tag);
            if non_temporal {
                persistence.flush(store, process, address.line());
            }
            return changed;
        }
        Entry::Flush { line, ordered: true } => persistence.write_back(store, line),
        Entry::Flush { line, ordered: false } => persistence.flush(store, process, line),
        Entry::Fence => persistence.fence(store, process),
        Entry::End { .. } => unreachable!("the ordering keeps these to itself"),
    }
    false
}

/// Whether a cell is aligned to its size, which is a power of two.
#[inline(always)]
fn is_aligned(address: Address, bytes: u8) -> bool {
    address.get() & (u64::from(bytes) - 1) == 0
}

impl Machine {
    /// A machine that holds the layout's cells, all durably zero.
    pub fn new(config: MachineConfig, layout: &Layout) -> Self {
        Self {
            store: Store::new(layout),
            ordering: Ordering::new(config.kind, layout.processes()),
            persistence: Persistence::new(config, layout.processes()),
            changed: false,
            tag: 0,
            reads_freed: false,
        }
    }

    /// About how much of the host's memory it takes.
    pub(crate) fn bytes(&self) -> usize {
        let buffers = self.ordering.buffers().iter().map(|buffer| buffer.bytes());
        self.store.bytes() + self.persistence.log.bytes() + buffers.sum::<usize>()
    }

    /// The rules that this machine follows.
    #[inline(always)]
    pub fn config(&self) -> MachineConfig {
        self.persistence.config
    }

    /// Whether all processes write to one volatile cache.
    #[inline(always)]
    pub(crate) fn has_shared_cache(&self) -> bool {
        self.persistence.has_caches() && !self.has_hosts()
    }

    /// Makes the present state the one that [`reset`](Self::reset) goes back to. Buffers drain.
    pub fn mark(&mut self) {
        first_processes(self.ordering.buffers().len()).for_each(|process| self.drain_all(process));
        self.persistence.mark(&mut self.store);
        self.store.mark();
    }

    /// Goes back to the marked state, in time proportional to what has been touched since.
    #[inline]
    pub fn reset(&mut self) {
        self.store.reset();
        if self.persistence.has_caches() {
            self.persistence.reset();
            self.ordering.reset();
        }
        self.changed = false;
        self.tag = 0;
    }

    /// Takes fresh records from a process's arena.
    #[inline]
    pub fn reserve(
        &mut self,
        process: ProcessId,
        shape: &'static Shape,
        count: usize,
        site: Site,
    ) -> Result<Address, BadAccess> {
        self.store.reserve(process, shape, count, site)
    }

    /// Carries out one instruction, and gives the bits that it read.
    #[inline(always)]
    pub fn execute(&mut self, process: ProcessId, request: &Request) -> Result<u128, BadAccess> {
        let (Request { instruction, address, .. }, bytes) = (*request, request.bytes());
        if !instruction.accesses() {
            return self.order(process, instruction, address).map(|()| 0);
        } else if !request.is_irregular() && !is_aligned(address, bytes) {
            return Err(BadAccess::Outside(address));
        }
        let Some(line) = self.store.holding(address, bytes) else {
            // The request is passed field by field, or the common path would have to keep it in
            // memory too.
            let operands = [request.expected, request.operand];
            return self.access_unallocated(process, instruction, address, bytes, operands);
        };
        if self.persistence.log.is_undecided(line) {
            return Err(BadAccess::Undecided);
        } else if instruction.stores() {
            let (bits, non_temporal) = (request.operand, instruction != Instruction::Store);
            self.issue(process, Entry::Store { address, bytes, non_temporal, bits, tag: self.tag });
            return Ok(0);
        }
        let mut visible = line.read(address, bytes);
        if instruction == Instruction::Load {
            return Ok(if self.may_differ(address) {
                self.forward(process, address, bytes, visible)
            } else {
                visible
            });
        }
        if self.has_own(process) {
            self.drain_all(process);
            if self.has_hosts() {
                self.persistence.fetch(&mut self.store, process, address);
            }
            visible = self.visible(address, bytes)?;
        }
        Ok(self.read_modify_write(process, request, visible))
    }

    /// What a load of an aligned cell reads, if that is found at once.
    #[inline(always)]
    pub(crate) fn try_load(&self, address: Address, bytes: u8) -> Option<u128> {
        let line =
            self.store.holding_listed(address, bytes).filter(|_| is_aligned(address, bytes))?;
        (!self.may_differ(address) && !self.persistence.log.is_undecided(line))
            .then(|| line.read(address, bytes))
    }

    /// What a load of any bytes in one line reads, if it is good and changes nothing.
    #[inline(always)]
    pub(crate) fn try_load_any(
        &self,
        process: ProcessId,
        address: Address,
        bytes: u8,
    ) -> Option<u128> {
        let line = self.store.holding(address, bytes)?;
        let (buffer, visible) = (self.ordering.of(process), line.read(address, bytes));
        (!self.has_hosts() && !self.persistence.log.is_undecided(line))
            .then(|| buffer.read_through(address, bytes, visible))
    }

    /// Whether any process may see other values in this line than the rest.
    #[inline(always)]
    fn may_differ(&self, address: Address) -> bool {
        (self.ordering.lines() | self.persistence.hosts) & line_bit(address) != 0
    }

    /// Whether a process may see other values than the rest, through its store buffer or its own
    /// cache.
    #[inline(always)]
    fn has_own(&self, process: ProcessId) -> bool {
        self.is_buffered(process) | self.has_hosts()
    }

    /// What such a process loads from a cell in which others see `visible`.
    #[inline]
    fn forward(&mut self, process: ProcessId, address: Address, bytes: u8, visible: u128) -> u128 {
        if self.has_hosts() && self.ordering.of(process).forward(address, bytes).mask != ones(bytes)
        {
            self.persistence.fetch(&mut self.store, process, address);
        }
        self.ordering.of(process).read_through(address, bytes, visible)
    }

    #[inline(always)]
    fn read_modify_write(&mut self, process: ProcessId, request: &Request, seen: u128) -> u128 {
        let (written, Self { persistence, store, changed, tag, .. }) =
            (request.written(seen), self);
        if persistence.has_caches() && (written.is_some() || persistence.config.failed_cas_fences) {
            persistence.fence(store, process);
        }
        if let Some(bits) = written {
            *changed |= persistence.write(store, request.address, request.bytes(), bits, *tag);
        }
        seen
    }

    /// Orders an access to the memory of an operating system, which makes the access itself.
    fn order_external(
        &mut self,
        process: ProcessId,
        instruction: Instruction,
        address: Address,
        bytes: u8,
    ) {
        if instruction.stores() {
            let non_temporal = instruction != Instruction::Store;
            self.issue(
                process,
                Entry::Store { address, bytes, non_temporal, bits: 0, tag: self.tag },
            );
        } else if instruction.is_locked() {
            self.drain_all(process);
            self.persistence.fence(&mut self.store, process);
        }
    }

    /// The stores to such memory that have left their buffers, in order. The caller drains the list.
    #[inline(always)]
    pub(crate) fn landed(&mut self) -> &mut Vec<(ProcessId, Address)> {
        &mut self.store.landed
    }

    /// Makes room for at least so many processes. The further ones share the last one's arena.
    pub(crate) fn admit(&mut self, processes: usize) {
        self.ordering.admit(processes);
        self.persistence.flushes.resize_with(self.ordering.buffers().len(), Vec::new);
    }

    /// Flushes and fences.
    #[inline(always)]
    fn order(
        &mut self,
        process: ProcessId,
        instruction: Instruction,
        address: Address,
    ) -> Result<(), BadAccess> {
        match instruction {
            Instruction::Flush | Instruction::OrderedFlush => {
                self.store.line(address).ok_or(BadAccess::Outside(address))?;
                let ordered = instruction == Instruction::OrderedFlush;
                self.issue(process, Entry::Flush { line: address.line(), ordered });
            }
            Instruction::Fence => self.issue(process, Entry::Fence),
            Instruction::Call if self.needs_deciding() => return Err(BadAccess::Undecided),
            Instruction::Call | Instruction::Yield => self.drain_all(process),
            Instruction::FullFence => {
                self.drain_all(process);
                self.persistence.fence(&mut self.store, process);
            }
            _ => {}
        }
        Ok(())
    }

    #[inline(always)]
    fn issue(&mut self, process: ProcessId, entry: Entry) {
        if let Some(entry) = self.ordering.issue(process, entry) {
            self.changed |= take_effect(&mut self.persistence, &mut self.store, process, entry);
        }
    }

    /// Lets the entry at a [`drainable`](Self::drainable) position take effect.
    pub fn drain(&mut self, process: ProcessId, position: usize) {
        let entry = self.ordering.take(process, position);
        self.changed |= take_effect(&mut self.persistence, &mut self.store, process, entry);
    }

    /// Empties a process's buffer in order.
    #[inline(always)]
    pub fn drain_all(&mut self, process: ProcessId) {
        if self.is_buffered(process) {
            self.drain_entries(process);
        }
    }

    fn drain_entries(&mut self, process: ProcessId) {
        let Self { ordering, persistence, store, changed, .. } = self;
        ordering
            .take_all(process, |entry| *changed |= take_effect(persistence, store, process, entry));
    }

    /// Kills one process, as `kill -9` would: its buffer drains, the cache stays, and nobody waits
    /// for its unfenced flushes any more.
    pub fn crash_process(&mut self, process: ProcessId) {
        self.drain_all(process);
        self.persistence.forget_flushes(process);
    }

    /// Cuts the power. `kept` [decides](Self::keep) some of the lines that are
    /// [at risk](Self::at_risk), and the others are left undecided.
    pub fn crash_system(&mut self, kept: &[Dirty]) {
        self.ordering.discard_all();
        self.keep(kept);
        self.persistence.flushes.iter_mut().for_each(Vec::clear);
        self.store.clear_volatile();
        self.persistence.log.crash(&mut self.store);
    }

    /// Advances a clock, which no crash sets back, unless it `only_looks`.
    pub(crate) fn tick(&mut self, clock: Address, at_least: u128, only_looks: bool) -> u128 {
        let line = self.store.touch(clock);
        let now = at_least.max(line.read(clock, 8) + u128::from(!only_looks));
        line.write(clock, 8, now);
        now
    }

    /// Says whether memory has changed since the last call.
    #[inline(always)]
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// The number attached to the writes that follow.
    #[inline(always)]
    pub fn tag(&self) -> u32 {
        self.tag
    }

    /// Sets the number attached to the writes that follow.
    #[inline(always)]
    pub fn set_tag(&mut self, tag: u32) {
        self.tag = tag;
    }

    /// The value that a process with an empty buffer would read, once its line has been decided.
    #[inline]
    pub fn visible(&self, address: Address, bytes: u8) -> Result<u128, BadAccess> {
        let line = self.store.holding(address, bytes).ok_or(BadAccess::Outside(address))?;
        Ok(line.read(address, bytes))
    }

    /// Whether a system crash zeroes this cell.
    pub fn is_volatile(&self, address: Address) -> bool {
        self.store.line(address).is_some_and(|line| line.volatile)
    }

    /// Whether this flush would find its line clean, or this fence have no flush to wait for.
    pub fn is_idle(&self, process: ProcessId, request: &Request) -> bool {
        let line = request.address.line();
        let entries = self.ordering.of(process).entries().iter();
        let mut newest_first = entries.rev().filter_map(|entry| entry.issued());
        match request.instruction {
            Instruction::Flush | Instruction::OrderedFlush => {
                self.store.line(line).is_some_and(|line| !self.persistence.is_at_risk(line))
                    && !newest_first
                        .any(|(kind, address, _)| kind.stores() && address.line() == line)
            }
            Instruction::Fence => {
                use Instruction::{Fence, Flush, NonTemporalStore};
                let last = newest_first.find(|it| matches!(it.0, Fence | Flush | NonTemporalStore));
                last.map_or(self.flushed(process).len() == 0, |it| it.0 == Fence)
            }
            _ => false,
        }
    }

    /// The bytes that records take up, in the layout and in the arenas, without padding.
    pub fn bytes_used(&self) -> u64 {
        self.store.lines().map(|(_, line)| u64::from(line.allocated)).sum()
    }
}
