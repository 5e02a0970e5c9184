//! The seeded runs of one entry, on one thread.

use super::{Audit, Budget, Digest, EveryStep, Instance};
use crate::subject::{Failure, Outcome};
use crate::watchdog::Pulse;
use crate::{Entry, Error};
use crashbed_checker::Spent;
use crashbed_engine::execution::Watcher;
use crashbed_engine::schedule::{Liveness, Profile, Profiler, Random, Strategy};
use std::ops::Range;

/// One run in so many is made twice, to see that the subject follows its choices. It is prime so
/// that every shard gets its share.
const REPEAT_EVERY: u64 = 251;

/// One in so many, a prime too, is audited for state outside memory.
const AUDIT_EVERY: u64 = 2_003;

const PROFILE_SEED: u64 = u64::MAX;

/// Makes the seeded runs of one entry, by index.
pub(crate) struct Runner {
    pub instance: Instance,
    pub profile: Profile,
    random: Random,
}

impl Runner {
    /// First profiles the entry, with runs that are the same for every seed. Each round aims at the
    /// steps that the rounds before it found, and so finds rarer ones. If the budget runs out
    /// meanwhile, the runner makes no run.
    pub fn new(
        entry: &Entry,
        seed: u64,
        strategy: Strategy,
        budget: &Budget,
    ) -> Result<Self, Error> {
        const ROUNDS: [Range<u64>; 3] = [0..16, 16..64, 64..128];
        const ROUND_STEPS: usize = 70_000;
        let (mut runner, mut profiler) = (Self::unprofiled(entry, budget)?, Profiler::default());
        for round in ROUNDS {
            let mut steps = 0;
            for run in round {
                if runner.instance.has_time().is_err() {
                    return Ok(runner);
                }
                let (instance, random) = runner.prepare(run);
                // A failure here is left for the campaign to find, under a number to report.
                let _ = instance.play(random, &mut profiler);
                steps += runner.instance.execution.steps();
                if steps > ROUND_STEPS {
                    break;
                }
            }
            let profile = profiler.profile();
            runner = Self::with_profile(runner.instance, profile, PROFILE_SEED, Strategy::Mix);
        }
        Ok(Self::with_profile(runner.instance, runner.profile, seed, strategy))
    }

    /// A runner that only guesses how long a run is, with a seed of its own.
    pub fn unprofiled(entry: &Entry, budget: &Budget) -> Result<Self, Error> {
        let instance = Instance::within(entry, budget)?;
        let guess = Profile::guess(entry.settings.processes * entry.settings.ops);
        Ok(Self::with_profile(instance, guess, PROFILE_SEED, Strategy::Mix))
    }

    pub fn with_profile(
        instance: Instance,
        profile: Profile,
        seed: u64,
        strategy: Strategy,
    ) -> Self {
        let settings = &instance.settings;
        let random =
            Random::new(seed, profile.clone(), strategy, settings.crashes, settings.crash_kinds)
                .on(settings.machine_config())
                .suspending(if settings.progress == Liveness::LockFree {
                    settings.processes - 1
                } else {
                    0
                });
        Self { instance, profile, random }
    }

    /// Draws a run's operations, and gives the chooser that will make its choices.
    #[inline]
    pub fn prepare(&mut self, run: u64) -> (&mut Instance, &mut Random) {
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
        let make = || {
            let audits = run.is_multiple_of(AUDIT_EVERY) && !entry.settings.is_compiled();
            let audited = if audits { self.audit(entry, run) } else { Ok(()) };
            let outcome = match run % REPEAT_EVERY {
                0 => Digest::compare(2, |digest| self.run(run, digest)),
                _ => self.run(run, &mut ()),
            };
            Ok(audited.and(outcome?))
        };
        Pulse::own(|pulse| pulse.numbered(run, make))
    }

    #[cold]
    fn audit(&mut self, entry: &Entry, run: u64) -> Outcome {
        let (mut audit, (instance, random)) = (Audit::default(), self.prepare(run));
        audit.record(instance, random, &mut EveryStep);
        let parting = audit.parting(entry, instance.budget());
        parting.map_or(Ok(()), |parting| Err(Failure::Nondeterminism(parting.choice)))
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
