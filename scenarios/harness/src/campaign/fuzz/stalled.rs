//! What a campaign finds when one of its runs never ends.

use super::Fuzz;
use crate::campaign::guarded::{self, Guarded};
use crate::watchdog::Stall;
use crate::{Entry, Finding};

impl Guarded for Fuzz {
    fn entry(&self) -> &Entry {
        &self.common.entry
    }

    fn stalled(&self, stall: &Stall) -> Finding {
        let runs = stall.run.map_or(1, |run| run.saturating_add(1));
        let result = self.reproduced_by(self.common.total_runs().unwrap_or(runs));
        let mut finding = guarded::finding(&self.common.entry, stall, result);
        match stall.run.filter(|_| finding.failed()) {
            Some(run) => {
                finding.result.failing_run = Some(run);
                finding.result.executions = self.shard.share(runs);
                self.with_seed_as_counterexample(finding, run)
            }
            None => finding,
        }
    }

    fn alone(&self) -> Option<Self> {
        Some(self.clone().jobs(1))
    }
}
