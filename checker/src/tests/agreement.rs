//! The checker against brute force.

use super::generate::{Bag, Draw, Plain, Shape, history};
use super::{Tally, brute_force, for_seeds};
use crate::models::*;
use crate::{Checker, Property, Verdict};

fn agrees_with_brute_force<M: Draw + Copy>(model: M) {
    for property in Property::ALL {
        let tally = Tally::default();
        // One checker for all cases shows that nothing leaks from one history into the next.
        let checker = std::cell::RefCell::new(Checker::new(model, property));
        for_seeds(1000, |rng| {
            let shape = Shape::draw(rng, 4, 9);
            let events = history(&model, rng, shape);
            let holds = brute_force::holds(&model, &events, property);
            let expected = if holds { Verdict::Pass } else { Verdict::Violation };
            assert_eq!(checker.borrow_mut().judge(&events), expected, "{property}: {events:?}");
            tally.count(holds);
        });
        tally.assert_mixed();
    }
}

#[test]
fn collections_agree_with_brute_force() {
    agrees_with_brute_force(Queue);
    agrees_with_brute_force(Stack);
    agrees_with_brute_force(Set);
}

#[test]
fn the_search_alone_agrees_with_brute_force() {
    agrees_with_brute_force(Plain(Queue));
    agrees_with_brute_force(Plain(Stack));
    agrees_with_brute_force(Plain(Set));
    agrees_with_brute_force(Plain(CasRegister::default()));
}

#[test]
fn a_bounded_queue_is_full_just_at_its_capacity() {
    use crate::{Event, Process, Seq};
    let judge = |answers: [Answer; 3]| {
        let calls = (1..).zip(answers).flat_map(|(value, output)| {
            let (process, op) = (Process(0), QueueOp::Enqueue(value));
            [Event::Invoke { process, seq: Seq(value), op }, Event::Ok { process, output }]
        });
        Checker::new(BoundedQueue::<2>, Property::Durable).judge(&calls.collect::<Vec<_>>())
    };
    let (done, full) = (Answer::Done, BoundedQueue::<2>::FULL);
    assert_eq!(judge([done, done, full]), Verdict::Pass);
    assert_eq!(judge([done, full, done]), Verdict::Violation);
    assert_eq!(judge([done, done, done]), Verdict::Violation);
}

#[test]
fn registers_agree_with_brute_force() {
    agrees_with_brute_force(CasRegister::default());
    agrees_with_brute_force(CasArray);
    agrees_with_brute_force(RecoverableCas::default());
    agrees_with_brute_force(Counter);
}

#[test]
fn a_nondeterministic_model_agrees_with_brute_force() {
    agrees_with_brute_force(Bag);
}
