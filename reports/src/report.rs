//! A report: merged results, and the four files that show them.

use crate::merge::{Problems, merge, sum_crash_points};
use crate::result::Version;
use crate::{
    BenchRow, Campaign, Command, CrashPoint, DelayRow, FileError, Problem, ProblemKind, Results,
    RunResult, Status, Verdict, counted, write_atomically,
};
use serde::Serialize;
use std::collections::BTreeSet;
use std::path::Path;

/// Merged results, and the verdict on them all.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub(crate) campaigns: Vec<Campaign>,
    pub(crate) problems: Vec<Problem>,
    pub(crate) delays: Vec<DelayRow>,
    pub(crate) benchmarks: Vec<BenchRow>,
}

/// Sums over a report's campaigns.
#[derive(Serialize)]
pub(crate) struct Totals {
    pub(crate) executions: u64,
    pub(crate) crashes: u64,
    pub(crate) steps: u64,
    /// Campaigns that failed though their target is meant to be correct.
    pub(crate) violations: usize,
    pub(crate) faulty_variants: usize,
    pub(crate) faulty_variants_caught: usize,
}

impl Report {
    /// Joins shards, and notes those that are missing, repeated or mismatched.
    pub fn new(results: Results) -> Self {
        let mut problems = Problems::default();
        let campaigns = merge(results.runs, &mut problems);
        let caught = faulty_targets(&campaigns, |verdict| verdict == Verdict::Violation);
        // A search that ran out of time is no miss, once others have shown that the checks can fail.
        let missed = |verdict| verdict == Verdict::Pass || caught.is_empty();
        for target in faulty_targets(&campaigns, missed).difference(&caught) {
            let detail = "a faulty variant was not caught".to_owned();
            problems.add(ProblemKind::Uncaught, detail, (*target).to_owned());
        }
        let Results { mut delays, mut benchmarks, .. } = results;
        delays.sort_by_key(|row| (row.target.clone(), row.processes, row.size));
        delays.dedup();
        benchmarks.sort_by_key(|row| (row.size, row.target.clone(), row.threads));
        Self { campaigns, problems: problems.into_list(), delays, benchmarks }
    }

    /// The campaigns, in order of target and machine.
    pub fn campaigns(&self) -> &[Campaign] {
        &self.campaigns
    }

    /// What is wrong with the results as a set.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    /// A violation if a correct target failed. A pass if all passed and there is no problem.
    ///
    /// A faulty variant that is caught counts as a pass.
    pub fn verdict(&self) -> Verdict {
        let start = if self.problems.is_empty() { Verdict::Pass } else { Verdict::Inconclusive };
        let judged = self.results().filter(|result| !result.is_meant_to_fail());
        judged.map(|result| result.verdict).fold(start, Verdict::and)
    }

    /// Makes the totals exact where shards ran on past the first failure.
    ///
    /// `rerun` gets such a campaign's result, and may run it again unsplit. Its answer is taken if
    /// it fails in the same run.
    pub fn recount(&mut self, mut rerun: impl FnMut(&RunResult) -> Option<RunResult>) {
        for campaign in self.campaigns.iter_mut().filter(|campaign| campaign.overrun > 0) {
            let result = &mut campaign.result;
            let key = |result: &RunResult| (result.failing_run, result.executions);
            let has_no_gap = result.failing_run == result.executions.checked_sub(1);
            let again = if has_no_gap { rerun(result) } else { None };
            if let Some(again) = again.filter(|again| key(again) == key(result)) {
                (result.crashes, result.steps) = (again.crashes, again.steps);
                result.crash_points = again.crash_points;
                campaign.overrun = 0;
            }
        }
    }

    /// A sentence on the correct targets, and one on the faulty variants.
    pub fn headline(&self) -> String {
        let totals = self.totals();
        let mut sentences = Vec::new();
        if let Some((executions, crashes)) = self.effort() {
            let finding = match totals.violations {
                0 => "No violation".to_owned(),
                violations => counted(violations as u64, "violation", "violations"),
            };
            let executions = counted(executions, "execution", "executions");
            let crashes = counted(crashes, "crash", "crashes");
            sentences.push(format!("{finding} in {executions} with {crashes}."));
        }
        if totals.faulty_variants > 0 {
            let (caught, faulty) = (totals.faulty_variants_caught, totals.faulty_variants);
            sentences.push(format!("Faulty variants caught: {caught} of {faulty}."));
        }
        if sentences.is_empty() {
            return "Only measurements: nothing was checked.".into();
        }
        sentences.join(" ")
    }

