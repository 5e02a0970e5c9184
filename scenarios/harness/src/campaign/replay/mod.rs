//! Runs a scenario, and compares the outcome with what the scenario expects.

mod guards;
mod omitted;
mod placed;
mod released;
mod scripted;

use super::blank::command_line;
use super::caveats;
use super::common::{Common, setters};
use super::counterexample::TRACE_GRACE;
use super::{guarded, refusal};
use crate::file::Expected;
use crate::run::{Budget, Digest, EveryAccess, Instance, SeededRun, stopped_by};
use crate::shrink::{Case, Recorder, remedy};
use crate::subject::{Failure, Outcome, POWER_LOSS};
use crate::trace::{self, Directive, Tracer};
use crate::{Entry, Error, Finding, Scenario};
use crashbed_checker::Spent;
use crashbed_engine::execution::{Chooser, Watcher};
use crashbed_reports::{Command, FailureKind, RunResult, Trace, Verdict};
use placed::Placed;
use scripted::Scripted;
use std::time::Duration;

/// A scenario is run this many times, to check that the subject is deterministic.
const REPEATS: usize = 16;

/// One with more operations than this is run twice.
const REPEATED_OPERATIONS_MAX: usize = 1_000;

/// One replay of a scenario, by default within a minute and 1 GiB.
#[derive(Clone, Debug)]
pub struct Replay {
    scenario: Scenario,
    common: Common,
    /// How many omissions the entry had before the scenario's were added.
    own_omissions: usize,
    exact: bool,
}

/// Why a replay has no verdict.
enum NoVerdict {
    Refused(Error),
    Spent(Spent),
}

impl From<Error> for NoVerdict {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Spent> for NoVerdict {
    fn from(spent: Spent) -> Self {
        Self::Spent(spent)
    }
}

impl Scenario {
    /// The catalog's entry with this scenario's settings and operations, to be fuzzed or explored.
    /// If an omitted flush or fence has moved to another line, the entry omits it there.
    pub fn entry(&self, catalog: &[Entry]) -> Result<Entry, Error> {
        let replay = Replay::new(self.clone(), catalog)?;
        let omit = replay.follow_omissions(&replay.common.budget()).map_err(|why| match why {
            NoVerdict::Refused(error) => self.locate(error),
            NoVerdict::Spent(spent) => self.locate(Error::new(stopped_by(spent)).at("omit")),
        })?;
        let mut entry = replay.common.entry;
        entry.settings.omit = omit;
        Ok(entry)
    }
}

/// The algorithm, ready to run the scenario.
struct Player {
    instance: Instance,
    /// The run that the scenario names, if it has a seed.
    seeded: Option<SeededRun>,
}

/// What one run of the scenario gave.
struct Played {
    outcome: Outcome,
    steps: usize,
    crashes: usize,
    /// The entry at which the run first left the schedule, and how.
    difference: Option<(usize, String)>,
    /// Whether each placed crash happened.
    placed: Result<(), Error>,
}

impl Replay {
    /// How long a replay may take unless told otherwise.
    pub const TIME: Duration = Duration::from_secs(60);

    /// A replay on the catalog's algorithm of the scenario's name.
    pub fn new(scenario: Scenario, catalog: &[Entry]) -> Result<Self, Error> {
        let entry = scenario.algorithm_in(catalog)?;
        let replay = Self::on(scenario, entry);
        replay.common.entry.validate().map_err(|error| replay.scenario.locate(error))?;
        Ok(replay)
    }

    /// A replay on this algorithm, whichever the scenario names.
    pub fn on(scenario: Scenario, entry: Entry) -> Self {
        let own_omissions = entry.settings.omit.len();
        let entry = scenario.configure(entry);
        let common = Common { time: Some(Self::TIME), ..Common::new(entry) };
        Self { scenario, common, own_omissions, exact: false }
    }

    setters!(time, memory, progress);

