//! Campaigns beyond the catalog's defaults.

use crashbed_algorithms::general::{MsqGeneral, MsqSingle, StackGeneral};
use crashbed_algorithms::rcas::{AttiyaCas, PerObjectCas};
use crashbed_catalog::{Catalog, QueueSubject, StackSubject};
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::{Entry, Fuzz, MachineOption};
use crashbed_memory::FlushPolicy;

pub fn builtin(name: &str) -> Entry {
    Catalog::builtin().find(name).unwrap()
}

pub fn passes(entry: Entry, runs: u64) {
    let finding = Fuzz::new(entry).runs(runs).jobs(1).run().unwrap();
    assert!(finding.passed(), "{finding}");
}

#[test]
fn the_defaults_crash_one_process_and_all_and_crash_them_again_in_recovery() {
    let is_ours = |entry: &&Entry| {
        let name = entry.name();
        !(entry.is_faulty()
            || name.ends_with("-queue")
            || name.starts_with("shm-")
            || name == "epoch-map")
    };
    for entry in Catalog::builtin().entries().iter().filter(is_ours) {
        assert_eq!(entry.settings().crash_kinds, CrashKinds::Any, "{}", entry.name());
        if entry.settings().property == Property::Detectable {
            let points =
                Fuzz::new(entry.clone()).runs(500).jobs(1).run().unwrap().result.crash_points;
            assert!(points.iter().any(|point| point.instruction == "restart"), "{}", entry.name());
        }
    }
}

#[test]
fn attiyas_cas_serves_both_simulators() {
    for entry in [
        Entry::new::<QueueSubject<MsqSingle<AttiyaCas>>>("single", ""),
        Entry::new::<StackSubject<StackGeneral<AttiyaCas>>>("stack", ""),
    ] {
        for &machine in MachineKind::ALL {
            passes(entry.clone().property(Property::Detectable).machine(machine).crashes(4), 500);
        }
    }
}

#[test]
fn a_shared_instance_makes_the_same_runs_as_its_own_type() {
    let own = Entry::new::<QueueSubject<MsqGeneral<PerObjectCas>>>("own", "");
    let [own, shared] = [own, builtin("msq-general-per-object")].map(|entry| {
        let entry = entry.property(Property::Detectable).machine(MachineKind::X86);
        let finding = Fuzz::new(entry.ops(12).crashes(8)).runs(100).jobs(1).run().unwrap();
        assert!(finding.passed(), "{finding}");
        (finding.result.steps, finding.result.crash_points)
    });
    assert_eq!(own, shared);
}

#[test]
fn automatic_flushes_serve_in_place_of_the_hand_placed_ones() {
    for name in ["msq-single", "msq-general", "msq-general-opt", "stack-general", "writable-cas"] {
        let entry = builtin(name).flush(FlushPolicy::Izraelevitz).processes(2).crashes(4);
        passes(entry.machine(MachineKind::X86), 300);
    }
}

#[test]
fn only_one_line_frames_need_a_line_to_persist_in_order() {
    let apart = |name| {
        builtin(name)
            .machine(MachineKind::SharedCache)
            .machine_option(MachineOption::WordsPersistApart)
    };
    passes(apart("msq-general"), 1_000);
    assert!(!Fuzz::new(apart("msq-general-opt")).jobs(1).shrink(false).run().unwrap().passed());
}

#[test]
fn the_original_queue_loses_an_enqueue_to_a_volatile_cache() {
    let entry = builtin("msq").machine(MachineKind::SharedCache);
    assert!(!Fuzz::new(entry).jobs(1).shrink(false).run().unwrap().passed());
}
