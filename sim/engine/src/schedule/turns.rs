//! Which process runs, and for how long.

use super::dice::Chance;
use super::{Dice, Profile, Strategy, Switch, Tuning};
use crate::execution::{Execution, Kinds, Point, Steps};
use crate::set::{ProcessSet, Set, first_processes};
use crashbed_memory::{Instruction, ProcessId};
use std::hint::select_unpredictable;

/// How often a run is not `tight`.
const LOOSE: Chance = Chance(1, 8);

#[derive(Clone, Debug)]
pub(super) struct Turns {
    pub strategy: Strategy,
    pub current: ProcessId,
    /// The step at which `current`'s turn ends; 0 if it has been cut short.
    pub end: usize,
    length_max: usize,
    /// Whether a switch is avoided right after an invocation and right before a return. Operations
    /// then overlap less, so fewer orders can explain a wrong result.
    tight: bool,
    /// For PCT: the processes, highest priority first.
    priorities: Vec<ProcessId>,
    /// The processes that are held up, and the step at which each is let go.
    stalled: ProcessSet,
    release_at: Vec<usize>,
}

impl Turns {
    pub fn new() -> Self {
        Self {
            strategy: Strategy::Uniform,
            current: ProcessId::new(0),
            end: 0,
            length_max: 1,
            tight: false,
            priorities: Vec::new(),
            stalled: ProcessSet::EMPTY,
            release_at: Vec::new(),
        }
    }

    pub fn start<T: Tuning>(
        &mut self,
        strategy: Strategy,
        processes: usize,
        profile: &Profile,
        dice: &mut Dice,
    ) {
        self.strategy = strategy;
        (self.current, self.end, self.stalled) = Default::default();
        self.tight = !dice.hits(LOOSE);
        self.release_at.resize(processes, 0);
        self.priorities.clear();
        self.length_max = match strategy {
            // Long, but not for ever: a process of higher priority may have become runnable.
            Strategy::Pct => profile.steps,
            Strategy::Bursts => {
                T::bursts_length_max(profile.steps / processes.max(profile.threads), dice)
            }
            Strategy::Stalls => T::stalls_length_max(profile.operation_steps, dice),
            _ => 1,
        };
        if strategy == Strategy::Pct {
            for process in first_processes(processes) {
                self.priorities.insert(dice.below(process.index() + 1), process);
            }
        }
    }

    /// Makes room for so many processes, and gives the new ones priorities.
    pub fn admit(&mut self, processes: usize, dice: &mut Dice) {
        for process in first_processes(processes).skip(self.release_at.len()) {
            self.release_at.push(0);
            if self.strategy == Strategy::Pct {
                self.priorities.insert(dice.below(self.priorities.len() + 1), process);
            }
        }
    }

    /// Whether it is time to [`switch`](Self::switch), if `current` could take the step `next`.
    #[inline(always)]
    pub fn is_over(&self, execution: &Execution, next: Steps) -> bool {
        let is_at_boundary =
            next.has(Kinds::of(Point::Return)) | matches!(execution.last_point().1, Point::Invoke);
        (execution.steps() >= self.end) & !(self.tight & (self.end != 0) & is_at_boundary)
    }

    /// Stalls a process until the step `until`. It runs before that only if no other process can.
    pub fn stall(&mut self, process: ProcessId, until: usize) {
        self.stalled.insert(process);
        self.release_at[process.index()] = until;
        self.end = 0;
    }

    /// Whether all these processes are held up.
    pub fn are_stalled(&self, processes: ProcessSet) -> bool {
        processes.without(self.stalled).is_empty()
    }

    /// Gives `current` the lowest priority.
    pub fn demote(&mut self) {
        self.priorities.retain(|&other| other != self.current);
        self.priorities.push(self.current);
        self.end = 0;
    }

    /// Begins a turn. Some process must be runnable, and all must fit in sets of so many words.
    #[inline(always)]
    pub fn switch<T: Tuning, const WORDS: usize>(
        &mut self,
        execution: &Execution,
        dice: &mut Dice,
    ) {
        let (runnable, now) = (execution.world().runnable().resized(), execution.steps());
        let ((mut stalled, release_at), length_max) =
            (self.still_stalled::<WORDS>(now), self.length_max);
        let free = runnable.without(stalled);
        let candidates = if free.is_empty() { runnable } else { free };
        (self.current, self.end) = if self.strategy == Strategy::Pct {
            if matches!(execution.next_point(self.current), Point::Access(_, Instruction::Spin)) {
                self.demote();
            }
            let highest = self.priorities.iter().find(|&&it| candidates.contains(it));
            (*highest.expect("some process is runnable"), release_at.min(now + length_max))
        } else {
            let mut finished = Set::EMPTY;
            finished.insert_if(self.current, self.end != 0);
            let switch =
                Switch { execution, candidates, finished, stalled, release_at, length_max };
            T::draw_turn(switch, dice)
        };
        stalled.remove(self.current);
        self.stalled = stalled.resized();
    }

    /// The processes whose stalls have not ended, and the step at which the first of those ends.
    #[inline(always)]
    fn still_stalled<const WORDS: usize>(&self, now: usize) -> (Set<WORDS>, usize) {
        let (mut stalled, mut next) = (self.stalled.resized(), usize::MAX);
        for process in stalled {
            let release_at = self.release_at[process.index()];
            let is_due = release_at <= now;
            stalled.remove_if(process, is_due);
            next = next.min(select_unpredictable(is_due, usize::MAX, release_at));
        }
        (stalled, next)
    }
}
