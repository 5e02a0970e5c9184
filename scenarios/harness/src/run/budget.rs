//! The time and the memory that work may take.

use crate::Progress;
use crashbed_checker::{Limits, Spent};
use std::time::{Duration, Instant};

/// When work must stop. By default, never.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    pub progress: Progress,
    pub deadline: Option<Instant>,
    /// The memory for one run. Checking its history may take as much again.
    pub bytes_max: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { progress: Progress::default(), deadline: None, bytes_max: usize::MAX }
    }
}

impl Budget {
    /// Whether there is time to go on.
    pub fn check(&self) -> Result<(), Spent> {
        if self.progress.is_stopped() {
            Err(Spent::Stopped)
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            Err(Spent::Time)
        } else {
            Ok(())
        }
    }

    /// The same budget, for the checker.
    #[inline]
    pub fn limits(&self) -> Limits<'_> {
        let limits = Limits::default().stop_on(self.progress.stop_flag()).memory(self.bytes_max);
        self.deadline.map_or(limits, |deadline| limits.until(deadline))
    }

    /// A little more time, past the deadline or an interruption, to write up what has been found.
    pub fn extended(&self, grace: Duration) -> Self {
        let (progress, deadline) = match self.progress.is_stopped() {
            true => (Progress::default(), Some(Instant::now())),
            false => (self.progress.clone(), self.deadline),
        };
        Self { progress, deadline: deadline.and_then(|end| end.checked_add(grace)), ..*self }
    }
}

/// Why work ended early, as results say it.
pub(crate) fn stopped_by(spent: Spent) -> &'static str {
    match spent {
        Spent::Time => "stopped by the time limit",
        Spent::Memory => "stopped by the memory cap",
        Spent::Steps => {
            "stopped by the step bound (--steps), in a run that was still making progress"
        }
        _ => "interrupted",
    }
}
