//! The fuzzer's chooser. Its strategy and its crash placement change from run to run.

use super::trigger::{Aim, Trigger};
use super::{Dice, Profile};
use crate::execution::{Choice, Chooser, Execution, Phase, Point};
use crate::machine::{Dirty, Machine};
use crate::memory::{Instruction, ProcessId};
use std::fmt;

/// How the next process is picked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Strategy {
    /// One of the others, drawn anew for each run.
    #[default]
    Mix,
    /// Any runnable process at every step.
    Uniform,
    /// One process at a time, for bursts of mixed length.
    Bursts,
    /// Random priorities with a few changes: PCT (Burckhardt and others, ASPLOS 2010).
    Pct,
    /// Bursts, with processes held up for long at steps drawn evenly from the source.
    Stalls,
}

impl Strategy {
    /// Every strategy.
    pub const ALL: &'static [Self] =
        &[Self::Mix, Self::Uniform, Self::Bursts, Self::Pct, Self::Stalls];

    const MIX: [Self; 8] = [
        Self::Uniform,
        Self::Bursts,
        Self::Bursts,
        Self::Pct,
        Self::Pct,
        Self::Stalls,
        Self::Stalls,
        Self::Stalls,
    ];

    /// The name that `--strategy` uses.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Mix => "mix",
            Self::Uniform => "uniform",
            Self::Bursts => "bursts",
            Self::Pct => "pct",
            Self::Stalls => "stalls",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Which crashes to inject.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CrashKinds {
    /// Of one process, and of the system.
    #[default]
    Any,
    /// Of one process at a time.
    Process,
    /// Of the system.
    System,
}

impl CrashKinds {
    /// Every choice.
    pub const ALL: &'static [Self] = &[Self::Any, Self::Process, Self::System];

    /// The name that `--crash-kinds` uses.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Any => "any",
            Self::Process => "process",
            Self::System => "system",
        }
    }
}

impl fmt::Display for CrashKinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Draws every choice of a run from [`Dice`].
#[derive(Clone, Debug)]
pub struct Random {
    dice: Dice,
    profile: Profile,
    asked: Strategy,
    crashes_max: usize,
    crash_kinds: CrashKinds,

    strategy: Strategy,
    current: ProcessId,
    /// Until this step there is nothing to decide while `current` can run.
    quiet_until: usize,
    burst_end: usize,
    burst_max: usize,
    /// Whether operations are kept as short as their accesses allow, which leaves the checker the
    /// fewest orders to excuse a result with.
    tight: bool,
    /// For PCT: the processes, highest priority first.
    priorities: Vec<ProcessId>,
    changes_left: usize,
    stall: Trigger,
    /// Processes that are held up, and the step at which each is let go.
    asleep: u64,
    wake_at: Vec<usize>,
    crash: Trigger,
    crash_due: bool,
    crashes_left: usize,
    /// Out of 4.
    system_odds: usize,
    recovering: u64,
    /// Out of 32: how likely a buffered entry is to leave whenever something is decided.
    drain_odds: usize,
}

impl Random {
    /// A chooser for the runs of one seed.
    pub fn new(
        seed: u64,
        profile: Profile,
        strategy: Strategy,
        crashes_max: usize,
        crash_kinds: CrashKinds,
    ) -> Self {
        Self {
            dice: Dice::new(seed),
            profile,
            asked: strategy,
            crashes_max,
            crash_kinds,
            strategy,
            current: ProcessId::new(0),
            quiet_until: 0,
            burst_end: 0,
            burst_max: 1,
            tight: false,
            priorities: Vec::new(),
            changes_left: 0,
            stall: Trigger::NEVER,
            asleep: 0,
            wake_at: Vec::new(),
            crash: Trigger::NEVER,
            crash_due: false,
            crashes_left: 0,
            system_odds: 0,
            recovering: 0,
            drain_odds: 0,
        }
    }

