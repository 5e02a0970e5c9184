//! With batches of one or two nodes, short runs refill nodes while others still hold them.

use super::assert_passes;
use crashbed_algorithms::Queue;
use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_catalog::QueueSubject;
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::flushes::{Flushes, Need};
use crashbed_harness::{Entry, MachineOption};
use crashbed_memory::Instruction;

fn entry<Q: Queue>(name: &str) -> Entry {
    Entry::new::<QueueSubject<Q>>(name, "tiny batches").property(Property::Detectable)
}

fn assert_passes_at_any_size(entry: Entry) {
    for (processes, ops, crashes) in [(1, 16, 4), (2, 12, 3), (3, 6, 6), (5, 4, 1)] {
        assert_passes(&entry.clone().processes(processes).ops(ops).crashes(crashes), 100);
    }
    // These queues keep a pair in 16 bytes, and lean on its surviving whole.
    let options = MachineOption::ALL.iter().filter(|&&it| it != MachineOption::WideWritesTear);
    let strict = options.copied().fold(entry, Entry::machine_option);
    assert_passes(&strict.machines(&[MachineKind::X86]).ops(6).crashes(3), 200);
}

#[test]
fn log_queue_reuses_nodes_safely() {
    assert_passes_at_any_size(entry::<LogQueue<1>>("log-queue-1"));
}

#[test]
fn durable_queue_reuses_nodes_safely() {
    let entry = entry::<DurableQueue<2>>("durable-queue-2");
    assert_passes_at_any_size(entry.property(Property::Durable));
}

#[test]
fn romulus_queue_reuses_nodes_and_adds_segments_safely() {
    assert_passes_at_any_size(entry::<RomulusQueue<2>>("romulus-queue-2"));
}

#[test]
fn pb_queue_reuses_nodes_safely() {
    assert_passes_at_any_size(entry::<PbQueue<2>>("pb-queue-2"));
}

/// Shows too that runs of this size do reach the reuse of nodes.
#[test]
fn every_flush_of_the_node_ring_is_needed() {
    let entry = entry::<LogQueue<1>>("log-queue-1").processes(2).ops(10).crashes(3);
    let entry = entry.machine(MachineKind::SharedCache).system_crashes_only();
    let audit = Flushes::new(entry).site("node_ring.rs").runs(1_500).jobs(1).run().unwrap();
    let ring: Vec<_> = (audit.sites.iter())
        .filter(|site| site.instruction == Instruction::Flush)
        .map(|site| site.need())
        .collect();
    assert_eq!(ring, [Need::Needed; 3], "{audit}");
}
