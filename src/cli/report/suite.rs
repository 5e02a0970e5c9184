//! The standard suite: catch the faulty variants, and then measure, explore and fuzz the correct
//! algorithms.

use super::{Budget, tell};
use crate::cli::Context;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::Explore;
use crashbed_harness::{Delays, Entry, Error, Finding, Fuzz};
use crashbed_reports::{DelayRow, Results, RunResult, Verdict};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The runs that a faulty variant gets however busy the machine is. They catch nearly all.
const FAULTY_RUNS_MIN: u64 = 10_000;

/// The runs that a correct algorithm gets however short its share of the time is.
const RUNS_MIN: u64 = 100;

/// Processes and items at which delays are measured, the cheapest first.
const DELAY_POINTS: [(usize, usize); 4] = [(2, 10), (8, 10), (2, 1_000), (32, 10)];

/// The most processes, operations, crashes and preemptions of an exploration.
type Rung = (usize, usize, usize, Option<usize>);

/// The bounds to explore, each within the next.
const LADDER: [Rung; 5] =
    [(2, 1, 1, Some(1)), (2, 1, 1, None), (2, 2, 1, None), (2, 2, 2, None), (3, 2, 2, None)];

/// A rung of the ladder takes at least about so many times as long as the one below.
const GROWTH_MIN: f64 = 2.0;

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
    results.runs.extend(suite.catch(&faulty, &budget.part(3))?);
    results.delays.extend(suite.measure(&correct, &budget.part(8)));
    results.runs.extend(suite.explore(&correct, &budget.part(2))?);
    suite.announce("fuzzing", correct.len());
    for (done, entry) in correct.iter().enumerate() {
        let share = budget.part(correct.len() - done);
        results.runs.push(suite.record(suite.sample(entry, share.left())?)?);
    }
    Ok(())
}

impl Suite<'_> {
    fn fuzz(&self, entry: &Entry, limit: impl FnOnce(Fuzz) -> Fuzz) -> Result<Finding, Error> {
        let fuzz = limit(Fuzz::new(entry.clone()).seed(self.seed).jobs(self.budget.jobs));
        self.context.with_progress(&label(entry), None, |progress| fuzz.progress(progress).run())
    }

    /// Gives each variant a few runs, and shares the time among those that need more.
    fn catch(&self, faulty: &[Entry], budget: &Budget) -> Result<Vec<RunResult>, Error> {
        self.announce("catching the faulty variants, which are meant to be violated", faulty.len());
        let (mut results, mut stubborn) = (Vec::new(), Vec::new());
        for entry in faulty {
            let runs = entry.default_runs().min(FAULTY_RUNS_MIN);
            let finding = self.fuzz(entry, |fuzz| fuzz.runs(runs))?;
            if finding.passed() && runs < entry.default_runs() {
                stubborn.push((entry, finding));
            } else {
                results.push(self.record(finding)?);
            }
        }
        for (left, (entry, first)) in (1..=stubborn.len()).rev().zip(stubborn) {
            let time = budget.part(left).left();
            let second = self.fuzz(entry, |fuzz| fuzz.runs(entry.default_runs()).time(time))?;
            let is_longer = second.result.executions > first.result.executions;
            let mut finding = if is_longer { second } else { first };
            if finding.passed() && finding.result.executions < entry.default_runs() {
                finding.result.verdict = Verdict::Inconclusive;
                finding.result.note = Some("a longer --budget may catch it".into());
            }
            results.push(self.record(finding)?);
        }
        Ok(results)
    }

    /// Measures one point of every algorithm before the next, while there is time.
    fn measure(&self, correct: &[Entry], budget: &Budget) -> Vec<DelayRow> {
        let on_ppm = correct.iter().filter(|entry| entry.settings().machine == MachineKind::Ppm);
        let mut measurable: Vec<_> = on_ppm.cloned().map(Delays::new).collect();
        self.announce("measuring delays", measurable.len());
        let mut rows = Vec::new();
        for (round, (processes, size)) in DELAY_POINTS.into_iter().enumerate() {
            measurable.retain(|delays| {
                if self.context.is_interrupted() || round > 0 && budget.left().is_zero() {
                    return false;
                }
                let row = delays.measure(processes, size);
                let left_out = |error| tell(format_args!("  left out: {error}"));
                row.map(|row| rows.push(row)).map_err(left_out).is_ok()
            });
        }
        rows
    }

    /// Takes every entry up the ladder together. Each gives its violation, or else the highest rung
    /// that it exhausted, if any.
    fn explore(&self, correct: &[Entry], budget: &Budget) -> Result<Vec<RunResult>, Error> {
        self.announce("exploring", correct.len());
        let mut best: Vec<Option<Finding>> = vec![None; correct.len()];
        let mut climbing: Vec<usize> = (0..correct.len()).collect();
        for rung in LADDER {
            let round = std::mem::take(&mut climbing);
            for (left, index) in (1..=round.len()).rev().zip(round) {
                let time = budget.part(left).left();
                let below = best[index].as_ref().map_or(0.0, |finding| finding.result.seconds);
                if below * GROWTH_MIN >= time.as_secs_f64() {
                    continue;
                }
                let finding = self.explore_rung(&correct[index], rung, time)?;
                if finding.passed() {
                    climbing.push(index);
                }
                if finding.result.verdict != Verdict::Inconclusive {
                    best[index] = Some(finding);
                } else if best[index].is_none() && !self.context.is_interrupted() {
                    tell(format_args!("  left out: {}", finding.result.summary()));
                }
            }
        }
        best.into_iter().flatten().map(|finding| self.record(finding)).collect()
    }

    /// An entry's own size is never passed, since it may be all that the algorithm is meant for.
    fn explore_rung(
        &self,
        entry: &Entry,
        (processes, ops, crashes, preemptions): Rung,
        time: Duration,
    ) -> Result<Finding, Error> {
        let own = entry.settings();
        let sized = entry.clone().processes(processes.min(own.processes)).ops(ops.min(own.ops));
        let explore = Explore::new(sized.crashes(crashes.min(own.crashes)));
        let explore = preemptions.into_iter().fold(explore, Explore::preemptions);
        let explore = explore.time(time).jobs(self.budget.jobs);
        self.context.with_progress(&label(entry), None, |progress| explore.progress(progress).run())
    }

    fn sample(&self, entry: &Entry, time: Duration) -> Result<Finding, Error> {
        let mut finding = self.fuzz(entry, |fuzz| fuzz.time(time))?;
        if finding.result.verdict != Verdict::Violation && finding.result.executions < RUNS_MIN {
            return self.fuzz(entry, |fuzz| fuzz.runs(RUNS_MIN));
        }
        // That time ended it goes without saying here.
        finding.result.note.take_if(|_| finding.result.verdict == Verdict::Pass);
        Ok(finding)
    }

    fn announce(&self, work: &str, targets: usize) {
        if targets > 0 && !self.context.is_interrupted() {
            tell(work);
        }
    }

    /// Saves the counterexample, if any, and tells of the result.
    fn record(&self, mut finding: Finding) -> Result<RunResult, Error> {
        finding.save_counterexample(&self.counterexamples)?;
        finding.result.rename_program(&self.context.program);
        if !self.context.is_interrupted() {
            tell(format_args!("  {}", finding.result.summary()));
        }
        Ok(finding.result)
    }
}

