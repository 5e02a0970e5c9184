//! A run's operations and choices, written down.

use super::moves::{Move, Recorder};
use crate::run::{Instance, Runner};
use crate::subject::{Failure, Operations, Outcome};
use crashbed_checker::Spent;
use crashbed_engine::execution::{Chooser, Conflicts};
use std::sync::Arc;

/// One run, written down so that it can be edited and made again.
#[derive(Clone, Debug)]
pub(crate) struct Case {
    pub operations: Operations,
    pub moves: Vec<Move>,
    /// How many steps it took when it was recorded, with its final observation.
    pub steps: usize,
    /// Which of a program's accesses were steps.
    pub conflicts: Option<Arc<Conflicts>>,
}

impl Case {
    /// Makes a run of the instance's current operations, and writes it down.
    pub fn record(
        instance: &mut Instance,
        chooser: &mut impl Chooser,
    ) -> Result<(Self, Outcome), Spent> {
        let mut recorder = Recorder::default();
        let outcome = instance.run(chooser, &mut recorder)?;
        Ok((Self::of(instance, recorder, &outcome), outcome))
    }

    /// The run that an instance has just made under a recorder.
    pub fn of(instance: &Instance, recorder: Recorder, outcome: &Outcome) -> Self {
        let (operations, steps) = (instance.operations(), instance.execution.steps());
        let conflicts = instance.execution.system().map(|it| it.conflicts());
        Self { operations, moves: recorder.finish(outcome, conflicts.is_none()), steps, conflicts }
    }

    /// Repeats a failing seeded run to record its choices. If it does not fail in the same way
    /// again, the failure becomes nondeterminism.
    pub fn of_failure(
        runner: &mut Runner,
        run: u64,
        failure: Failure,
    ) -> Result<(Self, Failure), Spent> {
        let (instance, random) = runner.prepare(run);
        let (case, again) = Self::record(instance, random)?;
        let same = again.is_err_and(|again| again.kind() == failure.kind());
        let failure = if same || matches!(failure, Failure::Nondeterminism(_)) {
            failure
        } else {
            Failure::Nondeterminism(0)
        };
        Ok((case, failure))
    }
}
