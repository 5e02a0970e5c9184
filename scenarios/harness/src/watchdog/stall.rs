//! Describes a hang or a stack overflow in a user's code.

use crashbed_engine::execution::{DEPTH_BYTES_MAX, Task};
use crashbed_memory::{Instruction, ProcessId, Site};
use std::fmt;

/// A user's code that runs outside any process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Layout,
    Draw,
    Admit,
    Model,
}

impl Stage {
    pub(super) const ALL: [Self; 4] = [Self::Layout, Self::Draw, Self::Admit, Self::Model];
}

/// A point in a process's task.
#[derive(Clone, Debug)]
pub(crate) struct Spot {
    pub process: ProcessId,
    pub task: Task,
    /// The operation that the task performs or recovers, as text.
    pub op: Option<String>,
    /// The task's last access, if it has made one.
    pub last: Option<(Site, Instruction)>,
}

impl Spot {
    /// Such as "`push(1)` of p0".
    pub fn task_name(&self) -> String {
        let process = self.process;
        let op = self.op.as_ref().map_or("an operation".into(), |op| format!("`{op}`"));
        match self.task {
            Task::Initialize => "the constructor, `initialize`".into(),
            Task::Check => format!("`check` in {process}"),
            Task::Repair => format!("`repair` in {process}"),
            Task::Restart(None) => format!("`restart` in {process}"),
            Task::Restart(Some(_)) => format!("the recovery of {op} in {process}"),
            Task::Apply(_) => format!("{op} in {process}"),
            Task::Thread => format!("the thread {process}"),
        }
    }

    /// Such as "the load at queue.rs:12".
    pub fn last_step(&self) -> String {
        match (self.last, self.task) {
            (Some((site, instruction)), _) => format!("the {} at {site}", instruction.name()),
            (None, Task::Apply(_)) => "its invocation".into(),
            (None, _) => "its start".into(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Place {
    Stage(Stage),
    Task(Spot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// It has used seconds of CPU time.
    Loops,
    /// Its thread has slept for seconds.
    Blocks,
    /// It has taken long by the wall clock, on a system that gives no CPU times.
    Lasts,
    /// The campaign had to end before the watchdog was sure.
    Unsure,
    TooDeep,
    Overflow,
}

#[derive(Clone, Debug)]
pub(crate) struct Stall {
    pub place: Place,
    pub cause: Cause,
    /// The seeded run that it is part of.
    pub run: Option<u64>,
    /// Whether another thread has seen a lower run fail.
    pub follows_failure: bool,
}

impl Stall {
    pub fn is_overflow(&self) -> bool {
        matches!(self.cause, Cause::TooDeep | Cause::Overflow)
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.cause {
            Cause::Unsure => "The work was stopped, with what may be a hang in ",
            _ if self.is_overflow() => "A stack overflow in ",
            _ => "A hang in ",
        })?;
        match &self.place {
            Place::Task(spot) => {
                write!(f, "{}. Its last step was {}. ", spot.task_name(), spot.last_step())?
            }
            Place::Stage(Stage::Layout) => f.write_str("`layout`. ")?,
            Place::Stage(Stage::Draw) => f.write_str("`draw`. ")?,
            Place::Stage(Stage::Admit) => f.write_str("`admit`. ")?,
            Place::Stage(Stage::Model) => f.write_str("the model. ")?,
        }
        f.write_str(match (self.cause, &self.place) {
            (Cause::TooDeep, _) => {
                let most = DEPTH_BYTES_MAX >> 20;
                return write!(f, "It holds over {most} MiB of stack: look for endless recursion.");
            }
            (Cause::Overflow, _) => "Look for endless recursion.",
            (Cause::Blocks, Place::Stage(_)) => "Its thread is blocked: look for a `std` lock.",
            (_, Place::Stage(_)) => "Look for a loop that never ends.",
            (Cause::Loops, _) => {
                "It runs on and on: look for a loop with no await. Other processes move only \
                 while this one awaits its memory."
            }
            (Cause::Blocks, _) => {
                "Its thread is blocked: look for a `std` mutex that is held across an await. All \
                 processes share one thread, so the holder can never go on."
            }
            (Cause::Lasts | Cause::Unsure, _) => {
                "Look for a loop with no await, or a `std` mutex that is held across one."
            }
        })
    }
}
