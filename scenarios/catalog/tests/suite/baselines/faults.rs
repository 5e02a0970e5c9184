//! Each flushing fault is caught for its own reason, and its mended twin survives the same run.

use super::assert_passes;
use crashbed_algorithms::faulty::flushing::{LockedQueue, NoSlip};
use crashbed_catalog::{Catalog, QueueSubject};
use crashbed_harness::{Entry, Fuzz, Replay};
use crashbed_reports::{FailureKind, StepKind, Trace};
use std::collections::BTreeSet;

fn mended_twin(name: &str) -> Entry {
    match name.split_once('/').unwrap().0 {
        "locked-queue" => Entry::new::<QueueSubject<LockedQueue<NoSlip>>>("locked-queue", "mended"),
        correct => Catalog::builtin().find(correct).unwrap(),
    }
}

/// The shrunk trace of a faulty variant.
#[track_caller]
fn caught(name: &str) -> Trace {
    let finding = Fuzz::new(Catalog::builtin().find(name).unwrap()).jobs(1).run().unwrap();
    let scenario = finding.counterexample.expect("the fault is caught");
    let mended = Replay::on(scenario, mended_twin(name)).run().unwrap();
    assert!(mended.passed(), "{mended}");
    finding.result.trace.unwrap()
}

#[track_caller]
fn assert_loses(trace: &Trace, cell: &str) {
    let mut lost = trace.steps.iter().flat_map(|step| &step.lost);
    assert!(lost.any(|write| write.cell.contains(cell)), "no write to {cell} is lost:\n{trace}");
}

/// The result of the operation that the checker blames.
fn wrong_result(trace: &Trace) -> Option<&str> {
    trace.operations.iter().find(|operation| operation.at_fault)?.result.as_deref()
}

#[test]
fn the_locked_queue_without_a_slip_passes() {
    assert_passes(&mended_twin("locked-queue/").crashes(3), 1_000);
}

#[test]
fn a_dirty_read_reports_a_dequeue_that_the_crash_undoes() {
    let trace = caught("locked-queue/dirty-read");
    assert_loses(&trace, "first");
    assert_eq!(trace.processes, 2, "{trace}");
}

#[test]
fn a_helper_that_skips_the_claim_delivers_a_value_twice() {
    let trace = caught("log-queue/claim-not-persisted");
    assert_loses(&trace, ".claim");
    // The first to get it may still be down, so it is their records that tell.
    let took = format!(" took {}", wrong_result(&trace).unwrap());
    let writes = trace
        .steps
        .iter()
        .filter(|step| step.text.ends_with(&took) && !step.text.starts_with("load"));
    let records = BTreeSet::from_iter(writes.map(|step| step.text.split([' ', ':']).nth(1)));
    assert_eq!(records.len(), 2, "{trace}");
}

#[test]
fn an_unflushed_root_loses_a_completed_enqueue() {
    let trace = caught("locked-queue/root-not-flushed");
    assert_loses(&trace, "first");
    assert_eq!(wrong_result(&trace), Some("empty"), "{trace}");
}

#[test]
fn an_unflushed_constructor_runs_again() {
    let trace = caught("locked-queue/constructor-not-flushed");
    assert_loses(&trace, "constructed");
    assert_eq!(wrong_result(&trace), Some("empty"), "{trace}");
}

#[test]
fn flushing_the_source_shows_only_after_a_second_crash() {
    let name = "romulus-queue/recovery-flushes-source";
    let crashes = caught(name).steps.into_iter().filter(|step| step.kind == StepKind::SystemCrash);
    assert_eq!(crashes.count(), 2);
    assert_passes(&Catalog::builtin().find(name).unwrap().crashes(1), 1_000);
}

#[test]
fn a_short_range_flush_loses_the_value_of_a_valid_entry() {
    let trace = caught("locked-queue/last-line-missed");
    assert_loses(&trace, ".value");
    assert_eq!(wrong_result(&trace), Some("0"), "{trace}");
}

#[test]
fn a_lock_that_survives_leaves_everyone_stuck() {
    assert_eq!(caught("locked-queue/lock-survives").failure, Some(FailureKind::Stuck));
}

#[test]
fn an_early_commit_exposes_an_unwritten_value() {
    assert_eq!(wrong_result(&caught("locked-queue/commit-not-last")), Some("0"));
}

#[test]
fn a_flag_evicted_first_exposes_a_lost_value() {
    let trace = caught("locked-queue/flag-before-data");
    assert_loses(&trace, ".value");
    assert_eq!(wrong_result(&trace), Some("0"), "{trace}");
}

#[test]
fn an_unflushed_old_tail_cuts_the_list() {
    assert_loses(&caught("pb-queue/old-tail-not-flushed"), ".next");
}
