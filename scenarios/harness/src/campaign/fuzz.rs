//! A campaign of seeded runs, spread over threads without changing its result.

use super::common::{Common, setters};
use super::counterexample;
use crate::run::{Instance, Runner};
use crate::shrink::Case;
use crate::subject::Failure;
use crate::{Entry, Error, Finding};
use crashbed_engine::execution::Point;
use crashbed_engine::schedule::{Profile, Strategy};
use crashbed_reports::{Command, CrashPoint, RunResult, Shard, Verdict};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// About how many steps a thread takes between two looks at the shared state.
const BATCH_STEPS: usize = 100_000;

/// Seeded schedules and crash points for one entry.
///
/// Run `r` depends only on the entry, the seed and `r`. The campaign ends at its lowest failing run
/// and counts the runs up to that one, so its result is the same for any number of jobs.
///
/// [`runs`](Self::runs) counts over all shards together. With [`time`](Self::time) alone, the
/// campaign goes on until then.
#[derive(Clone, Debug)]
pub struct Fuzz {
    common: Common,
    shard: Shard,
    strategy: Strategy,
}

impl Fuzz {
    /// A campaign with seed 0 and the entry's number of runs, on all cores.
    pub fn new(entry: Entry) -> Self {
        Self { common: Common::new(entry), shard: Shard::WHOLE, strategy: Strategy::Mix }
    }

    setters!(seed, runs, time, jobs, shrink, progress);

    /// Makes only one shard's runs.
    #[must_use]
    pub fn shard(self, shard: Shard) -> Self {
        Self { shard, ..self }
    }

    /// Uses one way of scheduling in place of the mix.
    #[must_use]
    pub fn strategy(self, strategy: Strategy) -> Self {
        Self { strategy, ..self }
    }

    /// How many runs this shard will make if none fails; `None` if only time bounds it.
    pub fn planned_runs(&self) -> Option<u64> {
        self.common.total_runs().map(|runs| self.shard.share(runs))
    }

    /// Runs the campaign.
    pub fn run(&self) -> Result<Finding, Error> {
        let started = Instant::now();
        let mut runner = Runner::new(&self.common.entry, self.common.seed, self.strategy)?;
        let mut tally = self.search(&mut runner, started);
        let mut result = self.result(&tally, &runner.profile);
        let mut finding = match tally.failure.take() {
            None => Finding::new(result),
            Some((run, failure)) => {
                result.failing_run = Some(run);
                let (case, failure) = Case::of_failure(&mut runner, run, failure);
                let effort = self.common.shrink.then_some(&self.common.progress);
                counterexample::finding(&self.common.entry, case, failure, effort, result)?
            }
        };
        finding.result.seconds = started.elapsed().as_secs_f64();
        Ok(finding)
    }

    fn search(&self, runner: &mut Runner, started: Instant) -> Tally {
        let size = (BATCH_STEPS / runner.profile.steps()).clamp(1, 1_024) as u64;
        let batches = Batches {
            size,
            next: AtomicU64::new(0),
            end: AtomicU64::new(self.planned_runs().unwrap_or(u64::MAX)),
            deadline: self.common.time.and_then(|time| started.checked_add(time)),
            done: Mutex::default(),
        };
        let helpers = batches
            .end
            .load(Ordering::Relaxed)
            .div_ceil(size)
            .min(self.common.jobs as u64)
            .saturating_sub(1);
        let profile = runner.profile.clone();
        std::thread::scope(|scope| {
            for _ in 0..helpers {
                // A thread that cannot be had only makes the campaign slower.
                let _ = std::thread::Builder::new().spawn_scoped(scope, || {
                    if let Ok(instance) = Instance::new(&self.common.entry) {
                        self.work(
                            &mut Runner::with_profile(
                                instance,
                                profile.clone(),
                                self.common.seed,
                                self.strategy,
                            ),
                            &batches,
                        );
                    }
                });
            }
            self.work(runner, &batches);
        });
        batches.done.into_inner().expect("no thread panicked").tally
    }

    fn work(&self, runner: &mut Runner, batches: &Batches) {
        while !self.common.progress.is_stopped()
            && batches.deadline.is_none_or(|deadline| Instant::now() < deadline)
        {
            let first = batches.next.fetch_add(batches.size, Ordering::Relaxed);
            let mut tally = Tally::default();
            for nth in first..first + batches.size {
                if nth >= batches.end.load(Ordering::Relaxed) {
                    break;
                }
                if tally.count(runner, self.shard.run(nth)).is_err() {
                    batches.end.fetch_min(nth, Ordering::Relaxed);
                    break;
                }
            }
            if tally.executions == 0 {
                return;
            }
            self.common.progress.advance(tally.executions);
            batches.done.lock().expect("no thread panicked").add(first, tally);
        }
    }

