//! Reasons against their definition.

use super::brute_force;
use super::for_seeds;
use super::generate::{Bag, Draw, Shape, history};
use crate::models::*;
use crate::{Checker, Event, EventOf, Property};

/// The history up to `last`, without the operations that fail later.
fn cut<M: Draw>(events: &[EventOf<M>], last: usize) -> Vec<EventOf<M>> {
    let mut start = events[..=last].to_vec();
    for process in (0..4).map(crate::Process) {
        let concerns = |event: &&EventOf<M>| event.process().is_none_or(|it| it == process);
        let running = matches!(start.iter().rfind(concerns), Some(Event::Invoke { .. }));
        if let (true, Some(Event::Fail { .. })) =
            (running, events[last + 1..].iter().find(concerns))
        {
            start.push(Event::Fail { process });
        }
    }
    start
}

fn reasons_are_exact<M: Draw + Copy>(model: M) {
    let explained = std::cell::Cell::new(0);
    for_seeds(600, |rng| {
        let shape = Shape::draw(rng, 4, 9);
        let events = history(&model, rng, shape);
        for property in [Property::Strict, Property::Recoverable, Property::Durable] {
            let holds = |events: &[EventOf<M>]| brute_force::holds(&model, events, property);
            let Some(reason) = Checker::new(model, property).explain(&events) else {
                assert!(holds(&events));
                continue;
            };
            explained.update(|count| count + 1);
            let context = format!("{property}: {reason:?} for {events:?}");
            let mut start = cut::<M>(&events, reason.event);
            assert!(!holds(&start) && holds(&cut::<M>(&events, reason.event - 1)), "{context}");
            assert_eq!(events[reason.event].output(), Some(&reason.observed));
            let process = events[reason.invocation].process().unwrap();
            let plain = [Answer::Done, Answer::Empty, Answer::Flag(false), Answer::Flag(true)];
            let results = plain.into_iter().chain((0..20).map(Answer::Value));
            for output in results.chain(reason.allowed.iter().copied()) {
                start[reason.event] = Event::Ok { process, output };
                let listed = reason.allowed.contains(&output);
                if listed || reason.lists_all_allowed() {
                    assert_eq!(holds(&start), listed, "{output} in {context}");
                }
            }
            assert!(reason.related.iter().all(|&it| matches!(events[it], Event::Invoke { .. })));
        }
    });
    assert!(explained.get() > 100);
}

#[test]
fn a_reason_names_the_first_bad_answer_and_just_the_results_that_would_do() {
    reasons_are_exact(Queue);
    reasons_are_exact(Stack);
    reasons_are_exact(Set);
    reasons_are_exact(CasArray);
    reasons_are_exact(Counter);
    reasons_are_exact(RecoverableCas::default());
    reasons_are_exact(Bag);
}
