//! Both engines on the catalog, and on algorithms that wait or break the rules.

use crashbed_catalog::Catalog;
use crashbed_checker::Property;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::explore::{Engine, Explore, cut_down};
use crashbed_harness::{Entry, Progress, Replay, Scenario, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::{FailureKind, RunResult, Verdict};

const ENGINES: [Engine; 2] = [Engine::Native, Engine::Loom];

fn sized(name: &str, processes: usize, ops: usize, crashes: usize) -> Entry {
    Catalog::builtin().find(name).unwrap().processes(processes).ops(ops).crashes(crashes)
}

fn result(explore: Explore) -> RunResult {
    explore.jobs(1).shrink(false).run().unwrap().result
}

/// The failure is found, and its scenario fails again without any engine.
#[track_caller]
fn assert_caught(explore: Explore) {
    let finding = explore.jobs(1).shrink(false).run().unwrap();
    let Some(scenario) = &finding.counterexample else { panic!("{finding}") };
    let scenario = Scenario::from_json(&scenario.to_json()).unwrap();
    let replayed = Replay::new(scenario, &Catalog::builtin()).unwrap().exact(true).run().unwrap();
    assert_eq!(replayed.result.verdict, Verdict::Violation, "{finding}");
}

/// An exploration that shows the fault, unless that takes minutes.
fn exposing(entry: &Entry) -> Option<Explore> {
    let name = entry.name();
    let operations_of = |file: &str| {
        let path = format!("{}/../library/paper/{file}.json", env!("CARGO_MANIFEST_DIR"));
        Scenario::read(path).unwrap().entry(&Catalog::builtin()).unwrap()
    };
    Some(Explore::new(match name {
        "writable-cas/as-printed" => return None,
        "writable-cas/wrong-mark" => operations_of("wrong-mark"),
        "writable-cas/helper-number" => operations_of("helper-number"),
        "msq-normalized/seq-by-value" => operations_of("seq-by-value"),
        "shm-stack/aba" => return Some(Explore::new(sized(name, 2, 3, 0)).workloads(60)),
        "romulus-queue/recovery-flushes-source" => sized(name, 1, 1, 2),
        "msq-general/two-cases" | "executor/as-printed" | "executor/signed-wrap-up" => {
            sized(name, 2, 1, 1).crash_kinds(CrashKinds::Process)
        }
        _ => cut_down(entry.clone()),
    }))
}

#[test]
fn the_native_engine_catches_the_faulty_variants() {
    let catalog = Catalog::builtin();
    let faulty = catalog.entries().iter().filter(|entry| entry.is_faulty());
    faulty.filter_map(exposing).for_each(assert_caught);
}

#[test]
fn loom_catches_the_faults_of_recoverable_cas_and_of_capsules() {
    let catalog = Catalog::builtin();
    let capsules = ["msq-general/torn-boundary", "writable-cas/write-after-read"];
    for entry in catalog.entries() {
        if entry.name().starts_with("rcas/") || capsules.contains(&entry.name()) {
            assert_caught(Explore::small(entry.clone(), Engine::Loom));
        }
    }
}

#[test]
fn every_correct_algorithm_is_exhausted_on_its_first_machine() {
    for entry in Catalog::builtin().entries().iter().filter(|entry| !entry.is_faulty()) {
        let entry = entry.clone().processes(2).ops(1).crashes(1);
        let found = result(Explore::new(entry).preemptions(1));
        assert_eq!(found.exhaustive, Some(true), "{}", found.summary());
        assert!(found.crashes > 0 && found.outcomes > Some(1), "{}", found.summary());
    }
}

#[test]
fn loom_finds_the_same_outcomes_on_small_cases() {
    for entry in [
        sized("rcas", 2, 1, 0),
        sized("rcas-attiya", 2, 1, 0),
        sized("rcas", 1, 2, 1).machine(MachineKind::SharedCache),
        sized("rcas", 1, 1, 2).property(Property::Strict),
        sized("msq-general", 1, 2, 1),
        sized("log-queue", 1, 1, 1).machine(MachineKind::SharedCache),
    ] {
        let [native, loom] = ENGINES.map(|it| result(Explore::new(entry.clone()).engine(it)));
        assert_eq!((native.exhaustive, loom.exhaustive), (Some(true), Some(true)));
        assert_eq!(native.outcomes, loom.outcomes, "{}", entry.name());
    }
}

#[test]
fn the_engines_agree_on_each_property() {
    // This queue survives crashes, but cannot tell what became of an operation.
    for (property, verdict) in [
        (Property::Durable, Verdict::Pass),
        (Property::Recoverable, Verdict::Pass),
        (Property::Strict, Verdict::Pass),
        (Property::Detectable, Verdict::Violation),
    ] {
        let entry = sized("msq", 1, 2, 1).property(property);
        let found = ENGINES.map(|it| result(Explore::new(entry.clone()).engine(it)).verdict);
        assert_eq!(found, [verdict; 2], "{property}");
    }
    // This one finishes a cut-off operation after the crash, which is too late for `strict`.
    for (property, verdict) in
        [(Property::Recoverable, Verdict::Pass), (Property::Strict, Verdict::Violation)]
    {
        let entry = sized("msq-general", 2, 1, 1).property(property);
        let explore = Explore::new(entry.crash_kinds(CrashKinds::Process)).preemptions(0);
        assert_eq!(ENGINES.map(|it| result(explore.clone().engine(it)).verdict), [verdict; 2]);
    }
}

#[test]
fn the_result_is_the_same_for_any_number_of_jobs() {
    for name in ["msq", "msq-general/two-cases"] {
        let [one, three] = [1, 3].map(|jobs| {
            let explore = Explore::new(sized(name, 2, 2, 1)).jobs(jobs).shrink(false);
            let mut found = explore.run().unwrap().result;
            found.seconds = 0.0;
            found.json_line()
        });
        assert_eq!(one, three);
    }
}

#[test]
fn an_interrupted_search_claims_nothing() {
    let progress = Progress::default();
    progress.stop();
    for engine in ENGINES {
        let explore = Explore::new(sized("rcas", 2, 1, 0)).engine(engine);
        let found = result(explore.progress(progress.clone()));
        assert_eq!((found.verdict, found.exhaustive), (Verdict::Inconclusive, Some(false)));
        assert_eq!((found.note.as_deref(), found.completed.len()), (Some("interrupted"), 0));
    }
}

/// A counter behind a lock.
struct Locked<const SPINS: bool, const UNLOCKS: bool = true> {
    lock: Cell<u64>,
    count: Cell<u64>,
}

impl<const SPINS: bool, const UNLOCKS: bool> Subject for Locked<SPINS, UNLOCKS> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self { lock: layout.cell("lock"), count: layout.cell("count") }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        while !memory.cas(self.lock, 0, 1).await {
            if SPINS {
                memory.spin().await;
            }
        }
        let before = memory.load(self.count).await;
        memory.store(self.count, before + u64::from(op != CounterOp::Read)).await;
        memory.store(self.lock, u64::from(!UNLOCKS)).await;
        Answer::Value(before)
    }
}

