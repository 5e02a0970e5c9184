//! The search against porcupine-rs, on histories too long for brute force.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use porcupine_rs::{Operation, check_operations};

use super::generate::{Draw, Plain, Shape, history};
use super::{Tally, for_seeds};
use crate::models::*;
use crate::{Checker, Event, EventOf, Model, Property, Verdict};

#[derive(Clone)]
struct Peer<M>(PhantomData<M>);

impl<M: Model + Clone + Default> porcupine_rs::Model for Peer<M> {
    type State = M::State;
    type Op = (M::Op, Option<M::Output>);
    type Metadata = ();

    fn init() -> M::State {
        M::default().initial()
    }

    fn step(state: &M::State, (op, observed): &Self::Op) -> (bool, M::State) {
        let mut state = state.clone();
        let output = M::default().apply(&mut state, op);
        (observed.as_ref().is_none_or(|observed| *observed == output), state)
    }
}

/// An operation with no answer returns at the end of time, as Porcupine's users have it.
fn operations<M: Model + Clone + Default>(events: &[EventOf<M>]) -> Vec<Operation<Peer<M>>> {
    let (mut operations, mut running) = (BTreeMap::new(), BTreeMap::new());
    for (now, event) in (0..).zip(events) {
        match event {
            Event::Invoke { process, op, .. } => {
                let (client_id, op, metadata) = (None, (op.clone(), None), None);
                let open =
                    Operation { client_id, call_time: now, return_time: i64::MAX, op, metadata };
                operations.insert(now, open);
                running.insert(process, now);
            }
            Event::Ok { process, output } => {
                let operation: &mut Operation<Peer<M>> =
                    operations.get_mut(&running[process]).unwrap();
                (operation.return_time, operation.op.1) = (now, Some(output.clone()));
            }
            Event::Fail { process } => drop(operations.remove(&running[process])),
            _ => {}
        }
    }
    operations.into_values().collect()
}

fn agrees_with_porcupine<M: Draw + Copy + Default>(model: M, operations_max: usize) {
    let tally = Tally::default();
    for_seeds(300, |rng| {
        let shape = Shape { crash: 0.01, give_up: 0.02, ..Shape::draw(rng, 5, operations_max) };
        let events = history(&model, rng, shape);
        let passes = check_operations(&operations::<M>(&events));
        let expected = if passes { Verdict::Pass } else { Verdict::Violation };
        assert_eq!(Checker::new(model, Property::Durable).judge(&events), expected, "{events:?}");
        assert_eq!(Checker::new(Plain(model), Property::Durable).judge(&events), expected);
        tally.count(passes);
    });
    tally.assert_mixed();
}

#[test]
fn the_search_and_the_monitors_agree_with_porcupine() {
    agrees_with_porcupine(CasRegister::default(), 50);
    agrees_with_porcupine(CasArray, 40);
    agrees_with_porcupine(Counter, 40);
    agrees_with_porcupine(Set, 40);
    agrees_with_porcupine(Queue, 16);
    agrees_with_porcupine(Stack, 16);
}