    /// Prepares for the run with this index, and lends out its dice for drawing the workload.
    pub fn start(&mut self, run: u64, processes: usize) -> &mut Dice {
        let dice = &mut self.dice;
        dice.start(run);
        self.strategy =
            if self.asked == Strategy::Mix { dice.pick(&Strategy::MIX) } else { self.asked };
        (self.quiet_until, self.burst_end, self.asleep, self.recovering) = (0, 0, 0, 0);
        self.current = ProcessId::new(0);
        self.burst_max = dice.any_scale(self.profile.steps / processes);
        self.tight = !dice.one_in(8);
        self.drain_odds = dice.pick(&[4, 16, 28, 31]);
        self.wake_at.resize(processes, 0);
        self.changes_left = 1 + dice.below(4);
        self.system_odds = match self.crash_kinds {
            CrashKinds::Any => dice.pick(&[0, 2, 2, 4]),
            CrashKinds::Process => 0,
            CrashKinds::System => 4,
        };
        self.crashes_left =
            if dice.one_in(2) { self.crashes_max } else { dice.below(self.crashes_max + 1) };
        self.crash_due = false;
        if self.strategy == Strategy::Pct {
            self.priorities.clear();
            for process in ProcessId::all(processes) {
                self.priorities.insert(dice.below(process.index() + 1), process);
            }
        }
        self.aim_stall(0);
        self.aim_crash(0);
        &mut self.dice
    }

    /// The first of `count` steps spread evenly over the rest of the run.
    fn first_of(&mut self, count: usize, now: usize) -> usize {
        let rest = self.profile.steps.saturating_sub(now).max(self.profile.steps / 4) + 1;
        let (draws, shrink) = if count <= 4 { (count, 1) } else { (2, count.div_ceil(3)) };
        now + (0..draws).map(|_| self.dice.below(rest)).min().unwrap_or(0) / shrink
    }

    /// Gives each step of the source the same chance, however seldom it is reached.
    fn at_any_point(&mut self, count: usize, now: usize) -> Trigger {
        if self.profile.points.is_empty() {
            return Trigger { from: self.first_of(count, now), aim: Aim::Anything, skip: 0 };
        }
        let (point, visits) = self.dice.pick(&self.profile.points);
        let from =
            if visits <= 2 && self.dice.one_in(2) { now } else { self.first_of(count + 1, now) };
        Trigger { from: from.max(now + 1), aim: Aim::At(point), skip: 0 }
    }

    fn aim_stall(&mut self, now: usize) {
        self.stall = match self.strategy {
            _ if self.changes_left == 0 => Trigger::NEVER,
            Strategy::Pct => {
                Trigger { from: self.first_of(self.changes_left, now), aim: Aim::Anything, skip: 0 }
            }
            Strategy::Stalls => self.at_any_point(self.changes_left, now),
            _ => Trigger::NEVER,
        };
    }

    fn aim_crash(&mut self, now: usize) {
        let count = self.crashes_left;
        self.crash = if count == 0 {
            Trigger::NEVER
        } else if now > 0 && self.dice.one_in(3) {
            Trigger { from: now + 1, aim: Aim::Recovery, skip: self.dice.any_scale(16) - 1 }
        } else if self.dice.one_in(4) {
            self.at_any_point(count, now)
        } else {
            let aim = self.dice.pick(&[
                Aim::Anything,
                Aim::Write,
                Aim::Write,
                Aim::BeforeWrite,
                Aim::Return,
            ]);
            Trigger { from: self.first_of(count, now), aim, skip: 0 }
        };
    }

    fn hold_up(&mut self, process: ProcessId, now: usize) {
        let steps = self.profile.steps;
        self.asleep |= 1 << process.index();
        self.wake_at[process.index()] = now
            + if self.dice.one_in(2) {
                1 + self.dice.below(steps)
            } else {
                self.dice.any_scale(steps)
            };
        self.burst_end = 0;
    }

    fn demote(&mut self, process: ProcessId) {
        self.priorities.retain(|&other| other != process);
        self.priorities.push(process);
        self.burst_end = 0;
    }

    fn decide(&mut self, execution: &Execution) -> Option<Choice> {
        let (world, now) = (execution.world(), execution.steps());
        self.quiet_until = 0;
        if let (process, Point::Invoke) = execution.last_point() {
            self.recovering &= !(1 << process.index());
        }
        // Crashes that the run was too short for come at its end.
        let ended = world.runnable() == 0 && self.crashes_left > 0;
        self.crash_due = self.crash_due || ended || self.crash.fires(execution, self.recovering);
        if self.stall.fires(execution, 0) {
            match self.strategy {
                Strategy::Pct => self.demote(self.current),
                _ => self.hold_up(self.current, now),
            }
            self.changes_left -= 1;
            self.aim_stall(now);
        }
        let runs_on = world.runnable() >> self.current.index() & 1 != 0;
        let switches = !runs_on || now >= self.burst_end && !self.is_mid_boundary(execution);
        if (switches || self.crash_due)
            && let Some(drain) = self.maybe_drain(&world.machine)
        {
            return Some(drain);
        }
        if self.crash_due
            && let Some(crash) = self.make_crash(execution)
        {
            return Some(crash);
        }
        if switches {
            if world.runnable() == 0 {
                return None;
            }
            if world.control.down != 0
                && world.can_observe()
                && self.crashes_left == 0
                && self.dice.one_in(8)
            {
                return Some(Choice::Observe);
            }
            self.switch(execution);
        }
        self.quiet_until = self.burst_end.min(self.crash.from).min(self.stall.from);
        Some(Choice::Step(self.current))
    }

