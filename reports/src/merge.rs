//! Joining shards into campaigns.

use crate::safe::{clipped, listed};
use crate::{CrashPoint, RunResult, Shard, Verdict};
use serde::Serialize;
use std::collections::BTreeMap;

/// One campaign, joined from all the shards of it that were found.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Campaign {
    /// The result that the campaign would have given unsplit, but for `seconds`, which is a sum.
    #[serde(flatten)]
    pub result: RunResult,
    /// How many shards were found.
    pub shards_found: u32,
    /// How many shards the campaign was split into.
    pub shards: u32,
    /// Runs after the first failure, which other shards made before they ended.
    ///
    /// They are left out of `executions`, but their crashes and steps are in the totals.
    pub overrun: u64,
}

/// Something that keeps a report from passing, other than a result.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// What sort of problem it is.
    pub kind: ProblemKind,
    /// What is wrong, such as `shard 3/4 is missing`.
    pub detail: String,
    /// The targets that it affects, each with its machine.
    pub targets: Vec<String>,
}

/// The sorts of [`Problem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ProblemKind {
    /// Shards that seem to be of one campaign have different settings.
    Mismatched,
    /// A shard was not found.
    Missing,
    /// A shard was found more than once.
    Repeated,
    /// A faulty variant passed its search, or no faulty variant was caught at all.
    Uncaught,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.detail, listed(&self.targets, 5, ", "))
    }
}

/// Gathers problems, so that one which affects many targets is told once.
#[derive(Default)]
pub(crate) struct Problems(BTreeMap<(ProblemKind, String), Vec<String>>);

impl Problems {
    pub(crate) fn add(&mut self, kind: ProblemKind, detail: String, target: String) {
        let targets = self.0.entry((kind, detail)).or_default();
        if targets.last() != Some(&target) {
            targets.push(target);
        }
    }

    pub(crate) fn into_list(self) -> Vec<Problem> {
        self.0
            .into_iter()
            .map(|((kind, detail), targets)| Problem { kind, detail, targets })
            .collect()
    }
}

/// The shards found of one campaign. There is at least one.
#[derive(Default)]
struct Parts(BTreeMap<Shard, RunResult>);

/// The campaigns that `results` make up, in an order that does not depend on theirs.
pub(crate) fn merge(results: Vec<RunResult>, problems: &mut Problems) -> Vec<Campaign> {
    let mut by_settings = BTreeMap::<_, Parts>::new();
    for result in results {
        by_settings.entry(result.settings()).or_default().add(result, problems);
    }
    let partial: Vec<_> = by_settings.values().filter(|parts| !parts.is_whole()).collect();
    for parts in &partial {
        problems.add(ProblemKind::Missing, parts.missing(), parts.first().label());
    }
    for of_target in partial.chunk_by(|a, b| a.first().target == b.first().target) {
        for (nth, parts) in of_target.iter().enumerate() {
            if let Some(detail) = of_target[..nth].iter().find_map(|other| other.mismatch(parts)) {
                problems.add(ProblemKind::Mismatched, detail, parts.first().label());
            }
        }
    }
    by_settings.into_values().map(Parts::join).collect()
}

impl Parts {
    /// Of two copies of a shard, keeps the one that says more, so that no failure is dropped.
    fn add(&mut self, result: RunResult, problems: &mut Problems) {
        let shard = result.shard.unwrap_or(Shard::WHOLE);
        if let Some(known) = self.0.get(&shard) {
            let facts = |r: &RunResult| (r.verdict == Verdict::Violation, r.executions, r.crashes);
            let differ = facts(known) != facts(&result);
            if shard.count() > 1 {
                let remark = if differ { "with different results" } else { "and counted once" };
                let detail = format!("shard {shard} is repeated, {remark}");
                problems.add(ProblemKind::Repeated, detail, result.label());
            }
            let weight = |r: &RunResult| (facts(r).0, r.verdict == Verdict::Pass, facts(r));
            if weight(known) >= weight(&result) {
                return;
            }
        }
        self.0.insert(shard, result);
    }

    fn first(&self) -> &RunResult {
        self.0.values().next().expect("a campaign has a shard")
    }

