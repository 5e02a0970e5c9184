//! The fuzzer's chooser. Its strategy and its crash placement change from run to run.

use super::crashes::Crashes;
use super::dice::Chance;
use super::drains::Drains;
use super::survival::Survival;
use super::trigger::{Trigger, Watch};
use super::turns::Turns;
use super::{CrashKinds, Dice, Profile, Standard, Strategy, Tuning};
use crate::execution::{Choice, Chooser, Execution, Kinds, Point, Rare, Steps, Stretch, TIMEOUT};
use crate::machine::{Dirty, Machine, MachineConfig};
use crate::set::{ALL_WORDS, ProcessSet};
use crashbed_memory::{Instruction, ProcessId};
use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::RangeInclusive;

/// Draws every choice of a run from [`Dice`].
#[derive(Clone, Debug)]
pub struct Random<T = Standard> {
    tuning: PhantomData<T>,
    seed: u64,
    dice: Dice,
    profile: Profile,
    strategy: Strategy,
    turns: Turns,
    crashes: Crashes,
    /// Where processes are held up, or under PCT lose their priority.
    stalls: Vec<Trigger>,
    /// Whether a stall comes again each time that its step is reached.
    stalls_recur: bool,
    /// Stalls a process just after a write, so that a crash can come before the write is flushed.
    crash_stall: Trigger,
    /// The processes that have been stalled before their next step already.
    stalled: ProcessSet,
    /// The steps at which no trigger can fire.
    unwatched: Stretch,
    /// The earliest step at which a trigger is armed that aims at a source line and is not yet
    /// watched.
    near_at: usize,
    /// The latest choice, unless it is a plain step.
    other: Option<Choice>,
    /// The unwatched steps that are within the present turn.
    stretch: Stretch,
    /// If operations are long, the steps before which a switch can matter.
    switch_points: Option<Steps>,
    /// The same, while a turn that would have ended goes on until one of them. Otherwise none.
    overrun_until: Steps,
    /// The step at which it next looks for a process that keeps the others from their turns.
    impatient_at: usize,
    /// Until this step, none of the above needs to be looked at, nor does `reuses`.
    ordinary_until: usize,
    /// How many processes the run began with. They fit in a small set.
    few: usize,
    /// The step after the last yield.
    yielded_at: usize,
    drains: Drains,
    survival: Survival,
    draws_late: bool,
    /// Out of [`LATE_OUT_OF`]: how likely a task is to end with stores in its buffer, where it can.
    late_odds: usize,
    /// The steps that come with a choice of their own.
    varied: Kinds,
    /// Whether the algorithm frees, so that every run begins with [`Choice::Reuse`].
    reuses: bool,
}

/// How long a buffer may be when a task ends late. Longer ones cost the checker more than they find.
pub const LATE_ENTRIES_MAX: usize = 32;

/// The `late_odds` of consecutive runs. The length of this list is prime, so that every shard and
/// every strategy gets all the values.
const LATE_ODDS: [usize; 7] = [2, 0, 1, 0, 2, 0, 0];
const LATE_OUT_OF: usize = 2;

/// Past these sizes, a tuning that [scales](Tuning::SCALES) draws in other ways: the steps of an
/// operation, the entries of a store buffer, and the lines that one crash hits.
const SHORT_OPERATION_MAX: usize = 2_048;
const SHORT_BUFFER_MAX: usize = 256;
const FEW_LINES_MAX: usize = 256;

/// A turn overruns its end by at most one part in so many of an operation, since the profile may
/// have missed a race.
const OVERRUN_PARTS: usize = 8;

/// How many of the runs with stalls have a `crash_stall`.
const CRASH_STALL: Chance = Chance(3, 8);

/// A `crash_stall` lasts as long as so many typical operations.
const CRASH_STALL_OPERATIONS: usize = 4;

/// How many stalls a run has: usually, if they recur, and beside a `crash_stall`.
const STALLS: RangeInclusive<usize> = 2..=5;
const RECURRING_STALLS: RangeInclusive<usize> = 4..=8;
const STALLS_BESIDE_CRASH: RangeInclusive<usize> = 0..=1;

/// How often the running process loses its priority in a run of PCT.
const PRIORITY_CHANGES: RangeInclusive<usize> = 1..=4;

/// How often a stall is aimed at any step, since the profile may have missed a race.
const STALL_ANYWHERE: Chance = Chance(1, 8);

