//! A campaign of seeded runs, spread over threads without changing its result.

mod batches;

use super::caveats;
use super::common::{Common, setters};
use super::counterexample::{self, SHRINK_GRACE};
use super::guarded::{self, Guarded};
use super::outside;
use crate::run::{Budget, Runner, stopped_by};
use crate::shrink::Case;
use crate::subject::Failure;
use crate::watchdog::Stall;
use crate::{Entry, Error, Finding, Scenario};
use batches::Tally;
use crashbed_checker::Spent;
use crashbed_engine::execution::Point;
use crashbed_engine::schedule::{LATE_ENTRIES_MAX, Profile, Strategy};
use crashbed_reports::{Command, CrashPoint, RunResult, Scope, Shard, Verdict};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// A run that the time limit cuts short is normally just not counted. If it has taken this long,
/// and more than half the campaign's time, it may be a failing run, and the campaign is
/// inconclusive.
const SUSPECT_TIME: Duration = Duration::from_millis(500);

/// Seeded schedules and crash points for one entry.
///
/// Run `r` depends only on the entry, the seed and `r`. The campaign ends at its lowest failing run
/// and counts the runs up to that one, so its result is the same for any number of jobs.
///
/// [`runs`](Self::runs) counts over all shards together. With [`time`](Self::time) alone, the
/// campaign goes on until then. A failure is shrunk and traced for at most a second more. A run that
/// needs more than the [`memory`](Self::memory), 1 GiB by default, makes the campaign inconclusive.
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

    setters!(seed, runs, time, memory, jobs, shrink, progress);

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
        self.run_within(&self.common.budget(), true)
    }

    /// Runs the campaign within a caller's `budget`. No run starts after the campaign's own time,
    /// but one that has started may use the rest of that budget. With `must_omit`, it is an error
    /// if passing runs never reached some omitted flush or fence.
    pub(super) fn run_within(&self, budget: &Budget, must_omit: bool) -> Result<Finding, Error> {
        guarded::run(self, &self.common.entry, budget, move |it, budget| {
            it.search(budget, must_omit)
        })
    }

    fn search(&self, budget: &Budget, must_omit: bool) -> Result<Finding, Error> {
        let (started, Common { entry, seed, .. }) = (Instant::now(), &self.common);
        let last_start = self.common.budget().deadline;
        let mut runner = Runner::new(entry, *seed, self.strategy, budget)?;
        let mut tally = batches::search(self, &mut runner, budget, last_start);
        let (elapsed, failing) = (started.elapsed(), tally.failure.as_ref().map(|it| it.0));
        let grace = budget.extended(SHRINK_GRACE);
        // Without shrinking, the caller wants the failure quickly, so only the failing run is
        // audited.
        let is_wanted = tally.failure.as_ref().is_some_and(|(_, failure)| {
            !self.common.shrink && !matches!(failure, Failure::Nondeterminism(_))
        });
        // `flushes` audits the algorithm as written once, and need not do so again for each omitted
        // site.
        if !is_wanted
            && entry.settings.omit.is_empty()
            && let Some(exposed) = outside::screen(entry, &grace)
        {
            return Ok(Finding::violation(self.blank_result(), exposed));
        }
        runner.instance.set_budget(grace);
        let profile = runner.profile_of(failing.unwrap_or(u64::MAX)).1;
        let mut result = self.result(&tally, &profile, elapsed);
        Ok(match tally.failure.take() {
            None if result.verdict == Verdict::Pass => {
                if must_omit {
                    tally.reached.extend(runner.instance.reached());
                    caveats::check_omitted(entry, &tally.reached)?;
                }
                caveats::qualify(&mut result, entry, runner.ranges());
                Finding::new(result)
            }
            None => Finding::new(result),
            Some((run, failure)) => {
                result.failing_run = Some(run);
                let recorded = Case::of_failure(&mut runner, run, failure.clone());
                drop(runner);
                let finding = match recorded {
                    Ok(recorded) => {
                        counterexample::finding(&self.common, budget, recorded, result)?
                    }
                    Err(spent) => counterexample::untraced(entry, &failure, spent, result),
                };
                self.with_seed_as_counterexample(finding, run)
            }
        })
    }

    /// If the failing run's choices could not be recorded, saves it as a seed and a run number. A
    /// scenario can do that only for the strategy `mix`.
    fn with_seed_as_counterexample(&self, mut finding: Finding, run: u64) -> Finding {
        let Common { entry, seed, .. } = &self.common;
        if let Some(trace) = &mut finding.result.trace
            && finding.counterexample.is_none()
        {
            trace.replay.clone_from(&finding.result.reproduce);
            finding.counterexample = (self.strategy == Strategy::Mix)
                .then(|| Scenario::of_seeded_failure(entry, &trace.headline, *seed, run));
        }
        finding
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
        result.scope = Some(self.scope());
        result
    }

    fn scope(&self) -> Scope {
        let (mut scope, settings) =
            (caveats::scope(&self.common.entry), &self.common.entry.settings);
        scope.strategy = Some(self.strategy.to_string());
        scope.run_steps_max = Some(settings.step_bound());
        let returns_late = settings.machine.has_store_buffers()
            && !settings.is_program()
            && !settings.machine_config().returns_drain;
        scope.late_entries_max = returns_late.then_some(LATE_ENTRIES_MAX);
        scope
    }

    fn result(&self, tally: &Tally, profile: &Profile, elapsed: Duration) -> RunResult {
        let complete = self.planned_runs() == Some(tally.executions);
        // A campaign that time cut short is reproduced by the number of runs that it made.
        let runs = match self.common.total_runs() {
            Some(runs) if complete || tally.failure.is_some() => runs,
            _ => {
                let made = tally.executions.saturating_mul(self.shard.count().into());
                made.max(tally.failure.as_ref().map_or(0, |(run, _)| run + 1))
            }
        };
        let mut result = self.reproduced_by(runs);
        (result.executions, result.steps) = (tally.executions, tally.steps);
        result.crashes = tally.crashes.values().sum();
        result.crash_points = crash_points(&tally.crashes, profile);
        result.verdict = Verdict::Pass;
        if tally.failure.is_none() && !complete {
            let (spent, took) = tally.stop.unwrap_or((Spent::Time, Duration::ZERO));
            let spent = if self.common.progress.is_stopped() { Spent::Stopped } else { spent };
            result.note = Some(stopped_by(spent).into());
            if spent != Spent::Time || tally.executions == 0 || took > SUSPECT_TIME.max(elapsed / 2)
            {
                result.verdict = Verdict::Inconclusive;
            }
        }
        result
    }
}

impl Guarded for Fuzz {
    fn stalled(&self, stall: &Stall) -> Finding {
        let runs = stall.run.map_or(1, |run| run.saturating_add(1));
        let result = self.reproduced_by(self.common.total_runs().unwrap_or(runs));
        let mut finding = guarded::finding(&self.common.entry, stall, result);
        match stall.run.filter(|_| finding.failed()) {
            Some(run) => {
                finding.result.failing_run = Some(run);
                finding.result.executions = self.shard.share(runs);
                self.with_seed_as_counterexample(finding, run)
            }
            None => finding,
        }
    }

    fn alone(&self) -> Option<Self> {
        Some(self.clone().jobs(1))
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
