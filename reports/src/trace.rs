//! One execution or history, recorded for people to read.

use serde::Serialize;

/// One execution, step by step, or one recorded history.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct Trace {
    /// The algorithm's name, or the path of a history file.
    pub target: String,
    /// The machine that it ran on. Empty for a recorded history.
    pub machine: String,
    /// The property that it was judged by.
    pub property: String,
    /// How many processes it had.
    pub processes: usize,
    /// What went wrong, if anything did.
    pub failure: Option<FailureKind>,
    /// One sentence with the observed and the allowed result.
    pub headline: String,
    /// The cells before the first step. A cell that is left out appears when a step changes it.
    pub initial_memory: Vec<CellState>,
    /// The steps, in order. They are shown numbered from 1.
    pub steps: Vec<Step>,
    /// The operations, in order of invocation.
    pub operations: Vec<Operation>,
    /// The shell command that runs it again, already quoted.
    pub replay: String,
    /// Where a flush would have prevented the run, if it rests on a lost write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    /// For a program, the name of each thread or process, by the number that its steps have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub names: Vec<String>,
    /// The last that a program has written to standard output and standard error.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub output: String,
}

impl Trace {
    /// What a process is called.
    pub(crate) fn name_of(&self, process: u32) -> String {
        let name = self
            .names
            .get(process as usize)
            .map(|it| it.chars().filter(char::is_ascii_graphic).take(12));
        name.map_or(format!("p{process}"), String::from_iter)
    }

    /// The last lines of the output.
    pub(crate) fn last_output(&self) -> Vec<String> {
        const LINES_MAX: usize = 8;
        let lines = Vec::from_iter(self.output.trim_end().lines());
        lines[lines.len().saturating_sub(LINES_MAX)..]
            .iter()
            .map(|it| crate::safe::clipped(it, 290))
            .collect()
    }
}

/// The ways in which an execution can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailureKind {
    /// The history breaks the property.
    Violation,
    /// The algorithm panicked.
    Panic,
    /// The run passed its bound on steps.
    StepBound,
    /// No process can ever go on.
    Stuck,
    /// An access fell outside every allocation.
    BadAccess,
    /// The subject behaved differently under the same choices.
    Nondeterminism,
    /// The history is not one that the property can judge.
    Inadmissible,
    /// A scenario's `expect` was not met.
    Expectation,
    /// The budget ran out before a verdict.
    Inconclusive,
    /// A record is neither free nor reachable.
    Leak,
}

impl FailureKind {
    /// A word or two for a heading.
    pub const fn label(self) -> &'static str {
        match self {
            Self::Violation => "violation",
            Self::Panic => "panic",
            Self::StepBound => "too many steps",
            Self::Stuck => "stuck",
            Self::BadAccess => "bad access",
            Self::Nondeterminism => "not deterministic",
            Self::Inadmissible => "inadmissible",
            Self::Expectation => "not as expected",
            Self::Inconclusive => "inconclusive",
            Self::Leak => "leak",
        }
    }
}

/// One thing that happened.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct Step {
    /// The process that took it. None for a crash of all, and for set-up and repair.
    pub process: Option<u32>,
    /// What sort of step it is.
    pub kind: StepKind,
    /// What happened, such as `cas x 0 -> 5 ok`. A crash may leave it empty.
    pub text: String,
    /// The line of the algorithm that asked for it, as `file:line`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// In compiled code, the function that the line belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// For a write on a machine with caches, how far it got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<Persistence>,
    /// For a crash, the writes that it undid.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lost: Vec<LostWrite>,
    /// How many more it undid, if they were too many to list.
    #[serde(skip_serializing_if = "is_zero")]
    pub lost_unlisted: u64,
    /// The new state of each cell that it changed, in the cache or in durable memory.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<CellState>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Step {
    /// A step with no source line and no effect on memory.
    pub fn new(process: Option<u32>, kind: StepKind, text: impl Into<String>) -> Self {
        Self { process, kind, text: text.into(), ..Self::default() }
    }
}

/// The sorts of step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StepKind {
    /// An operation begins.
    Invoke,
    /// An operation answers.
    Return,
    /// A load, store, CAS, flush or fence.
    #[default]
    Access,
    /// An entry leaves a store buffer.
    Drain,
    /// A crashed process starts again.
    Restart,
    /// Recovery tells what became of an operation.
    Recover,
    /// One process crashes.
    Crash,
    /// Every process crashes, and the caches are lost.
    SystemCrash,
    /// One process is killed, and stays dead.
    Kill,
    /// One process is suspended for ever.
    Suspension,
    /// The run ends in a panic, a bad access or the like.
    Fault,
}

impl StepKind {
    /// Whether this stops one process or all.
    pub const fn is_crash(self) -> bool {
        matches!(self, Self::Crash | Self::SystemCrash | Self::Kill | Self::Suspension)
    }
}

/// How far a write got, by the next crash of all or else by the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Persistence {
    /// It was never flushed.
    Dirty,
    /// It was flushed, but no fence waited for the flush.
    Flushed,
    /// It reached persistent memory.
    Durable,
    /// A crash undid it.
    Lost,
}

impl Persistence {
    /// The word that marks such a write.
    pub const fn label(self) -> &'static str {
        match self {
            Self::Dirty => "dirty",
            Self::Flushed => "flushed",
            Self::Durable => "durable",
            Self::Lost => "LOST",
        }
    }
}

/// A write that a crash undid.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct LostWrite {
    /// The cell's name.
    pub cell: String,
    /// The value that was written.
    pub value: String,
    /// What the cell holds after the crash.
    pub reverts_to: String,
    /// The index in [`Trace::steps`] of the write, if it is there.
    pub step: Option<usize>,
}

impl LostWrite {
    /// The loss of `value` from `cell`, which then holds `reverts_to`.
    pub fn new(
        cell: impl Into<String>,
        value: impl Into<String>,
        reverts_to: impl Into<String>,
        step: Option<usize>,
    ) -> Self {
        Self { cell: cell.into(), value: value.into(), reverts_to: reverts_to.into(), step }
    }
}

/// What one cell holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct CellState {
    /// The cell's name, which no other cell has.
    pub cell: String,
    /// What a load would see.
    pub cached: String,
    /// What is sure to be in persistent memory.
    pub durable: String,
}

impl CellState {
    /// A cell with these two values.
    pub fn new(
        cell: impl Into<String>,
        cached: impl Into<String>,
        durable: impl Into<String>,
    ) -> Self {
        Self { cell: cell.into(), cached: cached.into(), durable: durable.into() }
    }
}

/// One operation of the history.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct Operation {
    /// The process that invoked it.
    pub process: u32,
    /// The call, such as `enqueue(7)`.
    pub text: String,
    /// Its answer, or what recovery said of it.
    pub result: Option<String>,
    /// The index in [`Trace::steps`] of its invocation.
    pub first_step: usize,
    /// The index of the step that ended it. None if it is still open at the end.
    pub last_step: Option<usize>,
    /// Whether a crash fell before it answered.
    pub cut_off: bool,
    /// Whether its result is the one that cannot be explained.
    pub at_fault: bool,
    /// For the operation at fault, the results that it could have given.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allowed: Vec<String>,
    /// Whether the headline rests on it too. It then stays in view when a long trace is cut.
    pub related: bool,
    /// The line of its invocation, if it comes from a history file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
}
