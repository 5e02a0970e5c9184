//! The algorithms of `programs/twins.c` in Rust, which must behave as they do.

use super::{compilers, program};
use crate::support::Sandbox;
use crashbed::explore::Explore;
use crashbed::flushes::{Flushes, Need};
use crashbed::models::*;
use crashbed::{
    Array, Cell, Entry, Layout, MachineKind, Memory, Scenario, Sequence, Subject, Workload,
};
use serde_json::{Value, json};
use std::marker::PhantomData;

crashbed::record! {
    struct Node { value: u64, next: Option<Node> }
}

struct Root {
    head: Cell<Option<Node>>,
    tail: Cell<Option<Node>>,
    words: Array<Cell<u64>>,
    first: Node,
    is_taken: Cell<bool>,
}

trait Twin: Workload {
    const HAS_SENTINEL: bool = false;

    async fn perform(root: &Root, memory: &impl Memory, op: Self::Op) -> Self::Output;
}

struct InRust<M>(Root, PhantomData<M>);

impl<M: Twin> Subject for InRust<M> {
    type Model = M;
    type Local = ();
    const SYSTEM_CRASHES_ONLY: bool = true;

    fn layout(layout: &mut Layout) -> Self {
        let (head, tail, words) =
            (layout.cell("head"), layout.cell("tail"), layout.packed("words", 4));
        let (first, is_taken) = (layout.record("first"), layout.volatile(|it| it.cell("taken")));
        Self(Root { head, tail, words, first, is_taken }, PhantomData)
    }

    async fn initialize(&self, memory: &impl Memory) {
        for end in [self.0.head, self.0.tail].into_iter().filter(|_| M::HAS_SENTINEL) {
            memory.store(end, Some(self.0.first)).await;
            memory.persist(end).await;
        }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: M::Op) -> M::Output {
        M::perform(&self.0, memory, op).await
    }
}

impl Twin for Queue {
    const HAS_SENTINEL: bool = true;

    async fn perform(root: &Root, memory: &impl Memory, op: QueueOp) -> Answer {
        if let QueueOp::Enqueue(value) = op {
            let node: Node = memory.allocate().await;
            memory.store(node.value(), value).await;
            memory.flush_record(node).await;
            loop {
                let last = memory.load(root.tail).await.unwrap();
                if let next @ Some(_) = memory.load(last.next()).await {
                    memory.flush(last.next()).await;
                    memory.cas(root.tail, Some(last), next).await;
                } else if memory.cas(last.next(), None, Some(node)).await {
                    memory.flush(last.next()).await;
                    memory.cas(root.tail, Some(last), Some(node)).await;
                    return Answer::Done;
                }
            }
        }
        loop {
            let first = memory.load(root.head).await.unwrap();
            let Some(next) = memory.load(first.next()).await else {
                memory.flush(root.head).await;
                memory.fence().await;
                return Answer::Empty;
            };
            memory.flush(first.next()).await;
            if memory.cas(root.head, Some(first), Some(next)).await {
                memory.flush(root.head).await;
                memory.fence().await;
                return Answer::Value(memory.load(next.value()).await);
            }
        }
    }
}

impl Twin for Stack {
    async fn perform(root: &Root, memory: &impl Memory, op: StackOp) -> Answer {
        let mut pushed = None::<Node>;
        if let StackOp::Push(value) = op {
            memory.store(pushed.insert(memory.allocate().await).value(), value).await;
        }
        let mut top;
        loop {
            top = memory.load(root.head).await;
            let new = match (pushed, top) {
                (Some(node), _) => {
                    memory.store(node.next(), top).await;
                    memory.flush_record(node).await;
                    pushed
                }
                (None, Some(top)) => memory.load(top.next()).await,
                (None, None) => break,
            };
            if memory.cas(root.head, top, new).await {
                break;
            }
        }
        memory.persist(root.head).await;
        match (pushed, top) {
            (Some(_), _) => Answer::Done,
            (None, Some(top)) => Answer::Value(memory.load(top.value()).await),
            (None, None) => Answer::Empty,
        }
    }
}

impl Twin for Counter {
    async fn perform(root: &Root, memory: &impl Memory, op: CounterOp) -> Answer {
        let amount = if let CounterOp::FetchAdd(amount) = op { amount } else { 0 };
        let before = memory.fetch_add(root.words.at(0), amount).await;
        memory.persist(root.words.at(0)).await;
        Answer::Value(before)
    }
}

