//! The state and the setters that campaigns share.

use super::jobs::cores;
use crate::{Entry, Progress};
use std::time::Duration;

/// What any campaign may be told.
#[derive(Clone, Debug)]
pub(super) struct Common {
    pub entry: Entry,
    pub seed: u64,
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    pub jobs: usize,
    pub shrink: bool,
    pub progress: Progress,
}

impl Common {
    pub fn new(entry: Entry) -> Self {
        let progress = Progress::default();
        Self { entry, seed: 0, runs: None, time: None, jobs: cores(), shrink: true, progress }
    }

    /// How many runs to make; `None` if only time bounds them.
    pub fn total_runs(&self) -> Option<u64> {
        self.runs.or(self.time.is_none().then_some(self.entry.default_runs()))
    }
}

/// Writes the named setters for a type with a field `common`. A trait would have to be imported.
macro_rules! setters {
    ($($name:ident),+) => { $(setters!(@ $name);)+ };
    (@ seed) => {
        setters!(@ "Sets the seed.", seed(seed: u64) = seed);
    };
    (@ runs) => {
        setters!(@ "Sets the number of runs.", runs(runs: u64) = Some(runs));
    };
    (@ time) => {
        setters!(@ "Ends the work after this long.", time(time: std::time::Duration) = Some(time));
    };
    (@ jobs) => {
        setters!(@ "Sets the number of threads.", jobs(jobs: usize) = jobs.clamp(1, crate::JOBS_MAX));
    };
    (@ shrink) => {
        setters!(@ "Says whether a failure is shrunk, as it is by default.", shrink(shrink: bool) = shrink);
    };
    (@ progress) => {
        setters!(@ "Counts the work there, and stops when it says so.", progress(progress: crate::Progress) = progress);
    };
    (@ $doc:literal, $field:ident($argument:ident: $type:ty) = $value:expr) => {
        #[doc = $doc]
        #[must_use]
        pub fn $field(mut self, $argument: $type) -> Self {
            self.common.$field = $value;
            self
        }
    };
}

pub(super) use setters;
