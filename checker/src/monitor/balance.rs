//! Finds, by counting alone, a take that no order of a queue's or stack's operations explains.

use rustc_hash::FxHashMap;

use super::moves::Act;
use crate::operation::{Operation, Time};

/// The copies of one value.
#[derive(Default)]
struct Copies {
    /// The adds that have been called, less the takes that have answered.
    at_most: i64,
    /// The adds that have answered, less the takes that have been called.
    at_least: i64,
}

/// The first answer that takes a value more often than it was added, or finds nothing although a
/// value must be there.
pub(super) fn impossible(acts: &[(Operation, Act)]) -> Option<Time> {
    let calls = acts.iter().zip(0u32..).map(|(it, index)| (it.0.call, index));
    let answered = acts.iter().zip(0u32..).filter(|(it, _)| it.0.answered);
    let mut times: Vec<_> = calls.chain(answered.map(|(it, index)| (it.0.end, index))).collect();
    times.sort_unstable();
    let mut values: FxHashMap<u64, Copies> = FxHashMap::default();
    // How many values are surely there, and the last moment at which that may have been none.
    let (mut surely_held, mut last_empty) = (0, 0);
    for (now, index) in times {
        let (operation, act) = acts[index as usize];
        let is_call = now == operation.call;
        match act {
            Act::Add(value) | Act::Take(value) => {
                let copies = values.entry(value).or_default();
                let adds = act == Act::Add(value);
                surely_held -= copies.at_least.max(0);
                let bound =
                    if adds == is_call { &mut copies.at_most } else { &mut copies.at_least };
                *bound += if adds { 1 } else { -1 };
                surely_held += copies.at_least.max(0);
                if copies.at_most < 0 {
                    return Some(now);
                }
            }
            Act::Blind => surely_held -= 1,
            _ if is_call => {}
            Act::Empty if last_empty > operation.call => {}
            Act::Empty | Act::Nonsense => return Some(now),
        }
        last_empty = if surely_held <= 0 { now + 1 } else { last_empty };
    }
    None
}
