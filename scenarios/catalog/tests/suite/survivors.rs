//! The cases of shared memory and `kill -9`, and which queues are lock-free.

use crashbed_catalog::Catalog;
use crashbed_engine::schedule::Liveness;
use crashbed_harness::explore::{Engine, Explore};
use crashbed_harness::{Entry, Fuzz};
use crashbed_reports::StepKind;

fn cases() -> Vec<Entry> {
    let catalog = Catalog::builtin();
    let cases: Vec<_> = catalog.iter().filter(|it| it.model() == "unit").cloned().collect();
    assert_eq!(cases.len(), 16);
    cases
}

#[test]
fn each_fault_needs_one_kill_and_shows_within_25_steps() {
    for entry in cases().into_iter().filter(Entry::is_faulty) {
        let explored = Explore::small(entry.clone(), Engine::Native).run();
        for found in [Fuzz::new(entry.clone()).run().unwrap(), explored.unwrap()] {
            let trace = found.result.trace.as_ref().unwrap_or_else(|| panic!("{found}"));
            let kills = trace.steps.iter().filter(|step| step.kind == StepKind::Kill).count();
            assert!(kills == 1 && trace.steps.len() <= 25, "{trace}");
        }
        let unharmed = Fuzz::new(entry.crashes(0)).runs(500).run().unwrap();
        assert!(unharmed.passed(), "{unharmed}");
    }
}

#[test]
fn each_mend_is_exhausted() {
    for entry in cases().into_iter().filter(|it| !it.is_faulty()) {
        let found = Explore::small(entry.ops(1), Engine::Native).run().unwrap();
        assert!(found.passed() && found.result.crashes > 0, "{found}");
    }
}

#[test]
fn a_suspension_tells_the_lock_free_queues_from_the_others() {
    let fuzz = |name| {
        let entry = Catalog::builtin().find(name).unwrap().progress(Liveness::LockFree);
        Fuzz::new(entry).runs(1_000).run().unwrap()
    };
    for name in ["msq", "msq-general", "msq-normalized", "stack-normalized", "log-queue"] {
        assert!(fuzz(name).passed(), "{}", fuzz(name));
    }
    for name in ["romulus-queue", "pb-queue"] {
        let headline = fuzz(name).result.trace.unwrap().headline;
        assert!(
            headline.contains("`, which p") && headline.contains("(suspended) last wrote"),
            "{headline}"
        );
    }
}
