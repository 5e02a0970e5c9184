//! What a measurement hands back.

use crate::{Entry, Error, Finding, Scenario};
use crashbed_reports::{Command, DelayRow};
use std::path::Path;

/// A row of delays, with the runs that gave its worst cases.
///
/// There are no runs without the adversary, or with more items than a scenario can hold.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MeasuredDelays {
    /// The figures.
    pub row: DelayRow,
    /// The run with the row's contention delay.
    pub contention: Option<Scenario>,
    /// The run with its recovery delay.
    pub recovery: Option<Scenario>,
    /// Saves a scenario as the campaigns save theirs.
    saver: Finding,
}

impl MeasuredDelays {
    pub(super) fn new(
        entry: &Entry,
        row: DelayRow,
        contention: Option<Scenario>,
        recovery: Option<Scenario>,
    ) -> Self {
        Self { row, contention, recovery, saver: Finding::new(entry.result(Command::Replay, &[])) }
    }

    /// Writes the runs into a folder, each named after its contents, and puts their paths in the row.
    pub fn save(&mut self, folder: &Path) -> Result<(), Error> {
        let mut save = |scenario: &Option<Scenario>| {
            self.saver.counterexample = scenario.clone();
            let path = self.saver.save_counterexample(folder)?;
            Ok::<_, Error>(path.map(|path| path.display().to_string()))
        };
        self.row.contention_scenario = save(&self.contention)?;
        self.row.recovery_scenario = save(&self.recovery)?;
        Ok(())
    }
}
