//! The two parties to an execution: who makes its choices, and who watches them.

use super::{Choice, Execution, Scrutiny, Stretch};
use crate::machine::{Dirty, Machine};
use crashbed_memory::ProcessId;

/// A source of choices.
pub trait Chooser {
    /// The next choice, which the execution must [allow](Execution::allows). `None` leaves this one to
    /// a fair default.
    fn choose(&mut self, execution: &Execution) -> Option<Choice>;

    /// How far the process that was just chosen to step would go on being chosen.
    #[inline(always)]
    fn stretch(&self) -> Stretch {
        Stretch::default()
    }

    /// Shows it the machine just before a crash that it has chosen loses a cache: this host's, or
    /// else the system's.
    fn foresee(&mut self, _machine: &Machine, _host: Option<ProcessId>) {}

    /// Makes a [`Choice::Keep`]: how many of a unit's pending writes have survived their crash. It
    /// is asked at the crash or at any time after it, and the answer must not depend on when.
    fn keep(&mut self, machine: &Machine, unit: Dirty) -> u32;
}

/// Observes a run step by step. `()` observes nothing, and costs nothing.
pub trait Watcher {
    /// Whether it needs to see every step.
    const WATCHES: bool = true;

    /// Whether it needs [`Execution::kept`] to be complete, so that no line is left undecided.
    const SEES_ALL_LOSSES: bool = false;

    /// How closely an operating system is to follow the run.
    const SCRUTINY: Scrutiny = Scrutiny::Steps;

    /// About how much memory it needs for a run of so many steps.
    #[inline(always)]
    fn bytes(_steps: usize) -> usize {
        0
    }

    /// Called before each choice takes effect.
    #[inline(always)]
    fn before(&mut self, _execution: &Execution, _choice: Choice) {}

    /// Called after each choice that is a step of the run, and did not end in a
    /// [`Fault`](super::Fault).
    #[inline(always)]
    fn after(&mut self, _execution: &Execution, _choice: Choice) {}
}

impl Watcher for () {
    const WATCHES: bool = false;
}
