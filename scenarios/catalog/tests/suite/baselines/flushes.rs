//! The search for needless flushes, on a counter whose every site has a known answer.

use crashbed_catalog::Catalog;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_harness::flushes::{FlushAudit, Flushes, Need};
use crashbed_harness::{Entry, Progress, Replay, Scenario, Subject};
use crashbed_memory::{Cell, Instruction, Layout, Memory, Sequence};
use crashbed_reports::Verdict;
use std::time::Duration;

/// The constructor writes this in place of zero, so that its flush matters.
const BASE: u64 = 100;

struct Wasteful {
    base: Cell<u64>,
    count: Cell<u64>,
}

impl Subject for Wasteful {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self { base: layout.cell("base"), count: layout.cell("count") }
    }

    async fn initialize(&self, memory: &impl Memory) {
        memory.store(self.base, BASE).await;
        memory.persist(self.base).await;
    }

    async fn apply(&self, memory: &impl Memory, (): &mut (), _: Sequence, op: CounterOp) -> Answer {
        let amount = u64::from(op != CounterOp::Read);
        let count = memory.fetch_add(self.count, amount).await;
        memory.flush(self.count).await;
        memory.fence().await;
        // Added on purpose: a fence that waits for nothing, and a flush of a clean line.
        memory.fence().await;
        memory.flush_ordered(self.base).await;
        Answer::Value(count + BASE - memory.load(self.base).await)
    }
}

fn entry() -> Entry {
    Entry::new::<Wasteful>("wasteful", "a counter with spare flushes")
}

fn search() -> Flushes {
    Flushes::new(entry()).runs(1_200).jobs(1)
}

fn needs(audit: &FlushAudit) -> Vec<(Instruction, Need)> {
    audit.sites.iter().map(|site| (site.instruction, site.need())).collect()
}

const NEEDS: [(Instruction, Need); 6] = [
    (Instruction::Flush, Need::Needed),
    (Instruction::Fence, Need::Needed),
    (Instruction::Flush, Need::Needed),
    // Each of the two fences stands in for the other.
    (Instruction::Fence, Need::NotShownNeeded),
    (Instruction::Fence, Need::NotShownNeeded),
    (Instruction::OrderedFlush, Need::NotShownNeeded),
];

#[test]
fn sites_added_on_purpose_are_idle_and_not_shown_needed() {
    let audit = search().run().unwrap();
    assert_eq!(needs(&audit), NEEDS, "{audit}");
    assert_eq!((audit.verdict(), audit.all_needed()), (Verdict::Pass, false));
    let always_idle: Vec<_> = audit.sites.iter().map(|site| site.idle == site.executed).collect();
    assert_eq!(always_idle, [false, false, false, false, true, true], "{audit}");
    for site in audit.sites_with(Need::NotShownNeeded) {
        assert_eq!(site.search.as_ref().unwrap().result.executions, 1_200);
    }
}

#[test]
fn with_the_spare_sites_gone_all_are_needed() {
    let audit = search().run().unwrap();
    let spare = &audit.sites[4..];
    let lean = spare.iter().fold(entry(), |entry, site| entry.omit(site.instruction, &site.source));
    let audit = Flushes::new(lean).runs(1_200).jobs(1).run().unwrap();
    assert!(audit.all_needed() && audit.sites.len() == 4, "{audit}");
}

#[test]
fn each_counterexample_replays_exactly() {
    let audit = search().run().unwrap();
    for site in audit.sites_with(Need::Needed) {
        let scenario = site.search.as_ref().unwrap().counterexample.clone().unwrap();
        let replayed = Replay::on(scenario, entry()).exact(true).run().unwrap();
        assert_eq!(replayed.result.verdict, Verdict::Violation, "{}", site.source);
    }
}

#[test]
fn the_result_is_the_same_for_any_jobs_and_under_a_generous_time_limit() {
    let figures = |search: Flushes| {
        let mut audit = search.runs(2_500).run().unwrap();
        audit.seconds = 0.0;
        audit.json_line()
    };
    assert_eq!(figures(search()), figures(search().jobs(3).time(Duration::from_secs(3_600))));
}

#[test]
fn a_stopped_search_claims_nothing() {
    let progress = Progress::default();
    progress.stop();
    let audit = search().progress(progress).run().unwrap();
    assert_eq!((audit.verdict(), audit.all_needed()), (Verdict::Inconclusive, false));
}

#[test]
fn longer_runs_find_flushes_that_one_operation_each_cannot_need() {
    let short = Catalog::builtin().find("pb-queue").unwrap().processes(2).ops(1).crashes(1);
    // These flushes guard the reuse of nodes.
    let needed = |longer| {
        let search = Flushes::new(short.clone()).site("node_ring.rs").longer_runs(longer);
        let audit = search.runs(2_000).jobs(1).run().unwrap();
        assert_eq!(audit.longer_runs.is_some(), longer);
        assert!(audit.sites_with(Need::NotShownNeeded).all(|site| site.executions <= 2_000));
        audit.sites_with(Need::Needed).count()
    };
    assert!(needed(false) < needed(true));
}

#[test]
fn a_chosen_site_is_the_only_one_tried() {
    let place = search().runs(1).run().unwrap().sites.remove(2).source;
    let audit = search().site(&place).run().unwrap();
    assert_eq!(needs(&audit), [NEEDS[2]]);
    let message = search().runs(1).site("lushes.rs").run().unwrap_err().to_string();
    assert!(message.contains("no flush or fence at `lushes.rs`; did you mean"), "{message}");
}

/// The sites of the `-opt` queues that seeded runs seldom show needed.
#[test]
fn the_schedules_of_the_library_show_the_rarest_sites_needed() {
    for (name, file, sites) in [
        ("empty-before-dequeue", "capsule/line.rs", 2..3),
        ("link-of-a-former-life", "general/node.rs", 1..2),
        ("note-before-dequeue", "rcas/attiya.rs", 0..2),
        ("note-before-pop", "rcas/attiya.rs", 0..2),
        ("recovered-too-early", "rcas/attiya.rs", 0..2),
        ("stale-free-list", "general/node.rs", 3..4),
        ("torn-older-line", "capsule/line.rs", 0..2),
    ] {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../library/baselines/flushes");
        let scenario = Scenario::read(format!("{folder}/{name}.json")).unwrap();
        let search = Flushes::new(scenario.entry(&Catalog::builtin()).unwrap());
        let audit = search.schedule_of(scenario).site(file).runs(100).jobs(1).run().unwrap();
        for site in &audit.sites[sites] {
            assert_eq!((site.need(), site.executions), (Need::Needed, 1), "{name}: {audit}");
        }
    }
}
