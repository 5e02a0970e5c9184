//! What an algorithm's runs look like, so that crashes and stalls can be spread over them.

use super::Dice;
use super::trigger::{Aim, Trigger};
use crate::execution::{
    Choice, Conflicts, Execution, Phase, Point, ProcessSet, Scrutiny, Steps, Watcher,
};
use crashbed_memory::{Address, Instruction, ProcessId};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// Only this many steps of a run are searched for races, which bounds the memory.
const RACE_STEPS_MAX: usize = 1 << 21;

/// The memory for so many steps is not counted against a run. It is less than crashbed's own.
const FREE_STEPS: usize = 1 << 16;

/// The steps of an operation, until runs have been watched.
const GUESSED_STEPS: usize = 16;

/// The earliest of up to so many random steps is found by drawing them all.
const DRAWS_MAX: usize = 4;

/// The size of the aligned unit within which accesses race.
const WORD_BYTES: u64 = 8;

/// The length of a typical run, and the steps of the source that runs reach.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    pub(super) steps: usize,
    /// The steps of a typical operation.
    pub(super) operation_steps: usize,
    /// The most threads that a system has had at once, with the processes, or else 0.
    pub(super) threads: usize,
    /// Which accesses to a system's memory are steps in the runs that it aims.
    pub conflicts: Option<Arc<Conflicts>>,
    /// The points in the order in which they were first reached. Sorting them by file would make
    /// runs depend on where the source is checked out.
    points: Vec<Reached>,
    /// The points before which a stall can change the outcome: accesses that conflict with another
    /// process's, flushes of lines that another process uses, and invocations.
    racing: Vec<Reached>,
    /// The points that come right after a racing write.
    exposing: Vec<Reached>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Reached {
    point: Point,
    /// How often a run reaches the point, among the runs that reach it at all.
    visits: usize,
}

impl Profile {
    /// A first guess, for the runs that make a real profile.
    pub fn guess(operations: usize) -> Self {
        let (points, racing, exposing) = Default::default();
        let steps = GUESSED_STEPS * operations.max(1);
        Self {
            steps,
            operation_steps: GUESSED_STEPS,
            threads: 0,
            conflicts: None,
            points,
            racing,
            exposing,
        }
    }

    /// The steps of a typical run, before its final observation.
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// The points that the profiled runs reached before their final observation.
    pub fn points(&self) -> impl Iterator<Item = Point> {
        self.points.iter().map(|reached| reached.point)
    }

    /// The steps before which a switch can matter, and perhaps more: those that race, and the
    /// boundaries of tasks.
    pub(super) fn switch_points(&self) -> Steps {
        let boundaries = [Point::Invoke, Point::Return, Point::Restart].map(Steps::of);
        let lines = self.racing.iter().filter_map(|reached| match reached.point {
            Point::Access(site, _) => Some(Steps::at(site)),
            _ => None,
        });
        lines.chain(boundaries).fold(Steps::default(), Steps::and)
    }

    /// Whether the profiled runs freed any memory.
    pub(super) fn frees(&self) -> bool {
        self.points().any(|point| matches!(point, Point::Access(_, Instruction::Free)))
    }

    /// The first of `count` steps spread evenly over the rest of the run.
    pub(super) fn first_of(&self, count: usize, now: usize, dice: &mut Dice) -> usize {
        let rest = self.steps.saturating_sub(now).max(self.operation_steps) + 1;
        // The least of n draws is 1 / (n + 1) of the range on average. So the lesser of two, which
        // is a third, stands in for the least of many once it is divided by a third of their number.
        let (draws, shrink) = if count <= DRAWS_MAX { (count, 1) } else { (2, count.div_ceil(3)) };
        now + (0..draws).map(|_| dice.below(rest)).min().unwrap_or(0) / shrink
    }

    /// Gives each step of the source the same chance, however seldom it is reached.
    pub(super) fn any_point(&self, now: usize, dice: &mut Dice) -> Trigger {
        self.one_of(&self.points, now, dice)
    }

    /// The same, among the steps that race.
    pub(super) fn racing_point(&self, now: usize, dice: &mut Dice) -> Trigger {
        self.one_of(&self.racing, now, dice)
    }

    /// The same, among the steps before which others can see a write that may not be durable.
    pub(super) fn exposing_point(&self, now: usize, dice: &mut Dice) -> Trigger {
        self.one_of(&self.exposing, now, dice)
    }

    fn one_of(&self, points: &[Reached], now: usize, dice: &mut Dice) -> Trigger {
        if points.is_empty() {
            return Trigger::anything(self.first_of(1, now, dice));
        }
        let Reached { point, visits } = dice.pick(points);
        // It is armed early enough for one visit to be left.
        let rest = self.steps.saturating_sub(now + self.steps / visits);
        Trigger::new(now + dice.below(rest), Aim::At(point))
    }
}

