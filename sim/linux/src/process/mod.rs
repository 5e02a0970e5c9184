//! Processes and threads: their births, their programs and their ends.

mod clone;
mod elf;
mod exec;
mod exit;
mod wait;

use crate::files::Table;
use crate::identity::Limits;
use crate::kernel::{Kernel, Pid, Slot};
use crate::memory::SpaceId;
use crate::signals::{Dispositions, Reception};
use crate::time::{Haste, Timer};
use crate::waits::{Progress, Sleep};
pub use exec::{Command, Image};
use std::sync::Arc;

/// The parent of the processes that are spawned, and of orphans. It reaps them at once.
const INIT: Pid = 1;

/// How a process has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// With this exit code.
    Exited(u8),
    /// By this signal.
    Killed(u32),
}

#[derive(Clone, Default)]
pub(crate) struct Process {
    pub parent: Pid,
    pub group: Pid,
    pub session: Pid,
    /// How it has ended, if it is a zombie.
    pub status: Option<Status>,
    pub is_stopped: bool,
    /// The signal that has stopped or continued it, until its parent has been told.
    news: Option<u32>,
    /// What its parent is sent when it ends, or 0.
    exit_signal: u32,
    /// What it is sent when its parent ends, or 0.
    pub orphan_signal: u32,
    /// When it was made, on the monotonic clock.
    pub started: u64,
    pub has_run_program: bool,
    pub table: Table,
    pub signals: Dispositions,
    pub timers: Vec<Timer>,
    pub name: Vec<u8>,
    pub executable: Vec<u8>,
    pub arguments: Arc<[Vec<u8>]>,
    pub open_files_max: u64,
    pub limits: Limits,
    /// The processor time of its threads that have ended, and of the children that it has reaped.
    pub spent: u64,
    pub children_spent: u64,
    /// Whether it has registered for `membarrier`.
    pub has_barriers: bool,
}

#[derive(Clone)]
pub(crate) struct Thread {
    pub tid: Pid,
    pub pid: Pid,
    pub space: SpaceId,
    pub signals: Reception,
    pub sleep: Option<Sleep>,
    pub progress: Progress,
    /// The futex that is zeroed and woken when it ends, or 0.
    pub cleared_at_exit: u64,
    pub robust_list: u64,
    /// Its name, if that is not its process's.
    pub name: Option<Vec<u8>>,
    /// The processors that it may run on, one bit each.
    pub affinity: u64,
    pub niceness: i32,
    /// Its processor time.
    pub spent: u64,
    pub haste: Haste,
    /// How many words of entropy it has drawn.
    pub drawn: u64,
}

impl Thread {
    fn new(tid: Pid, pid: Pid, space: SpaceId) -> Self {
        Self {
            tid,
            pid,
            space,
            signals: Reception::default(),
            sleep: None,
            progress: Progress::default(),
            cleared_at_exit: 0,
            robust_list: 0,
            name: None,
            affinity: crate::identity::ALL_PROCESSORS,
            niceness: 0,
            spent: 0,
            haste: Haste::default(),
            drawn: 0,
        }
    }
}

impl Kernel {
    fn new_pid(&mut self) -> Pid {
        self.next_pid += 1;
        self.next_pid - 1
    }

    /// The slot of the thread with an id.
    pub fn slot_of(&self, tid: Pid) -> Option<Slot> {
        self.slots().find(|&slot| self.thread_at(slot).tid == tid)
    }

    /// The name of a thread's program, or the name that it has given itself.
    pub fn name_of(&self, slot: Slot) -> String {
        let thread = self.thread_at(slot);
        String::from_utf8_lossy(thread.name.as_ref().unwrap_or(&self.processes[&thread.pid].name))
            .into()
    }

    /// Where a thread's library keeps its id.
    pub fn tid_address(&self, slot: Slot) -> u64 {
        self.thread_at(slot).cleared_at_exit
    }

    /// Whether another thread lives in the same address space.
    pub fn has_company(&self, slot: Slot) -> bool {
        let space = self.space_of(slot);
        self.threads.iter().flatten().filter(|it| it.space == space).nth(1).is_some()
    }

    /// Exchanges the threads of two slots, of which either may be empty.
    pub fn swap_threads(&mut self, one: Slot, other: Slot) {
        self.threads.swap(one.into(), other.into());
    }

    /// Drops a thread that is never to run again. Unlike its end, this leaves no trace.
    pub fn forget_thread(&mut self, slot: Slot) {
        self.threads[usize::from(slot)] = None;
    }

    /// Gives a thread another id, and so another series of entropy.
    pub fn renumber(&mut self, slot: Slot, tid: Pid) {
        self.thread_at_mut(slot).tid = tid;
    }
}
