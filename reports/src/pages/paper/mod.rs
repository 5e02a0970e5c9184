//! The paper's claims, each judged on a report's results.

mod claims;
mod delays;
mod finding;
mod lineup;
mod searches;
mod speeds;

pub use lineup::Curve;
pub use searches::Search;

use crate::{BenchRow, DelayRow, RunResult, Verdict};
use claims::{Check, Claim};
use serde::Serialize;
use std::fmt;

/// One claim of the paper, with what the results say of it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Evidence {
    /// `theorem`, `figure` or `listing`.
    pub kind: &'static str,
    /// What is claimed.
    pub claim: String,
    /// The commands whose results were found.
    pub ran: Vec<String>,
    /// What they gave, and what is missing.
    pub measured: Vec<String>,
    /// A pass if the claim holds, and a violation if it does not.
    pub verdict: Verdict,
}

impl Evidence {
    /// The numbers of processes at which delays must be measured.
    pub const PROCESSES: [usize; 3] = [2, delays::FEW, delays::MANY];

    /// The searches that the claims rest on.
    pub fn searches() -> Vec<Search> {
        distinct(checks().filter_map(|check| match check {
            Check::Passes(search) | Check::Fails(search) => Some(search),
            _ => None,
        }))
    }

    /// The algorithms whose delays the claims rest on.
    pub fn delay_targets() -> Vec<&'static str> {
        distinct(checks().filter_map(|check| match check {
            Check::Bounded(target, _) => Some(target),
            _ => None,
        }))
    }

    pub(super) fn all(runs: &[&RunResult], delays: &[DelayRow], speeds: &[BenchRow]) -> Vec<Self> {
        let find = |check: &Check| match check {
            Check::Passes(search) => search.passes(runs),
            Check::Fails(search) => search.fails(runs),
            Check::Bounded(target, measure) => measure.is_bounded(target, delays),
            Check::Faster(ratio) => ratio.holds(speeds),
        };
        let judge = |Claim { kind, text, checks }| {
            let findings: Vec<_> = checks.iter().map(find).collect();
            Self {
                kind,
                claim: text,
                ran: distinct(findings.iter().map(|it| it.ran.clone()).filter(|it| !it.is_empty())),
                measured: distinct(findings.iter().map(|it| it.measured.clone())),
                verdict: findings.iter().map(|it| it.verdict).fold(Verdict::Pass, Verdict::and),
            }
        };
        claims::all().into_iter().map(judge).collect()
    }

    /// The verdict, as it is said of a claim.
    pub(super) fn outcome(&self) -> &'static str {
        match self.verdict {
            Verdict::Pass => "holds",
            Verdict::Violation => "fails",
            Verdict::Inconclusive => "inconclusive",
        }
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.outcome(), self.claim)?;
        if !self.ran.is_empty() {
            write!(f, "\n  ran: {}", self.ran.join("; "))?;
        }
        self.measured.iter().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

fn checks() -> impl Iterator<Item = Check> {
    claims::all().into_iter().flat_map(|claim| claim.checks)
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