    /// The executions and crashes of the targets that are meant to pass, if there are any.
    pub(crate) fn effort(&self) -> Option<(u64, u64)> {
        let judged = self.results().filter(|result| !result.is_meant_to_fail());
        let efforts = judged.map(|result| (result.executions, result.crashes));
        efforts.reduce(|sum, one| (sum.0.saturating_add(one.0), sum.1.saturating_add(one.1)))
    }

    /// The text of `report.json`.
    pub fn json(&self) -> String {
        #[derive(Serialize)]
        struct Entry<'a> {
            status: Status,
            #[serde(flatten)]
            campaign: &'a Campaign,
        }
        #[derive(Serialize)]
        struct File<'a> {
            version: Version,
            verdict: Verdict,
            totals: Totals,
            problems: &'a [Problem],
            results: Vec<Entry<'a>>,
            coverage: Vec<CrashPoint>,
            delays: &'a [DelayRow],
            benchmarks: &'a [BenchRow],
        }
        let entry = |campaign| Entry { campaign, status: campaign.result.status() };
        let file = File {
            version: Version,
            verdict: self.verdict(),
            totals: self.totals(),
            problems: &self.problems,
            results: self.campaigns.iter().map(entry).collect(),
            coverage: self.coverage(),
            delays: &self.delays,
            benchmarks: &self.benchmarks,
        };
        serde_json::to_string_pretty(&file).expect("reports hold only strings and numbers") + "\n"
    }

    /// Writes `index.html`, `report.json`, `junit.xml` and `summary.md` into `folder`.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<(), FileError> {
        let folder = folder.as_ref();
        write_atomically(folder.join("report.json"), self.json())?;
        write_atomically(folder.join("junit.xml"), self.junit())?;
        write_atomically(folder.join("summary.md"), self.markdown())?;
        write_atomically(folder.join("index.html"), self.html())
    }

    pub(crate) fn results(&self) -> impl Iterator<Item = &RunResult> {
        self.campaigns.iter().map(|campaign| &campaign.result)
    }

    /// The crash points of correct targets. A faulty one stops too soon to cover its own.
    pub(crate) fn coverage(&self) -> Vec<CrashPoint> {
        sum_crash_points(self.results().filter(|result| !result.faulty))
    }

    pub(crate) fn totals(&self) -> Totals {
        let sum =
            |field: fn(&RunResult) -> u64| self.results().map(field).fold(0, u64::saturating_add);
        let faulty = |keep: fn(Verdict) -> bool| faulty_targets(&self.campaigns, keep).len();
        Totals {
            executions: sum(|result| result.executions),
            crashes: sum(|result| result.crashes),
            steps: sum(|result| result.steps),
            violations: self.results().filter(|result| result.is_alarming()).count(),
            faulty_variants: faulty(|_| true),
            faulty_variants_caught: faulty(|verdict| verdict == Verdict::Violation),
        }
    }
}

impl RunResult {
    /// Whether this is a search of a faulty variant. A scenario file states its own expectation.
    pub(crate) fn is_meant_to_fail(&self) -> bool {
        self.faulty && self.command != Command::Replay
    }

    pub(crate) fn is_alarming(&self) -> bool {
        self.verdict == Verdict::Violation && !self.is_meant_to_fail()
    }
}

impl Campaign {
    /// The status, with what it rests on.
    pub(crate) fn finding(&self) -> String {
        let finding = self.result.finding();
        match self.overrun {
            0 => finding,
            runs => format!(
                "{finding}; crashes and steps include {}",
                counted(runs, "later run", "later runs")
            ),
        }
    }
}

fn faulty_targets(campaigns: &[Campaign], keep: impl Fn(Verdict) -> bool) -> BTreeSet<&str> {
    let faulty = campaigns.iter().map(|campaign| &campaign.result).filter(|r| r.is_meant_to_fail());
    let chosen = faulty.filter(|result| keep(result.verdict));
    chosen.map(|result| result.target.as_str()).collect()
}