    /// Whether `current` has just invoked an operation or is about to return from one.
    #[inline]
    fn is_mid_boundary(&self, execution: &Execution) -> bool {
        self.tight
            && self.burst_end != 0
            && (execution.last_point().1 == Point::Invoke
                || execution.next_point(self.current) == Point::Return)
    }

    fn switch(&mut self, execution: &Execution) {
        let (runnable, now) = (execution.world().runnable(), execution.steps());
        let mut wake_next = usize::MAX;
        let mut sleepers = self.asleep;
        while sleepers != 0 {
            let index = sleepers.trailing_zeros() as usize;
            sleepers &= sleepers - 1;
            if self.wake_at[index] <= now {
                self.asleep &= !(1 << index);
            } else {
                wake_next = wake_next.min(self.wake_at[index]);
            }
        }
        let awake = if runnable & !self.asleep == 0 { runnable } else { runnable & !self.asleep };
        let length = if self.strategy == Strategy::Pct {
            if matches!(execution.next_point(self.current), Point::Access(_, Instruction::Spin)) {
                self.demote(self.current);
            }
            let highest = self.priorities.iter().find(|process| awake >> process.index() & 1 != 0);
            self.current = *highest.expect("some process is runnable");
            // Long, but not for ever: a process of higher priority may have become runnable.
            self.profile.steps
        } else {
            self.current = ProcessId::new(self.dice.bit_of(awake));
            if self.strategy == Strategy::Uniform { 1 } else { self.dice.any_scale(self.burst_max) }
        };
        self.asleep &= !(1 << self.current.index());
        self.burst_end = wake_next.min(now + length);
    }

    fn maybe_drain(&mut self, machine: &Machine) -> Option<Choice> {
        if machine.buffered() == 0 || self.dice.below(32) >= self.drain_odds {
            return None;
        }
        let process = ProcessId::new(self.dice.bit_of(machine.buffered()));
        let early = if self.dice.one_in(4) { machine.drainable(process).nth(1) } else { None };
        Some(Choice::Drain(
            process,
            early.and_then(|position| position.try_into().ok()).unwrap_or(0),
        ))
    }

    fn make_crash(&mut self, execution: &Execution) -> Option<Choice> {
        let (control, now) = (&execution.world().control, execution.steps());
        let everyone = u64::MAX >> (64 - control.lives.len());
        let up = everyone & !control.down;
        let choice = if control.phase == Phase::Repairing || self.dice.below(4) < self.system_odds {
            self.recovering = everyone;
            Choice::CrashAll
        } else if up == 0 {
            return None;
        } else {
            let last = execution.last_point().0;
            let aimed = up >> last.index() & 1 != 0
                && execution.world().runnable() != 0
                && !self.dice.one_in(8);
            let victim = if aimed { last } else { ProcessId::new(self.dice.bit_of(up)) };
            self.recovering |= 1 << victim.index();
            if self.dice.one_in(2) {
                self.hold_up(victim, now);
            }
            Choice::Crash(victim)
        };
        if self.strategy == Strategy::Pct && self.dice.one_in(2) {
            self.demote(self.current);
        }
        (self.crash_due, self.burst_end) = (false, 0);
        self.crashes_left -= 1;
        self.aim_crash(now + 1);
        Some(choice)
    }
}

impl Chooser for Random {
    #[inline(always)]
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        let runs_on = execution.world().runnable() >> self.current.index() & 1 != 0;
        if runs_on && execution.steps() < self.quiet_until {
            return Some(Choice::Step(self.current));
        }
        self.decide(execution)
    }

    fn survivors(&mut self, _machine: &Machine, dirty: &mut [Dirty]) {
        if dirty.is_empty() {
            return;
        }
        let style = self.dice.below(4);
        for unit in dirty {
            unit.writes = match style {
                0 => 0,
                1 if self.dice.one_in(2) => 0,
                1 => unit.writes,
                2 if !self.dice.one_in(4) => unit.writes,
                _ => self.dice.below(unit.writes + 1),
            };
        }
    }
}
