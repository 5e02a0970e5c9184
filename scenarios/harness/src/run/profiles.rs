//! An entry's profiles, each made only when a run needs it.
//!
//! A profile tells the scheduler where to aim its stalls and crashes, and is made by watching runs.
//! That costs several times as much as making them, and most faults show within a few runs. So the
//! first runs of a campaign use rough profiles, which are made from fewer runs. The watched runs
//! are the same for every seed.

use super::Instance;
use crate::subject::Ranges;
use crashbed_engine::execution::Conflicts;
use crashbed_engine::schedule::{Liveness, Profile, Profiler, Random, Standard, Strategy, Tuning};
use std::ops::Range;
use std::sync::Arc;

const SEED: u64 = u64::MAX;

/// Each round aims at the steps that the rounds before it found, and so finds rarer ones.
const ROUNDS: [Range<u64>; 3] = [0..16, 16..64, 64..128];

/// A round ends early after so many steps. Compiled code that computes for long takes as much time
/// for so many jumps as for one step.
const ROUND_STEPS: usize = 70_000;
const JUMPS_FOR_STEP: u64 = 8;

/// For each rough profile: how many watched runs it is made from, and the number of short runs
/// after which a campaign stops using it.
const ROUGH: [(u64, u64); 3] = [(3, 24), (16, 512), (64, 2_048)];

/// A long run counts as several short ones: one for each this many steps.
const SHORT_STEPS: usize = 500;

/// The stage of the complete profile. The rough ones come before it.
const COMPLETE: usize = ROUGH.len();

/// The chooser for the runs of a seed.
pub(super) fn chooser<T: Tuning>(
    Instance { settings, .. }: &Instance,
    seed: u64,
    profile: Profile,
    strategy: Strategy,
) -> Random<T> {
    let is_lock_free = settings.progress == Liveness::LockFree;
    Random::tuned(seed, profile, strategy, settings.crashes, settings.crash_kinds)
        .on(settings.machine_config())
        .suspending(if is_lock_free { settings.processes - 1 } else { 0 })
}

/// The profile of an entry that has made no run.
pub(super) fn guess(Instance { settings, .. }: &Instance) -> Profile {
    Profile::guess(settings.processes * settings.ops)
}

pub(crate) struct Profiles<T = Standard> {
    /// The profiles made so far, indexed by stage.
    made: Vec<Profile>,
    profiler: Profiler,
    /// The present round's chooser, and its steps so far.
    round: Option<(Random<T>, usize)>,
    next_run: u64,
    /// What those runs have taught of a program's accesses.
    conflicts: Option<Conflicts>,
    /// What the operations of the profiles' runs have used.
    pub ranges: Ranges,
}

impl<T: Tuning> Profiles<T> {
    pub fn new() -> Self {
        let (made, profiler, ranges) = Default::default();
        Self { made, profiler, round: None, next_run: 0, conflicts: None, ranges }
    }

    /// One profile for all runs.
    pub fn fixed(profile: Profile) -> Self {
        Self { made: vec![profile; COMPLETE + 1], ..Self::new() }
    }

    /// The profile for a run, and the range of runs that use the same one. If the budget is spent,
    /// the profile is a guess.
    pub fn of_run(&mut self, run: u64, instance: &mut Instance) -> (Range<u64>, Profile) {
        let (stage, runs) = self.stage_of(run, instance);
        self.get(stage, instance).map_or_else(|| (0..0, guess(instance)), |it| (runs, it))
    }

    /// The complete profile, or a guess if the budget is spent.
    pub fn complete(&mut self, instance: &mut Instance) -> Profile {
        self.of_run(u64::MAX, instance).1
    }

    /// The stage of a run, and the runs that share it. That depends on the first profile.
    pub fn stage_of(&mut self, run: u64, instance: &mut Instance) -> (usize, Range<u64>) {
        let weight = self.get(0, instance).map_or(1, |it| it.steps().div_ceil(SHORT_STEPS).max(1));
        let ends = ROUGH.map(|rough| rough.1 / weight as u64);
        let stage = ends.partition_point(|&end| end <= run);
        let start = stage.checked_sub(1).map_or(0, |before| ends[before]);
        (stage, start..ends.get(stage).copied().unwrap_or(u64::MAX))
    }

    /// The profile of a stage, or `None` if the instance's budget runs out first.
    fn get(&mut self, stage: usize, instance: &mut Instance) -> Option<Profile> {
        while self.made.len() <= stage {
            let runs = ROUGH.get(self.made.len()).map_or(ROUNDS[2].end, |rough| rough.0);
            while self.next_run < runs && instance.has_time().is_ok() {
                self.watch_run(instance);
            }
            if instance.unspent().is_err() {
                // A run may have been cut short, and a later budget must give the same profiles.
                *self = Self::new();
                return None;
            }
            let mut profile = self.profiler.profile();
            profile.conflicts = self.conflicts.clone().map(Arc::new);
            self.made.push(profile);
        }
        Some(self.made[stage].clone())
    }

    fn watch_run(&mut self, instance: &mut Instance) {
        let run = self.next_run;
        let (random, steps) = self.round.get_or_insert_with(|| {
            let profile = if run == 0 { guess(instance) } else { self.profiler.profile() };
            (chooser(instance, SEED, profile, Strategy::Mix), 0)
        });
        std::mem::swap(&mut instance.ranges, &mut self.ranges);
        instance.draw(Some(random.start(run, instance.settings.all_processes())));
        std::mem::swap(&mut instance.ranges, &mut self.ranges);
        // A failure here is ignored. The campaign will find it in a run that has a number to
        // report.
        instance.execution.take_jumps();
        // An access that is a step only because nothing is known of it could show no race.
        let before = self.conflicts.take().unwrap_or_default();
        instance.heed(&Some(Arc::new(Conflicts { known: None, ..before.clone() })));
        let _ = instance.play(random, &mut self.profiler);
        self.conflicts = instance.execution.system().map(|system| {
            let mut learned = system.learned(false);
            learned.known.get_or_insert_default().extend(before.known.into_iter().flatten());
            learned
        });
        let jumps = if T::SCALES { instance.execution.take_jumps() } else { 0 };
        *steps += instance.execution.steps() + (jumps / JUMPS_FOR_STEP) as usize;
        let end = ROUNDS.iter().find(|it| it.contains(&run)).map_or(run, |it| it.end);
        self.next_run = if *steps > ROUND_STEPS { end } else { run + 1 };
        self.round.take_if(|_| self.next_run == end);
    }
}
