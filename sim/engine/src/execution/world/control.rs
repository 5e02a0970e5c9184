//! How far a run and each of its processes have come.

use crate::execution::stretch::Kinds;
use crate::execution::task::{Completion, OpId, Point};
use crate::set::ProcessSet;
use crashbed_memory::ProcessId;

/// A process's next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Upcoming {
    /// It invokes its next operation.
    Invoke(OpId),
    /// It invokes the script's recovery operation, under its last operation's number.
    InvokeRecovery(OpId),
    /// It makes the access that it has asked for.
    Access,
    /// Its task ends.
    Complete(Completion),
    /// It is down, and restarts.
    Restart,
    /// It begins to check the invariant.
    Check,
    /// It has done all its operations, or has stopped for good.
    Nothing,
}

impl Upcoming {
    #[inline(always)]
    pub(super) fn point(self, access: Point) -> Point {
        match self {
            Self::Access => access,
            Self::Invoke(_) | Self::InvokeRecovery(_) | Self::Check => Point::Invoke,
            Self::Complete(_) | Self::Nothing => Point::Return,
            Self::Restart => Point::Restart,
        }
    }

    /// The kind of the step, or none for an access. A table avoids a branch, which a random
    /// schedule would make unpredictable.
    #[inline(always)]
    pub(super) fn kind(self) -> Kinds {
        const INVOKE: Kinds = Kinds::of(Point::Invoke);
        const RETURN: Kinds = Kinds::of(Point::Return);
        static KINDS: [Kinds; 7] =
            [INVOKE, INVOKE, Kinds::NONE, RETURN, Kinds::of(Point::Restart), INVOKE, RETURN];
        KINDS[match self {
            Self::Invoke(_) => 0,
            Self::InvokeRecovery(_) => 1,
            Self::Access => 2,
            Self::Complete(_) => 3,
            Self::Restart => 4,
            Self::Check => 5,
            Self::Nothing => 6,
        }]
    }
}

/// One process's progress, as the harness outside the machine knows it. Crashes do not erase it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Life {
    /// How many operations it has invoked.
    pub invoked: u32,
    /// Its next step.
    pub upcoming: Upcoming,
}

/// How far a run has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    /// The processes run their scripts.
    Running,
    /// Process 0 repairs the structure after a system crash, while the others wait.
    Repairing,
    /// This process makes the final observation. There are no more crashes.
    Observing(ProcessId),
    /// The observation is complete.
    Over,
}

/// All of a run's state but memory, volatile state and history.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Control {
    /// Each process's progress.
    pub lives: Vec<Life>,
    /// How far the run has come.
    pub phase: Phase,
    /// The processes that have a next step.
    pub ready: ProcessSet,
    /// Those whose next step is a restart.
    pub down: ProcessSet,
    /// Those whose next step is a spin.
    pub spinning: ProcessSet,
    /// Those for which memory has not changed since their task began or they last spun.
    pub unchanged: ProcessSet,
    /// Those that have made only a part of one store. They cannot stop by themselves there.
    pub amid: ProcessSet,
    /// The processes that sleep, are dead or are suspended.
    pub rare: Rare,
}

/// The processes in states that most runs never see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rare {
    /// Those that wait on a futex. They are not ready.
    pub sleeping: ProcessSet,
    /// Those of them that can time out.
    pub timed: ProcessSet,
    /// Those that have been killed.
    pub dead: ProcessSet,
    /// Those that are suspended.
    pub suspended: ProcessSet,
}

impl Rare {
    /// Those that take no more steps.
    #[inline]
    pub fn gone(&self) -> ProcessSet {
        self.dead | self.suspended
    }

    /// Takes a process out of its futex's queue, if it is in one.
    #[inline]
    pub(super) fn dequeue(&mut self, process: ProcessId) {
        self.sleeping.remove(process);
        self.timed.remove(process);
    }
}
