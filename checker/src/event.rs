//! What a history is made of.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A process of a history. Number them from 0: tables are indexed by this number.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Process(pub u32);

impl Process {
    /// The highest number that a process may have.
    pub const MAX: Process = Process((1 << 24) - 1);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The number that a process gives to an invocation. Only models that use the caller read it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Seq(pub u64);

/// One entry of a history. The order of the entries is real time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Event<Op, Output> {
    /// A process calls an operation.
    Invoke {
        /// The caller.
        process: Process,
        /// The caller's number for this invocation.
        seq: Seq,
        /// The operation and its arguments.
        op: Op,
    },
    /// The running operation of a process answers.
    Ok {
        /// The caller.
        process: Process,
        /// The result.
        output: Output,
    },
    /// The running operation of a process did not happen.
    Fail {
        /// The caller.
        process: Process,
    },
    /// A process stops waiting for its operation, which may take effect at any later time.
    Info {
        /// The caller.
        process: Process,
    },
    /// A crash, which cuts off the running operations of its victims.
    Crash {
        /// The victim, or `None` for all processes.
        process: Option<Process>,
    },
    /// Recovery says what became of the operation that a process invoked last.
    Recover {
        /// The caller.
        process: Process,
        /// The result if the operation took effect, and `None` if it did not.
        took_effect: Option<Output>,
    },
}

impl<Op, Output> Event<Op, Output> {
    /// The process that the event belongs to; `None` for a crash of all.
    pub fn process(&self) -> Option<Process> {
        match *self {
            Event::Invoke { process, .. }
            | Event::Ok { process, .. }
            | Event::Fail { process }
            | Event::Info { process }
            | Event::Recover { process, .. } => Some(process),
            Event::Crash { process } => process,
        }
    }

    /// The result that the event reports, if any.
    pub fn output(&self) -> Option<&Output> {
        match self {
            Event::Ok { output, .. } => Some(output),
            Event::Recover { took_effect, .. } => took_effect.as_ref(),
            _ => None,
        }
    }
}
