//! A result in a few words, and the name of its file.

use crate::files::{file_stem, fingerprint};
use crate::safe::clipped;
use crate::{Bounds, Command, FileError, RunResult, Verdict, counted, grouped, write_atomically};
use serde::Serialize;
use std::path::{Path, PathBuf};

/// The end of the name of every file that [`RunResult::save_in`] writes.
pub const RESULT_SUFFIX: &str = ".result.json";

/// How much a result shows. Only `Exhausted` is a proof, and only within its bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// An execution failed.
    Violated,
    /// The budget ran out first, or a shard is missing.
    Inconclusive,
    /// Every execution within the bounds passed.
    Exhausted,
    /// Every execution that was tried passed.
    Sampled,
}

impl RunResult {
    /// How much this result shows.
    pub fn status(&self) -> Status {
        match self.verdict {
            Verdict::Violation => Status::Violated,
            Verdict::Inconclusive => Status::Inconclusive,
            Verdict::Pass if self.exhaustive == Some(true) => Status::Exhausted,
            Verdict::Pass => Status::Sampled,
        }
    }

    /// One line for people: the target, the verdict, and what it rests on.
    pub fn summary(&self) -> String {
        let shard = self.shard.filter(|shard| shard.count() > 1);
        let shard = shard.map(|shard| format!(", shard {shard}")).unwrap_or_default();
        format!("{}{shard}: {}", self.label(), self.outcome())
    }

    /// That line without the target.
    #[doc(hidden)]
    pub fn outcome(&self) -> String {
        let verdict = if self.verdict == Verdict::Pass { "pass, " } else { "" };
        format!("{verdict}{} ({:.1} s)", self.finding(), self.seconds)
    }

    /// The target with its machine.
    pub(crate) fn label(&self) -> String {
        match self.machine.as_str() {
            "" => clipped(&self.target, 300),
            machine => format!("{} on {}", clipped(&self.target, 300), clipped(machine, 40)),
        }
    }

    /// The status, with the effort or the bounds behind it.
    pub(crate) fn finding(&self) -> String {
        let runs = counted(self.executions, "run", "runs");
        let crashes = counted(self.crashes, "crash", "crashes");
        let counts_runs = !matches!(self.command, Command::Check | Command::Litmus | Command::Mend);
        let finding = match (self.status(), self.command) {
            (Status::Exhausted, _) => format!("exhausted within {}", self.exhausted(self.bounds)),
            (Status::Sampled, _) if self.vacuous => "vacuous: nothing was checked".to_owned(),
            (Status::Sampled, Command::Check | Command::Litmus) => "checked".to_owned(),
            (Status::Sampled, Command::Mend) => "mended".to_owned(),
            (Status::Violated, _) if !counts_runs => "violated".to_owned(),
            (Status::Inconclusive, _) if !counts_runs => "inconclusive".to_owned(),
            (Status::Sampled, Command::Replay) => format!("replayed {runs} with {crashes}"),
            (Status::Sampled, Command::Torture) => {
                format!("sampled {runs} of {} with {crashes}", self.size_in_words())
            }
            (Status::Sampled, _) => format!("sampled {runs} with {crashes}"),
            (Status::Violated, _) => match self.failing_run {
                Some(run) => format!("violated in run {}", grouped(run.saturating_add(1))),
                None => format!("violated after {runs}"),
            },
            (Status::Inconclusive, _) => match self.completed.last() {
                Some(&bounds) => {
                    format!("inconclusive after {runs}; exhausted only {}", self.exhausted(bounds))
                }
                None => format!("inconclusive after {runs}"),
            },
        };
        match &self.note {
            Some(note) => format!("{finding}; {}", clipped(note, 300)),
            None => finding,
        }
    }

    /// Its bounds. `torture` bounds only the number of processes.
    pub(crate) fn size_in_words(&self) -> String {
        match self.command {
            Command::Torture => counted(self.bounds.processes as u64, "process", "processes"),
            _ => self.worded(self.bounds),
        }
    }

    /// Bounds that an exploration has exhausted, with its early timeouts and its workloads.
    fn exhausted(&self, bounds: Bounds) -> String {
        let mut text = self.worded(bounds);
        if let Some(most @ 1..) = self.scope.as_ref().and_then(|scope| scope.early_timeouts_max) {
            text += &format!(", {}", counted(most.into(), "early timeout", "early timeouts"));
        }
        // A larger size has workloads of its own.
        let is_own_size =
            (bounds.processes, bounds.ops) == (self.bounds.processes, self.bounds.ops);
        if is_own_size && !self.workloads.is_empty() {
            text += &format!(", {}", counted(self.workloads.len() as u64, "workload", "workloads"));
        }
        text
    }

    /// Everything that decides which executions a campaign holds, by name.
    pub(crate) fn settings(&self) -> [(&'static str, String); 11] {
        let number = |number: Option<u64>| number.map_or("none".to_owned(), |n| n.to_string());
        [
            ("target", self.target.clone()),
            ("machine", self.machine.clone()),
            ("property", self.property.clone()),
            ("command", self.command.name().to_owned()),
            ("engine", self.engine.clone().unwrap_or_default()),
            ("flush policy", self.flush.clone()),
            ("options", self.options.join(" ")),
            ("bounds", self.bounds.to_string()),
            ("seed", number(self.seed)),
            ("runs", number(self.runs)),
            ("number of shards", self.shard.map_or(1, |shard| shard.count()).to_string()),
        ]
    }

    /// Whether two results with the same settings are of the same work. The lines of `check`,
    /// `flushes`, `mend` and `litmus` give only some flags, and two inputs may have had one name.
    pub(crate) fn is_named_by_its_settings(&self) -> bool {
        !matches!(self.command, Command::Check | Command::Flushes | Command::Mend | Command::Litmus)
    }

    /// Writes this result into `folder`, for `crashbed report`, and gives the file's path.
    ///
    /// Results share a name only if they have the same target, settings and shard.
    pub fn save_in(&self, folder: impl AsRef<Path>) -> Result<PathBuf, FileError> {
        let path = folder.as_ref().join(self.file_name());
        write_atomically(&path, self.json_line() + "\n")?;
        Ok(path)
    }

    pub(crate) fn file_name(&self) -> String {
        let stem = file_stem(&format!("{}-{}-{}", self.target, self.machine, self.command.name()));
        let shard = self.shard.filter(|shard| shard.count() > 1);
        let shard = shard.map(|s| format!("-{}of{}", s.index(), s.count())).unwrap_or_default();
        format!("{stem}-{}{shard}{RESULT_SUFFIX}", self.fingerprint())
    }

    /// A short word that stands for the settings.
    pub(crate) fn fingerprint(&self) -> String {
        fingerprint(&self.settings().map(|(_, value)| value).join("\0"))
    }
}
