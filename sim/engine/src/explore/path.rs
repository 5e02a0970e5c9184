//! The choices that lead to a state, and how to replay and extend them with the real futures.

use crate::execution::{Choice, Chooser, Execution, Fault, Upcoming};
use crate::machine::{Dirty, Machine};
use crate::set::SmallSet;
use crashbed_memory::{Address, ProcessId};
use rustc_hash::{FxHashMap, FxHashSet};

/// The start of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Path {
    /// The choices.
    pub choices: Vec<Choice>,
    /// The length of the cycle at the end of `choices`, which is repeated while it can be. Zero if
    /// there is none.
    pub period: usize,
}

/// A cycle is looked for among so many of a path's last choices.
const CYCLE_WINDOW: usize = 160;

impl Path {
    pub(super) fn append(&mut self, more: &Self) {
        self.choices.extend_from_slice(&more.choices);
    }

    /// Drops the crash of each process that takes no step between that and a system crash.
    pub(super) fn revoke_crashes(&mut self) {
        let (mut idle, mut kept) = (SmallSet::EMPTY, Vec::new());
        for &choice in self.choices.iter().rev() {
            match (choice, choice.stepper()) {
                (Choice::CrashAll, _) => idle = SmallSet::ALL,
                (Choice::Crash(process), _) if idle.contains(process) => continue,
                (_, Some(process)) => idle.remove(process),
                _ => {}
            }
            kept.push(choice);
        }
        kept.reverse();
        self.choices = kept;
    }

    /// Makes these choices, and leaves the rest of the run to the fair default.
    pub fn chooser(&self) -> impl Chooser {
        let again = self.choices[self.choices.len() - self.period..].iter().cycle();
        let mut kept = FxHashMap::<_, Vec<_>>::default();
        for &choice in self.choices.iter().rev() {
            if let Choice::Keep(unit, writes) = choice {
                kept.entry(unit).or_default().push(writes);
            }
        }
        let choices = self.choices.iter().chain(again).filter(|it| !matches!(it, Choice::Keep(..)));
        Follower { choices, kept }
    }

    pub(crate) fn follow(&self, execution: &mut Execution) -> Result<(), Fault> {
        execution.run(&mut self.chooser(), &mut ())
    }

    /// Looks for a prefix of this path that ends with the same choices twice in a row, and in which
    /// repeating those choices for ever gives a cycle with no progress.
    pub(super) fn endless(&self, execution: &mut Execution) -> Option<Self> {
        let choices = &self.choices;
        let last_crash = choices
            .iter()
            .rposition(|it| it.stepper().is_none() && !matches!(it, Choice::Drain(..)));
        let first =
            last_crash.map_or(0, |it| it + 1).max(choices.len().saturating_sub(CYCLE_WINDOW));
        let windows = (first..=choices.len())
            .flat_map(|end| (1..=(end - first) / 2).map(move |period| (end, period)));
        let mut tried = FxHashSet::default();
        windows
            .filter(|&(end, period)| {
                let cycle = &choices[end - period..end];
                choices[..end - period].ends_with(cycle) && tried.insert(cycle)
            })
            .map(|(end, period)| Self { choices: choices[..end].to_vec(), period })
            .find(|path| matches!(path.follow(execution), Err(Fault::Cycle(_))))
    }

    /// Whether the task that a process is in at the end of the path, left alone, ends, waits or
    /// fails within so many steps.
    pub(super) fn stops_alone(
        &self,
        process: ProcessId,
        steps: usize,
        execution: &mut Execution,
    ) -> bool {
        let mut alone =
            Alone { first: self.chooser(), process, steps_left: steps, has_stopped: false };
        let _ = execution.run(&mut alone, &mut ());
        alone.steps_left > 0
    }
}

struct Follower<Choices> {
    choices: Choices,
    /// Each unit's survivors, the last crash's first. A run may ask sooner or later than the path
    /// has decided them.
    kept: FxHashMap<Address, Vec<u32>>,
}

impl<'a, Choices: Iterator<Item = &'a Choice>> Chooser for Follower<Choices> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.choices.next().copied().filter(|&choice| execution.allows(choice))
    }

    fn keep(&mut self, _: &Machine, unit: Dirty) -> u32 {
        let kept = self.kept.get_mut(&unit.address).and_then(Vec::pop);
        kept.map_or(unit.writes, |writes| writes.min(unit.writes))
    }
}

/// Follows a path, and then lets one task go on by itself.
struct Alone<C> {
    first: C,
    process: ProcessId,
    steps_left: usize,
    has_stopped: bool,
}

impl<C: Chooser> Chooser for Alone<C> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.first.choose(execution).or_else(|| {
            let world = execution.world();
            // A task whose wait times out and begins again has not stopped.
            let step = match world.default_choice(self.process) {
                Ok(timeout @ Choice::Pick(sleeper, _)) if sleeper == self.process => timeout,
                _ => Choice::Step(self.process),
            };
            if !self.has_stopped && execution.is_futile(self.process) {
                self.steps_left = 0;
            }
            self.has_stopped |= self.steps_left == 0
                || world.upcoming(self.process) != Upcoming::Access
                || !world.allows(step);
            if self.has_stopped {
                return None;
            }
            // The execution stops calling the chooser at its own step bound. The count must reach
            // zero by then, or the task would seem to have stopped.
            self.steps_left = (self.steps_left - 1).min(execution.steps_left() - 1);
            Some(step)
        })
    }

    fn keep(&mut self, machine: &Machine, unit: Dirty) -> u32 {
        self.first.keep(machine, unit)
    }
}
