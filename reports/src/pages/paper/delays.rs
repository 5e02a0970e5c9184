//! Evidence from `delays`.

use super::finding::Finding;
use crate::{DelayRow, Verdict};

/// A measure is constant if more processes or items add no more than this to its small cases.
const GROWTH_MAX: f64 = 1.25;

/// The small cases have at most so many processes.
pub(super) const FEW: usize = 4;

/// A bound is shown only if it was tried with so many processes.
pub(super) const MANY: usize = 64;

/// A recoverable CAS reads, notifies, announces and CASes on cells that its rivals use too.
const CONTENTION_MAX: f64 = 4.0;

/// A column of `delays` that a theorem bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Measure {
    Computation,
    Recovery,
    Contention,
    Boundaries,
    MeanSteps,
    WorstSteps,
}

impl Measure {
    fn name(self) -> &'static str {
        match self {
            Self::Computation => "computation delay",
            Self::Recovery => "recovery delay",
            Self::Contention => "contention delay",
            Self::Boundaries => "boundaries an operation",
            Self::MeanSteps => "mean steps of an operation",
            Self::WorstSteps => "most steps of an operation",
        }
    }

    fn of(self, row: &DelayRow) -> Option<f64> {
        match self {
            Self::Computation => row.computation_delay,
            Self::Recovery => row.recovery_delay.map(|steps| steps as f64),
            Self::Contention => row.contention_delay,
            Self::Boundaries => row.boundaries_per_op,
            Self::MeanSteps => row.steps_per_op,
            Self::WorstSteps => row.op_steps_max.map(|steps| steps as f64),
        }
    }

    /// Whether the row tried hard enough: a worst case needs the adversary.
    fn is_searched(self, row: &DelayRow) -> bool {
        !matches!(self, Self::Recovery | Self::Contention)
            || row.adversary_runs.unwrap_or(0) > row.adversary_runs_abandoned.unwrap_or(0)
    }

    /// Whether this measure of `target` keeps to its bound.
    pub fn is_bounded(self, target: &str, rows: &[DelayRow]) -> Finding {
        let ran = format!("delays {target}");
        let rows = || rows.iter().filter(|row| row.target == target);
        let worst = |keep: &dyn Fn(&DelayRow) -> bool| {
            rows().filter(|row| keep(row)).filter_map(|row| self.of(row)).reduce(f64::max)
        };
        let Some(all) = worst(&|_| true) else { return Finding::not_run(&ran) };
        let smallest = rows().map(|row| row.size).min();
        let few = worst(&|row| {
            row.processes <= FEW && Some(row.size) == smallest && self.is_searched(row)
        });
        let many = worst(&|row| row.processes >= MANY && self.is_searched(row));
        let bound = match self {
            Self::Contention => Some(CONTENTION_MAX),
            // Alone, an operation has one iteration, and at times another to pass on a free node.
            Self::Boundaries => Some(GROWTH_MAX),
            _ => few.map(|few| few * GROWTH_MAX),
        };
        let most = rows().map(|row| row.processes).max().unwrap_or(0);
        let mut measured = format!("{target}: {} {all:.2} up to {most} processes", self.name());
        measured.extend(few.map(|few| format!(", {few:.2} up to {FEW}")));
        measured.extend(bound.map(|bound| format!(" (bound {bound:.2})")));
        let verdict = if bound.is_some_and(|bound| all > bound) {
            Verdict::Violation
        } else if few.and(many).is_some() {
            Verdict::Pass
        } else {
            measured += &format!("; cut short, as it needs a search with {FEW} and with {MANY}");
            Verdict::Inconclusive
        };
        Finding { ran, measured, verdict }
    }
}
