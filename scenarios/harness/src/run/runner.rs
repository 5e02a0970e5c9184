//! The seeded runs of one entry, on one thread.

use super::profiles::{Profiles, chooser, guess};
use super::{Audit, Budget, Digest, EveryStep, Instance};
use crate::subject::{Failure, Outcome, Ranges};
use crate::watchdog::ThreadStatus;
use crate::{Entry, Error};
use crashbed_checker::Spent;
use crashbed_engine::execution::{Chooser, Scrutiny, Watcher};
use crashbed_engine::schedule::{Profile, Random, Strategy, Tuning};
use std::ops::Range;

/// One run in this many is made twice, to check that the subject is deterministic. The number is
/// prime, so that every shard gets its share.
const REPEAT_EVERY: u64 = 251;

/// One run in this many is audited for state outside memory. This number is prime too.
const AUDIT_EVERY: u64 = 2_003;

/// Has a program's system look at every access, and so find out whether the run is void, and
/// which accesses a trace of it should show.
pub(crate) struct EveryAccess;

impl Watcher for EveryAccess {
    const WATCHES: bool = false;
    const SCRUTINY: Scrutiny = Scrutiny::Accesses;
}

/// Makes the seeded runs of one entry, by index.
pub(crate) struct Runner {
    pub instance: Instance,
    profiles: Profiles,
    seed: u64,
    strategy: Strategy,
    random: Random,
    /// The runs for which `random` has the right profile.
    aimed: Range<u64>,
}

impl Runner {
    /// A runner that profiles the entry as far as its runs need. If the budget runs out meanwhile,
    /// it makes no run.
    pub fn new(
        entry: &Entry,
        seed: u64,
        strategy: Strategy,
        budget: &Budget,
    ) -> Result<Self, Error> {
        Ok(Self::with(Instance::within(entry, budget)?, Profiles::new(), seed, strategy))
    }

    /// A runner with a guessed profile, which costs no runs. It has a seed that campaigns do not
    /// normally use.
    pub fn unprofiled(entry: &Entry, budget: &Budget) -> Result<Self, Error> {
        let instance = Instance::within(entry, budget)?;
        let profile = guess(&instance);
        Ok(Self::with_profile(instance, profile, u64::MAX, Strategy::Mix))
    }

    /// A runner that aims all its runs by one profile.
    pub fn with_profile(
        instance: Instance,
        profile: Profile,
        seed: u64,
        strategy: Strategy,
    ) -> Self {
        Self::with(instance, Profiles::fixed(profile), seed, strategy)
    }

    fn with(instance: Instance, profiles: Profiles, seed: u64, strategy: Strategy) -> Self {
        let random = chooser(&instance, seed, guess(&instance), strategy);
        Self { instance, profiles, seed, strategy, random, aimed: 0..0 }
    }

    /// The profile for a run, and the range of runs that use the same one. If the budget is spent,
    /// the profile is a guess.
    pub fn profile_of(&mut self, run: u64) -> (Range<u64>, Profile) {
        self.profiles.of_run(run, &mut self.instance)
    }

    /// How many runs come before those with the complete profile.
    pub fn opening(&mut self) -> u64 {
        self.profiles.stage_of(u64::MAX, &mut self.instance).1.start
    }

    /// What the operations of the profile's runs have used, which is the same in every shard.
    pub fn ranges(&self) -> Ranges {
        self.profiles.ranges
    }

    /// Gives the chooser the right profile for a run. Making that profile may take runs of its own.
    #[inline]
    fn aim(&mut self, run: u64) {
        if !self.aimed.contains(&run) {
            self.aim_anew(run);
        }
    }

    #[cold]
    fn aim_anew(&mut self, run: u64) {
        let (runs, profile) = self.profile_of(run);
        self.random = chooser(&self.instance, self.seed, profile, self.strategy);
        self.aimed = runs;
    }

    /// Draws a run's operations, and gives the chooser that will make its choices.
    #[inline]
    pub fn prepare(&mut self, run: u64) -> (&mut Instance, &mut Random) {
        self.aim(run);
        self.instance.heed(&self.random.profile().conflicts);
        self.instance.draw(Some(self.random.start(run, self.instance.settings.all_processes())));
        (&mut self.instance, &mut self.random)
    }

    #[inline]
    pub fn run(&mut self, run: u64, watcher: &mut impl Watcher) -> Result<Outcome, Spent> {
        let (instance, random) = self.prepare(run);
        instance.run(random, watcher)
    }

    /// Makes a run of the entry's campaign. Some are repeated or audited.
    #[inline]
    pub fn make(&mut self, entry: &Entry, run: u64) -> Result<Outcome, Spent> {
        // This comes first, so that a hang while profiling is not blamed on this run's number.
        self.aim(run);
        let make = || {
            let audits = run % AUDIT_EVERY == AUDIT_EVERY - 1 && !entry.settings.is_compiled();
            let audited = if audits { self.audit(entry, run) } else { Ok(()) };
            let outcome = match run % REPEAT_EVERY {
                0 => Digest::compare(2, |digest| self.run(run, digest)),
                _ => self.run(run, &mut ()),
            };
            let outcome = match outcome? {
                Err(Failure::Fault(_) | Failure::Violation) if self.instance.is_impure() => {
                    self.run(run, &mut EveryAccess)?
                }
                outcome => outcome,
            };
            Ok(audited.and(outcome))
        };
        ThreadStatus::current(|status| status.numbered(run, make))
    }