    /// Makes it an error if a step is not the one that the schedule names.
    #[must_use]
    pub fn exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// Makes the run. Its result has a trace whatever the verdict, unless a limit was reached.
    pub fn run(&self) -> Result<Finding, Error> {
        self.run_within(&self.common.budget())
    }

    pub(super) fn run_within(&self, budget: &Budget) -> Result<Finding, Error> {
        self.common.entry.settings.validate().map_err(|error| self.scenario.locate(error))?;
        guarded::run(self, &self.common.entry, budget, |it, budget| {
            let entry = it.entry();
            let mut result = it.blank_result(&entry);
            match it.replay(entry, budget, &mut result) {
                Ok(()) => {}
                Err(NoVerdict::Refused(error)) => return Err(it.scenario.locate(error)),
                Err(NoVerdict::Spent(spent)) => result.note = Some(stopped_by(spent).into()),
            }
            Ok(Finding::new(result))
        })
    }

    /// The entry to run. Its `crashes` are those that the seed may add, and its step bound also
    /// allows for the crashes that the scenario writes out.
    fn entry(&self) -> Entry {
        let fields = &self.scenario.fields;
        let drawn = fields.workload.as_ref().and_then(|drawn| drawn.crashes).unwrap_or(0);
        let written =
            fields.crashes.len() + fields.schedule.iter().filter(|entry| entry.is_crash()).count();
        let entry = self.common.entry.clone().crashes(drawn.saturating_add(written));
        let steps_max = entry.settings.step_bound();
        let entry = entry.crashes(drawn);
        let entry =
            if fields.seed.is_some() { released::entry(fields.version, entry) } else { entry };
        entry.steps_max(steps_max)
    }

    fn blank_result(&self, entry: &Entry) -> RunResult {
        let mut result = entry.result(Command::Replay, &[]);
        result.reproduce = command_line(Command::Replay, entry.target());
        result.seed = self.scenario.fields.seed;
        result
    }

    fn player(&self, entry: &Entry, budget: &Budget) -> Result<Player, Error> {
        let fields = &self.scenario.fields;
        if !entry.settings.is_program() {
            // The threads that a driver starts have further numbers.
            if fields.program.is_none() {
                self.check_processes(entry.settings.processes)?;
            }
            if fields
                .program
                .as_ref()
                .is_some_and(|it| it.launches() || !entry.settings.is_compiled())
            {
                return Err(Error::new("the algorithm is no program").at("program"));
            }
        } else if fields.schedule.contains(&Directive::CrashAll) {
            return Err(Error::new(POWER_LOSS).at("schedule"));
        } else if !fields.crashes.is_empty() {
            return Err(Error::new("a program's crashes go in its `schedule`").at("crashes"));
        }
        let mut instance = Instance::within(entry, budget)?;
        let run_of =
            |seed| released::run(fields.version, &mut instance, seed, fields.run.unwrap_or(0));
        let seeded = fields.seed.map(run_of);
        Ok(Player { instance, seeded })
    }