impl Twin for Set {
    async fn perform(root: &Root, memory: &impl Memory, op: SetOp) -> Answer {
        let answer = match op {
            SetOp::Insert(key) => memory.swap(root.words.at(key as usize), 1).await == 0,
            SetOp::Remove(key) => memory.swap(root.words.at(key as usize), 0).await != 0,
            SetOp::Contains(key) => memory.load(root.words.at(key as usize)).await != 0,
        };
        memory.persist(root.words.at(0)).await;
        Answer::Flag(answer)
    }
}

impl Twin for Map {
    async fn perform(root: &Root, memory: &impl Memory, op: MapOp) -> MapAnswer {
        while memory.swap(root.is_taken, true).await {
            memory.spin().await;
        }
        let answer = match op {
            MapOp::Put(key, value) => {
                memory.store(root.words.at(key as usize), value).await;
                MapAnswer::Done
            }
            MapOp::Get(key) => {
                Some(memory.load(root.words.at(key as usize)).await).filter(|&it| it != 0).into()
            }
            _ => unreachable!("the twin in C has no more"),
        };
        memory.persist(root.words.at(0)).await;
        memory.store(root.is_taken, false).await;
        answer
    }
}

fn in_c(sandbox: &Sandbox, compiler: &str, flags: &str) -> Entry {
    super::build(sandbox, compiler, &format!("{flags} -mclwb {}", program("twins.c")));
    crashbed::compiled(sandbox.path("t.so").to_str().unwrap()).unwrap()
}

fn outcomes(entry: &Entry, operations: &Value, machine: MachineKind) -> u64 {
    let scenario = json!({"version": 2, "algorithm": entry.name(), "operations": operations});
    let entry =
        Scenario::from_json(&scenario.to_string()).unwrap().entry(std::slice::from_ref(entry));
    let found = Explore::new(entry.unwrap().machine(machine).crashes(1)).jobs(1).run().unwrap();
    assert!(found.passed() && found.result.exhaustive == Some(true), "{found}");
    found.result.outcomes.unwrap()
}

fn agree<M: Twin>(name: &str, operations: [[M::Op; 2]; 2]) {
    let (sandbox, rust) = (Sandbox::new(), Entry::new::<InRust<M>>("twin", ""));
    let machines = [MachineKind::Ppm, MachineKind::SharedCache, MachineKind::X86];
    let expected = machines.map(|it| outcomes(&rust, &json!(operations), it));
    assert!(expected[0] > 20, "{expected:?}");
    for (compiler, level) in compilers().flat_map(|it| [(it, "-O0"), (it, "-O2")]) {
        let entry = in_c(&sandbox, compiler, &format!("{level} -D{name}"));
        let found = machines.map(|it| outcomes(&entry, &json!(operations), it));
        assert_eq!(found, expected, "{name} by {compiler} {level}");
    }
}

#[test]
fn a_queue_and_a_stack_have_as_many_outcomes_in_both_languages() {
    use {QueueOp::*, StackOp::*};
    agree::<Queue>("QUEUE", [[Enqueue(1), Dequeue], [Dequeue, Enqueue(2)]]);
    agree::<Stack>("STACK", [[Push(1), Pop], [Pop, Push(2)]]);
}

#[test]
fn so_have_a_counter_a_set_and_a_locked_map() {
    use {CounterOp::*, MapOp::*, SetOp::*};
    agree::<Counter>("COUNTER", [[FetchAdd(1), Read], [Read, FetchAdd(2)]]);
    agree::<Set>("SET", [[Insert(1), Remove(1)], [Contains(1), Insert(1)]]);
    agree::<Map>("MAP", [[Put(1, 5), Get(1)], [Get(1), Put(1, 6)]]);
}

#[test]
fn the_queue_needs_the_same_flushes_in_both_languages() {
    let needs = |entry: Entry| {
        let audit =
            Flushes::new(entry.machine(MachineKind::X86)).runs(6_000).jobs(1).run().unwrap();
        assert!(audit.as_written.passed(), "{audit}");
        // The last eight lines are those of the operations.
        let sites = audit.sites.iter().rev().take(8);
        sites.map(|site| (site.instruction, site.need() == Need::Needed)).collect::<Vec<_>>()
    };
    let expected = needs(Entry::new::<InRust<Queue>>("twin", ""));
    assert!(expected.iter().filter(|it| it.1).count() >= 6, "{expected:?}");
    for compiler in compilers() {
        assert_eq!(needs(in_c(&Sandbox::new(), compiler, "-O0 -DQUEUE")), expected, "{compiler}");
    }
}