/// How often a stall's length is drawn on a logarithmic scale, which favours short ones.
const SHORT_STALL: Chance = Chance(1, 3);

/// At a switch while all runnable processes are stalled: how often no timed sleeper times out.
const NO_TIMEOUT: Chance = Chance(1, 4);

/// At any other switch: how often a sleeper wakes early.
const EARLY_WAKE: Chance = Chance(1, 12);

/// At a switch after the last crash: how often the run ends with the crashed processes still down.
const STAYING_DOWN: Chance = Chance(1, 8);

/// One of those sizes, or none for a tuning that does not scale.
fn limit<T: Tuning>(size: usize) -> usize {
    if T::SCALES { size } else { usize::MAX }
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
        Self::tuned(seed, profile, strategy, crashes_max, crash_kinds)
    }
}

impl<T: Tuning> Random<T> {
    /// The same, for any tuning.
    pub fn tuned(
        seed: u64,
        profile: Profile,
        strategy: Strategy,
        crashes_max: usize,
        crash_kinds: CrashKinds,
    ) -> Self {
        Self {
            tuning: PhantomData,
            seed,
            reuses: profile.frees(),
            switch_points: (profile.operation_steps > limit::<T>(SHORT_OPERATION_MAX))
                .then(|| profile.switch_points()),
            dice: T::dice(seed, 0),
            profile,
            strategy,
            turns: Turns::new(),
            crashes: Crashes::new(crashes_max, crash_kinds),
            stalls: Vec::new(),
            stalls_recur: false,
            crash_stall: Trigger::NEVER,
            stalled: ProcessSet::EMPTY,
            unwatched: Stretch::default(),
            near_at: 0,
            other: None,
            stretch: Stretch::default(),
            overrun_until: Steps::default(),
            impatient_at: 0,
            ordinary_until: 0,
            few: 0,
            yielded_at: 0,
            drains: Drains::default(),
            survival: Survival::default(),
            draws_late: false,
            late_odds: 0,
            varied: Kinds::PICKED,
        }
    }

    /// Also lets tasks end late in some runs, if this machine allows that.
    #[must_use]
    pub fn on(self, machine: MachineConfig) -> Self {
        Self { draws_late: machine.kind.has_store_buffers() && !machine.returns_drain, ..self }
    }

    /// The profile that it aims by.
    #[inline(always)]
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Also suspends up to so many processes in some runs.
    #[must_use]
    pub fn suspending(mut self, suspensions_max: usize) -> Self {
        self.crashes.suspensions_max = suspensions_max;
        self
    }

    /// Prepares for the run with this index, and lends out its dice for drawing the workload.
    pub fn start(&mut self, run: u64, processes: usize) -> &mut Dice {
        let nth = (run % LATE_ODDS.len() as u64) as usize;
        self.late_odds = if self.draws_late { LATE_ODDS[nth] } else { 0 };
        let ends = if self.late_odds > 0 { Kinds::of(Point::Return) } else { Kinds::default() };
        self.varied = ends.and(Kinds::PICKED);
        let strategy = if self.strategy == Strategy::Mix { T::mix(run) } else { self.strategy };
        self.dice = T::dice(self.seed, run);
        let dice = &mut self.dice;
        self.turns.start::<T>(strategy, processes, &self.profile, dice);
        self.crashes.start(dice);
        self.drains = Drains::start(dice);
        self.survival.start();
        self.aim(strategy);
        (self.stalled, self.unwatched, self.stretch, self.overrun_until) = Default::default();
        (self.impatient_at, self.ordinary_until, self.yielded_at, self.few) = (0, 0, 0, processes);
        &mut self.dice
    }

    /// Aims a run's stalls and its first crash.
    fn aim(&mut self, strategy: Strategy) {
        let (dice, profile) = (&mut self.dice, &self.profile);
        let is_stalling = strategy == Strategy::Stalls;
        let has_crash_stall = is_stalling && dice.hits(CRASH_STALL) && self.crashes.reserve();
        self.stalls_recur =
            is_stalling && !has_crash_stall && dice.one_in(T::RECURRING_STALLS_ONE_IN);
        self.crash_stall =
            if has_crash_stall { profile.exposing_point(0, dice) } else { Trigger::NEVER };
        if !has_crash_stall {
            self.crashes.aim(0, profile, dice);
        }
        let count = match strategy {
            Strategy::Pct => dice.within(PRIORITY_CHANGES),
            _ if has_crash_stall => dice.within(STALLS_BESIDE_CRASH),
            _ if self.stalls_recur => dice.within(RECURRING_STALLS),
            Strategy::Stalls => dice.within(STALLS),
            _ => 0,
        };
        self.stalls.clear();
        self.stalls.extend((0..count).map(|_| match strategy {
            Strategy::Pct => Trigger::anything(profile.first_of(1, 0, dice)),
            _ if dice.hits(STALL_ANYWHERE) => profile.any_point(0, dice),
            _ => profile.racing_point(0, dice),
        }));
    }

