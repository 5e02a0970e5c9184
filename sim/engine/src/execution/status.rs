//! The status that each process publishes, so that a watchdog thread can name code that hangs.

use super::task::{Invocation, OpId, Task};
use crashbed_memory::{Instruction, Sequence, Site};
use crossbeam_utils::atomic::AtomicCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

/// How much stack a task may hold when it suspends. Each poll descends through all of it, so an
/// endless recursion that awaits would crawl for minutes before it overflowed.
pub const DEPTH_BYTES_MAX: usize = 2 << 20;

/// Counts the entries to some code and the exits from it, so the count is odd while the code runs.
/// Only one thread may enter, and any may read the count.
#[derive(Debug, Default)]
pub struct EntryCounter(AtomicU32);

impl EntryCounter {
    /// Does `work`, counting the entry and the exit.
    #[inline(always)]
    pub fn count<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Exit<'a>(&'a AtomicU32, u32);
        impl Drop for Exit<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                self.0.store(self.1.wrapping_add(1), Relaxed);
            }
        }
        let exit = Exit(&self.0, self.0.load(Relaxed) | 1);
        self.0.store(exit.1, Relaxed);
        work()
    }

    /// A number that identifies the current entry, if the code is running.
    pub fn current(&self) -> Option<u32> {
        Some(self.0.load(Relaxed)).filter(|count| count & 1 != 0)
    }
}

/// One process's task and last access. The fields are written one by one, so they agree only once
/// the process has stood still for a moment.
#[derive(Debug, Default)]
pub struct ProcessStatus {
    entries: EntryCounter,
    kind: AtomicU8,
    op: AtomicU32,
    sequence: AtomicU64,
    site: AtomicCell<Option<Site>>,
    instruction: AtomicU8,
    /// Tells the accesses of one stretch apart.
    tag: AtomicU32,
    /// Where the stack stood when the task was woken.
    stack: AtomicUsize,
    is_watched: AtomicBool,
    is_too_deep: AtomicBool,
}

#[inline(always)]
fn stack_position() -> usize {
    let local = 0u8;
    (&raw const local).addr()
}

impl ProcessStatus {
    #[inline(always)]
    pub(super) fn begin(&self, task: Task) {
        let (kind, invocation) = match task {
            Task::Initialize => (0, None),
            Task::Repair => (1, None),
            Task::Restart(None) => (2, None),
            Task::Restart(last) => (3, last),
            Task::Apply(invocation) => (4, Some(invocation)),
            Task::Check | Task::Thread => (5, None),
        };
        self.kind.store(kind, Relaxed);
        self.site.store(None);
        if let Some(Invocation { op, sequence }) = invocation {
            self.op.store(op.0, Relaxed);
            self.sequence.store(sequence.get(), Relaxed);
        }
    }

    /// The task that the process began last.
    pub fn task(&self) -> Task {
        let (op, sequence) = (self.op.load(Relaxed), self.sequence.load(Relaxed));
        let invocation = Invocation { op: OpId(op), sequence: Sequence::new(sequence) };
        match self.kind.load(Relaxed) {
            0 => Task::Initialize,
            1 => Task::Repair,
            2 => Task::Restart(None),
            3 => Task::Restart(Some(invocation)),
            5 => Task::Check,
            _ => Task::Apply(invocation),
        }
    }

    /// Runs some of the algorithm's code.
    #[inline(always)]
    pub(super) fn run<T>(&self, code: impl FnOnce() -> T) -> T {
        self.stack.store(stack_position(), Relaxed);
        self.entries.count(code)
    }

    #[inline(always)]
    pub(super) fn access(&self, site: Site, instruction: Instruction, tag: u32) {
        self.site.store(Some(site));
        self.instruction.store(instruction as u8, Relaxed);
        self.tag.store(tag, Relaxed);
    }

    /// Shows that a long computation is under control, and no hang.
    pub(super) fn note_computing(&self) {
        self.tag.store(self.tag.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// The last access of the task, if it has made one.
    pub fn last_access(&self) -> Option<(Site, Instruction)> {
        let number = self.instruction.load(Relaxed);
        self.site.load().zip(Instruction::ALL.iter().copied().find(|&it| it as u8 == number))
    }

    /// A number for the step that the algorithm's code is in, if it is running.
    pub fn step(&self) -> Option<u64> {
        Some(u64::from(self.entries.current()?) << 32 | u64::from(self.tag.load(Relaxed)))
    }

    /// Declares that a watchdog reads this status. A task that is too deep then stops and waits to
    /// be reported.
    pub fn watch(&self) {
        self.is_watched.store(true, Relaxed);
    }

    /// Whether the task has passed [`DEPTH_BYTES_MAX`], and its thread has stopped for good.
    pub fn is_too_deep(&self) -> bool {
        self.is_too_deep.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn check_depth(&self) {
        if self.stack.load(Relaxed).saturating_sub(stack_position()) > DEPTH_BYTES_MAX {
            self.stop();
        }
    }

    #[cold]
    fn stop(&self) {
        while self.is_watched.load(Relaxed) {
            self.is_too_deep.store(true, Relaxed);
            std::thread::park();
        }
    }
}