/// Builds a [`Profile`] by watching runs.
#[derive(Debug, Default)]
pub struct Profiler {
    lengths: Vec<usize>,
    operations: usize,
    threads: usize,
    points: Vec<(Point, Visits)>,
    places: FxHashMap<Point, usize>,
    /// The present run's steps: the place of each one's point, its address and its process.
    steps: Vec<(usize, Address, ProcessId)>,
    /// For each cell and line, the processes that used it and those that wrote it.
    users: FxHashMap<Address, (Users, Users)>,
    line_users: FxHashMap<Address, Users>,
}

/// As much of a set of processes as it takes to find a race. There is one for each word that a run
/// touches, so a [`ProcessSet`] would take too much memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Users {
    #[default]
    Nobody,
    Only(ProcessId),
    Several,
}

impl Users {
    fn insert(&mut self, process: ProcessId) {
        *self = if self.has_other_than(process) { Self::Several } else { Self::Only(process) };
    }

    fn has_other_than(self, process: ProcessId) -> bool {
        self != Self::Nobody && self != Self::Only(process)
    }
}

#[derive(Debug, Default)]
struct Visits {
    total: usize,
    runs: usize,
    last_run: usize,
    races: bool,
    exposes: bool,
}

impl Profiler {
    /// The profile of the runs watched so far.
    pub fn profile(&mut self) -> Profile {
        self.find_races();
        // The median, since one run that hits the step bound would swamp a mean.
        let mut lengths = self.lengths.clone();
        lengths.sort_unstable();
        let steps = lengths.get(lengths.len() / 2).copied().unwrap_or(1);
        let reached = |(point, visits): &(Point, Visits)| Reached {
            point: *point,
            visits: visits.total / visits.runs,
        };
        let racing = self.points.iter().filter(|it| it.1.races || it.0 == Point::Invoke);
        Profile {
            steps,
            operation_steps: steps.div_ceil(self.operations.max(self.threads).max(1)),
            threads: self.threads,
            conflicts: None,
            points: self.points.iter().map(reached).collect(),
            racing: racing.map(reached).collect(),
            exposing: self.points.iter().filter(|it| it.1.exposes).map(reached).collect(),
        }
    }

    /// Ends the present run.
    fn find_races(&mut self) {
        let mut just_wrote = ProcessSet::EMPTY;
        for (place, address, process) in self.steps.drain(..) {
            let (point, visits) = &mut self.points[place];
            visits.exposes |= just_wrote.contains(process);
            just_wrote.remove(process);
            let Point::Access(_, instruction) = *point else { continue };
            let (users, writers) = self.users.get(&word(address)).copied().unwrap_or_default();
            let rivals = match instruction {
                it if it.persists() => {
                    self.line_users.get(&address.line()).copied().unwrap_or_default()
                }
                // The block that these get or give back depends on all other processes.
                Instruction::Allocate | Instruction::Free => Users::Several,
                Instruction::Call | Instruction::Yield => Users::Several,
                it if it.writes() => users,
                _ => writers,
            };
            if rivals.has_other_than(process) {
                visits.races = true;
                just_wrote.insert_if(process, instruction.writes());
            }
        }
        self.users.clear();
        self.line_users.clear();
    }
}

/// Accesses of different sizes to one word may race.
fn word(address: Address) -> Address {
    Address::new(address.get() & !(WORD_BYTES - 1))
}

impl Watcher for Profiler {
    const SCRUTINY: Scrutiny = Scrutiny::Learning;

    fn bytes(steps: usize) -> usize {
        100 * steps.min(RACE_STEPS_MAX).saturating_sub(FREE_STEPS)
    }

    fn before(&mut self, execution: &Execution, choice: Choice) {
        if let Choice::Keep(..) = choice {
            return;
        } else if execution.steps() == 0 {
            self.find_races();
            self.lengths.push(0);
            self.operations = execution.script().operations.iter().map(Vec::len).sum();
        }
        let (phase, run) = (execution.world().control.phase, self.lengths.len());
        if matches!(phase, Phase::Observing(_)) {
            return;
        }
        self.lengths[run - 1] += 1;
        if !execution.world().threads.live.is_empty() {
            self.threads = self.threads.max(execution.world().control.lives.len());
        }
        let Some(process) = choice.stepper() else { return };
        let point = execution.next_point(process);
        let place = *self.places.entry(point).or_insert_with(|| {
            self.points.push((point, Visits::default()));
            self.points.len() - 1
        });
        let visits = &mut self.points[place].1;
        visits.total += 1;
        visits.runs += usize::from(std::mem::replace(&mut visits.last_run, run) != run);
        if self.steps.len() == RACE_STEPS_MAX {
            return;
        }
        // A repair runs alone, and so races with nothing.
        let request = execution.request(process).filter(|_| phase == Phase::Running);
        self.steps.push((place, request.map_or(Address::NULL, |request| request.address), process));
        if let Some(request) = request.filter(|request| !request.address.is_null()) {
            self.line_users.entry(request.address.line()).or_default().insert(process);
            let (users, writers) = self.users.entry(word(request.address)).or_default();
            users.insert(process);
            if request.instruction.writes() || request.instruction == Instruction::Free {
                writers.insert(process);
            }
        }
    }
}
