//! The standard suite: catch every faulty variant, then explore and fuzz every correct algorithm on
//! each machine that it lists.

use super::{Budget, tell};
use crate::cli::Context;
use crashbed_reports::{Results, RunResult, Verdict};
use crashbed_scenarios::{Entry, Error, Finding, Fuzz};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The runs that a campaign makes if its share of the time is too short for any.
const RUNS_MIN: u64 = 100;

struct Suite<'a> {
    context: &'a Context,
    budget: &'a Budget,
    seed: u64,
    counterexamples: PathBuf,
}

pub(super) fn run(
    context: &Context,
    budget: &Budget,
    seed: u64,
    out: &Path,
    results: &mut Results,
) -> Result<(), Error> {
    let suite = Suite { context, budget, seed, counterexamples: out.join("counterexamples") };
    let (mut faulty, mut correct) = (Vec::new(), Vec::new());
    for listed in context.catalog.entries() {
        let entry = context.catalog.find(listed.name())?;
        entry.validate().map_err(|error| error.at(entry.name()))?;
        if entry.is_faulty() {
            faulty.push(entry);
        } else {
            correct.extend(entry.listed_machines().iter().map(|&kind| entry.clone().machine(kind)));
        }
    }
    if faulty.is_empty() && correct.is_empty() {
        return Err(Error::new("the catalog is empty"));
    }
    // These are not timed: a busy machine must not make a fault look undetectable.
    for entry in faulty {
        results.runs.push(suite.record(suite.fuzz(&entry, |fuzz| fuzz)?)?);
    }
    for (done, entry) in correct.iter().enumerate() {
        let share = budget.left().div_f64((correct.len() - done) as f64);
        results.runs.push(suite.record(suite.sample(entry, share)?)?);
    }
    Ok(())
}

impl Suite<'_> {
    fn fuzz(&self, entry: &Entry, limit: impl FnOnce(Fuzz) -> Fuzz) -> Result<Finding, Error> {
        let fuzz = limit(Fuzz::new(entry.clone()).seed(self.seed).jobs(self.budget.jobs));
        let label = format!("fuzzing {} on {}", entry.name(), entry.settings().machine);
        self.context.with_progress(&label, None, |progress| fuzz.progress(progress).run())
    }

    fn sample(&self, entry: &Entry, time: Duration) -> Result<Finding, Error> {
        let mut finding = self.fuzz(entry, |fuzz| fuzz.time(time))?;
        if finding.result.executions == 0 {
            return self.fuzz(entry, |fuzz| fuzz.runs(RUNS_MIN));
        }
        // That time ended it goes without saying here.
        finding.result.note.take_if(|_| finding.result.verdict == Verdict::Pass);
        Ok(finding)
    }

    /// Saves the counterexample, if any, and tells of the result.
    fn record(&self, mut finding: Finding) -> Result<RunResult, Error> {
        finding.save_counterexample(&self.counterexamples)?;
        finding.result.rename_program(&self.context.program);
        if !self.context.is_interrupted() {
            tell(finding.result.summary());
        }
        Ok(finding.result)
    }
}
