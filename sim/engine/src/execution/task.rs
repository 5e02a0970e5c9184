//! The types that a world, its processes and its choosers exchange.

use super::halt::{Halt, HaltKind};
use crate::machine::{BadAccess, Dirty, Machine};
use crate::set::ProcessSet;
use crashbed_memory::{Address, Fate, Instruction, ProcessId, Request, Sequence, Shape, Site};

/// Stands for an operation of the model. Equal operations have equal ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OpId(pub u32);

/// Stands for a result. Equal results have equal ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResultId(pub u32);

/// An operation with its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Invocation {
    /// The operation.
    pub op: OpId,
    /// Its number among its process's operations, from 1.
    pub sequence: Sequence,
}

/// What each process does in a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Script {
    /// Each process's operations, in order.
    pub operations: Vec<Vec<OpId>>,
    /// If set, a restarted process invokes this as an ordinary operation, in place of being asked
    /// for its last operation's fate.
    pub recovery: Option<OpId>,
}

impl Script {
    /// A process's operations. The process that only makes the final observation has none.
    #[inline]
    pub fn of(&self, process: ProcessId) -> &[OpId] {
        self.operations.get(process.index()).map_or(&[], Vec::as_slice)
    }
}

/// A piece of a process's work that runs as one future.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    /// The constructor.
    Initialize,
    /// The recovery that runs alone after a system crash.
    Repair,
    /// A process's own recovery, which ends with the fate of this operation if there is one.
    Restart(Option<Invocation>),
    /// An operation.
    Apply(Invocation),
    /// The check of the invariant.
    Check,
    /// The life of a thread that a [system](super::System) has started.
    Thread,
}

impl Task {
    /// The operation that it performs or recovers, if any.
    pub fn invocation(self) -> Option<Invocation> {
        match self {
            Self::Apply(invocation) | Self::Restart(Some(invocation)) => Some(invocation),
            _ => None,
        }
    }
}

/// How a task ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Completion {
    /// With no result.
    Finished,
    /// With an operation's result.
    Returned(ResultId),
    /// With an operation's fate.
    Recovered(Fate<ResultId>),
}

/// Where a process has paused.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    /// At an access, which [`Processes::request`] gives.
    Access,
    /// At an allocation of this many records. The request is then an [`Instruction::Allocate`].
    Reserve(&'static Shape, usize),
    /// At the end of its task.
    Done(Completion),
}

/// The volatile side of a run. Between crashes, each process is a function of the replies it gets.
pub trait Processes {
    /// Starts a task, and runs it to its first pause.
    fn begin(&mut self, process: ProcessId, task: Task) -> Next;

    /// Answers an access or an allocation, and runs the task to its next pause.
    fn resume(&mut self, process: ProcessId, reply: u128) -> Next;

    /// Does `run`, which begins an operation or resumes a task. Meanwhile the process may make
    /// further steps on the machine by itself.
    #[inline(always)]
    fn with_machine(
        &mut self,
        _process: ProcessId,
        _machine: &mut Box<Machine>,
        run: impl FnOnce(&mut Self) -> Next,
    ) -> Next {
        run(self)
    }

    /// The access at which the process has paused.
    fn request(&self, process: ProcessId) -> Request;

    /// The allocation at which it has paused.
    fn reservation(&self, process: ProcessId) -> (&'static Shape, usize);

    /// Drops the process's task and all its volatile state.
    fn crash(&mut self, process: ProcessId);

    /// The final observation's next operation, given how many it has made and its last result.
    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId>;
}

/// One decision of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Choice {
    /// The process takes its next step: an invocation, an access, a return or a restart. A return
    /// comes after its store buffer has emptied, and a random number is the next of a fixed series.
    Step(ProcessId),
    /// The process takes its next step, the end of a task, with stores still in its buffer.
    Late(ProcessId),
    /// The process makes its next access in this one of its [ways](super::World::ways).
    Pick(ProcessId, u64),
    /// The entry at this position leaves the process's store buffer.
    Drain(ProcessId, u32),
    /// The process crashes.
    Crash(ProcessId),
    /// The process is killed, and stays dead.
    Kill(ProcessId),
    /// The process is suspended for ever.
    Suspend(ProcessId),
    /// The system crashes.
    CrashAll,
    /// So many of the pending writes of this [unit](Dirty) have survived their crash. It is made with
    /// the crash, or just before the first access to the unit's line. It does not count as a step.
    Keep(Address, u32),
    /// Makes allocations steps from now on, as the first free also does. Until then an allocation
    /// happens right after its process's previous step, so it could not take a block that is freed
    /// in between.
    Reuse,
    /// The final observation begins. Processes that are down stay down, unless it waits for them.
    Observe,
}

impl Choice {
    /// The choice to keep so much of a unit.
    pub fn keep(kept: Dirty) -> Self {
        Self::Keep(kept.address, kept.writes)
    }

    /// The process that takes a step, if one does.
    #[inline]
    pub fn stepper(self) -> Option<ProcessId> {
        match self {
            Self::Step(process) | Self::Late(process) | Self::Pick(process, _) => Some(process),
            _ => None,
        }
    }
}

/// One entry of a run's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// An operation begins.
    Invoke(ProcessId, Invocation),
    /// An operation returns.
    Return(ProcessId, ResultId),
    /// An operation returns with stores in its buffer. For other processes it is still open.
    Late(ProcessId, ResultId),
    /// The last entry of the process's oldest open late operation leaves its buffer.
    Close(ProcessId),
    /// One process crashes, or all.
    Crash(Option<ProcessId>),
    /// Recovery tells the fate of the process's last operation.
    Recover(ProcessId, Fate<ResultId>),
}

/// A kind of step, which a crash can follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Point {
    /// None yet.
    Start,
    /// An invocation.
    Invoke,
    /// An access.
    Access(Site, Instruction),
    /// The end of an operation or of recovery.
    Return,
    /// An earlier crash.
    Crash,
    /// A restart.
    Restart,
}

/// Why a run could not end.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// The code of a process ended it.
    Halt(ProcessId, Halt),
    /// A process went outside its memory.
    BadAccess(ProcessId, BadAccess),
    /// These processes wait for a change that nobody is left to make.
    Stuck(ProcessSet),
    /// The run was still going after so many steps, and is taken to be endless.
    StepBound(usize),
    /// No operation returned in the last half of so many steps, though the algorithm is to be
    /// lock-free.
    Cycle(usize),
    /// At the end, the allocation that starts here is neither free nor reachable.
    Leak(Address),
    /// No finding: the run was [told to stop](super::Execution::ask_to_go_on).
    Stopped,
    /// No finding either: compiled code was still making progress when its steps ran out.
    Overlong,
}

impl Fault {
    /// The fault for a halt of this process.
    pub fn of(process: ProcessId, halt: Halt) -> Self {
        match halt.kind {
            HaltKind::Stopped => Self::Stopped,
            HaltKind::Overlong => Self::Overlong,
            _ => Self::Halt(process, halt),
        }
    }

    /// Whether it says anything about the algorithm.
    pub fn is_finding(&self) -> bool {
        !matches!(self, Self::Stopped | Self::Overlong)
    }
}