    fn count(&self) -> u32 {
        self.first().shard.map_or(1, Shard::count)
    }

    fn is_whole(&self) -> bool {
        self.0.len() == self.count() as usize
    }

    fn missing(&self) -> String {
        let count = u64::from(self.count());
        let mut gaps = Vec::new();
        let mut next = 1;
        for present in self.0.keys().map(|shard| u64::from(shard.index())).chain([count + 1]) {
            match present - next {
                0 => {}
                1 | 2 => gaps.extend((next..present).map(|index| format!("{index}/{count}"))),
                _ => gaps.push(format!("{next}/{count} to {}/{count}", present - 1)),
            }
            next = present + 1;
        }
        match count - self.0.len() as u64 {
            1 => format!("shard {} is missing", gaps[0]),
            _ => format!("shards {} are missing", listed(&gaps, 20, ", ")),
        }
    }

    /// How the settings differ, if each of two partial campaigns fills only gaps of the other.
    fn mismatch(&self, other: &Self) -> Option<String> {
        if other.0.keys().any(|shard| self.0.contains_key(shard)) {
            return None;
        }
        let pairs = self.first().settings().into_iter().zip(other.first().settings());
        let differences =
            pairs.filter(|(ours, theirs)| ours != theirs).map(|((name, a), (_, b))| {
                format!("{name} ({} against {})", clipped(&a, 80), clipped(&b, 80))
            });
        let differences = differences.collect::<Vec<_>>().join(" and ");
        let (ours, theirs) = (self.0.keys().next()?, other.0.keys().next()?);
        Some(format!("shards {ours} and {theirs} are mismatched in {differences}"))
    }

    fn join(self) -> Campaign {
        let parts = || self.0.values();
        let sum = |field: fn(&RunResult) -> u64| parts().map(field).fold(0, u64::saturating_add);
        let failures = parts().filter(|part| part.verdict == Verdict::Violation);
        let first_failure = failures.min_by_key(|part| part.failing_run.unwrap_or(u64::MAX));
        let mut result = first_failure.unwrap_or(self.first()).clone();
        let (shards, shards_found) = (self.count(), self.0.len() as u32);
        if shards == 1 {
            return Campaign { result, shards, shards_found, overrun: 0 };
        }
        let end = result.failing_run.map_or(u64::MAX, |run| run.saturating_add(1));
        let counted = self.0.iter().map(|(shard, part)| part.executions.min(shard.share(end)));
        result.executions = counted.fold(0, u64::saturating_add);
        result.crashes = sum(|part| part.crashes);
        result.steps = sum(|part| part.steps);
        result.seconds = parts().map(|part| part.seconds).sum();
        result.crash_points = sum_crash_points(parts());
        if let Some(shard) = result.shard.take() {
            result.reproduce = result.reproduce.replace(&format!(" --shard {shard}"), "");
        }
        result.verdict = parts().map(|part| part.verdict).fold(Verdict::Pass, Verdict::and);
        result.note = result.note.or_else(|| parts().find_map(|part| part.note.clone()));
        if !self.is_whole() {
            result.verdict = result.verdict.and(Verdict::Inconclusive);
            result.note = Some(self.missing());
        }
        let overrun = sum(|part| part.executions) - result.executions;
        Campaign { result, shards, shards_found, overrun }
    }
}

/// The crash points of all the results, in order of file and line.
pub(crate) fn sum_crash_points<'a>(
    results: impl Iterator<Item = &'a RunResult>,
) -> Vec<CrashPoint> {
    let mut sums = BTreeMap::<_, u64>::new();
    for point in results.flat_map(|result| &result.crash_points) {
        let sum = sums.entry((point.place(), &point.source, &point.instruction)).or_default();
        *sum = sum.saturating_add(point.crashes);
    }
    sums.into_iter().map(|((_, source, name), sum)| CrashPoint::new(source, name, sum)).collect()
}

impl CrashPoint {
    /// Its file and its line, if the source has one.
    pub(crate) fn place(&self) -> (&str, Option<u32>) {
        let split = self.source.rsplit_once(':');
        let place = split.and_then(|(file, line)| Some((file, Some(line.parse().ok()?))));
        place.unwrap_or((&self.source, None))
    }
}
