//! From the choices of a failing run to a small scenario with its trace.

use crate::entry::Operations;
use crate::instance::{Failure, Instance};
use crate::shrink::{self, Move, Recorder};
use crate::trace::Tracer;
use crate::{Entry, Error, Finding, Progress, Scenario};
use crashbed_engine::execution::Chooser;
use crashbed_reports::{RunResult, Verdict};

/// One run, written down so that it can be edited and made again.
#[derive(Clone, Debug)]
pub(crate) struct Case {
    pub operations: Operations,
    pub moves: Vec<Move>,
}

impl Case {
    /// Makes a run of the instance's current operations, and writes it down.
    pub fn record(
        instance: &mut Instance,
        chooser: &mut impl Chooser,
    ) -> (Self, Result<(), Failure>) {
        let mut recorder = Recorder::default();
        let outcome = instance.run(chooser, &mut recorder);
        (Self { operations: instance.operations(), moves: recorder.finish(&outcome) }, outcome)
    }
}

/// Completes `result` as a violation. The case is shrunk if there is a `progress` to stop that by.
pub(crate) fn finding(
    entry: &Entry,
    case: Case,
    failure: Failure,
    progress: Option<&Progress>,
    mut result: RunResult,
) -> Result<Finding, Error> {
    let (case, failure) = match progress {
        Some(progress) => shrink::shrink(entry, case, failure, progress),
        None => (case, failure),
    };
    // Pinned, because a bound that followed from the smaller size would be another bound.
    let steps_max = entry.settings.step_bound();
    let entry = entry.clone().steps_max(steps_max).with_operations(case.operations);
    let mut instance = Instance::new(&entry)?;
    let mut tracer = Tracer::default();
    // A subject that does not follow its choices may well pass this time.
    let failure = match (instance.run(&mut shrink::follow(&case.moves), &mut tracer), failure) {
        (Err(again), failure) if again.kind() == failure.kind() => again,
        (_, failure @ Failure::Nondeterminism(_)) => failure,
        _ => Failure::Nondeterminism(0),
    };
    let (trace, schedule) = tracer.finish(&entry, &mut instance, Some(&failure));
    let scenario = Scenario::of_failure(&entry, &trace.headline, schedule);
    result.verdict = Verdict::Violation;
    result.trace = Some(trace);
    Ok(Finding { result, counterexample: Some(scenario) })
}
