//! When and on which runs a campaign looks for state outside simulated memory.

use super::finding::Evidence;
use crate::run::{Audit, Budget, Divergence, EveryStep, Instance, Runner};
use crate::shrink::{self, Case};
use crate::subject::Operations;
use crate::trace::{ENDLESS_MOVES_MAX, Tracer};
use crate::{Entry, Scenario};
use crashbed_engine::execution::catch_panic;
use crashbed_engine::schedule::{Profiler, Strategy};

/// The number of runs in each round of a screening. The first round has no profile, and the second
/// aims its crashes at the steps that the first one saw.
const SCREEN_ROUNDS: [u64; 2] = [16, 112];
const SCREEN_SEED: u64 = u64::MAX - 1;

/// No further run is recorded after so many steps.
const ROUND_STEPS: usize = 15_000;

/// The most operations for each process. Longer runs would spend a round's steps on too few
/// crashes.
const DRAWN_OPS_MAX: usize = 8;

/// More written-out operations than this take too long to copy.
const WRITTEN_OPS_MAX: usize = 10_000;

/// How often one run is audited. A static may hold the right value by chance.
const AUDITS_OF_CASE: u64 = 6;

/// Writes up a run that reads state outside memory.
fn evidence(entry: &Entry, mut instance: Instance, tracer: Tracer, at: &Divergence) -> Evidence {
    let (trace, schedule) = tracer.finish_at(at, entry, &mut instance);
    let scenario = Scenario::of_failure(entry, &trace.headline, schedule);
    (trace, Some(scenario))
}

fn shortened(entry: &Entry) -> Entry {
    let ops = entry.settings.ops.min(DRAWN_OPS_MAX);
    if entry.operations.is_some() { entry.clone() } else { entry.clone().ops(ops) }
}

fn is_long(operations: &Operations) -> bool {
    operations.iter().map(Vec::len).sum::<usize>() > WRITTEN_OPS_MAX
}

/// The entry that replays a case. The default step bound depends on the size, so it is fixed before
/// the case's operations change that.
pub(super) fn fixed(entry: &Entry, case: &Case) -> Entry {
    let mut fixed = entry.clone().steps_max(entry.settings.step_bound());
    fixed.settings.conflicts.clone_from(&case.conflicts);
    fixed.with_operations(case.operations.clone())
}

/// Audits a fixed set of runs, the same for every seed, shard and number of jobs. It looks only for
/// state outside simulated memory, and leaves other failures to the campaign.
pub(super) fn screen(entry: &Entry, budget: &Budget) -> Option<Evidence> {
    if entry.settings.is_compiled() || entry.operations.as_ref().is_some_and(is_long) {
        return None;
    }
    let entry = &shortened(entry);
    let (mut runner, mut profiler) = (Runner::unprofiled(entry, budget).ok()?, Profiler::default());
    for (round, runs) in SCREEN_ROUNDS.into_iter().enumerate() {
        if round > 0 {
            let profile = profiler.profile();
            runner = Runner::with_profile(runner.instance, profile, SCREEN_SEED, Strategy::Mix);
        }
        let (mut audit, mut steps) = (Audit::default(), 0);
        for run in 0..runs {
            if runner.instance.broken.is_some() || runner.instance.has_time().is_err() {
                return None;
            }
            let (instance, random) = runner.prepare(run);
            match round {
                0 => audit.record(instance, random, &mut profiler),
                _ => audit.record(instance, random, &mut EveryStep),
            }
            steps += instance.execution.steps();
            if steps > ROUND_STEPS {
                break;
            }
        }
        if let Some(divergence) = audit.divergence(entry, budget) {
            return write_up(entry, budget, &mut runner, &divergence);
        }
    }
    None
}

fn write_up(
    entry: &Entry,
    budget: &Budget,
    runner: &mut Runner,
    divergence: &Divergence,
) -> Option<Evidence> {
    // This run may only have read what earlier runs left. Then a later run shows the fault by
    // itself.
    let mut cases = (divergence.run as u64..).take(32).map_while(|run| {
        let (instance, random) = runner.prepare(run);
        Some(Case::record(instance, random).ok()?.0)
    });
    let first = cases.next()?;
    let mut all = [first.clone()].into_iter().chain(cases);
    all.find_map(|case| expose(entry, budget, &case)).or_else(|| {
        // The difference does not recur, as happens when a static is written only once.
        let entry = fixed(entry, &first);
        let (mut instance, mut tracer) =
            (Instance::within(&entry, budget).ok()?, Tracer::default());
        Audit::default().record(&mut instance, &mut shrink::follow(&first.moves), &mut tracer);
        Some(evidence(&entry, instance, tracer, divergence))
    })
}

/// Audits one run thoroughly.
pub(super) fn expose(entry: &Entry, budget: &Budget, case: &Case) -> Option<Evidence> {
    if entry.settings.is_compiled() || is_long(&case.operations) {
        return None;
    }
    let entry = fixed(entry, case);
    let mut drawn = entry.clone();
    drawn.operations = None;
    let (mut instance, mut steps) = (Instance::within(&entry, budget).ok()?, 0);
    let mut other = Runner::unprofiled(&shortened(&drawn), budget).ok()?;
    for run in 0..AUDITS_OF_CASE {
        instance.has_time().ok().filter(|()| steps <= ROUND_STEPS)?;
        let (mut audit, mut tracer) = (Audit::default(), Tracer::default());
        audit.record(&mut instance, &mut shrink::follow(&case.moves), &mut tracer);
        // Run other operations in between, to overwrite statics. This may panic in a subject that
        // is only ever given written-out operations and cannot draw its own.
        let _ = catch_panic(|| {
            let (instance, random) = other.prepare(run);
            Audit::default().record(instance, random, &mut EveryStep);
        });
        if let Some(divergence) = audit.divergence(&entry, budget) {
            return Some(evidence(&entry, instance, tracer, &divergence));
        }
        steps += instance.execution.steps() + other.instance.execution.steps();
    }
    None
}

/// Audits the run that an instance has the operations of, once and without a trace.
pub(super) fn is_suspect(entry: &Entry, instance: &mut Instance, case: &Case) -> bool {
    if entry.settings.is_compiled() || is_long(&case.operations) {
        return false;
    }
    let mut audit = Audit::default();
    // A run that never ends is only repeating itself by this bound.
    let bound = entry.settings.step_bound();
    instance.execution.set_steps_max(bound.min(case.moves.len() + ENDLESS_MOVES_MAX));
    audit.record(instance, &mut shrink::follow(&case.moves), &mut EveryStep);
    instance.execution.set_steps_max(bound);
    audit.divergence(entry, instance.budget()).is_some()
}
