//! Campaigns beyond the catalog's defaults.

use crate::general::campaigns::{builtin, passes};
use crashbed_algorithms::normalized::{
    NormalizedList, NormalizedOptQueue, NormalizedQueue, NormalizedStack,
};
use crashbed_algorithms::rcas::{AttiyaCas, PaperCas, PerObjectCas};
use crashbed_catalog::{Catalog, QueueSubject, SetSubject, StackSubject};
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Entry, Fuzz};
use crashbed_memory::FlushPolicy;

#[test]
fn both_recoverable_cases_are_strictly_linearizable() {
    for name in ["rcas", "rcas-attiya"] {
        for &machine in MachineKind::ALL {
            passes(builtin(name).property(Property::Strict).machine(machine).crashes(4), 2_000);
        }
    }
}

#[test]
fn any_recoverable_cas_serves_each_simulator() {
    for entry in [
        Entry::new::<QueueSubject<NormalizedQueue<AttiyaCas>>>("queue", ""),
        Entry::new::<QueueSubject<NormalizedOptQueue<PaperCas>>>("one-line", ""),
        Entry::new::<StackSubject<NormalizedStack<AttiyaCas>>>("stack", ""),
        Entry::new::<SetSubject<NormalizedList<AttiyaCas>>>("list", ""),
        Entry::new::<QueueSubject<NormalizedOptQueue<PerObjectCas>>>("one-line, per object", ""),
        Entry::new::<SetSubject<NormalizedList<PerObjectCas<2>>>>("list, per object", ""),
    ] {
        for &machine in MachineKind::ALL {
            let entry = entry.clone().property(Property::Detectable).machine(machine);
            passes(entry.ops(4).crashes(4), 1_000);
        }
    }
}

#[test]
fn automatic_flushes_serve_in_place_of_the_hand_placed_ones() {
    for name in ["rcas", "msq-normalized", "stack-normalized", "list-normalized", "executor"] {
        let entry = builtin(name).flush(FlushPolicy::Izraelevitz).processes(2).crashes(4);
        passes(entry.machine(MachineKind::X86), 300);
    }
}

#[test]
fn reused_nodes_survive_long_runs_with_many_crashes() {
    for name in ["msq-normalized", "msq-normalized-opt", "msq-normalized-per-object"] {
        passes(builtin(name).machine(MachineKind::SharedCache).ops(20).crashes(12), 300);
    }
}

#[test]
fn each_faulty_variant_is_caught_on_every_machine() {
    let catalog = Catalog::builtin();
    let is_ours = |entry: &&Entry| {
        ["rcas/", "executor/", "-normalized/"].iter().any(|part| entry.name().contains(part))
    };
    let faulty = Vec::from_iter(catalog.entries().iter().filter(is_ours));
    assert!(faulty.len() >= 14);
    for entry in faulty {
        for &machine in MachineKind::ALL {
            let fuzz = Fuzz::new(entry.clone().machine(machine)).runs(1_000_000);
            let finding = fuzz.jobs(1).shrink(false).run().unwrap();
            assert!(finding.counterexample.is_some(), "{finding}");
        }
    }
}
