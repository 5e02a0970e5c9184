//! From the choices of a failing run to a small scenario with its trace.

use super::common::Common;
use super::{outside, refusal};
use crate::run::{Budget, EveryAccess, Instance, stopped_by};
use crate::shrink::{self, Case};
use crate::subject::Failure;
use crate::trace::{self, Tracer};
use crate::{Entry, Error, Finding, Scenario};
use crashbed_checker::Spent;
use crashbed_reports::{RunResult, Verdict};
use std::time::Duration;

/// How long past its time limit a campaign may record and shrink a failure that it has found.
pub(super) const SHRINK_GRACE: Duration = Duration::from_millis(500);

/// How long past its time limit a campaign may go on in all, including the time to trace the
/// failure.
pub(super) const TRACE_GRACE: Duration = Duration::from_millis(1_000);

/// Completes `result` as a violation. It stays one even if no budget is left to shrink or trace it.
pub(super) fn finding(
    common: &Common,
    budget: &Budget,
    (mut case, mut failure): (Case, Failure),
    mut result: RunResult,
) -> Result<Finding, Error> {
    let entry = &common.entry;
    if refusal::may_be(entry, &failure) {
        let mut instance =
            Instance::within(&outside::fixed(entry, &case), &budget.extended(TRACE_GRACE))?;
        match refusal::check(entry, &mut instance, &case, &failure) {
            Ok(checked) => checked?,
            Err(spent) => return Ok(untraced(entry, &failure, spent, result)),
        }
    }
    // State outside simulated memory is reported first, since it would make the trace misleading.
    let exposed = |case: &Case| outside::expose(entry, &budget.extended(SHRINK_GRACE), case);
    if common.shrink {
        if let Some(exposed) = exposed(&case) {
            return Ok(Finding::violation(result, exposed));
        }
        // After an interruption, shrinking stops at once.
        let budget = Budget { progress: budget.progress.clone(), ..budget.extended(SHRINK_GRACE) };
        (case, failure) = shrink::shrink(entry, case, failure, &budget);
        result.note = budget.check().err().map(|it| format!("shrinking was {}", stopped_by(it)));
    }
    let entry = outside::fixed(entry, &case);
    let mut instance = Instance::within(&entry, &budget.extended(TRACE_GRACE))?;
    if !common.shrink
        && outside::is_suspect(&entry, &mut instance, &case)
        && let Some(exposed) = exposed(&case)
    {
        return Ok(Finding::violation(result, exposed));
    }
    if entry.settings.has_real_processes() {
        let _ = instance.play(&mut shrink::follow(&case.moves), &mut EveryAccess);
    }
    let mut tracer = Tracer::new(&entry);
    // A nondeterministic subject may pass this time, although the choices are the same.
    let failure = match (instance.run(&mut shrink::follow(&case.moves), &mut tracer), failure) {
        (Err(spent), failure) => return Ok(untraced(&entry, &failure, spent, result)),
        (Ok(Err(again)), failure) if again.kind() == failure.kind() => again,
        (_, failure @ Failure::Nondeterminism(_)) => failure,
        _ => Failure::Nondeterminism(0),
    };
    let (mut trace, schedule) = tracer.finish(&entry, &mut instance, Some(&failure));
    let mut scenario = Scenario::of_failure(&entry, &trace.headline, schedule);
    if instance.is_impure() {
        scenario.fields.program.get_or_insert_default().note_run(&instance);
    }
    let case = Case { operations: instance.operations(), ..case };
    trace.hint = shrink::remedy::hint(&entry, &mut instance, &case);
    Ok(Finding::violation(result, (trace, Some(scenario))))
}

/// Completes `result` for a failing run that could not be made again within the budget. It is a
/// violation, unless it may have been a refusal.
pub(super) fn untraced(
    entry: &Entry,
    failure: &Failure,
    spent: Spent,
    mut result: RunResult,
) -> Finding {
    result.note = Some(format!("tracing was {}", stopped_by(spent)));
    if refusal::may_be(entry, failure) {
        result.verdict = Verdict::Inconclusive;
        return Finding::new(result);
    }
    Finding::violation(result, (trace::untraced(entry, failure), None))
}