    /// Makes the next choice. For a plain step it gives the process. For any other choice it gives
    /// `None`, and leaves the choice in `other`. A process fits in a register, while a whole
    /// `Choice` would be returned through memory.
    #[inline(always)]
    fn decide(&mut self, execution: &Execution) -> Option<ProcessId> {
        match execution.steps() < self.ordinary_until
            && execution.world().control.lives.len() == self.few
            && !execution.is_impure()
        {
            true => self.decide_as::<false, 1>(execution),
            false => self.decide_rarely(execution),
        }
    }

    /// Decides at the start of a run, late in a long one, wherever operations are long, in an impure
    /// run, and among more than 64 processes.
    #[inline(never)]
    fn decide_rarely(&mut self, execution: &Execution) -> Option<ProcessId> {
        if self.reuses && execution.world().allows(Choice::Reuse) {
            self.other = Some(Choice::Reuse);
            return None;
        } else if execution.is_impure() && self.follow_system(execution)
            || execution.steps() >= execution.patience() && self.only_futile_can_step(execution)
        {
            self.other = None;
            return None;
        } else if self.switch_points.is_none() {
            self.ordinary_until = execution.patience();
        }
        match execution.world().is_small() {
            true => self.decide_as::<true, 1>(execution),
            false => self.decide_among_many(execution),
        }
    }

    /// Takes in a system's new threads, and ends the turn of one that has yielded. It says whether
    /// to leave the rest of the run to the default.
    fn follow_system(&mut self, execution: &Execution) -> bool {
        self.turns.admit(execution.world().control.lives.len(), &mut self.dice);
        if matches!(execution.last_point().1, Point::Access(_, Instruction::Yield))
            && self.yielded_at != execution.steps()
        {
            self.yielded_at = execution.steps();
            self.turns.demote();
        }
        execution.world().is_winding_up()
    }

    #[inline(never)]
    fn decide_among_many(&mut self, execution: &Execution) -> Option<ProcessId> {
        self.decide_as::<true, ALL_WORDS>(execution)
    }

    /// Decides with sets of so many words, which all processes must fit in.
    #[inline(always)]
    fn decide_as<const MAY_BE_LONG: bool, const WORDS: usize>(
        &mut self,
        execution: &Execution,
    ) -> Option<ProcessId> {
        let (world, now) = (execution.world(), execution.steps());
        let runnable = || world.runnable().resized::<WORDS>();
        let unusual = world.machine.buffered() | world.control.down | world.control.rare.sleeping;
        let is_eventful = !unusual.resized::<WORDS>().is_empty() || runnable().is_empty();
        let mut next = execution.next(self.turns.current);
        loop {
            let runs_on = runnable().contains(self.turns.current);
            let mut switches = !runs_on | self.turns.is_over(execution, next);
            if let Some(points) = self.switch_points.filter(|_| MAY_BE_LONG && runs_on) {
                switches = self.ends_long_turn(now, next, points, switches);
            }
            if (is_eventful || now >= self.crashes.due_at)
                && let Break(choice) = self.other_than_step::<WORDS>(execution, switches)
            {
                (self.stretch, self.other) = (Stretch::default(), choice);
                return None;
            }
            if switches {
                self.turns.switch::<T, WORDS>(execution, &mut self.dice);
                if MAY_BE_LONG {
                    self.overrun_until = Steps::default();
                }
                next = execution.next(self.turns.current);
                if self.crashes.wakes(self.turns.current) {
                    continue;
                }
            }
            if self.near_at < self.horizon(now) || self.unwatched.has_ended(now) {
                self.watch_from(now);
            }
            if self.unwatched.covers(now, next) || self.lets_pass(execution, next) {
                break;
            }
        }
        self.stalled.remove(self.turns.current);
        self.stretch = self
            .unwatched
            .ending_by(self.turns.end)
            .ending_before(self.varied)
            .ending_at(if MAY_BE_LONG { self.overrun_until } else { Steps::default() });
        if next.has(self.varied) {
            self.other = Some(self.vary(execution));
            return None;
        }
        Some(self.turns.current)
    }

