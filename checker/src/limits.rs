//! Bounds on the time and memory of a search.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

/// What a search may spend. By default: one thread, and any amount of time and memory.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Limits<'a> {
    deadline: Option<Instant>,
    stop: Option<&'a AtomicBool>,
    pub(crate) bytes_max: usize,
    pub(crate) threads: usize,
}

impl Default for Limits<'_> {
    fn default() -> Self {
        Limits { deadline: None, stop: None, bytes_max: usize::MAX, threads: 1 }
    }
}

impl<'a> Limits<'a> {
    /// Gives up at `deadline`.
    pub fn until(self, deadline: Instant) -> Self {
        Limits { deadline: Some(deadline), ..self }
    }

    /// Gives up once `stop` is set.
    pub fn stop_on(self, stop: &'a AtomicBool) -> Self {
        Limits { stop: Some(stop), ..self }
    }

    /// Gives up when what a search remembers would take more than `bytes_max` bytes. Tables that
    /// grow only in step with the history are not counted, and the size of a model's state is
    /// estimated from what it hashes.
    pub fn memory(self, bytes_max: usize) -> Self {
        Limits { bytes_max, ..self }
    }

    /// Searches up to `threads` keys at once. They share the memory.
    pub fn threads(self, threads: usize) -> Self {
        Limits { threads: threads.max(1), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Spent> {
        if self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed)) {
            Err(Spent::Stopped)
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            Err(Spent::Time)
        } else {
            Ok(())
        }
    }
}

/// Which limit was reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spent {
    /// The deadline passed.
    Time,
    /// The memory was used up.
    Memory,
    /// The stop flag was set.
    Stopped,
    /// A simulated run was still making progress at its step bound. A checker never gives this.
    Steps,
}

impl fmt::Display for Spent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Spent::Time => "out of time",
            Spent::Steps => "out of steps",
            Spent::Memory => "out of memory",
            Spent::Stopped => "interrupted",
        })
    }
}

/// A search that reached a limit. It says nothing about the verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{spent} after {states} states, with {events_explained} events explained")]
#[non_exhaustive]
pub struct Inconclusive {
    /// The limit.
    pub spent: Spent,
    /// The length of the longest start of the history for which a linearization was found.
    pub events_explained: usize,
    /// How many states the search had visited.
    pub states: usize,
}

impl Inconclusive {
    pub(crate) fn at(spent: Spent, events_explained: usize) -> Self {
        Inconclusive { spent, events_explained, states: 0 }
    }
}

/// Limits, and what has been spent against them. Other crates cannot name this type.
#[derive(Debug)]
pub struct Budget<'a> {
    pub(crate) limits: Limits<'a>,
    bytes: usize,
    work: u64,
    work_max: u64,
    next_check: u64,
}

impl<'a> Budget<'a> {
    /// About 0.1 ms of work, so that reading the clock costs nothing.
    const CHECK_EVERY: u64 = 4096;

    pub(crate) fn new(limits: Limits<'a>) -> Self {
        Self::with_work(limits, u64::MAX)
    }

    /// A budget that also runs out of time after `work_max` units, of some 20 ns each.
    #[inline]
    pub(crate) fn with_work(limits: Limits<'a>, work_max: u64) -> Self {
        Budget { limits, bytes: 0, work: 0, work_max, next_check: Self::CHECK_EVERY }
    }

    #[inline]
    pub(crate) fn spend(&mut self, work: usize) -> Result<(), Spent> {
        self.work += work as u64;
        if self.work < self.next_check {
            return Ok(());
        }
        self.next_check = self.work + Self::CHECK_EVERY;
        self.check()
    }

    /// The work that has been spent.
    #[inline]
    pub(crate) fn work(&self) -> u64 {
        self.work
    }

    pub(crate) fn work_left(&self) -> u64 {
        self.work_max.saturating_sub(self.work)
    }

    pub(crate) fn check(&self) -> Result<(), Spent> {
        if self.work > self.work_max { Err(Spent::Time) } else { self.limits.check() }
    }

    /// Lets `attempt` spend up to `work` of this budget; `None` if it needs more.
    pub(crate) fn try_within<T>(
        &mut self,
        work: u64,
        attempt: impl FnOnce(&mut Budget) -> Result<T, Spent>,
    ) -> Option<T> {
        let mut part = Budget::with_work(self.limits, work.min(self.work_left()));
        let outcome = attempt(&mut part).ok();
        self.work += part.work;
        outcome
    }

    /// Counts memory that a monitor keeps. `bytes` includes the unused capacity of its tables.
    pub(crate) fn hold(&mut self, bytes: usize) -> Result<(), Spent> {
        self.bytes += bytes;
        if self.bytes > self.limits.bytes_max { Err(Spent::Memory) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn release(&mut self) {
        self.bytes = 0;
    }
}
