//! Passes a short history of a queue in one go over its events, with sets as bit masks.
//!
//! If all operations answer, and each value that is taken has an add of its own that was called by
//! then, only two things can be wrong: a value overtakes another, or there is some value in the
//! queue throughout an empty take.

use super::lifetimes::AddOrTake;
use crate::Event;
use crate::answer::Answer;

const OPERATIONS_MAX: usize = 32;
const PROCESSES_MAX: usize = 8;

/// A set of the moments between events.
type Moments = u64;

/// A set of adds, numbered by their calls.
type Adds = u32;

#[derive(Clone, Copy, Default)]
struct Add {
    value: u64,
    /// Those that had answered when it was called.
    ahead: Adds,
    /// The moments since its answer.
    since: Moments,
}

#[derive(Clone, Copy)]
enum Running {
    Nothing,
    Add(u8),
    /// With the moments since its call, and the adds that had been overtaken by then.
    Take(Moments, Adds),
}

/// True only if the history is linearizable. False says nothing of one that is long, has any event
/// but plain calls and answers, or repeats a value.
pub(super) fn passes<Op: AddOrTake>(events: &[Event<Op, Answer>]) -> bool {
    if events.len() > 2 * OPERATIONS_MAX {
        return false;
    }
    let (mut adds, mut count) = ([Add::default(); OPERATIONS_MAX], 0);
    let (mut empties, mut empty_count) = ([0 as Moments; OPERATIONS_MAX], 0);
    let mut processes = [Running::Nothing; PROCESSES_MAX];
    let [mut untaken, mut answered, mut overtaken] = [0 as Adds; 3];
    let (mut occupied, mut since_now) = (0, Moments::MAX);
    for event in events {
        let (Event::Invoke { process, .. } | Event::Ok { process, .. }) = event else {
            return false;
        };
        let Some(running) = processes.get_mut(process.index()) else { return false };
        match (event, std::mem::replace(running, Running::Nothing)) {
            (Event::Invoke { op, .. }, Running::Nothing) => match (op.added(), adds.get_mut(count))
            {
                (Some(value), Some(add)) => {
                    (add.value, add.ahead, *running) = (value, answered, Running::Add(count as u8));
                    (untaken, count) = (untaken | 1 << count, count + 1);
                }
                (Some(_), None) => return false,
                (None, _) => *running = Running::Take(since_now, overtaken),
            },
            (Event::Ok { output: Answer::Done, .. }, Running::Add(add)) => {
                adds[usize::from(add)].since = since_now;
                answered |= 1 << add;
            }
            (
                Event::Ok { output: Answer::Value(value), .. },
                Running::Take(since_call, too_late),
            ) => {
                let Some(add) = members(untaken & !too_late).find(|&it| adds[it].value == *value)
                else {
                    return false;
                };
                untaken &= !(1 << add);
                overtaken |= adds[add].ahead;
                occupied |= adds[add].since & !since_call;
            }
            (Event::Ok { output: Answer::Empty, .. }, Running::Take(since_call, _)) => {
                empties[empty_count] = since_call & !since_now;
                empty_count += 1;
            }
            _ => return false,
        }
        since_now <<= 1;
    }
    occupied = members(untaken).fold(occupied, |occupied, add| occupied | adds[add].since);
    processes.iter().all(|it| matches!(it, Running::Nothing))
        && untaken & overtaken == 0
        && empties[..empty_count].iter().all(|moments| moments & !occupied != 0)
}

#[inline(always)]
fn members(mut adds: Adds) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (adds != 0).then(|| adds.trailing_zeros() as usize);
        adds &= adds.wrapping_sub(1);
        lowest
    })
}