    /// Whether a turn ends before the step `next`, where operations are long. One that `is_over`
    /// overruns until one of the `points`, so that a long copy costs no decision for each word.
    #[inline(never)]
    fn ends_long_turn(&mut self, now: usize, next: Steps, points: Steps, is_over: bool) -> bool {
        let is_cut_short = self.turns.end == 0;
        if self.overrun_until == points {
            return is_over || next.meets(points);
        } else if is_over && !is_cut_short && !next.meets(points) {
            self.turns.end =
                now + 1 + self.dice.below(self.profile.operation_steps / OVERRUN_PARTS);
            self.overrun_until = points;
            return false;
        }
        is_over
    }

    /// Keeps a long run of compiled code fair, and says whether to leave this choice to the default.
    /// That is so if every process that can step is in a futile loop.
    #[cold]
    fn only_futile_can_step(&mut self, execution: &Execution) -> bool {
        let (now, current) = (execution.steps(), self.turns.current);
        let runnable = execution.world().runnable();
        if !runnable.is_empty() && runnable.iter().all(|it| execution.is_futile(it)) {
            return true;
        } else if execution.is_futile(current) {
            self.turns.stall(current, now + execution.patience());
        } else if self.turns.strategy == Strategy::Pct && now >= self.impatient_at {
            // The process with the highest priority may be waiting in a loop that has no proof.
            self.turns.demote();
            self.impatient_at = 2 * now;
        }
        false
    }

    /// A trigger that aims at a source line is watched from now on if it will be armed before this
    /// step. Watching it early seldom ends a stretch needlessly, whereas waiting for it would
    /// always end one at the step at which it is armed.
    #[inline(always)]
    fn horizon(&self, now: usize) -> usize {
        self.turns.end.min(now + self.profile.operation_steps)
    }

    /// Works out the steps at which no trigger can fire.
    #[inline(never)]
    fn watch_from(&mut self, now: usize) {
        let (mut watch, horizon) = (Watch::until(self.crashes.due_at), self.horizon(now));
        self.stalls.iter().for_each(|stall| watch.add(stall, now, horizon));
        if self.crashes.left > 0 {
            watch.add(&self.crash_stall, now, horizon);
            watch.add(&self.crashes.trigger, now, horizon);
        }
        (self.unwatched, self.near_at) = (watch.unwatched, watch.near_at);
    }

    /// The current process's next step, with the choice that comes with it.
    #[inline(never)]
    fn vary(&mut self, execution: &Execution) -> Choice {
        let (process, world) = (self.turns.current, execution.world());
        if let Some(pick) = self.pick(execution, process) {
            return pick;
        }
        let is_late = world.can_end_late(process)
            && world.machine.late_entries(process) < LATE_ENTRIES_MAX
            && self.dice.below(LATE_OUT_OF) < self.late_odds;
        if is_late { Choice::Late(process) } else { Choice::Step(process) }
    }

    fn pick(&mut self, execution: &Execution, process: ProcessId) -> Option<Choice> {
        let ways = Some(execution.ways(process)).filter(|ways| !ways.is_empty())?;
        Some(Choice::Pick(process, ways.start + self.dice.below_any(ways.end - ways.start)))
    }

    /// Ends a sleep early, now and then. While a process is held up, as a slow one is, others may
    /// time out again and again.
    #[cold]
    fn early_wake(&mut self, execution: &Execution) -> Option<Choice> {
        let Rare { sleeping, timed, .. } = execution.world().control.rare;
        if !timed.is_empty()
            && self.turns.are_stalled(execution.world().runnable())
            && !self.dice.hits(NO_TIMEOUT)
        {
            return Some(Choice::Pick(self.dice.member_of(timed), TIMEOUT));
        }
        let sleeper = self.dice.hits(EARLY_WAKE).then(|| self.dice.member_of(sleeping))?;
        self.pick(execution, sleeper)
    }

