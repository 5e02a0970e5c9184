//! A machine's persistence: when a write that has taken effect is safe from a crash.
//!
//! Either it is so at once, or it is *pending* until its cache line has been flushed. The cache may
//! be the system's or, with `hosts`, one process's. Persistence knows nothing of store buffers.

mod hosts;
mod log;
mod survivors;

pub use log::PendingWrite;
pub use survivors::Dirty;

use super::store::{Line, Listing, Store, bytes_of, is_in_one_word, word_pieces};
use super::{Machine, MachineConfig, MachineKind};
use crate::set::{ProcessSet, Set, first_processes};
use crashbed_memory::{Address, ProcessId};
use log::Log;

/// A `clflushopt` that waits for its fence.
#[derive(Clone, Copy, Debug)]
pub(super) struct Flush {
    pub line: Address,
    /// How many of the line's writes it covers.
    pub covers: u32,
}

#[derive(Clone, Debug)]
pub(super) struct Persistence {
    pub config: MachineConfig,
    /// All ones on `cxl`, where each process has a cache of its own, and otherwise 0. So it can be
    /// joined to a mask of lines.
    pub hosts: u64,
    pub log: Log,
    /// Each process's unfenced flushes.
    pub flushes: Vec<Vec<Flush>>,
}

impl Persistence {
    pub fn new(config: MachineConfig, processes: usize) -> Self {
        let hosts = if config.kind == MachineKind::Cxl { u64::MAX } else { 0 };
        Self { config, hosts, log: Log::default(), flushes: vec![Vec::new(); processes] }
    }

    /// Whether a write can be pending at all.
    #[inline(always)]
    pub fn has_caches(&self) -> bool {
        self.config.kind != MachineKind::Ppm
    }

    /// Unfenced flushes are dropped, since the constructor that issued them has ended.
    pub fn mark(&mut self, store: &mut Store) {
        self.log.mark(store);
        self.reset();
    }

    #[inline]
    pub fn reset(&mut self) {
        self.log.reset();
        self.flushes.iter_mut().for_each(Vec::clear);
    }

    /// Whether the next crash of its cache can take any of a line's writes back.
    #[inline(always)]
    pub fn is_at_risk(&self, line: &Line) -> bool {
        !line.is_clean() && !self.log.is_undecided(line)
    }

    /// Writes a cell, and says whether that changed it.
    #[inline(always)]
    pub fn write(
        &mut self,
        store: &mut Store,
        address: Address,
        bytes: u8,
        new: u128,
        tag: u32,
    ) -> bool {
        let line = store.touch(address);
        let old = line.read(address, bytes);
        // A write that changes nothing need not be logged: memory is the same whether or not it
        // survives.
        if old == new {
            return false;
        }
        line.write(address, bytes, new);
        if self.has_caches() && (!line.volatile || self.hosts != 0) {
            let write = PendingWrite { address, bytes, old, new, tag };
            let may_tear = self.config.wide_writes_tear || !self.config.lines_persist_in_order;
            match may_tear && !is_in_one_word(address, bytes) {
                true => self.log_torn(line, write),
                false => self.log.push(line, write),
            }
            self.log.sweep_if_long(store);
        }
        true
    }

    /// Logs a write of more than one word, on a machine on which such writes can tear.
    #[cold]
    fn log_torn(&mut self, line: &mut Line, whole: PendingWrite) {
        const LOW: u128 = u64::MAX as u128;
        let PendingWrite { address, bytes, old, new, .. } = whole;
        let is_aligned = bytes == 16 && address.get().is_multiple_of(16);
        let (low, high) = (old & !LOW | new & LOW, new & !LOW | old & LOW);
        if is_aligned && !self.config.wide_writes_tear {
            self.log.push(line, whole);
        } else if !is_aligned || !self.config.lines_persist_in_order {
            for (address, piece) in word_pieces(address, bytes) {
                let [old, new] = [old, new].map(|bits| bytes_of(bits, &piece));
                let bytes = piece.len() as u8;
                self.log.push(line, PendingWrite { address, bytes, old, new, ..whole });
            }
        } else if low == old || high == old {
            self.log.push(line, whole);
        } else {
            // A crash keeps a prefix of these three, and so can leave either half.
            for (old, new) in [(old, low), (low, high), (high, new)] {
                self.log.push(line, PendingWrite { old, new, ..whole });
            }
        }
    }

    /// `clflush`.
    #[inline]
    pub fn write_back(&mut self, store: &mut Store, address: Address) {
        if store.line(address).is_some_and(|line| self.is_at_risk(line)) {
            let line = store.touch(address);
            line.floor = line.written;
        }
    }

    /// `clflushopt`.
    #[inline(always)]
    pub fn flush(&mut self, store: &mut Store, process: ProcessId, address: Address) {
        let Some(line) = store.line(address).filter(|line| self.is_at_risk(line)) else { return };
        self.flushes[process.index()].push(Flush { line: address, covers: line.written });
        if line.listing != Listing::Own {
            self.log.adopt(address, store.touch(address));
        }
    }

    #[inline(always)]
    pub fn fence(&mut self, store: &mut Store, process: ProcessId) {
        let flushes = &mut self.flushes[process.index()];
        while let Some(flush) = flushes.pop() {
            let line = store.touch(flush.line);
            line.floor = line.floor.max(flush.covers);
        }
    }

    pub fn forget_flushes(&mut self, process: ProcessId) {
        self.flushes[process.index()].clear();
    }
}

/// What traces ask about flushes.
impl Machine {
    /// The lines that a process has flushed and not fenced, perhaps more than once each.
    pub fn flushed(&self, process: ProcessId) -> impl ExactSizeIterator<Item = Address> {
        self.persistence.flushes[process.index()].iter().map(|flush| flush.line)
    }

    /// For each pending write of a line, oldest first, the processes whose next fence will make it
    /// durable.
    pub fn flushers(&self, address: Address) -> impl Iterator<Item = ProcessSet> {
        let places = self.store.line(address).into_iter().flat_map(|it| it.floor..it.written);
        places.map(move |place| self.flushers_of(address.line(), place))
    }

    /// The same for the write at one place among all that a line has had.
    #[inline]
    pub(super) fn flushers_of<const WORDS: usize>(&self, line: Address, place: u32) -> Set<WORDS> {
        let covers = |own: &Vec<Flush>| {
            own.iter().rfind(|flush| flush.line == line).is_some_and(|flush| place < flush.covers)
        };
        let flushes = &self.persistence.flushes;
        first_processes(flushes.len())
            .zip(flushes)
            .filter(|it| covers(it.1))
            .map(|it| it.0)
            .collect()
    }
}
