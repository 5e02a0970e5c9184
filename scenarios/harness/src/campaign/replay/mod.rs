//! Runs a scenario, and holds the outcome against what it expects.

mod placed;
mod scripted;

use super::blank::command_line;
use crate::file::Expected;
use crate::run::{Digest, Instance, Runner};
use crate::subject::Failure;
use crate::trace::Tracer;
use crate::{Entry, Error, Finding, MachineOption, Scenario};
use crashbed_engine::execution::Watcher;
use crashbed_engine::schedule::Strategy;
use crashbed_reports::{Command, FailureKind, Trace, Verdict};
use placed::Placed;
use scripted::Scripted;
use std::time::Instant;

/// A scenario is run this often, to see that the subject follows its choices.
const REPEATS: usize = 16;

/// One replay of a scenario.
#[derive(Clone, Debug)]
pub struct Replay {
    scenario: Scenario,
    entry: Entry,
    exact: bool,
}

/// What one run of the scenario gave.
struct Played {
    outcome: Result<(), Failure>,
    /// Where the run first left the schedule.
    difference: Option<String>,
    /// Whether each placed crash happened.
    placed: Result<(), Error>,
}

impl Replay {
    /// A replay on the catalog's algorithm of the scenario's name.
    pub fn new(scenario: Scenario, catalog: &[Entry]) -> Result<Self, Error> {
        Ok(Self { entry: scenario.entry(catalog)?, scenario, exact: false })
    }

    /// A replay on this algorithm, whichever the scenario names.
    pub fn on(scenario: Scenario, entry: Entry) -> Self {
        Self { entry: scenario.configure(entry), scenario, exact: false }
    }

    /// Makes it an error if a step is not the one that the schedule names.
    #[must_use]
    pub fn exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// Makes the run. Its result has a trace, whatever the verdict.
    pub fn run(&self) -> Result<Finding, Error> {
        self.run_unlocated().map_err(|error| self.scenario.locate(error))
    }

    fn run_unlocated(&self) -> Result<Finding, Error> {
        let (started, fields) = (Instant::now(), &self.scenario.fields);
        let drawn_crashes = fields.workload.as_ref().and_then(|drawn| drawn.crashes).unwrap_or(0);
        let entry = self.entry.clone().crashes(drawn_crashes);
        // A seed of version 1 stands for the run that it gave while every return drained.
        let is_pinned = fields.version == 1 && fields.seed.is_some();
        let entry = if is_pinned {
            entry.machine_option(MachineOption::ReturnsDrain).settled()
        } else {
            entry
        };
        let written_crashes =
            fields.crashes.len() + fields.schedule.iter().filter(|entry| entry.is_crash()).count();
        let entry = entry
            .clone()
            .steps_max(entry.crashes(drawn_crashes + written_crashes).settings.step_bound());
        self.check_processes(entry.settings.processes)?;
        let mut runner = match fields.seed {
            Some(seed) => Runner::new(&entry, seed, Strategy::Mix)?,
            None => Runner::unprofiled(&entry)?,
        };

        let audited = Digest::compare(REPEATS, |digest| self.play(&mut runner, digest).outcome);
        let mut tracer = Tracer::default();
        let played = self.play(&mut runner, &mut tracer);
        let failure = audited.and(played.outcome).err();
        if failure.is_none() {
            played.placed?;
        }
        if let Some(difference) = played.difference.as_ref().filter(|_| self.exact) {
            return Err(Error::new(difference));
        }

        let mut finding = self.finding(&entry, &mut runner.instance, tracer, failure.as_ref());
        let notes: Vec<String> =
            finding.result.note.take().into_iter().chain(played.difference).collect();
        finding.result.note = (!notes.is_empty()).then(|| notes.join("; "));
        finding.result.seconds = started.elapsed().as_secs_f64();
        Ok(finding)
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

    fn play(&self, runner: &mut Runner, watcher: &mut impl Watcher) -> Played {
        let fields = &self.scenario.fields;
        let mut scripted = Scripted::new(&fields.schedule);
        let (instance, mut placed) = match fields.seed {
            Some(_) => {
                let (instance, random) = runner.prepare(fields.run.unwrap_or(0));
                (instance, Placed::new(random, &fields.crashes))
            }
            None => {
                runner.instance.draw(None);
                (&mut runner.instance, Placed::new(&mut scripted, &fields.crashes))
            }
        };
        let outcome = instance.run(&mut placed, watcher);
        let placed = placed.check_all_happened();
        if outcome.is_ok() {
            scripted.finish();
        }
        Played { outcome, difference: scripted.difference, placed }
    }

    fn finding(
        &self,
        entry: &Entry,
        instance: &mut Instance,
        tracer: Tracer,
        failure: Option<&Failure>,
    ) -> Finding {
        let mut result = entry.result(Command::Replay, &[]);
        result.reproduce = command_line(Command::Replay, entry.target());
        (result.executions, result.steps) = (1, instance.execution.steps() as u64);
        result.crashes = instance.execution.crash_points().len() as u64;
        result.bounds.crashes = instance.execution.crash_points().len();
        result.seed = self.scenario.fields.seed;
        let (mut trace, _) = tracer.finish(entry, instance, failure);
        trace.replay =
            self.scenario.path.as_ref().map_or(String::new(), |_| result.reproduce.clone());
        result.verdict = match self.surprise(&trace) {
            None => {
                result.note = trace.failure.map(|kind| format!("{}, as expected", kind.label()));
                Verdict::Pass
            }
            Some(surprise) => {
                if let Some(sentence) = surprise {
                    (trace.failure, trace.headline) =
                        (trace.failure.or(Some(FailureKind::Expectation)), sentence);
                }
                result.counterexample = self.scenario.path.clone();
                Verdict::Violation
            }
        };
        result.trace = Some(trace);
        Finding::new(result)
    }

    /// `None` if all is as expected. Otherwise a headline, unless the trace's own says it all.
    fn surprise(&self, trace: &Trace) -> Option<Option<String>> {
        let expect = self.scenario.fields.expect.as_ref();
        let wanted = match expect.map_or(Expected::Pass, |expect| expect.verdict) {
            Expected::Pass => None,
            Expected::Violation => Some(FailureKind::Violation),
            Expected::Panic => Some(FailureKind::Panic),
            Expected::StepBound => Some(FailureKind::StepBound),
            Expected::Stuck => Some(FailureKind::Stuck),
            Expected::BadAccess => Some(FailureKind::BadAccess),
            Expected::Nondeterminism => Some(FailureKind::Nondeterminism),
        };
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