fn label(entry: &Entry) -> String {
    format!("  {} on {}", entry.name(), entry.settings().machine)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crashbed_catalog::Catalog;
    use crashbed_reports::{Command, Report, Status};
    use std::time::Instant;

    fn report(entries: impl IntoIterator<Item = Entry>, total: Duration) -> (Report, usize) {
        let context = Context::new(entries.into_iter().fold(Catalog::new(), Catalog::with), false);
        let (out, mut results) = (tempfile::tempdir().unwrap(), Results::default());
        let budget = Budget { started: Instant::now(), total, jobs: 1 };
        run(&context, &budget, 0, out.path(), &mut results).unwrap();
        let delays = results.delays.len();
        (Report::new(results), delays)
    }

    fn builtin(name: &str) -> Entry {
        Catalog::builtin().find(name).unwrap().machines(&[MachineKind::Ppm])
    }

    fn statuses(report: &Report) -> Vec<(Command, Status)> {
        report.campaigns().iter().map(|c| (c.result.command, c.result.status())).collect()
    }

    #[test]
    fn it_explores_fuzzes_measures_and_catches() {
        let entries = [builtin("rcas").processes(2).ops(1), builtin("rcas/no-notify")];
        let (report, delays) = report(entries, Duration::from_millis(1_500));
        let expected = [
            (Command::Explore, Status::Exhausted),
            (Command::Fuzz, Status::Sampled),
            (Command::Fuzz, Status::Violated),
        ];
        assert_eq!((statuses(&report), report.verdict()), (expected.into(), Verdict::Pass));
        assert!(delays > 0);
    }

    #[test]
    fn with_no_time_a_bug_still_fails_it() {
        let (report, _) = report([builtin("rcas/no-announcement").faulty(false)], Duration::ZERO);
        assert_eq!(report.verdict(), Verdict::Violation);
    }

    #[test]
    fn a_variant_is_missed_only_if_it_had_all_its_runs() {
        let verdict = |runs| {
            let sound = builtin("rcas").ops(1).faulty(true).runs(runs);
            report([sound, builtin("rcas/no-notify")], Duration::ZERO).0.verdict()
        };
        assert_eq!((verdict(100), verdict(1_000_000)), (Verdict::Inconclusive, Verdict::Pass));
    }
}
