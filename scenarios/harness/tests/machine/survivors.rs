//! Kills, suspension, futexes and the locks over them.

use crate::{caught, passes};
use crashbed_checker::Property;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind::X86;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_harness::explore::Explore;
use crashbed_harness::{Entry, Replay, Scenario, Subject};
use crashbed_memory::sync::{Condvar, Locked, Mutex, RobustMutex};
use crashbed_memory::{Array, Cell, Layout, Memory, Sequence};
use crashbed_reports::FailureKind;
use std::marker::PhantomData;
use std::time::Duration;

struct Cells {
    mutex: Mutex,
    robust: RobustMutex,
    condvar: Condvar,
    flags: Array<Cell<u64>>,
    count: Cell<u64>,
}

/// How a counter adds an amount, and gives the sum before it.
trait Adding: 'static {
    async fn add(memory: &impl Memory, cells: &Cells, amount: u64) -> u64;
}

struct Counting<A>(Cells, PhantomData<A>);

impl<A: Adding> Subject for Counting<A> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        let (mutex, robust, condvar) =
            (layout.record("mutex"), layout.record("robust"), layout.record("condvar"));
        let (flags, count) = (layout.per_process("flag"), layout.cell("count"));
        Self(Cells { mutex, robust, condvar, flags, count }, PhantomData)
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        Answer::Value(A::add(memory, &self.0, u64::from(op != CounterOp::Read)).await)
    }
}

macro_rules! counter {
    (|$memory:ident, $cells:ident, $amount:ident| $body:expr) => {{
        struct This;
        impl Adding for This {
            async fn add($memory: &impl Memory, $cells: &Cells, $amount: u64) -> u64 {
                $body
            }
        }
        Entry::new::<Counting<This>>("counter", "").processes(2).ops(1).crashes(0).steps_max(3_000)
    }};
}

async fn add_unguarded(memory: &impl Memory, cells: &Cells, amount: u64) -> u64 {
    let before = memory.load(cells.count).await;
    memory.store(cells.count, before + amount).await;
    before
}

fn killed(entry: Entry) -> Entry {
    entry.crash_kinds(CrashKinds::Kill).crashes(1)
}

fn locked() -> Entry {
    counter!(|memory, it, amount| {
        it.mutex.lock(memory).await;
        let before = add_unguarded(memory, it, amount).await;
        it.mutex.unlock(memory).await;
        before
    })
}

fn robust() -> Entry {
    counter!(|memory, it, amount| {
        if it.robust.lock(memory).await == Locked::OwnerDead {
            it.robust.consistent(memory).await;
        }
        let before = add_unguarded(memory, it, amount).await;
        it.robust.unlock(memory).await;
        before
    })
}

#[test]
fn a_mutex_excludes_and_loses_no_waiter() {
    passes(locked().processes(3).machine(X86));
    caught(
        counter!(|memory, it, amount| add_unguarded(memory, it, amount).await),
        FailureKind::Violation,
    );
}

#[test]
fn a_dead_holder_keeps_a_mutex_and_the_report_names_it() {
    for (trace, scenario) in caught(killed(locked()), FailureKind::Stuck) {
        let headline = &trace.headline;
        assert!(
            headline.contains("p1 waits at survivors.rs:") && headline.contains("on `mutex.word`"),
            "{trace}"
        );
        assert!(trace.steps.len() < 12 && scenario.contains("\"p0 kill\""), "{trace}");
    }
}

#[test]
fn a_robust_mutex_passes_on_from_the_dead() {
    passes(killed(robust()).crashes(2).machine(X86));
    passes(killed(robust()).processes(3));
    #[cfg(feature = "loom")]
    {
        let spinning = counter!(|memory, it, amount| {
            while !it.mutex.try_lock(memory).await {
                memory.spin().await;
            }
            let before = add_unguarded(memory, it, amount).await;
            it.mutex.unlock(memory).await;
            before
        });
        let loom = |entry| {
            Explore::new(entry).engine(crashbed_harness::explore::Engine::Loom).run().unwrap()
        };
        assert!(loom(spinning.clone()).passed());
        assert_eq!(loom(killed(spinning)).result.trace.unwrap().failure, Some(FailureKind::Stuck));
    }
}

#[test]
fn a_robust_mutex_that_is_left_inconsistent_is_lost() {
    let careless = counter!(|memory, it, amount| {
        assert_ne!(it.robust.lock(memory).await, Locked::NotRecoverable);
        let before = add_unguarded(memory, it, amount).await;
        it.robust.unlock(memory).await;
        before
    });
    passes(careless.clone());
    caught(killed(careless), FailureKind::Panic);
}

