//! A run's choices, in a form that can still be followed after parts of the run are cut out.

use crate::subject::Failure;
use crate::trace::ENDLESS_MOVES_MAX;
use crashbed_engine::execution::{Choice, Chooser, Execution, Fault, Phase, Upcoming, Watcher};
use crashbed_engine::machine::{Dirty, Machine};
use crashbed_memory::{Address, Instruction, ProcessId};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// How many extra steps a process may take to reach the kind of step that the next move names.
const CATCH_UP_MAX: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Invoke,
    Access,
    Complete,
    Restart,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Move {
    Step {
        process: ProcessId,
        /// The number of the operation that the step belongs to or recovers.
        op: u32,
        role: Role,
        /// What a [`Choice::Keep`] lets survive of this step's write. That is stored with the write
        /// and not with its cell, because an edit can change the addresses of allocations.
        survives: Survives,
        /// Which of its possible outcomes the step has, such as a random number. It is 1 for a late
        /// return, and otherwise 0.
        variation: u64,
    },
    Drain(ProcessId, u32),
    /// The list is as for `CrashAll`. It matters only if the process's host loses its cache.
    Crash(ProcessId, Vec<Dirty>),
    Kill(ProcessId),
    Suspend(ProcessId),
    /// With the constructor's writes that survive, which have no steps to be stored with.
    CrashAll(Vec<Dirty>),
    Reuse,
    Observe,
}

impl Move {
    pub fn process(&self) -> Option<ProcessId> {
        match *self {
            Self::Step { process, .. }
            | Self::Drain(process, _)
            | Self::Crash(process, _)
            | Self::Kill(process)
            | Self::Suspend(process) => Some(process),
            Self::CrashAll(_) | Self::Reuse | Self::Observe => None,
        }
    }

    pub fn is_crash(&self) -> bool {
        matches!(self, Self::Crash(..) | Self::Kill(_) | Self::Suspend(_) | Self::CrashAll(_))
    }
}

/// How many parts of one step's write survive in each unit. A write has one part unless it can tear.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Survives {
    /// Whether the step is a system call, which can write to any number of units.
    is_call: bool,
    /// The counts that are not 0, by [`key`](Self::key).
    pub counts: BTreeMap<u64, u8>,
}

impl Survives {
    /// Tells the units of the write apart. An instruction's are adjacent, so their keys need not
    /// depend on where their block lies.
    fn key(&self, unit: Address) -> u64 {
        if self.is_call { unit.get() } else { unit.get() / 8 % 4 }
    }

    fn add(&mut self, unit: Address) {
        *self.counts.entry(self.key(unit)).or_default() += 1;
    }

    fn of(&self, unit: Address) -> u32 {
        self.counts.get(&self.key(unit)).map_or(0, |&it| it.into())
    }
}

fn role(upcoming: Upcoming) -> Option<Role> {
    match upcoming {
        Upcoming::Invoke(_) => Some(Role::Invoke),
        Upcoming::Access | Upcoming::InvokeRecovery(_) => Some(Role::Access),
        Upcoming::Complete(_) => Some(Role::Complete),
        Upcoming::Restart => Some(Role::Restart),
        Upcoming::Check | Upcoming::Nothing => None,
    }
}

/// Writes down a run's choices, up to the final observation.
#[derive(Default)]
pub(crate) struct Recorder {
    moves: Vec<Move>,
    /// The crash that hits the constructor's writes: the system's first, or on `cxl` the latest.
    crash: Option<usize>,
}

impl Recorder {
    pub fn finish(mut self, outcome: &Result<(), Failure>, has_events: bool) -> Vec<Move> {
        if has_events && let Err(Failure::Fault(Fault::StepBound(_))) = outcome {
            let is_event = |each: &Move| {
                each.is_crash() || matches!(each, Move::Step { role: Role::Complete, .. })
            };
            let needed = self.moves.iter().rposition(is_event).unwrap_or(0);
            self.moves.truncate(needed + ENDLESS_MOVES_MAX);
        }
        self.moves
    }

    /// Marks the steps whose writes survive.
    fn note_kept(&mut self, machine: &Machine, unit: Address, writes: u32) {
        let mut initial = Dirty { address: unit, writes: 0 };
        for write in machine.writes_of(unit).take(writes as usize) {
            // A write's tag is the number of its step, from 1.
            match (write.tag as usize).checked_sub(1).map(|index| &mut self.moves[index]) {
                Some(Move::Step { survives, .. }) => survives.add(unit),
                _ => initial.writes += 1,
            }
        }
        if let Some(Move::CrashAll(kept) | Move::Crash(_, kept)) =
            self.crash.map(|it| &mut self.moves[it])
        {
            kept.extend((initial.writes > 0).then_some(initial));
        }
    }
}

impl Watcher for Recorder {
    /// The shrinker holds the best run, an edit of it, and the run that the edit gives.
    fn bytes(steps: usize) -> usize {
        3 * size_of::<Move>() * steps
    }

