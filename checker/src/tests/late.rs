//! Late operations against brute force.

use std::cell::RefCell;

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::generate::{Bag, Draw, Shape, history};
use super::{Tally, brute_force, for_seeds};
use crate::models::*;
use crate::{
    Checker, Event, EventOf, Late, Limits, Linearizations, Process, Property, Seq, Verdict,
};

/// Another interleaving of the processes between the crashes, which lateness may or may not excuse.
fn shuffle<M: Draw>(events: &mut [EventOf<M>], rng: &mut ChaCha8Rng) {
    for _ in 0..rng.random_range(0..4) * events.len().saturating_sub(1) {
        let first = rng.random_range(0..events.len() - 1);
        if let (Some(ours), Some(its)) = (events[first].process(), events[first + 1].process())
            && ours != its
        {
            events.swap(first, first + 1);
        }
    }
}

/// The answers that are said to be late, and all that are, with those behind them.
fn draw_late<M: Draw>(events: &[EventOf<M>], rng: &mut ChaCha8Rng) -> [Vec<Late>; 2] {
    let (mut said, mut all, mut open_until) = (Vec::new(), Vec::new(), [0; 4]);
    for (answer, event) in events.iter().enumerate().filter(|it| it.1.output().is_some()) {
        let process = event.process().unwrap();
        let open_until = &mut open_until[process.index()];
        let hits = |it: &_| matches!(it, Event::Crash { process: it } if it.is_none_or(|it| it == process));
        let crash = (answer..events.len()).find(|&it| hits(&events[it])).unwrap_or(events.len());
        if matches!(event, Event::Ok { .. }) && rng.random_ratio(2, 3) {
            *open_until = rng.random_range(answer + 1..=crash).max(*open_until);
            said.push(Late::new(answer, *open_until));
        }
        all.extend((*open_until > answer).then(|| Late::new(answer, *open_until)));
    }
    [said, all]
}

fn observe_all<M: Draw>(
    model: &M,
    events: &[EventOf<M>],
    late: &[Late],
    property: Property,
) -> Linearizations<M> {
    let mut set = Linearizations::new(model, property);
    for (index, event) in events.iter().enumerate() {
        match *event {
            Event::Ok { process, output } if late.iter().any(|it| it.answer == index) => {
                set.observe_late(model, process, output).unwrap();
            }
            _ => set.observe(model, event).unwrap(),
        }
        for closing in late.iter().filter(|it| it.until == index + 1 && it.until < events.len()) {
            set.close_late(events[closing.answer].process().unwrap());
        }
    }
    set
}

fn agrees_with_brute_force<M: Draw + Copy>(model: M) {
    let (tally, excused) = (Tally::default(), std::cell::Cell::new(0));
    for property in Property::ALL {
        let checker = RefCell::new(Checker::new(model, property));
        for_seeds(400, |rng| {
            let shape = Shape::draw(rng, 3, 7);
            let mut events = history(&model, rng, shape);
            shuffle::<M>(&mut events, rng);
            let [late, all] = draw_late::<M>(&events, rng);
            let holds = brute_force::holds_late(&model, &events, &all, property);
            let context = format!("{property}: {late:?} in {events:?}");
            let (checker, limits) = (&mut *checker.borrow_mut(), Limits::default());
            let verdict = checker.judge_late_within(&events, &late, limits).unwrap();
            assert_eq!(verdict == Verdict::Pass, holds, "{context}");
            assert_eq!(observe_all(&model, &events, &late, property).holds(), holds, "{context}");
            let reason = checker.explain_late_within(&events, &late, limits).unwrap();
            assert_eq!(reason.is_none(), holds, "{context}");
            if let Some(reason) = reason {
                assert_eq!(events[reason.event].output(), Some(&reason.observed), "{context}");
                assert_eq!(events[reason.event].process(), events[reason.invocation].process());
                let is_call = |&it: &usize| matches!(events[it], Event::Invoke { .. });
                assert!(reason.related.iter().chain([&reason.invocation]).all(is_call));
            }
            tally.count(holds);
            let plain = checker.judge(&events);
            excused.update(|count| count + u32::from(holds && plain == Verdict::Violation));
        });
    }
    tally.assert_mixed();
    assert!(excused.get() > 5, "{} of {}", excused.get(), model.name());
}

#[test]
fn late_operations_agree_with_brute_force() {
    agrees_with_brute_force(Queue);
    agrees_with_brute_force(Set);
    agrees_with_brute_force(CasArray);
    agrees_with_brute_force(RecoverableCas::default());
    agrees_with_brute_force(Bag);
}

#[test]
fn a_late_answer_that_closes_at_once_gives_the_set_of_a_plain_one() {
    for_seeds(200, |rng| {
        let shape = Shape::draw(rng, 3, 6);
        let events = history(&Queue, rng, shape);
        for property in Property::ALL {
            let mut plain = Linearizations::new(&Queue, property);
            for event in &events {
                let mut late = plain.clone();
                plain.observe(&Queue, event).unwrap();
                if let Event::Ok { process, output } = *event {
                    late.observe_late(&Queue, process, output).unwrap();
                    late.close_late(process);
                    assert_eq!(late, plain);
                }
            }
        }
    });
}

/// Operations one after another, all open until the end.
fn all_late(operations: &[(u32, CasArrayOp, Answer)]) -> (Vec<EventOf<CasArray>>, Vec<Late>) {
    let both = |&(process, op, output): &_| {
        let process = Process(process);
        [Event::Invoke { process, seq: Seq(0), op }, Event::Ok { process, output }]
    };
    let events: Vec<_> = operations.iter().flat_map(both).collect();
    let late = (1..events.len()).step_by(2).map(|answer| Late::new(answer, events.len())).collect();
    (events, late)
}

#[test]
fn store_buffering_is_a_violation_and_a_stale_read_is_none() {
    let write = |process, key| (process, CasArrayOp::Write(key, 1), Answer::Done);
    let read = |process, key| (process, CasArrayOp::Read(key), Answer::Value(0));
    for property in Property::ALL {
        let (mut checker, limits) = (Checker::new(CasArray, property), Limits::default());
        let (events, late) = all_late(&[write(0, 0), read(0, 1), write(1, 1), read(1, 0)]);
        assert_eq!(checker.judge_late_within(&events, &late, limits), Ok(Verdict::Violation));
        assert!(!observe_all(&CasArray, &events, &late, property).holds());
        let reason = checker.explain_late_within(&events, &late, limits).unwrap().unwrap();
        assert_eq!((reason.invocation, reason.event), (6, 7));
        assert_eq!(
            reason.sentence,
            "read(0) by process 1 returned 0, but could only have returned 1"
        );

        let (events, late) = all_late(&[write(0, 0), read(1, 0)]);
        assert_eq!(checker.judge(&events), Verdict::Violation);
        assert_eq!(checker.judge_late_within(&events, &late, limits), Ok(Verdict::Pass));
        assert!(observe_all(&CasArray, &events, &late, property).holds());
    }
}
