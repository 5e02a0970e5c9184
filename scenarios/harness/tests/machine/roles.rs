//! Invariants, and rules on which process may do what.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Queue, QueueOp};
use crashbed_engine::machine::MachineKind::SharedCache;
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::{Draw, Entry, Replay, Scenario, Subject, Workload};
use crashbed_memory::{Array, Cell, Layout, Memory, ProcessId, Sequence};
use crashbed_reports::FailureKind;

const CORRECT: u8 = 0;
const PUBLISHES_FIRST: u8 = 1;
const MISCOUNTS: u8 = 2;

/// A queue for process 0 to fill and process 1 to empty. It says so by `may`, or else by `admit`.
struct Ring<const FAULT: u8, const BY_MAY: bool> {
    slots: Array<Cell<u64>>,
    head: Cell<u64>,
    tail: Cell<u64>,
    added: Cell<u64>,
}

fn is_own(process: usize, op: &QueueOp) -> bool {
    process == usize::from(*op == QueueOp::Dequeue)
}

impl<const FAULT: u8, const BY_MAY: bool> Subject for Ring<FAULT, BY_MAY> {
    type Model = Queue;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        let (slots, added) = (layout.array("slot", 8), layout.cell("added"));
        Self { slots, head: layout.cell("head"), tail: layout.cell("tail"), added }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: QueueOp) -> Answer {
        assert!(is_own(memory.process().index(), &op), "the wrong role");
        let tail = memory.load(self.tail).await;
        let QueueOp::Enqueue(value) = op else {
            let head = memory.load(self.head).await;
            if head == tail {
                return Answer::Empty;
            }
            let value = memory.load(self.slots.at(head as usize)).await;
            memory.store(self.head, head + 1).await;
            return Answer::Value(value);
        };
        let mut writes =
            [(self.slots.at(tail as usize), value), (self.added, tail + 1), (self.tail, tail + 1)];
        match FAULT {
            PUBLISHES_FIRST => writes.swap(0, 2),
            MISCOUNTS => writes.swap(1, 2),
            _ => {}
        }
        for (cell, value) in writes {
            memory.store(cell, value).await;
        }
        Answer::Done
    }

    async fn check(&self, memory: &impl Memory) -> Result<(), String> {
        let (added, tail) = (memory.load(self.added).await, memory.load(self.tail).await);
        if added < tail { Err(format!("{added} added, {tail} published")) } else { Ok(()) }
    }

    fn may(process: ProcessId, op: &QueueOp) -> bool {
        !BY_MAY || is_own(process.index(), op)
    }

    fn draw(draw: &mut Draw<'_>) -> QueueOp {
        match draw.process().index() {
            _ if BY_MAY => Queue::draw(draw),
            0 => QueueOp::Enqueue(draw.fresh()),
            _ => QueueOp::Dequeue,
        }
    }

    fn admit(operations: &[Vec<QueueOp>]) -> Result<(), String> {
        let keeps =
            operations.iter().enumerate().all(|(it, ops)| ops.iter().all(|op| is_own(it, op)));
        if BY_MAY || keeps && operations.len() == 2 { Ok(()) } else { Err("one of each".into()) }
    }
}

fn entry<const FAULT: u8, const BY_MAY: bool>() -> Entry {
    Entry::new::<Ring<FAULT, BY_MAY>>("ring", "").processes(2).ops(2).crashes(0)
}

#[test]
fn workloads_and_the_final_observation_keep_to_roles() {
    for entry in [entry::<CORRECT, true>().processes(3), entry::<CORRECT, false>()] {
        passes(entry.clone().crashes(1).crash_kinds(CrashKinds::Process));
        passes(entry.crashes(1).crash_kinds(CrashKinds::Kill));
    }
}

#[test]
fn shrinking_keeps_to_them_too() {
    caught(entry::<PUBLISHES_FIRST, true>(), FailureKind::Violation);
    caught(entry::<PUBLISHES_FIRST, false>(), FailureKind::Violation);
}

#[test]
fn written_operations_that_break_a_role_are_refused() {
    let text = r#"{"version": 1, "algorithm": "", "operations": [[{"f": "dequeue"}]]}"#;
    let refusal =
        Replay::on(Scenario::from_json(text).unwrap(), entry::<CORRECT, true>()).run().unwrap_err();
    assert_eq!(refusal.to_string(), "operations[0][0]: p0 may not perform this");
}

#[test]
fn an_invariant_is_checked_at_the_end_and_after_each_repair() {
    passes(entry::<MISCOUNTS, true>());
    let killed = entry::<MISCOUNTS, true>().crashes(1).crash_kinds(CrashKinds::Kill);
    let unflushed = entry::<MISCOUNTS, true>().processes(1).ops(1).crashes(1).system_crashes_only();
    for entry in [killed, unflushed.machine(SharedCache)] {
        for (trace, _) in caught(entry, FailureKind::Violation) {
            assert_eq!(trace.headline, "The invariant does not hold: 0 added, 1 published");
        }
    }
}
