//! From the choices of a failing run to a small scenario with its trace.

use crate::run::Instance;
use crate::shrink::{self, Case};
use crate::subject::Failure;
use crate::trace::Tracer;
use crate::{Entry, Error, Finding, Progress, Scenario};
use crashbed_reports::{RunResult, Verdict};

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
