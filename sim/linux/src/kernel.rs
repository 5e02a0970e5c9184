//! The whole state of the simulated system.

use crate::files::{Files, Host};
use crate::ipc::Ipc;
use crate::memory::{Device, Frames, Place, Space, SpaceId};
use crate::process::{Process, Status, Thread};
use crate::time::Clock;
use crashbed_x86::{Registers, Use};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The most threads that can live at once, in all processes together.
pub const THREADS_MAX: usize = 256;

/// The id of a process or a thread, as the program sees it. None is used twice.
pub type Pid = u32;

/// The id of the first process.
const FIRST_PID: Pid = 1000;

/// The place of a living thread. A later thread may get the place of one that has ended.
pub type Slot = u8;

/// Something that the kernel's user must know of.
#[derive(Clone, Debug)]
pub enum Event {
    /// A thread has been made, and starts with these registers.
    Started(Slot, Box<Registers>),
    /// A thread has ended.
    Ended(Slot),
    /// The last thread of a process has ended.
    Exited(Pid, Status),
}

/// A system: its memory, its threads and processes, and its files.
#[derive(Clone)]
pub struct Kernel {
    /// The contents of memory.
    pub frames: Frames,
    /// What has happened since its user last emptied this list.
    pub events: Vec<Event>,
    /// The memory that calls have used or remapped since its user last emptied this list.
    pub touched: Vec<(Place, u64, Use)>,
    /// Whether anything has changed that a polling loop could be waiting for. Its user clears it.
    pub has_changed: bool,
    /// Whether a signal has been sent. Its user clears it.
    pub has_signalled: bool,
    /// Whether a `write` to a file ends a call at each page, so that a kill can come between two.
    pub splits_writes: bool,
    /// Memory that its user simulates.
    pub device: Device,
    pub(crate) spaces: BTreeMap<SpaceId, Space>,
    pub(crate) processes: BTreeMap<Pid, Process>,
    pub(crate) threads: Vec<Option<Thread>>,
    /// The thread whose call is being served.
    pub(crate) current: Slot,
    /// The slots below this are never given to the threads that programs start.
    pub(crate) reserved: usize,
    /// Nor is this one.
    pub(crate) lent: Option<Slot>,
    pub(crate) next_pid: Pid,
    /// How many address spaces and programs there have been.
    pub(crate) spaces_made: u32,
    pub(crate) programs_run: u64,
    pub(crate) files: Files,
    pub(crate) ipc: Ipc,
    pub(crate) clock: Clock,
    /// Numbers the waits, so that the oldest is woken first.
    pub(crate) waits_begun: u64,
}

/// A state that kernels can go back to.
#[derive(Clone)]
pub struct Snapshot {
    /// It has no frames.
    kernel: Kernel,
    frames: Arc<Frames>,
}

impl Kernel {
    /// A system with the host's files and no process. The first `reserved` slots are kept for
    /// [`spawn`](Self::spawn).
    pub fn new(host: Arc<Host>, reserved: usize) -> Self {
        Self {
            frames: Frames::new(),
            events: Vec::new(),
            touched: Vec::new(),
            has_changed: false,
            has_signalled: false,
            splits_writes: false,
            device: Device::default(),
            spaces: BTreeMap::new(),
            processes: BTreeMap::new(),
            threads: vec![None; reserved],
            current: 0,
            reserved,
            lent: None,
            next_pid: FIRST_PID,
            spaces_made: 0,
            programs_run: 0,
            files: Files::new(host),
            ipc: Ipc::default(),
            clock: Clock::default(),
            waits_begun: 0,
        }
    }

    /// Saves the present state. From now on its pages are copied when they are written.
    pub fn snapshot(&mut self) -> Snapshot {
        self.spaces.values_mut().for_each(Space::freeze);
        self.files.freeze();
        self.frames.freeze();
        let frames = std::mem::take(&mut self.frames);
        let snapshot = Snapshot { kernel: self.clone(), frames: Arc::new(frames.clone()) };
        self.frames = frames;
        snapshot
    }

    /// A kernel in the state of a snapshot.
    pub fn from_snapshot(snapshot: &Snapshot) -> Self {
        Self { frames: Frames::clone(&snapshot.frames), ..snapshot.kernel.clone() }
    }

    /// Goes back to the snapshot that it has made last, or was made from. That costs nothing for
    /// the pages that the snapshot holds.
    pub fn restore(&mut self, snapshot: &Snapshot) {
        let mut frames = std::mem::take(&mut self.frames);
        frames.thaw();
        *self = Self { frames, ..snapshot.kernel.clone() };
    }

    /// Goes back to that snapshot as a loss of power would, if files lie on the device. So they keep
    /// their names, lengths and contents, and time and ids go on.
    pub fn reboot(&mut self, snapshot: &Snapshot) {
        let (mut files, now, next_pid) = (self.files.clone(), self.now(), self.next_pid);
        files.reboot(&snapshot.kernel.files);
        self.restore(snapshot);
        (self.files, self.next_pid) = (files, next_pid);
        self.advance_to(now);
    }

    /// About how much of the host's memory it takes.
    pub fn bytes(&self) -> usize {
        self.frames.bytes() + self.files.bytes()
    }

    /// The slots of the living threads.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..=Slot::MAX).zip(&self.threads).filter(|it| it.1.is_some()).map(|it| it.0)
    }

    /// Whether a slot has a thread.
    #[inline]
    pub fn lives(&self, slot: Slot) -> bool {
        self.threads.get(usize::from(slot)).is_some_and(Option::is_some)
    }

    /// The slot of the thread whose call was served last.
    pub fn current(&self) -> Slot {
        self.current
    }

    /// The ids of a thread's process and of the thread itself.
    pub fn ids(&self, slot: Slot) -> (Pid, Pid) {
        (self.thread_at(slot).pid, self.thread_at(slot).tid)
    }

    #[inline]
    pub(crate) fn thread_at(&self, slot: Slot) -> &Thread {
        self.threads[usize::from(slot)].as_ref().expect("the thread lives")
    }

    #[inline]
    pub(crate) fn thread_at_mut(&mut self, slot: Slot) -> &mut Thread {
        self.threads[usize::from(slot)].as_mut().expect("the thread lives")
    }

    /// The calling thread.
    pub(crate) fn thread(&self) -> &Thread {
        self.thread_at(self.current)
    }

    pub(crate) fn thread_mut(&mut self) -> &mut Thread {
        self.thread_at_mut(self.current)
    }

    /// The calling process's id.
    pub(crate) fn pid(&self) -> Pid {
        self.thread().pid
    }

    /// The calling process.
    pub(crate) fn process(&self) -> &Process {
        &self.processes[&self.pid()]
    }

    pub(crate) fn process_mut(&mut self) -> &mut Process {
        self.process_of_mut(self.pid())
    }

    pub(crate) fn process_of_mut(&mut self, pid: Pid) -> &mut Process {
        self.processes.get_mut(&pid).expect("the process exists")
    }

    /// The slots of a process's threads.
    pub fn slots_of(&self, pid: Pid) -> Vec<Slot> {
        self.slots().filter(|&slot| self.thread_at(slot).pid == pid).collect()
    }
}