    fn before(&mut self, execution: &Execution, choice: Choice) {
        let world = execution.world();
        if execution.loses_writes(choice) && (self.crash.is_none() || world.machine.has_hosts()) {
            self.crash = Some(self.moves.len());
        }
        let recorded = match choice {
            Choice::Keep(_, 0) => return,
            Choice::Keep(unit, writes) => return self.note_kept(&world.machine, unit, writes),
            _ if matches!(world.control.phase, Phase::Observing(_)) => return,
            Choice::Step(process) | Choice::Late(process) | Choice::Pick(process, _) => {
                let variation = execution.way_of(choice);
                let role = role(world.upcoming(process)).expect("the process has a step");
                let op =
                    world.control.lives[process.index()].invoked + u32::from(role == Role::Invoke);
                let is_call = role == Role::Access
                    && execution
                        .request(process)
                        .is_some_and(|it| it.instruction == Instruction::Call);
                let survives = Survives { is_call, counts: BTreeMap::new() };
                Move::Step { process, op, role, survives, variation }
            }
            Choice::Drain(process, position) => Move::Drain(process, position),
            Choice::Crash(process) => Move::Crash(process, Vec::new()),
            Choice::Kill(process) => Move::Kill(process),
            Choice::Suspend(process) => Move::Suspend(process),
            Choice::Reuse => Move::Reuse,
            Choice::Observe => Move::Observe,
            Choice::CrashAll => Move::CrashAll(Vec::new()),
        };
        self.moves.push(recorded);
    }
}

/// Follows moves as closely as the run allows.
pub(crate) struct Follower<'a> {
    moves: &'a [Move],
    next: usize,
    caught_up: usize,
    /// For each write that is to survive, its step number and how many of its parts survive. The
    /// list is sorted by step number.
    survivors: Vec<(u32, &'a Survives)>,
    /// For each unit, how many of the constructor's writes survive.
    initial: FxHashMap<Address, u32>,
    is_lossless: bool,
}

/// The choice for a process's next step, with the recorded variation if that is still possible.
fn varied(execution: &Execution, process: ProcessId, variation: u64) -> Choice {
    let (ways, late) = (execution.ways(process), Choice::Late(process));
    if ways.contains(&variation) {
        Choice::Pick(process, variation)
    } else if variation != 0 && execution.allows(late) {
        late
    } else {
        Choice::Step(process)
    }
}

pub(crate) fn follow(moves: &[Move]) -> Follower<'_> {
    let (survivors, initial) = Default::default();
    Follower { moves, next: 0, caught_up: 0, survivors, initial, is_lossless: false }
}

/// Follows moves, but lets every write survive every crash.
pub(crate) fn follow_losslessly(moves: &[Move]) -> Follower<'_> {
    Follower { is_lossless: true, ..follow(moves) }
}

impl Chooser for Follower<'_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        let world = execution.world();
        while let Some(next) = self.moves.get(self.next) {
            let choice = match *next {
                Move::Step { process, variation, .. } => varied(execution, process, variation),
                Move::Kill(process) => Choice::Kill(process),
                Move::Suspend(process) => Choice::Suspend(process),
                Move::Drain(process, position) => Choice::Drain(process, position),
                Move::Crash(process, _) => Choice::Crash(process),
                Move::CrashAll(_) => Choice::CrashAll,
                Move::Reuse => Choice::Reuse,
                Move::Observe => Choice::Observe,
            };
            let mut fits = world.allows(choice);
            if let Move::Step { process, role: wanted, ref survives, .. } = *next
                && fits
            {
                // An edit elsewhere can make an operation longer or shorter than it was.
                let actual = role(world.upcoming(process));
                let behind = match (wanted, actual) {
                    (Role::Invoke, Some(actual)) => actual != Role::Invoke,
                    (Role::Complete, Some(Role::Access)) => true,
                    (Role::Access | Role::Complete, Some(Role::Restart)) => true,
                    _ => false,
                };
                if behind && self.caught_up < CATCH_UP_MAX {
                    self.caught_up += 1;
                    return Some(if world.allows(Choice::Step(process)) {
                        Choice::Step(process)
                    } else {
                        choice
                    });
                }
                fits = actual == Some(wanted);
                if fits && !survives.counts.is_empty() {
                    self.survivors.push((execution.steps() as u32 + 1, survives));
                }
            }
            (self.next, self.caught_up) = (self.next + 1, 0);
            if fits {
                return Some(choice);
            }
        }
        None
    }

    fn foresee(&mut self, _: &Machine, _: Option<ProcessId>) {
        let (Move::CrashAll(initial) | Move::Crash(_, initial)) = &self.moves[self.next - 1] else {
            unreachable!("a move asked for the crash")
        };
        // Only one crash hits each of these writes, so a later one changes nothing about them.
        for unit in initial {
            self.initial.entry(unit.address).or_insert(unit.writes);
        }
    }

    fn keep(&mut self, machine: &Machine, unit: Dirty) -> u32 {
        let wanted = |tag| match tag {
            _ if self.is_lossless => unit.writes,
            0 => self.initial.get(&unit.address).copied().unwrap_or(0),
            _ => (self.survivors.binary_search_by_key(&tag, |it| it.0))
                .map_or(0, |place| self.survivors[place].1.of(unit.address)),
        };
        // The parts of one step's write are adjacent, and so are the constructor's writes.
        let tags = Vec::from_iter(machine.writes_of(unit.address).map(|write| write.tag));
        let (mut kept, mut older) = (0, 0);
        for parts in tags.chunk_by(|this, next| this == next) {
            if let surviving @ 1.. = wanted(parts[0]).min(parts.len() as u32) {
                kept = older + surviving;
            }
            older += parts.len() as u32;
        }
        kept
    }
}
