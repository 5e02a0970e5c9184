//! Histories that tell the properties apart.

use super::brute_force;
use crate::models::{Answer, CasRegister, RegisterOp};
use crate::{Checker, Event, EventOf, Process, Property, Seq, Verdict};

/// Process 0 calls `write(1)` and crashes; its recovery says whether the write `took_effect`.
/// Then come `reads`, each a process and what it saw.
fn after_a_cut_off_write(took_effect: bool, reads: &[(u32, u64)]) -> Vec<EventOf<CasRegister>> {
    let (process, seq) = (Process(0), Seq(0));
    let mut events = vec![
        Event::Invoke { process, seq, op: RegisterOp::Write(1) },
        Event::Crash { process: None },
        Event::Recover { process, took_effect: took_effect.then_some(Answer::Done) },
    ];
    for &(reader, seen) in reads {
        let process = Process(reader);
        events.push(Event::Invoke { process, seq, op: RegisterOp::Read });
        events.push(Event::Ok { process, output: Answer::Value(seen) });
    }
    events
}

#[test]
fn each_pair_of_properties_is_told_apart() {
    // Whether each is strict, recoverable, durable and detectable.
    let table = [
        (after_a_cut_off_write(true, &[(1, 1)]), [true, true, true, true]),
        (after_a_cut_off_write(false, &[(1, 1)]), [true, true, true, false]),
        (after_a_cut_off_write(true, &[(1, 0)]), [true, true, true, false]),
        (after_a_cut_off_write(false, &[(1, 0), (1, 1)]), [false, true, true, false]),
        (after_a_cut_off_write(false, &[(0, 0), (1, 1)]), [false, false, true, false]),
        (after_a_cut_off_write(true, &[(1, 1), (1, 0)]), [false, false, false, false]),
        (recovered_last(&[(1, 0), (1, 1)]), [false, true, true, true]),
    ];
    let register = CasRegister::default();
    for (events, verdicts) in &table {
        for (property, holds) in Property::ALL.into_iter().zip(*verdicts) {
            let expected = if holds { Verdict::Pass } else { Verdict::Violation };
            assert_eq!(
                Checker::new(register, property).judge(events),
                expected,
                "{property}: {events:?}"
            );
            assert_eq!(brute_force::holds(&register, events, property), holds);
        }
    }
    for (first, second) in (0..4).flat_map(|second| (0..second).map(move |first| (first, second))) {
        assert!(table.iter().any(|(_, verdicts)| verdicts[first] != verdicts[second]));
    }
}

fn recovered_last(reads: &[(u32, u64)]) -> Vec<EventOf<CasRegister>> {
    let mut events = after_a_cut_off_write(true, reads);
    events[2..].rotate_left(1);
    events
}
