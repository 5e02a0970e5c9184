//! The flush policies and the stricter machine options, on whole algorithms.

use super::assert_passes;
use crashbed_catalog::Catalog;
use crashbed_engine::machine::MachineKind::{self, SharedCache, X86};
use crashbed_harness::{Entry, Fuzz, MachineOption};
use crashbed_memory::FlushPolicy;

fn entry(name: &str) -> Entry {
    Catalog::builtin().find(name).unwrap()
}

#[track_caller]
fn assert_loses_a_write_on_both_caches(entry: &Entry) {
    for machine in [SharedCache, X86] {
        let finding = Fuzz::new(entry.clone().machine(machine)).jobs(1).run().unwrap();
        let mut steps = finding.result.trace.iter().flat_map(|trace| &trace.steps);
        assert!(steps.any(|step| !step.lost.is_empty()), "{finding}");
    }
}

#[test]
fn the_transformation_makes_the_volatile_queue_durable() {
    assert_loses_a_write_on_both_caches(&entry("msq"));
    assert_passes(&entry("msq").machines(MachineKind::ALL).flush(FlushPolicy::Izraelevitz), 500);
}

#[test]
fn the_transformation_mends_a_missing_flush() {
    let faulty = entry("log-queue/claim-not-persisted");
    assert_passes(&faulty.flush(FlushPolicy::Izraelevitz), 1_000);
}

#[test]
fn without_its_flushes_no_rival_survives_a_cache() {
    for name in ["durable-queue", "log-queue", "romulus-queue", "pb-queue"] {
        assert_loses_a_write_on_both_caches(&entry(name).flush(FlushPolicy::None));
    }
}

#[test]
fn one_line_frames_lean_on_the_order_of_writes_in_a_line() {
    let strict = entry("msq-general-opt").machine_option(MachineOption::WordsPersistApart);
    assert_loses_a_write_on_both_caches(&strict);
}