    fn replay(
        &self,
        mut entry: Entry,
        budget: &Budget,
        result: &mut RunResult,
    ) -> Result<(), NoVerdict> {
        entry.settings.omit = self.follow_omissions(budget)?;
        let mut player = self.player(&entry, budget)?;
        let played = self.play_repeatedly(&mut player)?;
        if let Err(failure) = &played.outcome
            && refusal::may_be(&entry, failure)
        {
            let case = self.record(&mut player)?.0;
            refusal::check(&entry, &mut player.instance, &case, failure)??;
        }
        if let Some(trace) = self.outside_state(&entry, &mut player, &played) {
            result.executions = 1;
            self.conclude(result, Some(trace));
            return Ok(());
        }
        let mut notes = self.review_omissions(&mut player.instance, played.outcome.is_ok())?;
        notes.extend(
            self.scenario.fields.program.as_ref().and_then(|it| it.changed_files(&player.instance)),
        );
        if played.outcome.is_ok() {
            played.placed?;
        }
        if let Some((_, difference)) = played.difference {
            if self.exact {
                return Err(Error::new(difference).into());
            }
            notes.push(difference);
        }
        (result.executions, result.steps) = (1, played.steps as u64);
        result.crashes = played.crashes as u64;
        result.bounds.crashes = played.crashes;

        let mut failure = played.outcome.err();
        if failure.is_some() {
            player.instance.set_budget(budget.extended(TRACE_GRACE));
        }
        if entry.settings.has_real_processes() {
            let _ = self.play(&mut player, &mut EveryAccess);
        }
        let mut tracer = Tracer::new(&entry);
        let trace = match self.play(&mut player, &mut tracer) {
            Ok(traced) => {
                // A trace of another run than the one that was judged would mislead.
                failure = match (failure, traced.outcome.err()) {
                    (Some(judged), shown)
                        if shown.as_ref().map(Failure::kind) != Some(judged.kind())
                            && !matches!(judged, Failure::Nondeterminism(_)) =>
                    {
                        Some(Failure::Nondeterminism(0))
                    }
                    (judged, shown) => judged.or(shown),
                };
                let mut trace = tracer.finish(&entry, &mut player.instance, failure.as_ref()).0;
                if failure.is_some()
                    && let Ok((case, _)) = self.record(&mut player)
                {
                    trace.hint = remedy::hint(&entry, &mut player.instance, &case);
                }
                Some(trace)
            }
            // Expected results are compared with the trace, so without one there is no verdict.
            Err(spent) if self.expects_results_with(failure.as_ref()) => {
                return Err(spent.into());
            }
            Err(spent) => {
                let cause = if budget.progress.is_stopped() { Spent::Stopped } else { spent };
                notes.push(format!("tracing was {}", stopped_by(cause)));
                failure.map(|failure| trace::untraced(&entry, &failure))
            }
        };
        self.conclude(result, trace);
        let notes: Vec<_> = result.note.take().into_iter().chain(notes).collect();
        result.note = (!notes.is_empty()).then(|| notes.join("; "));
        result
            .caveats
            .extend(caveats::on_ppm(&entry.settings).filter(|_| result.verdict == Verdict::Pass));
        Ok(())
    }

    fn record(&self, player: &mut Player) -> Result<(Case, Outcome), Spent> {
        let mut recorder = Recorder::default();
        let outcome = self.play(player, &mut recorder)?.outcome;
        Ok((Case::of(&player.instance, recorder, &outcome), outcome))
    }

    /// The run in the shrinker's form, if it fails.
    #[cfg(feature = "mend")]
    pub(super) fn failing_case(&self, budget: &Budget) -> Option<(Case, Failure)> {
        let (case, outcome) = self.record(&mut self.player(&self.entry(), budget).ok()?).ok()?;
        Some((case, outcome.err()?))
    }

    /// Plays the scenario several times, and gives the first if all agree.
    fn play_repeatedly(&self, player: &mut Player) -> Result<Played, Spent> {
        let settings = &player.instance.settings;
        let is_short =
            settings.processes * settings.ops <= REPEATED_OPERATIONS_MAX && !settings.is_program();
        let mut first = None;
        let outcome = Digest::compare(if is_short { REPEATS } else { 2 }, |digest| {
            let played = self.play(player, digest)?;
            let outcome = played.outcome.clone();
            first.get_or_insert(played);
            Ok(outcome)
        })?;
        Ok(Played { outcome, ..first.expect("a run has been made") })
    }

    fn check_processes(&self, processes: usize) -> Result<(), Error> {
        let fields = &self.scenario.fields;
        let placed = fields
            .crashes
            .iter()
            .map(|crash| Some(crash.process))
            .enumerate()
            .map(|entry| ("crashes", entry));
        let scheduled =
            fields.schedule.iter().map(|directive| directive.process().map(usize::from));
        for (field, (index, process)) in
            placed.chain(scheduled.enumerate().map(|entry| ("schedule", entry)))
        {
            if let Some(process) = process.filter(|&process| process >= processes) {
                let why = format!(
                    "there is no process {process}: the scenario has {processes}, numbered from 0"
                );
                return Err(Error::new(why).at(format!("{field}[{index}]")));
            }
        }
        Ok(())
    }

