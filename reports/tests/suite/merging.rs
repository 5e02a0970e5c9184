use crate::samples::{report_of, sampled};
use crashbed_reports::{CrashPoint, ProblemKind, Report, RunResult, Shard, Verdict};
use proptest::prelude::*;

/// A campaign done the plain way, in which run `r` holds `r % 3` crashes.
fn campaign(runs: u64, failing: &[u64], shard: Option<Shard>) -> RunResult {
    let mut result = sampled("queue", "ppm");
    (result.executions, result.crashes, result.steps, result.seconds) = (0, 0, 0, 0.0);
    (result.runs, result.shard) = (Some(runs), shard);
    result.reproduce.extend(shard.map(|shard| format!(" --shard {shard}")));
    let is_ours =
        |run: &u64| shard.is_none_or(|s| run % u64::from(s.count()) + 1 == u64::from(s.index()));
    for run in (0..runs).filter(is_ours) {
        result.executions += 1;
        result.crashes += run % 3;
        result.steps += run + 10;
        if failing.contains(&run) {
            (result.verdict, result.failing_run) = (Verdict::Violation, Some(run));
            result.counterexample = Some(format!("{run}.json"));
            break;
        }
    }
    result.crash_points = vec![CrashPoint::new("queue.rs:9", "cas", result.crashes)];
    result
}

fn shard(index: u32, count: u32) -> RunResult {
    campaign(100, &[], Shard::new(index, count))
}

fn problems(report: &Report) -> Vec<String> {
    report.problems().iter().map(ToString::to_string).collect()
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn shards_merge_to_the_unsplit_result(
        runs in 1..60u64,
        count in 2..9u32,
        failing in prop::collection::vec(0..80u64, 0..4),
    ) {
        let whole = campaign(runs, &failing, None);
        let shards = (1..=count).rev().map(|index| campaign(runs, &failing, Shard::new(index, count)));
        let mut report = report_of(shards);
        prop_assert_eq!(report.problems(), []);
        let merged = &report.campaigns()[0];
        prop_assert_eq!(merged.result.executions, whole.executions);
        prop_assert_eq!(&merged.result.counterexample, &whole.counterexample);
        prop_assert_eq!(merged.overrun == 0, merged.result == whole);
        report.recount(|_| Some(whole.clone()));
        prop_assert_eq!(&report.campaigns()[0].result, &whole);
    }

    #[test]
    fn a_shard_numbers_its_runs_by_turns(index in 1..5u32, nth in 0..50u64) {
        let shard = Shard::new(index, 4).unwrap();
        prop_assert_eq!(shard.run(nth) % 4 + 1, u64::from(index));
        prop_assert_eq!((shard.share(shard.run(nth)), shard.share(shard.run(nth) + 1)), (nth, nth + 1));
    }
}

#[test]
fn a_recount_that_fails_elsewhere_is_not_taken() {
    let mut report = report_of([1, 2].map(|index| campaign(100, &[10], Shard::new(index, 2))));
    report.recount(|_| Some(campaign(100, &[4], None)));
    assert_eq!(report.campaigns()[0].overrun, 45);
    assert!(report.markdown().contains("crashes and steps include 45 later runs"));
}

#[test]
fn missing_shards_are_named_and_spoil_a_pass() {
    let report = report_of([shard(1, 4), shard(2, 4), shard(4, 4)]);
    assert_eq!(problems(&report), ["shard 3/4 is missing: queue on ppm"]);
    assert_eq!(report.verdict(), Verdict::Inconclusive);
    assert_eq!(report.campaigns()[0].result.verdict, Verdict::Inconclusive);
    let report = report_of([shard(2, u32::MAX)]);
    assert!(problems(&report)[0].contains("1/4294967295, 3/4294967295 to 4294967295/4294967295"));
}

#[test]
fn a_repeated_shard_is_named_and_counted_once() {
    let report = report_of([shard(1, 2), shard(2, 2), shard(1, 2)]);
    assert_eq!(problems(&report), ["shard 1/2 is repeated, and counted once: queue on ppm"]);
    assert_eq!(report.campaigns()[0].result.executions, 100);
}

#[test]
fn a_passing_copy_never_hides_a_failing_one() {
    let failing = campaign(100, &[0], Shard::new(1, 2));
    for copies in [[failing.clone(), shard(1, 2)], [shard(1, 2), failing]] {
        let report = report_of(copies.into_iter().chain([shard(2, 2)]));
        assert_eq!(report.verdict(), Verdict::Violation);
        assert!(problems(&report)[0].contains("with different results"));
    }
}

#[test]
fn mismatched_shards_are_named_with_what_differs() {
    let mut reseeded = shard(2, 2);
    reseeded.seed = Some(9);
    let report = report_of([shard(1, 2), reseeded]);
    let expected = "shards 1/2 and 2/2 are mismatched in seed (1 against 9): queue on ppm";
    assert_eq!(problems(&report)[0], expected);
    assert_eq!(report.verdict(), Verdict::Inconclusive);
    let report = report_of([shard(1, 2), shard(2, 3)]);
    assert!(problems(&report)[0].contains("number of shards (2 against 3)"));
}

#[test]
fn a_stray_shard_beside_a_whole_campaign_is_not_merged_in() {
    let report = report_of([shard(1, 2), shard(2, 2), shard(1, 3)]);
    assert_eq!(report.campaigns().len(), 2);
    assert_eq!(report.verdict(), Verdict::Inconclusive);
}

#[test]
fn a_shard_lost_for_two_machines_is_one_problem_and_no_mismatch() {
    let mut other = shard(1, 2);
    other.machine = "x86".into();
    let report = report_of([shard(1, 2), other]);
    assert_eq!(problems(&report), ["shard 2/2 is missing: queue on ppm, queue on x86"]);
    assert_eq!(report.problems()[0].kind, ProblemKind::Missing);
}