    /// A drain, a crash or the end of the run, if it is time for one.
    #[inline(never)]
    fn other_than_step<const WORDS: usize>(
        &mut self,
        execution: &Execution,
        switches: bool,
    ) -> ControlFlow<Option<Choice>> {
        let world = execution.world();
        let is_empty = |set: ProcessSet| set.resized::<WORDS>().is_empty();
        if is_empty(world.runnable() | world.machine.buffered()) && self.crashes.left > 0 {
            self.crashes.end(execution.steps(), &mut self.dice);
            self.unwatched = Stretch::default();
        }
        let crashes = execution.steps() >= self.crashes.due_at;
        if !is_empty(world.machine.buffered())
            && (switches || crashes)
            && let Some(drain) = self.drains.next::<WORDS>(
                &world.machine,
                self.turns.current,
                limit::<T>(SHORT_BUFFER_MAX),
                &mut self.dice,
            )
        {
            return Break(Some(drain));
        }
        if crashes && let Some(crash) = self.crash(execution) {
            return Break(Some(crash));
        }
        if switches
            && !is_empty(world.control.rare.sleeping)
            && !is_empty(world.runnable())
            && let Some(early_wake) = self.early_wake(execution)
        {
            return Break(Some(early_wake));
        }
        let may_stay_down = switches && !is_empty(world.control.down) && self.crashes.left == 0;
        if is_empty(world.runnable()) {
            Break(None)
        } else if may_stay_down && world.can_observe() && self.dice.hits(STAYING_DOWN) {
            Break(Some(Choice::Observe))
        } else {
            Continue(())
        }
    }

    /// Tests the current process's next step against the triggers, and says whether the process may
    /// take that step now.
    #[inline(never)]
    fn lets_pass(&mut self, execution: &Execution, next: Steps) -> bool {
        let (now, current, due_before) =
            (execution.steps(), self.turns.current, self.crashes.due_at);
        let is_fresh = !self.stalled.contains(current);
        let fired =
            self.stalls.iter().position(|stall| is_fresh && stall.fires(execution, current, next));
        let awaits_crash = self.crash_stall.fires(execution, current, next);
        if awaits_crash {
            self.crash_stall = Trigger::NEVER;
            self.crashes.aim_past(current, now, &self.profile, &mut self.dice);
            self.turns.stall(current, now + CRASH_STALL_OPERATIONS * self.profile.operation_steps);
        } else if let Some(index) = fired {
            self.fire_stall(index, now);
        }
        if awaits_crash
            || fired.map_or_else(
                || self.crashes.watch(execution, current, next),
                |_| !self.stalls_recur,
            )
        {
            self.watch_from(now);
        }
        !awaits_crash
            && fired.is_none()
            && (self.crashes.due_at > now || self.crashes.due_at == due_before)
    }

    fn fire_stall(&mut self, index: usize, now: usize) {
        let current = self.turns.current;
        self.stalled.insert(current);
        if !self.stalls_recur {
            self.stalls.swap_remove(index);
        }
        if self.turns.strategy == Strategy::Pct {
            return self.turns.demote();
        }
        self.stall(current, now);
    }

    fn stall(&mut self, process: ProcessId, now: usize) {
        let (dice, steps) = (&mut self.dice, self.profile.steps);
        let length =
            if dice.hits(SHORT_STALL) { dice.any_scale(steps) } else { 1 + dice.below(steps) };
        self.turns.stall(process, now + length);
    }

    fn crash(&mut self, execution: &Execution) -> Option<Choice> {
        let crash =
            self.crashes.make(execution, self.turns.current, &self.profile, &mut self.dice)?;
        if let Choice::Crash(victim) = crash
            && self.dice.coin()
        {
            self.stall(victim, execution.steps());
        }
        if self.turns.strategy == Strategy::Pct && self.dice.coin() {
            self.turns.demote();
        }
        (self.turns.end, self.unwatched, self.crash_stall) =
            (0, Stretch::default(), Trigger::NEVER);
        Some(crash)
    }
}

impl<T: Tuning> Chooser for Random<T> {
    #[inline(always)]
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.decide(execution).map(Choice::Step).or_else(|| self.other.take())
    }

    #[inline(always)]
    fn stretch(&self) -> Stretch {
        self.stretch
    }

    fn foresee(&mut self, machine: &Machine, host: Option<ProcessId>) {
        self.survival.draw(machine, host, limit::<T>(FEW_LINES_MAX), &mut self.dice);
    }

    fn keep(&mut self, _: &Machine, unit: Dirty) -> u32 {
        self.survival.keep(unit).min(unit.writes)
    }
}
