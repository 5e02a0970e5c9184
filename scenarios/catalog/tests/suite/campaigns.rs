//! A campaign's result follows from its seed and nothing else.

use crashbed_catalog::Catalog;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Strategy};
use crashbed_harness::{Fuzz, Progress};
use crashbed_reports::{RunResult, Shard, Verdict};

fn campaign(name: &str) -> Fuzz {
    Fuzz::new(Catalog::builtin().find(name).unwrap())
}

fn untimed(fuzz: Fuzz) -> RunResult {
    let mut result = fuzz.run().unwrap().result;
    result.seconds = 0.0;
    result
}

#[test]
fn the_number_of_jobs_changes_nothing() {
    for fuzz in [campaign("rcas").runs(5_000), campaign("writable-cas/as-printed").shrink(false)] {
        assert_eq!(untimed(fuzz.clone().jobs(1)), untimed(fuzz.jobs(5)));
    }
}

#[test]
fn shards_add_up_to_the_whole() {
    let whole = untimed(campaign("rcas").runs(1_001));
    let shards: Vec<_> = (1..=3)
        .map(|index| untimed(campaign("rcas").runs(1_001).shard(Shard::new(index, 3).unwrap())))
        .collect();
    let sum = |field: fn(&RunResult) -> u64| shards.iter().map(field).sum::<u64>();
    assert_eq!(
        (sum(|it| it.executions), sum(|it| it.crashes), sum(|it| it.steps)),
        (1_001, whole.crashes, whole.steps)
    );
}

/// Run on every platform and in both profiles, this shows that a seed means the same runs there.
/// The figures change only when the schedulers or the algorithm do.
#[test]
fn a_seed_gives_known_runs() {
    let entry = Catalog::builtin().find("rcas").unwrap().machine(MachineKind::X86);
    let result = untimed(Fuzz::new(entry.clone()).seed(7).runs(1_000));
    assert_eq!((result.steps, result.crashes), (66_948, 1_375));
    assert_ne!(untimed(Fuzz::new(entry).seed(8).runs(1_000)).steps, result.steps);
}

#[test]
fn crashes_follow_every_step_of_the_source_and_every_kind_of_step() {
    let points = untimed(campaign("rcas").runs(5_000)).crash_points;
    assert!(points.iter().all(|point| point.crashes > 0), "{points:?}");
    for kind in ["invoke", "load", "store", "cas", "return", "restart", "crash"] {
        assert!(points.iter().any(|point| point.instruction == kind), "{kind}");
    }
}

#[test]
fn each_strategy_and_each_kind_of_crash_finds_a_simple_bug() {
    for &strategy in Strategy::ALL {
        // The bug is in recovery, which no kill reaches.
        for kinds in [CrashKinds::Process, CrashKinds::System, CrashKinds::Any] {
            let entry = Catalog::builtin().find("rcas/no-notify").unwrap().crash_kinds(kinds);
            let verdict = untimed(Fuzz::new(entry).strategy(strategy).shrink(false)).verdict;
            assert_eq!(verdict, Verdict::Violation, "{strategy}, {kinds}");
        }
    }
}

#[test]
fn a_stopped_campaign_is_no_pass() {
    let progress = Progress::default();
    progress.stop();
    assert_eq!(untimed(campaign("rcas").progress(progress)).verdict, Verdict::Inconclusive);
}

#[test]
fn sizes_past_the_limits_are_refused() {
    let rcas = || Catalog::builtin().find("rcas").unwrap();
    for entry in [
        rcas().processes(0),
        rcas().processes(65),
        rcas().ops(0),
        rcas().ops(usize::MAX),
        rcas().crashes(usize::MAX),
    ] {
        assert!(Fuzz::new(entry).run().unwrap_err().to_string().contains("must be from"));
    }
    assert!(Fuzz::new(rcas().processes(64)).runs(20).run().unwrap().passed());
}