fn two_calls<S: Subject>(engine: Engine) -> RunResult {
    let entry = Entry::new::<S>("counter", "").processes(2).ops(1).crashes(0).steps_max(100);
    result(Explore::new(entry).engine(engine).workloads(1))
}

#[test]
fn a_loop_that_spins_is_exhausted() {
    for engine in ENGINES {
        let found = two_calls::<Locked<true>>(engine);
        assert_eq!((found.verdict, found.outcomes), (Verdict::Pass, Some(2)));
    }
}

#[test]
fn a_loop_without_the_hint_is_neither_passed_nor_blamed() {
    for engine in ENGINES {
        let found = two_calls::<Locked<false>>(engine);
        assert_eq!(found.verdict, Verdict::Inconclusive);
        assert!(found.note.unwrap().contains("`spin`"));
    }
}

#[test]
fn a_wait_that_never_ends_is_a_failure() {
    let failure = |found: RunResult| found.trace.unwrap().failure.unwrap();
    for engine in ENGINES {
        assert_eq!(failure(two_calls::<Locked<true, false>>(engine)), FailureKind::Stuck);
        assert_eq!(failure(two_calls::<Locked<false, false>>(engine)), FailureKind::StepBound);
    }
}

/// Counts its calls outside memory, which the rules forbid.
struct Cheating(Locked<true>, std::cell::Cell<u64>, Cell<u64>);

impl Subject for Cheating {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(Locked::layout(layout), 0.into(), layout.cell("calls"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), n: Sequence, op: CounterOp) -> Answer {
        memory.store(self.2, self.1.replace(self.1.get() + 1)).await;
        self.0.apply(memory, &mut (), n, op).await
    }
}

#[test]
fn state_outside_memory_is_reported() {
    let trace = two_calls::<Cheating>(Engine::Native).trace.unwrap();
    assert_eq!(trace.failure, Some(FailureKind::Nondeterminism));
}
