//! The functions of `crashbed.h` that stand for each model's operations.

use super::prefill::{self, Prefill, value_of};
use crashbed_checker::models::{
    Answer, Counter, CounterOp, Map, MapAnswer, MapOp, Queue, QueueOp, Set, SetOp, Stack, StackOp,
    Unit, UnitOp,
};
use crashbed_harness::{Filled, Workload};

pub(super) trait Driven: Workload {
    /// Their names after `crashbed_`. A driver may lack `delete`.
    const FUNCTIONS: &[&str];

    /// The index of an operation's function, if it has one, and its arguments after `s` and `p`.
    /// `out` is a pointer for a result.
    fn call(op: &Self::Op, out: u64) -> Option<(usize, [u64; 2])>;

    /// The result, from what the function returned and what it left at the pointer.
    fn answer(op: &Self::Op, value: u64, out: u64) -> Self::Output;

    /// The result from the one number that `crashbed_recover` gives.
    fn recovered(op: &Self::Op, result: u64) -> Self::Output {
        Self::answer(op, (result != 0).into(), result)
    }

    /// The operation that prefills a key, if the model has any.
    fn filling(_key: u64) -> Option<Self::Op> {
        None
    }

    /// The model after those operations.
    fn filled(_prefill: Prefill) -> Option<Filled<Self>> {
        None
    }
}

/// A `bool` fills only the low byte of its register.
fn is_true(value: u64) -> bool {
    value as u8 != 0
}

impl Driven for Queue {
    const FUNCTIONS: &[&str] = &["enqueue", "dequeue"];

    fn call(op: &QueueOp, out: u64) -> Option<(usize, [u64; 2])> {
        Some(if let QueueOp::Enqueue(value) = *op { (0, [value, 0]) } else { (1, [out, 0]) })
    }

    fn answer(op: &QueueOp, value: u64, out: u64) -> Answer {
        if *op == QueueOp::Dequeue { is_true(value).then_some(out).into() } else { Answer::Done }
    }

    fn filling(key: u64) -> Option<QueueOp> {
        Some(QueueOp::Enqueue(value_of(key)))
    }

    fn filled(prefill: Prefill) -> Option<Filled<Self>> {
        Some(prefill::queue(prefill))
    }
}

impl Driven for Stack {
    const FUNCTIONS: &[&str] = &["push", "pop"];

    fn call(op: &StackOp, out: u64) -> Option<(usize, [u64; 2])> {
        Some(if let StackOp::Push(value) = *op { (0, [value, 0]) } else { (1, [out, 0]) })
    }

    fn answer(op: &StackOp, value: u64, out: u64) -> Answer {
        if *op == StackOp::Pop { is_true(value).then_some(out).into() } else { Answer::Done }
    }

    fn filling(key: u64) -> Option<StackOp> {
        Some(StackOp::Push(value_of(key)))
    }

    fn filled(prefill: Prefill) -> Option<Filled<Self>> {
        Some(prefill::stack(prefill))
    }
}

impl Driven for Set {
    const FUNCTIONS: &[&str] = &["insert", "remove", "contains"];

    fn call(op: &SetOp, _: u64) -> Option<(usize, [u64; 2])> {
        Some(match *op {
            SetOp::Insert(key) => (0, [key, 0]),
            SetOp::Remove(key) => (1, [key, 0]),
            SetOp::Contains(key) => (2, [key, 0]),
        })
    }

    fn answer(_: &SetOp, value: u64, _: u64) -> Answer {
        Answer::Flag(is_true(value))
    }

    fn filling(key: u64) -> Option<SetOp> {
        Some(SetOp::Insert(key))
    }

    fn filled(prefill: Prefill) -> Option<Filled<Self>> {
        Some(prefill::set(prefill))
    }
}

impl Driven for Map {
    const FUNCTIONS: &[&str] = &["put", "get", "delete"];

    fn call(op: &MapOp, out: u64) -> Option<(usize, [u64; 2])> {
        match *op {
            MapOp::Put(key, value) => Some((0, [key, value])),
            MapOp::Get(key) => Some((1, [key, out])),
            MapOp::Delete(key) => Some((2, [key, 0])),
            MapOp::Scan(..) => None,
        }
    }

    fn answer(op: &MapOp, value: u64, out: u64) -> MapAnswer {
        if let MapOp::Get(_) = op { is_true(value).then_some(out).into() } else { MapAnswer::Done }
    }

    fn filling(key: u64) -> Option<MapOp> {
        Some(MapOp::Put(key, value_of(key)))
    }

    fn filled(prefill: Prefill) -> Option<Filled<Self>> {
        Some(prefill::map(prefill))
    }
}

impl Driven for Counter {
    const FUNCTIONS: &[&str] = &["fetch_add", "read"];

    fn call(op: &CounterOp, _: u64) -> Option<(usize, [u64; 2])> {
        match *op {
            CounterOp::FetchAdd(amount) => Some((0, [amount, 0])),
            CounterOp::Read => Some((1, [0, 0])),
            CounterOp::Add(_) => None,
        }
    }

    fn answer(_: &CounterOp, value: u64, _: u64) -> Answer {
        Answer::Value(value)
    }

    fn recovered(_: &CounterOp, result: u64) -> Answer {
        Answer::Value(result)
    }
}

impl Driven for Unit {
    const FUNCTIONS: &[&str] = &["run"];

    fn call(_: &UnitOp, _: u64) -> Option<(usize, [u64; 2])> {
        Some((0, [0, 0]))
    }

    fn answer(_: &UnitOp, _: u64, _: u64) {}
}
