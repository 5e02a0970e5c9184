//! A memoised search for a linearization.

use rustc_hash::FxHashSet;

use crate::projection::Operation;
use crate::{Caller, Event, EventOf, Model, Turn};

/// Whether `operations` can be linearized. `seen` gets each result tried for an operation.
pub(crate) fn linearizable<M: Model>(
    model: &M,
    events: &[EventOf<M>],
    operations: &[Operation],
    mut seen: impl FnMut(&Operation, &M::Output),
) -> bool {
    let mut visited = FxHashSet::default();
    let mut stack = vec![(model.initial(), vec![false; operations.len()])];
    while let Some((state, done)) = stack.pop() {
        let left = || operations.iter().enumerate().filter(|&(index, _)| !done[index]);
        let Some(limit) = left().filter(|(_, it)| it.answered).map(|(_, it)| it.end).min() else {
            return true;
        };
        for (index, operation) in left().take_while(|(_, it)| it.call < limit) {
            let Event::Invoke { process, seq, ref op } = events[operation.call as usize] else {
                unreachable!("an operation starts at an invocation");
            };
            for choice in 0..model.choices(&state, op) {
                let mut next = state.clone();
                let turn = Turn::new(M::USES_CALLER.then_some(Caller { process, seq }), choice);
                let output = model.apply_turn(&mut next, op, turn);
                seen(operation, &output);
                let observed = operation.answered.then(|| events[operation.end as usize].output());
                if observed.flatten().is_some_and(|observed| !model.matches(&output, observed)) {
                    continue;
                }
                let mut done = done.clone();
                done[index] = true;
                for (expired, other) in done.iter_mut().zip(operations) {
                    *expired |= other.end <= operation.call;
                }
                if visited.insert((next.clone(), done.clone())) {
                    stack.push((next, done));
                }
            }
        }
    }
    false
}