    /// The result before any run: the target and its settings.
    pub fn blank_result(&self) -> RunResult {
        self.reproduced_by(self.common.total_runs().unwrap_or(1))
    }

    fn reproduced_by(&self, runs: u64) -> RunResult {
        let strategy = (self.strategy != Strategy::Mix)
            .then(|| ["--strategy".into(), self.strategy.to_string()]);
        let mut flags = vec![format!("--seed {} --runs {runs}", self.common.seed)];
        flags.extend(strategy.iter().flatten().cloned());
        flags.extend((self.shard != Shard::WHOLE).then(|| format!("--shard {}", self.shard)));
        let mut result = self.common.entry.result(Command::Fuzz, &flags);
        result.options.extend(strategy.into_iter().flatten());
        (result.seed, result.runs) = (Some(self.common.seed), self.common.total_runs());
        result.shard = Some(self.shard).filter(|&shard| shard != Shard::WHOLE);
        result
    }

    fn result(&self, tally: &Tally, profile: &Profile) -> RunResult {
        let complete = self.planned_runs() == Some(tally.executions);
        // A campaign that time cut short is reproduced by the number of runs that it made.
        let runs = match self.common.total_runs() {
            Some(runs) if complete || tally.failure.is_some() => runs,
            _ => tally.executions.saturating_mul(self.shard.count().into()),
        };
        let mut result = self.reproduced_by(runs);
        (result.executions, result.steps) = (tally.executions, tally.steps);
        result.crashes = tally.crashes.values().sum();
        result.crash_points = crash_points(&tally.crashes, profile);
        result.verdict = Verdict::Pass;
        if tally.failure.is_none() && !complete {
            let interrupted = self.common.progress.is_stopped();
            result.note =
                Some(if interrupted { "interrupted" } else { "stopped by the time limit" }.into());
            if interrupted || tally.executions == 0 {
                result.verdict = Verdict::Inconclusive;
            }
        }
        result
    }
}

/// Crash counts by source line and instruction, with the profiled points that no crash followed.
fn crash_points(crashes: &FxHashMap<Point, u64>, profile: &Profile) -> Vec<CrashPoint> {
    let mut lines = BTreeMap::<_, CrashPoint>::new();
    let reached = profile.points().map(|point| (point, 0));
    for (point, count) in reached.chain(crashes.iter().map(|(&point, &count)| (point, count))) {
        let (source, instruction) = crate::trace::point_name(point);
        let (file, line) = source.rsplit_once(':').unwrap_or_default();
        let order = (file.to_owned(), line.parse().unwrap_or(0u32), instruction);
        lines.entry(order).or_insert_with(|| CrashPoint::new(source, instruction, 0)).crashes +=
            count;
    }
    lines.into_values().collect()
}

/// Hands out a shard's runs in order.
struct Batches {
    size: u64,
    next: AtomicU64,
    /// No run from here on is wanted: the budget, or the lowest failure so far.
    end: AtomicU64,
    deadline: Option<Instant>,
    done: Mutex<Prefix>,
}

/// Adds batches up in order, as far as there is no gap and no failure.
#[derive(Default)]
struct Prefix {
    tally: Tally,
    waiting: BTreeMap<u64, Tally>,
}

impl Prefix {
    fn add(&mut self, first: u64, batch: Tally) {
        self.waiting.insert(first, batch);
        while self.tally.failure.is_none()
            && let Some(next) = self.waiting.remove(&self.tally.executions)
        {
            self.tally.executions += next.executions;
            self.tally.steps += next.steps;
            self.tally.failure = next.failure;
            for (point, count) in next.crashes {
                *self.tally.crashes.entry(point).or_default() += count;
            }
        }
    }
}

#[derive(Default)]
struct Tally {
    executions: u64,
    steps: u64,
    crashes: FxHashMap<Point, u64>,
    failure: Option<(u64, Failure)>,
}

impl Tally {
    fn count(&mut self, runner: &mut Runner, run: u64) -> Result<(), ()> {
        let outcome = runner.make(run);
        let execution = &runner.instance.execution;
        self.executions += 1;
        self.steps += execution.steps() as u64;
        for &point in execution.crash_points() {
            *self.crashes.entry(point).or_default() += 1;
        }
        outcome.map_err(|failure| self.failure = Some((run, failure)))
    }
}
