//! What another thread can see of a process, so that code which never comes back can be named.

use super::task::{Invocation, OpId, Task};
use crashbed_memory::{Instruction, Sequence, Site};
use crossbeam_utils::atomic::AtomicCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

/// How much stack a task may hold when it suspends. Each wake-up goes down through all of it, so a
/// recursion that awaits would crawl for minutes before it overflowed.
pub const DEPTH_BYTES_MAX: usize = 2 << 20;

/// Counts the entries to some code and the exits from it. Only one thread may enter.
#[derive(Debug, Default)]
pub struct Door(AtomicU32);

impl Door {
    /// Does `work` inside.
    #[inline(always)]
    pub fn pass<T>(&self, work: impl FnOnce() -> T) -> T {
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

    /// A number for the visit that is under way, if one is.
    pub fn visit(&self) -> Option<u32> {
        Some(self.0.load(Relaxed)).filter(|count| count & 1 != 0)
    }
}

/// One process's task and last step. They are exact once the process has stood still for a moment.
#[derive(Debug, Default)]
pub struct Sign {
    door: Door,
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

impl Sign {
    #[inline(always)]
    pub(super) fn begin(&self, task: Task) {
        let (kind, invocation) = match task {
            Task::Initialize => (0, None),
            Task::Repair => (1, None),
            Task::Restart(None) => (2, None),
            Task::Restart(last) => (3, last),
            Task::Apply(invocation) => (4, Some(invocation)),
            Task::Check => (5, None),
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
        self.door.pass(code)
    }

    #[inline(always)]
    pub(super) fn access(&self, site: Site, instruction: Instruction, tag: u32) {
        self.site.store(Some(site));
        self.instruction.store(instruction as u8, Relaxed);
        self.tag.store(tag, Relaxed);
    }

    /// The last access of the task, if it has made one.
    pub fn last_access(&self) -> Option<(Site, Instruction)> {
        let number = self.instruction.load(Relaxed);
        self.site.load().zip(Instruction::ALL.iter().copied().find(|&it| it as u8 == number))
    }

    /// A number for the step that the algorithm's code is in, if it is running.
    pub fn step(&self) -> Option<u64> {
        Some(u64::from(self.door.visit()?) << 32 | u64::from(self.tag.load(Relaxed)))
    }

    /// Promises that another thread looks, so that a task that is too deep may wait for it.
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
