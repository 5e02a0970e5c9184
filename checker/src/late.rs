//! Operations that stay open after their answer, because their stores are still in a buffer.

use crate::Process;
use crate::operation::{NEVER, Operation, Time};

/// An operation that may take effect after its answer. It still comes before every later operation
/// of its own process.
///
/// An operation that a process answers while an earlier one of its own is still open is late too,
/// and stays open at least as long. A crash closes the late operations of its victims.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Late {
    /// The index of its `Ok` event.
    pub answer: usize,
    /// The index of the event before which it takes effect, or the length of the history.
    pub until: usize,
}

impl Late {
    /// The operation that `events[answer]` answers may take effect until just before `events[until]`.
    pub fn new(answer: usize, until: usize) -> Self {
        Late { answer, until }
    }
}

/// What an event means to late operations.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mark {
    Result(Process),
    Crash(Option<Process>),
    Other(Process),
}

/// A history rearranged so that each late answer stands where its operation closes.
#[derive(Debug)]
pub(crate) struct Delays {
    /// For each new place, the index of the event in the real history.
    pub real: Vec<usize>,
    places: Vec<Time>,
    marks: Vec<Mark>,
}

impl Delays {
    pub fn new(marks: Vec<Mark>, late: &[Late]) -> Self {
        let mut untils = vec![0; marks.len()];
        for &Late { answer, until } in late {
            let fits = answer < until && until <= marks.len();
            assert!(fits && matches!(marks[answer], Mark::Result(_)), "no late answer at {answer}");
            untils[answer] = until;
        }
        let processes = marks.iter().filter_map(|mark| mark.process()).max();
        let processes = processes.map_or(0, |last| last.index() + 1);
        let (mut next_crashes, mut next_crash_of_all) = (vec![usize::MAX; processes], usize::MAX);
        for (index, &mark) in marks.iter().enumerate().rev() {
            match mark {
                Mark::Crash(None) => next_crash_of_all = index,
                Mark::Crash(Some(victim)) => next_crashes[victim.index()] = index,
                Mark::Result(process) => {
                    let crash = next_crashes[process.index()].min(next_crash_of_all);
                    untils[index] = untils[index].min(crash);
                }
                Mark::Other(_) => {}
            }
        }
        let mut open_until = vec![0; processes];
        for (index, &mark) in marks.iter().enumerate() {
            if let Mark::Result(process) = mark {
                untils[index] = untils[index].max(open_until[process.index()]);
                open_until[process.index()] = untils[index];
            }
        }
        // Being stable, the sort puts a delayed answer just before the event that it waits for.
        let mut real: Vec<usize> = (0..marks.len()).collect();
        real.sort_by_key(|&index| untils[index].max(index));
        let mut places = vec![0; marks.len()];
        real.iter().zip(0..).for_each(|(&index, place)| places[index] = place);
        Delays { real, places, marks }
    }

    /// The new place of an event.
    pub fn place(&self, time: Time) -> Time {
        if time == NEVER { NEVER } else { self.places[time as usize] }
    }

    /// For the call of each of the rearranged `operations`, the call of the answered one before it in
    /// its process, if that is still open. Otherwise `NEVER`.
    pub fn program_order(&self, operations: &[Operation]) -> Vec<Time> {
        let process = |it: &Operation| self.marks[self.real[it.call as usize]].process();
        let mut by_process = operations.to_vec();
        by_process.sort_unstable_by_key(|it| (process(it), it.call));
        let mut order = vec![NEVER; self.real.len()];
        for own in by_process.chunk_by(|first, second| process(first) == process(second)) {
            let mut last: Option<Operation> = None;
            for operation in own {
                let open = last.filter(|last| last.end > operation.call);
                order[operation.call as usize] = open.map_or(NEVER, |open| open.call);
                last = if operation.answered { Some(*operation) } else { last };
            }
        }
        order
    }
}

impl Mark {
    fn process(self) -> Option<Process> {
        match self {
            Mark::Result(process) | Mark::Other(process) => Some(process),
            Mark::Crash(victim) => victim,
        }
    }
}
