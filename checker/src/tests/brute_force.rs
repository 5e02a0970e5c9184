//! The definitions of the properties, followed to the letter. Shares no code with the checker.

use crate::{Caller, Event, EventOf, Late, Model, Property, Turn};

struct Interval<'a, M: Model> {
    op: &'a M::Op,
    caller: Caller,
    start: usize,
    end: usize,
    result: Option<&'a M::Output>,
}

/// Whether an admissible history has `property`.
pub fn holds<M: Model>(model: &M, events: &[EventOf<M>], property: Property) -> bool {
    holds_late(model, events, &[], property)
}

/// Likewise, with every answer that is late listed in `late`.
pub fn holds_late<M: Model>(
    model: &M,
    events: &[EventOf<M>],
    late: &[Late],
    property: Property,
) -> bool {
    let mut intervals = Vec::new();
    for (start, event) in events.iter().enumerate() {
        let Event::Invoke { process, seq, ref op } = *event else { continue };
        let (mut end, mut result) = (usize::MAX, None);
        let (mut running, mut crashed, mut removed) = (true, false, false);
        for (now, later) in events.iter().enumerate().skip(start + 1) {
            match later {
                _ if later.process().is_some_and(|other| other != process) => continue,
                Event::Invoke { .. } => {
                    if crashed && property == Property::Recoverable {
                        end = now;
                    }
                    break;
                }
                Event::Ok { output, .. } => (end, result) = (now, Some(output)),
                Event::Fail { .. } => removed = true,
                Event::Crash { .. } if running => {
                    crashed = true;
                    if property == Property::Strict {
                        end = now;
                    }
                }
                Event::Recover { took_effect, .. } if property == Property::Detectable => {
                    match (took_effect, result) {
                        (None, _) => removed = true,
                        (Some(_), _) if removed => return false,
                        (Some(output), None) => (end, result) = (now, Some(output)),
                        (Some(output), Some(earlier)) if output != earlier => return false,
                        _ => {}
                    }
                }
                Event::Recover { .. } => continue,
                _ => {}
            }
            running = false;
        }
        if !removed {
            let end = late.iter().find(|it| it.answer == end).map_or(end, |it| it.until);
            intervals.push(Interval::<M> {
                op,
                caller: Caller { process, seq },
                start,
                end,
                result,
            });
        }
    }
    let crashes = (0..events.len()).filter(|&it| events[it] == Event::Crash { process: None });
    let crashes: Vec<_> = crashes.filter(|_| property == Property::Buffered).collect();
    extends(model, &[model.initial()], &intervals, &crashes, &mut Vec::new())
}

/// Tries every sequence of distinct operations that begins with `order`. Each of the `crashes` to
/// come may go back to any of the `states`, of which the last is the current one.
fn extends<M: Model>(
    model: &M,
    states: &[M::State],
    intervals: &[Interval<M>],
    crashes: &[usize],
    order: &mut Vec<usize>,
) -> bool {
    let left: Vec<usize> = (0..intervals.len()).filter(|it| !order.contains(it)).collect();
    let needed = || left.iter().map(|&it| &intervals[it]).filter(|it| it.result.is_some());
    if needed().next().is_none() {
        return true;
    }
    if let [crash, later @ ..] = crashes
        && needed().all(|it| it.end > *crash)
        && states.iter().any(|it| extends(model, std::slice::from_ref(it), intervals, later, order))
    {
        return true;
    }
    let state = &states[states.len() - 1];
    left.iter().any(|&index| {
        let next = &intervals[index];
        if crashes.first().is_some_and(|&crash| crash < next.start) {
            return false;
        }
        let too_late = order.iter().any(|&done| next.end <= intervals[done].start);
        let own = |other: &Interval<M>| other.caller.process == next.caller.process;
        let precedes = |other: &Interval<M>| {
            other.end <= next.start || (own(other) && other.start < next.start)
        };
        if too_late || needed().any(precedes) {
            return false;
        }
        (0..model.choices(state, next.op)).any(|choice| {
            let mut state = state.clone();
            let turn = Turn::new(M::USES_CALLER.then_some(next.caller), choice);
            let output = model.apply_turn(&mut state, next.op, turn);
            order.push(index);
            let states = [if model.is_sync(next.op) { &[] } else { states }, &[state]].concat();
            let found = next.result.is_none_or(|result| model.matches(&output, result))
                && extends(model, &states, intervals, crashes, order);
            order.pop();
            found
        })
    })
}
