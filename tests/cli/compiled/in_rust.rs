//! The algorithms of `programs/twins.c` in Rust, step for step.

use crashbed::models::*;
use crashbed::{Array, Cell, Layout, Memory, Sequence, Subject, Workload};
use std::marker::PhantomData;

crashbed::record! {
    struct Node { value: u64, next: Option<Node> }
}

pub struct Root {
    head: Cell<Option<Node>>,
    tail: Cell<Option<Node>>,
    words: Array<Cell<u64>>,
    first: Node,
    is_taken: Cell<bool>,
}

pub trait Twin: Workload {
    const HAS_SENTINEL: bool = false;

    async fn perform(root: &Root, memory: &impl Memory, op: Self::Op) -> Self::Output;
}

pub struct InRust<M>(Root, PhantomData<M>);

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