#[test]
fn no_lock_is_lock_free() {
    let lock_free = |entry: Entry| entry.progress(Liveness::LockFree);
    passes(
        lock_free(counter!(|memory, it, amount| memory.fetch_add(it.count, amount).await))
            .processes(3),
    );
    caught(lock_free(locked()), FailureKind::Stuck);
    for (trace, _) in caught(lock_free(robust()), FailureKind::StepBound) {
        assert!(trace.headline.contains("on `robust.word`") && trace.steps.len() < 20, "{trace}");
    }
}

#[test]
fn processes_that_can_abort_each_other_for_ever_are_not_lock_free() {
    // Each succeeds once it runs alone, so no suspension shows it.
    let polite = counter!(|memory, it, amount| loop {
        let own = memory.process().index() as u64;
        memory.store(it.flags.at(0), own).await;
        if memory.load(it.flags.at(0)).await == own {
            break memory.fetch_add(it.count, amount).await;
        }
    });
    let entry = polite.progress(Liveness::LockFree);
    let found = Explore::new(entry.clone()).run().unwrap();
    let (trace, scenario) = (found.result.trace.unwrap(), found.counterexample.unwrap());
    assert!(trace.headline.contains("for ever") && trace.steps.len() < 20, "{trace}");
    assert!(scenario.to_json().contains("\"repeat 4\""), "{}", scenario.to_json());
    let replayed = Replay::on(scenario, entry).exact(true).run().unwrap();
    assert_eq!(replayed.result.trace.unwrap().headline, trace.headline);
}

/// Process 0 raises a flag, for which process 1 waits.
macro_rules! handing_over {
    (|$memory:ident, $flag:ident| $raise:expr, $wait:expr) => {
        counter!(|$memory, it, amount| {
            let $flag = (it.flags.at(0), it);
            if $memory.process().index() == 0 {
                $raise
            } else {
                $wait
            }
            $memory.fetch_add(it.count, amount).await
        })
    };
}

#[test]
fn a_lost_wake_up_and_a_trusted_return_are_caught() {
    async fn raise(memory: &impl Memory, flag: Cell<u64>) {
        memory.store(flag, 1).await;
        memory.wake(flag, 1).await;
    }
    passes(handing_over!(
        |memory, it| raise(memory, it.0).await,
        while memory.load(it.0).await == 0 {
            memory.wait(it.0, 0).await;
        }
    ));
    let wakes_first = handing_over!(
        |memory, it| {
            memory.wake(it.0, 1).await;
            memory.store(it.0, 1).await;
        },
        while memory.load(it.0).await == 0 {
            memory.wait(it.0, 0).await
        }
    );
    caught(wakes_first, FailureKind::Stuck);
    let trusts_wake = handing_over!(|memory, it| raise(memory, it.0).await, {
        memory.wait(it.0, 0).await;
        assert_eq!(memory.load(it.0).await, 1);
    });
    assert!(caught(trusts_wake, FailureKind::Panic).iter().all(|it| it.1.contains("p1 spurious")));
    let trusts_timeout = handing_over!(|memory, it| raise(memory, it.0).await, {
        assert!(!memory.wait_timeout(it.0, 0, Duration::MAX).await);
    });
    assert!(
        caught(trusts_timeout, FailureKind::Panic).iter().all(|it| it.1.contains("p1 timeout"))
    );
}

#[test]
fn a_condition_variable_wakes_one_or_all() {
    async fn meet(memory: &impl Memory, it: &Cells, wakes_all: bool) {
        it.mutex.lock(memory).await;
        if memory.process().index() == 0 {
            memory.store(it.flags.at(0), 1).await;
            if wakes_all {
                it.condvar.notify_all(memory).await
            } else {
                it.condvar.notify_one(memory).await
            }
        }
        while memory.load(it.flags.at(0)).await == 0 {
            it.condvar.wait(memory, it.mutex).await;
        }
        it.mutex.unlock(memory).await;
    }
    let all =
        handing_over!(|memory, it| meet(memory, it.1, true).await, meet(memory, it.1, true).await);
    let one = handing_over!(
        |memory, it| meet(memory, it.1, false).await,
        meet(memory, it.1, false).await
    );
    passes(all.processes(3));
    passes(one.clone());
    caught(one.processes(3), FailureKind::Stuck);
}

#[test]
fn a_kill_can_be_placed_and_does_not_go_with_detectable() {
    let text = r#"{"version": 2, "algorithm": "", "crashes": [{"process": 0, "after": "cas", "kill": true}], "expect": {"verdict": "stuck"}}"#;
    let replay = |entry| Replay::on(Scenario::from_json(text).unwrap(), entry).run();
    assert!(replay(locked()).unwrap().passed());
    assert!(!replay(robust()).unwrap().passed());
    let refusal = replay(locked().property(Property::Detectable)).unwrap_err();
    assert!(refusal.to_string().contains("never recovers"), "{refusal}");
}
