//! Stores that stay in their buffer past a return.

use crate::{caught, passes};
use crashbed_checker::Property;
use crashbed_checker::models::{Answer, CasArray, CasArrayOp};
use crashbed_engine::machine::MachineKind::X86;
use crashbed_harness::{Draw, Entry, MachineOption, Replay, Scenario, Subject, Workload};
use crashbed_memory::{Array, Cell, Layout, Memory, Sequence};
use crashbed_reports::FailureKind;

const STORE_BUFFERING: u8 = 0;
const MESSAGE_PASSING: u8 = 1;
const ONE_CELL: u8 = 2;

/// Durable registers of plain stores and loads, used in one of the patterns above.
struct Registers<const PATTERN: u8, const FENCES: bool>(Array<Cell<u64>>);

impl<const PATTERN: u8, const FENCES: bool> Subject for Registers<PATTERN, FENCES> {
    type Model = CasArray;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.array("x", 2))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CasArrayOp) -> Answer {
        let (CasArrayOp::Read(index) | CasArrayOp::Write(index, _) | CasArrayOp::Cas(index, ..)) =
            op;
        let cell = self.0.at(index);
        let answer = match op {
            CasArrayOp::Read(_) => Answer::Value(memory.load(cell).await),
            CasArrayOp::Cas(_, from, to) => Answer::Flag(memory.cas(cell, from, to).await),
            CasArrayOp::Write(_, value) => {
                memory.store(cell, value).await;
                Answer::Done
            }
        };
        memory.persist(cell).await;
        if FENCES {
            memory.full_fence().await;
        }
        answer
    }

    fn draw(draw: &mut Draw<'_>) -> CasArrayOp {
        match (PATTERN, draw.process().index(), draw.index()) {
            (STORE_BUFFERING, own, 0) => CasArrayOp::Write(own, draw.fresh()),
            (STORE_BUFFERING, own, _) => CasArrayOp::Read(1 - own),
            (MESSAGE_PASSING, 0, index) => CasArrayOp::Write(index, draw.fresh()),
            (MESSAGE_PASSING, _, index) => CasArrayOp::Read(1 - index),
            _ => match CasArray::draw(draw) {
                CasArrayOp::Read(_) => CasArrayOp::Read(0),
                CasArrayOp::Write(_, value) => CasArrayOp::Write(0, value),
                CasArrayOp::Cas(_, from, to) => CasArrayOp::Cas(0, from, to),
            },
        }
    }
}

fn entry<const PATTERN: u8, const FENCES: bool>() -> Entry {
    Entry::new::<Registers<PATTERN, FENCES>>("registers", "")
        .machine(X86)
        .processes(2)
        .ops(2)
        .crashes(0)
}

#[test]
fn store_buffering_across_operations_is_a_violation() {
    for (trace, scenario) in caught(entry::<STORE_BUFFERING, false>(), FailureKind::Violation) {
        let late = trace.steps.iter().filter(|step| step.text.ends_with("stores buffered"));
        assert_eq!(late.count(), 1, "one late return is enough: {trace}");
        assert!(scenario.contains(" late\"") && scenario.contains("\"version\": 2"), "{scenario}");
    }
}

#[test]
fn a_full_fence_or_the_option_rules_it_out() {
    passes(entry::<STORE_BUFFERING, true>());
    passes(entry::<STORE_BUFFERING, false>().machine_option(MachineOption::ReturnsDrain));
}

#[test]
fn what_no_program_could_observe_is_no_violation() {
    passes(entry::<MESSAGE_PASSING, false>());
    for property in [Property::Durable, Property::Recoverable] {
        passes(entry::<ONE_CELL, false>().crashes(1).property(property));
    }
}

#[test]
fn a_seed_draws_late_returns_from_version_2_on() {
    let fails = |version| {
        (0..100).any(|run| {
            let text =
                format!(r#"{{"version": {version}, "algorithm": "", "seed": 0, "run": {run}}}"#);
            let scenario = Scenario::from_json(&text).unwrap();
            !Replay::on(scenario, entry::<STORE_BUFFERING, false>()).run().unwrap().passed()
        })
    };
    assert_eq!((fails(1), fails(2)), (false, true));
}

#[test]
fn the_frozen_sample_of_version_2_replays() {
    let scenario = Scenario::from_json(include_str!("scenario-v2.json.frozen")).unwrap();
    let finding =
        Replay::on(scenario, entry::<STORE_BUFFERING, false>()).exact(true).run().unwrap();
    assert!(finding.passed(), "{finding}");
    assert_eq!(finding.result.trace.unwrap().failure, Some(FailureKind::Violation));
}