    fn play(&self, player: &mut Player, watcher: &mut impl Watcher) -> Result<Played, Spent> {
        player.instance.has_time()?;
        let fields = &self.scenario.fields;
        let mut scripted = Scripted::new(&fields.schedule);
        let Player { instance, seeded } = player;
        let mut random = seeded.as_ref().map(|run| run.prepare(instance));
        if random.is_none() {
            instance.draw(None);
        }
        let others = random.as_deref_mut().map_or(&mut scripted as &mut dyn Chooser, |it| it);
        let mut placed = Placed::new(others, &fields.crashes);
        let outcome = instance.run(&mut placed, watcher)?;
        let (steps, crashes) =
            (instance.execution.steps(), instance.execution.crash_points().len());
        let placed = placed.check_all_happened();
        if outcome.is_ok() {
            scripted.finish();
        }
        Ok(Played { outcome, steps, crashes, difference: scripted.difference, placed })
    }

    /// Gives the verdict. Only a run that passed may lack a trace.
    fn conclude(&self, result: &mut RunResult, trace: Option<Trace>) {
        let is_traced = trace.is_some();
        let mut trace = trace.unwrap_or_default();
        trace.replay =
            self.scenario.path.as_ref().map_or(String::new(), |_| result.reproduce.clone());
        result.verdict = match self.mismatch(&trace) {
            None => {
                result.note = trace.failure.map(|kind| format!("{}, as expected", kind.label()));
                Verdict::Pass
            }
            Some(mismatch) => {
                if let Some(sentence) = mismatch {
                    (trace.failure, trace.headline) =
                        (trace.failure.or(Some(FailureKind::Expectation)), sentence);
                }
                result.counterexample = self.scenario.path.clone();
                Verdict::Violation
            }
        };
        result.trace = (is_traced || trace.failure.is_some()).then_some(trace);
    }

    /// Whether a run that ends like this must also have the results that the scenario lists.
    fn expects_results_with(&self, failure: Option<&Failure>) -> bool {
        let expect = self.scenario.fields.expect.as_ref();
        expect.is_some_and(|it| it.results.is_some()) && failure.map(Failure::kind) == self.wanted()
    }

    /// How the run is expected to fail.
    fn wanted(&self) -> Option<FailureKind> {
        match self.scenario.fields.expect.as_ref().map_or(Expected::Pass, |expect| expect.verdict) {
            Expected::Pass => None,
            Expected::Violation => Some(FailureKind::Violation),
            Expected::Panic => Some(FailureKind::Panic),
            Expected::StepBound => Some(FailureKind::StepBound),
            Expected::Leak => Some(FailureKind::Leak),
            Expected::Stuck => Some(FailureKind::Stuck),
            Expected::BadAccess => Some(FailureKind::BadAccess),
            Expected::Nondeterminism => Some(FailureKind::Nondeterminism),
        }
    }

    /// Compares a trace with what the scenario expects, and gives `None` if they agree. Otherwise
    /// it gives a new headline, or `Some(None)` if the trace's own headline explains the
    /// difference.
    fn mismatch(&self, trace: &Trace) -> Option<Option<String>> {
        let expect = self.scenario.fields.expect.as_ref();
        let wanted = self.wanted();
        if trace.failure != wanted {
            let happened =
                if trace.failure.is_some() { trace.headline.as_str() } else { "the run passes." };
            return Some(
                wanted.map(|kind| {
                    format!("The scenario expects `{}`, but: {happened}", kind.label())
                }),
            );
        }
        let wanted = expect?.results.as_ref()?;
        let mut results = vec![Vec::new(); trace.processes];
        for operation in &trace.operations {
            results[operation.process as usize]
                .push(operation.result.as_deref().unwrap_or("open").to_owned());
        }
        (results != *wanted).then(|| {
            Some(format!("The results are {results:?}, but the scenario expects {wanted:?}."))
        })
    }
}
