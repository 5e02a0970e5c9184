//! What `crashbed_prefill` puts in, and the models that start with it.
//!
//! Their states hold only what has changed, so a checker's time grows only in proportion to the
//! prefill.

use crashbed_checker::Model;
use crashbed_checker::models::{
    Answer, Map, MapAnswer, MapOp, Queue, QueueOp, Set, SetOp, Stack, StackOp,
};
use crashbed_harness::Filled;
use std::collections::VecDeque;
use std::sync::Arc;

/// The first so many even keys.
#[derive(Clone, Copy)]
pub(super) struct Prefill(pub u64);

/// The value of a prefilled key. It differs from every value of a workload.
pub(super) fn value_of(key: u64) -> u64 {
    1_000_000 + key
}

impl Prefill {
    /// The keys come in a scattered order, which leaves a tree's nodes filled to different degrees.
    fn nth(self, nth: u64) -> u64 {
        const STRIDE: u64 = 10_007;
        2 + 2 * (nth * STRIDE % self.0)
    }

    pub fn keys(self) -> impl Iterator<Item = u64> {
        (0..self.0).map(move |nth| self.nth(nth))
    }

    fn has(self, key: u64) -> bool {
        key.is_multiple_of(2) && (1..=self.0).contains(&(key / 2))
    }
}

/// A state is the number of prefilled values that have been taken, and then the other values.
pub(super) fn queue(prefill: Prefill) -> Filled<Queue> {
    let apply = move |state: &mut VecDeque<u64>, op: &QueueOp| match *op {
        QueueOp::Dequeue if state[0] < prefill.0 => {
            state[0] += 1;
            Some(value_of(prefill.nth(state[0] - 1))).into()
        }
        QueueOp::Dequeue => state.remove(1).into(),
        QueueOp::Enqueue(_) => Queue.apply(state, op),
    };
    Filled { initial: [0].into(), apply: Arc::new(apply) }
}

/// A state is the number of prefilled values that are left, and then the other values.
pub(super) fn stack(prefill: Prefill) -> Filled<Stack> {
    let apply = move |state: &mut Vec<u64>, op: &StackOp| match (*op, &mut state[..]) {
        (StackOp::Pop, [0]) => Answer::Empty,
        (StackOp::Pop, [left]) => {
            *left -= 1;
            Some(value_of(prefill.nth(*left))).into()
        }
        _ => Stack.apply(state, op),
    };
    Filled { initial: vec![prefill.0], apply: Arc::new(apply) }
}

/// A state has a prefilled key if that has been removed.
pub(super) fn set(prefill: Prefill) -> Filled<Set> {
    let apply = move |state: &mut Vec<u64>, op: &SetOp| match *op {
        _ if !prefill.has(Set.key(op)) => Set.apply(state, op),
        SetOp::Insert(key) => Set.apply(state, &SetOp::Remove(key)),
        SetOp::Remove(key) => Set.apply(state, &SetOp::Insert(key)),
        SetOp::Contains(_) => Answer::Flag(Set.apply(state, op) == Answer::Flag(false)),
    };
    Filled { initial: Vec::new(), apply: Arc::new(apply) }
}

/// In a state, a prefilled key's absence and its prefilled value stand for each other.
pub(super) fn map(prefill: Prefill) -> Filled<Map> {
    let apply = move |state: &mut Vec<(u64, u64)>, op: &MapOp| match *op {
        MapOp::Put(key, value) if prefill.has(key) && value == value_of(key) => {
            Map.apply(state, &MapOp::Delete(key))
        }
        MapOp::Delete(key) if prefill.has(key) => Map.apply(state, &MapOp::Put(key, value_of(key))),
        MapOp::Get(key) if prefill.has(key) => {
            let (absent, first) = (MapAnswer::from(None), MapAnswer::from(Some(value_of(key))));
            match Map.apply(state, op) {
                held if held == absent => first,
                held if held == first => absent,
                held => held,
            }
        }
        MapOp::Scan(..) => unreachable!("no driver can scan"),
        _ => Map.apply(state, op),
    };
    Filled { initial: Vec::new(), apply: Arc::new(apply) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compiled::models::Driven;
    use crashbed_engine::schedule::Dice;

    fn agrees_with_the_plain_model<M: Driven>(draw: impl Fn(&mut Dice) -> M::Op) {
        for seed in 0..200 {
            let (prefill, model, mut dice) = (Prefill(1 + seed % 5), M::default(), Dice::new(seed));
            let (mut plain, filled) = (model.initial(), M::filled(prefill).unwrap());
            prefill.keys().for_each(|key| drop(model.apply(&mut plain, &M::filling(key).unwrap())));
            let mut state = filled.initial;
            for op in (0..40).map(|_| draw(&mut dice)) {
                assert_eq!((filled.apply)(&mut state, &op), model.apply(&mut plain, &op), "{op:?}");
            }
        }
    }

    #[test]
    fn a_prefilled_model_answers_as_one_that_was_filled_by_its_operations() {
        let key = |dice: &mut Dice| dice.below(12) as u64;
        agrees_with_the_plain_model::<Queue>(|dice| {
            if dice.one_in(3) { QueueOp::Enqueue(key(dice)) } else { QueueOp::Dequeue }
        });
        agrees_with_the_plain_model::<Stack>(|dice| {
            if dice.one_in(3) { StackOp::Push(key(dice)) } else { StackOp::Pop }
        });
        agrees_with_the_plain_model::<Set>(|dice| {
            dice.pick(&[SetOp::Insert, SetOp::Remove, SetOp::Contains])(key(dice))
        });
        agrees_with_the_plain_model::<Map>(|dice| {
            let key = key(dice);
            dice.pick(&[
                MapOp::Put(key, 7),
                MapOp::Put(key, value_of(key)),
                MapOp::Get(key),
                MapOp::Get(key),
                MapOp::Delete(key),
            ])
        });
    }
}
