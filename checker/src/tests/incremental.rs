//! The incremental form against the checker and brute force.

use super::generate::{Bag, Draw, Shape, history};
use super::{Tally, brute_force, for_seeds};
use crate::models::*;
use crate::{Checker, Event, EventOf, Linearizations, Process, Property, Seq, Verdict};

fn agrees_on_every_prefix<M: Draw + Copy>(model: M) {
    for property in Property::ALL {
        let tally = Tally::default();
        for_seeds(200, |rng| {
            let shape = Shape::draw(rng, 3, 6);
            let events = history(&model, rng, shape);
            let mut checker = Checker::new(model, property);
            let mut set = Linearizations::new(&model, property);
            for length in 1..=events.len() {
                let prefix = &events[..length];
                set.observe(&model, &prefix[length - 1]).unwrap();
                let passes = checker.judge(prefix) == Verdict::Pass;
                assert_eq!(set.holds(), passes, "{property}: {prefix:?}");
                assert!(property == Property::Detectable || set.is_doomed() != passes);
            }
            (0..shape.processes).for_each(|process| set.settle(Process(process)));
            assert_eq!(set.is_doomed(), !set.holds());
            assert_eq!(set.holds(), brute_force::holds(&model, &events, property));
            tally.count(set.holds());
        });
        tally.assert_mixed();
    }
}

#[test]
fn agrees_with_the_checker_on_every_prefix() {
    agrees_on_every_prefix(Queue);
    agrees_on_every_prefix(CasRegister::default());
    agrees_on_every_prefix(RecoverableCas::default());
    agrees_on_every_prefix(Bag);
}

fn after(property: Property, events: &[EventOf<Queue>]) -> Linearizations<Queue> {
    let mut set = Linearizations::new(&Queue, property);
    events.iter().for_each(|event| set.observe(&Queue, event).unwrap());
    set
}

fn call(process: u32, op: QueueOp) -> EventOf<Queue> {
    Event::Invoke { process: Process(process), seq: Seq(1), op }
}

fn answer(process: u32, output: Answer) -> EventOf<Queue> {
    Event::Ok { process: Process(process), output }
}

#[test]
fn histories_with_the_same_future_give_equal_sets() {
    let (first, second) = (call(0, QueueOp::Enqueue(1)), call(1, QueueOp::Enqueue(2)));
    let done = |process| answer(process, Answer::Done);
    for property in Property::ALL {
        let overlapping = after(property, &[first, second, done(0), done(1)]);
        assert_eq!(overlapping, after(property, &[second, first, done(1), done(0)]));
        assert_ne!(overlapping, after(property, &[first, done(0), second, done(1)]));
    }
}

#[test]
fn a_recovery_can_withdraw_a_wrong_answer() {
    let wrong = [call(0, QueueOp::Dequeue), answer(0, Answer::Value(9))];
    let set = after(Property::Detectable, &wrong);
    assert!(!set.holds() && !set.is_doomed());
    let denial = Event::Recover { process: Process(0), took_effect: None };
    assert!(after(Property::Detectable, &[wrong[0], wrong[1], denial]).holds());
    assert!(after(Property::Detectable, &[wrong[0], wrong[1], wrong[0]]).is_doomed());
}
