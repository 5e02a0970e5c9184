//! What must hold of every entry of the catalog, and of every scenario of the library.

use crashbed_catalog::Catalog;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Entry, Fuzz, Replay, Scenario};

fn entries(faulty: bool) -> Vec<Entry> {
    Catalog::builtin()
        .entries()
        .iter()
        .filter(|entry| entry.is_faulty() == faulty)
        .cloned()
        .collect()
}

#[test]
fn every_correct_algorithm_passes_on_each_machine_that_it_lists() {
    for entry in entries(false) {
        let expected = if entry.name() == "msq" { &[MachineKind::Ppm] } else { MachineKind::ALL };
        assert_eq!(entry.listed_machines(), expected, "{}", entry.name());
        for &machine in entry.listed_machines() {
            let finding = Fuzz::new(entry.clone().machine(machine)).runs(500).run().unwrap();
            assert!(finding.passed() && finding.result.crashes > 0, "{finding}");
        }
    }
}

/// The `search` benchmark goes through all 20 seeds for the few variants that are slow to find.
#[test]
fn every_faulty_variant_is_caught_with_its_defaults_for_up_to_20_seeds() {
    for entry in entries(true) {
        let mut steps = 0;
        for seed in 0..20 {
            let finding = Fuzz::new(entry.clone()).seed(seed).shrink(false).run().unwrap();
            assert!(finding.counterexample.is_some(), "seed {seed}: {finding}");
            steps += finding.result.steps + 50_000;
            if steps > 2_000_000 {
                break;
            }
        }
    }
}

#[test]
fn every_shrunk_counterexample_replays_step_for_step_to_the_same_failure() {
    let catalog = Catalog::builtin();
    for entry in entries(true) {
        let found = Fuzz::new(entry).run().unwrap();
        let stored = Scenario::from_json(&found.counterexample.unwrap().to_json()).unwrap();
        let replayed = Replay::new(stored, &catalog).unwrap().exact(true).run().unwrap();
        let trace = found.result.trace.unwrap();
        assert!(trace.to_string().lines().all(|line| line.chars().count() <= 100), "{trace}");
        assert_eq!(replayed.result.trace, Some(trace));
    }
}

#[test]
fn no_notify_shrinks_to_two_processes_one_crash_and_25_steps() {
    for seed in 0..20 {
        let finding =
            Fuzz::new(Catalog::builtin().find("rcas/no-notify").unwrap()).seed(seed).run().unwrap();
        let trace = finding.result.trace.unwrap();
        let crashes = trace.steps.iter().filter(|step| step.kind.is_crash()).count();
        assert!(
            trace.processes <= 2 && crashes == 1 && trace.steps.len() <= 25,
            "seed {seed}:\n{trace}"
        );
    }
}

#[test]
fn the_volatile_queue_on_a_real_cache_fails_and_names_the_lost_write() {
    let entry = Catalog::builtin().find("msq").unwrap().machine(MachineKind::SharedCache);
    let trace = Fuzz::new(entry).run().unwrap().result.trace.unwrap();
    assert!(trace.steps.iter().any(|step| !step.lost.is_empty()), "{trace}");
}

#[test]
fn the_library_replays_step_for_step() {
    let files = Scenario::files_in(concat!(env!("CARGO_MANIFEST_DIR"), "/../library")).unwrap();
    assert!(files.len() > 10);
    for file in files {
        let replay = Replay::new(Scenario::read(&file).unwrap(), &Catalog::builtin()).unwrap();
        let finding = replay.exact(true).run().unwrap();
        assert!(finding.passed(), "{finding}");
    }
}
