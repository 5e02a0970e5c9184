//! Failures other than a wrong history are results too, each with a trace and a replay.

use crashbed_checker::Property;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Entry, Fuzz, Replay, Scenario, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::{FailureKind, Trace};
use std::marker::PhantomData;

/// What a counter does before each operation.
trait Prelude: 'static {
    async fn run(memory: &impl Memory, cell: Cell<u64>, calls: &std::cell::Cell<u64>);

    async fn after(_memory: &impl Memory, _cell: Cell<u64>) {}
}

struct Counting<P> {
    count: Cell<u64>,
    extra: Cell<u64>,
    calls: std::cell::Cell<u64>,
    prelude: PhantomData<P>,
}

impl<P: Prelude> Subject for Counting<P> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self {
            count: layout.cell("count"),
            extra: layout.cell("extra"),
            calls: 0.into(),
            prelude: PhantomData,
        }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        P::run(memory, self.extra, &self.calls).await;
        let before = memory.fetch_add(self.count, u64::from(op != CounterOp::Read)).await;
        memory.persist(self.count).await;
        P::after(memory, self.extra).await;
        Answer::Value(before)
    }
}

macro_rules! prelude {
    ($name:ident, |$memory:pat_param, $cell:pat_param, $calls:pat_param| $body:expr $(, then $after:ident)?) => {
        struct $name;

        impl Prelude for $name {
            async fn run($memory: &impl Memory, $cell: Cell<u64>, $calls: &std::cell::Cell<u64>) {
                $body;
            }

            $(async fn after(memory: &impl Memory, cell: Cell<u64>) {
                $after(memory, cell).await;
            })?
        }
    };
}

async fn unlock(memory: &impl Memory, lock: Cell<u64>) {
    memory.store(lock, 0).await;
}

prelude!(Nothing, |_, _, _| {});
prelude!(Loads, |memory, cell, _| memory.load(cell).await);
prelude!(PanicsAfterCrash, |memory, _, _| assert!(!memory.crashed(), "no way back"));
prelude!(Locks, |memory, lock, _| while !memory.cas(lock, 0, 1).await { memory.spin().await }, then unlock);
prelude!(LocksWithoutHint, |memory, lock, _| while !memory.cas(lock, 0, 1).await {}, then unlock);
prelude!(Overruns, |memory, cell, _| memory.load(Cell::<u64>::at(cell.address().offset(8))).await);
prelude!(Remembers, |memory, cell, calls| memory.store(cell, calls.replace(calls.get() + 1)).await);
prelude!(Forgets, |memory, cell, _| drop(memory.load(cell)));

fn entry<P: Prelude>() -> Entry {
    Entry::new::<Counting<P>>("counter", "").runs(300).steps_max(2_000)
}

/// Fuzzes to a failure, and checks that its stored form fails in the same way.
fn caught(entry: Entry, kind: FailureKind) -> (Trace, Scenario) {
    let found = Fuzz::new(entry.clone()).run().unwrap();
    let trace = found.result.trace.expect("a failure");
    assert_eq!(trace.failure, Some(kind), "{trace}");
    let stored = Scenario::from_json(&found.counterexample.unwrap().to_json()).unwrap();
    let replayed = Replay::on(stored.clone(), entry).run().unwrap();
    assert!(!replayed.passed());
    assert_eq!(replayed.result.trace.unwrap().failure, Some(kind));
    (trace, stored)
}

#[test]
fn a_panic_is_caught_with_its_message_and_place() {
    let (trace, _) = caught(entry::<PanicsAfterCrash>(), FailureKind::Panic);
    assert!(trace.headline.starts_with("p0 panicked: no way back (failures.rs:"), "{trace}");
    assert!(trace.steps.len() <= 4, "{trace}");
}

#[test]
fn a_lock_that_survives_a_crash_is_stuck() {
    let (trace, _) = caught(entry::<Locks>(), FailureKind::Stuck);
    assert!(trace.headline.contains("p0 waits at failures.rs:"), "{trace}");
}

#[test]
fn a_loop_that_never_ends_hits_the_step_bound() {
    caught(entry::<LocksWithoutHint>(), FailureKind::StepBound);
}

#[test]
fn waiting_for_a_slow_process_is_no_failure() {
    for &machine in MachineKind::ALL {
        for entry in [entry::<Locks>(), entry::<LocksWithoutHint>()] {
            let finding = Fuzz::new(entry.machine(machine).crashes(0)).run().unwrap();
            assert!(finding.passed(), "{finding}");
        }
    }
}

#[test]
fn an_access_past_an_allocation_is_caught() {
    let (trace, _) = caught(entry::<Overruns>(), FailureKind::BadAccess);
    assert!(trace.headline.contains("`load extra+8`"), "{trace}");
}

#[test]
fn state_that_slips_past_the_machine_is_caught() {
    caught(entry::<Remembers>(), FailureKind::Nondeterminism);
}

#[test]
fn an_access_that_is_never_awaited_is_caught() {
    let (trace, _) = caught(entry::<Forgets>(), FailureKind::Panic);
    assert!(trace.headline.contains("lacks its `.await`"), "{trace}");
}

#[test]
fn a_recovery_that_cannot_tell_is_not_detectable() {
    let (trace, _) =
        caught(entry::<Nothing>().property(Property::Detectable), FailureKind::Violation);
    assert!(trace.headline.contains("cannot tell"), "{trace}");
}

#[test]
fn a_counterexample_passes_once_the_fault_is_mended_and_says_where_the_code_changed() {
    let (_, stored) = caught(entry::<Locks>(), FailureKind::Stuck);
    for mended in [entry::<Nothing>(), entry::<Loads>()] {
        let replay = Replay::on(stored.clone(), mended);
        let finding = replay.run().unwrap();
        assert!(finding.passed(), "{finding}");
        assert_eq!(finding.result.crashes, 1);
        assert!(
            finding.result.note.unwrap().starts_with("schedule[1] is `p0 cas extra`, but p0 does")
        );
        assert!(replay.exact(true).run().unwrap_err().to_string().starts_with("schedule[1]"));
    }
}
