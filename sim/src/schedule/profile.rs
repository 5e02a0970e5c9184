//! What an algorithm's runs look like, so that crashes and stalls can be spread over them.

use crate::execution::{Choice, Execution, Phase, Point, Watcher};
use std::collections::BTreeMap;

/// The length of a typical run, and how often it reaches each step of the source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    pub(super) steps: usize,
    /// Each point, with its visits in a run that reaches it at all.
    pub(super) points: Vec<(Point, usize)>,
}

impl Profile {
    /// A first guess, for the runs that make a real profile.
    pub fn guess(operations: usize) -> Self {
        Self { steps: 16 * operations.max(1), points: Vec::new() }
    }

    /// The steps of a typical run, before its final observation.
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// The points that the profiled runs reached before their final observation.
    pub fn points(&self) -> impl Iterator<Item = Point> {
        self.points.iter().map(|&(point, _)| point)
    }
}

/// Builds a [`Profile`] by watching runs.
#[derive(Debug, Default)]
pub struct Profiler {
    lengths: Vec<usize>,
    points: BTreeMap<Point, Visits>,
}

#[derive(Debug, Default)]
struct Visits {
    total: usize,
    runs: usize,
    last_run: usize,
}

impl Profiler {
    /// The profile of the runs watched so far.
    pub fn profile(&self) -> Profile {
        // The median, since one run that hits the step bound would swamp a mean.
        let mut lengths = self.lengths.clone();
        lengths.sort_unstable();
        let points = self.points.iter().map(|(&point, visits)| (point, visits.total / visits.runs));
        Profile {
            steps: lengths.get(lengths.len() / 2).copied().unwrap_or(1),
            points: points.collect(),
        }
    }
}

impl Watcher for Profiler {
    fn before(&mut self, execution: &Execution, choice: Choice) {
        if execution.steps() == 0 {
            self.lengths.push(0);
        }
        if matches!(execution.world().control.phase, Phase::Observing(_)) {
            return;
        }
        let run = self.lengths.len();
        self.lengths[run - 1] += 1;
        if let Choice::Step(process) = choice {
            let visits = self.points.entry(execution.next_point(process)).or_default();
            visits.total += 1;
            visits.runs += usize::from(std::mem::replace(&mut visits.last_run, run) != run);
        }
    }
}