    #[cold]
    fn audit(&mut self, entry: &Entry, run: u64) -> Outcome {
        let (mut audit, (instance, random)) = (Audit::default(), self.prepare(run));
        audit.record(instance, random, &mut EveryStep);
        let divergence = audit.divergence(entry, instance.budget());
        divergence.map_or(Ok(()), |divergence| Err(Failure::Nondeterminism(divergence.choice)))
    }
}

/// One run of a seed, which can be made any number of times.
pub(crate) struct SeededRun(Box<Prepare>);

type Prepare = dyn Fn(&mut Instance) -> Box<dyn Chooser>;

impl SeededRun {
    /// The run that a campaign with this tuning makes.
    pub fn new<T: Tuning + 'static>(instance: &mut Instance, seed: u64, run: u64) -> Self {
        Self::tuned::<T>(Profiles::<T>::new().of_run(run, instance).1, seed, run)
    }

    pub fn tuned<T: Tuning + 'static>(profile: Profile, seed: u64, run: u64) -> Self {
        Self(Box::new(move |instance| {
            instance.heed(&profile.conflicts);
            let mut random = chooser::<T>(instance, seed, profile.clone(), Strategy::Mix);
            instance.draw(Some(random.start(run, instance.settings.all_processes())));
            Box::new(random)
        }))
    }

    /// Draws the run's operations, and gives the chooser that will make its choices.
    pub fn prepare(&self, instance: &mut Instance) -> Box<dyn Chooser> {
        self.0(instance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Subject;
    use crashbed_algorithms::Queue;
    use crashbed_algorithms::baselines::RomulusQueue;
    use crashbed_algorithms::faulty::flushing::{LockSurvives, LockedQueue};
    use crashbed_algorithms::normalized::NormalizedQueue;
    use crashbed_checker::models::{self, Answer, QueueOp};
    use crashbed_engine::machine::MachineKind;
    use crashbed_memory::FlushPolicy;
    use crashbed_memory::{Layout, Memory, Sequence};

    struct QueueSubject<Q>(Q);

    impl<Q: Queue> Subject for QueueSubject<Q> {
        type Model = models::Queue;
        type Local = Q::Local;
        const SYSTEM_CRASHES_ONLY: bool = Q::SYSTEM_CRASHES_ONLY;

        fn layout(layout: &mut Layout) -> Self {
            Self(Q::layout(layout))
        }

        async fn initialize(&self, memory: &impl Memory) {
            self.0.initialize(memory).await;
        }

        async fn repair(&self, memory: &impl Memory) {
            self.0.repair(memory).await;
        }

        async fn restart(&self, memory: &impl Memory, local: &mut Q::Local) {
            self.0.recover(memory, local).await;
        }

        async fn apply(
            &self,
            memory: &impl Memory,
            local: &mut Q::Local,
            sequence: Sequence,
            op: QueueOp,
        ) -> Answer {
            let QueueOp::Enqueue(value) = op else {
                return self.0.dequeue(memory, local, sequence).await.into();
            };
            self.0.enqueue(memory, local, sequence, value).await;
            Answer::Done
        }
    }

    #[test]
    fn a_run_in_stretches_equals_the_run_made_step_by_step() {
        let conditions = [
            (MachineKind::Ppm, FlushPolicy::Hand),
            (MachineKind::SharedCache, FlushPolicy::Izraelevitz),
            (MachineKind::X86, FlushPolicy::Hand),
        ];
        // Between them they spin, get stuck, allocate, repair and recover.
        let entries = [
            Entry::new::<QueueSubject<RomulusQueue>>("combining", ""),
            Entry::new::<QueueSubject<LockedQueue<LockSurvives>>>("stuck", ""),
            Entry::new::<QueueSubject<NormalizedQueue>>("lock-free", ""),
        ];
        for entry in entries {
            for (machine, flush) in conditions {
                let entry = entry.clone().machine(machine).flush(flush);
                let mut runner = Runner::new(&entry, 1, Strategy::Mix, &Budget::default()).unwrap();
                let end = |runner: &Runner| {
                    let execution = &runner.instance.execution;
                    let history = execution.world().history.clone();
                    (history, execution.steps(), execution.crash_points().to_vec())
                };
                for run in 0..1_000 {
                    let quick = (runner.run(run, &mut ()), end(&runner));
                    let plain = (runner.run(run, &mut EveryStep), end(&runner));
                    assert_eq!(quick, plain, "{} on {machine}, run {run}", entry.name());
                }
            }
        }
    }
}
