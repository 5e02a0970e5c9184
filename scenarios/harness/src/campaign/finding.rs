//! What a search or a replay hands back.

use super::blank::command_line;
use crate::run::stopped_by;
use crate::{Error, Scenario};
use crashbed_checker::Spent;
use crashbed_reports::{
    Command, RunResult, Trace, Verdict, counted, terminal_safe, write_atomically,
};
use std::fmt;
use std::path::{Path, PathBuf};

/// How many workloads are shown to people. The result has them all.
const WORKLOADS_SHOWN: usize = 12;

/// The trace of a failing run, and the scenario that replays it if that could be recorded.
pub(super) type Evidence = (Trace, Option<Scenario>);

/// A result, with the scenario that replays it if it is a failure.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "a violation is a value here, not a panic"]
pub struct Finding {
    /// The verdict and the figures, and for a failure its trace.
    pub result: RunResult,
    /// The failure as a scenario, with every choice written out.
    pub counterexample: Option<Scenario>,
}

impl Finding {
    /// A finding with no counterexample.
    pub fn new(result: RunResult) -> Self {
        Self { result, counterexample: None }
    }

    /// Completes `result` as a violation, which rests on at least the failing run.
    pub(super) fn violation(mut result: RunResult, (trace, counterexample): Evidence) -> Self {
        (result.verdict, result.trace) = (Verdict::Violation, Some(trace));
        result.executions = result.executions.max(1);
        Self { result, counterexample }
    }

    /// Whether the verdict is `pass`.
    pub fn passed(&self) -> bool {
        self.result.verdict == Verdict::Pass
    }

    /// Whether the verdict is `violation`. A hang may come without a counterexample.
    pub(crate) fn failed(&self) -> bool {
        self.result.verdict == Verdict::Violation
    }

    /// Records that the search was asked to stop. A violation stands, but a pass does not: the
    /// search may have had more to do. The bounds that an exploration did exhaust are kept.
    pub(super) fn interrupt(&mut self) {
        if self.failed() {
            return;
        }
        let (result, why) = (&mut self.result, stopped_by(Spent::Stopped));
        if result.exhaustive == Some(true) {
            result.exhaustive = Some(false);
            result.completed.insert(0, result.bounds);
        }
        result.verdict = Verdict::Inconclusive;
        result.note = Some(match result.note.as_deref() {
            Some(note) if note.starts_with(why) => note.to_owned(),
            Some(note) => format!("{why}; {note}"),
            None => why.to_owned(),
        });
    }

    /// Writes the counterexample, if there is one, into a folder, and puts its path in the result.
    ///
    /// The file is named after its contents, so saving never replaces a different counterexample.
    pub fn save_counterexample(&mut self, folder: &Path) -> Result<Option<PathBuf>, Error> {
        let Some(scenario) = &self.counterexample else { return Ok(None) };
        let scenario =
            scenario.seen_from(folder).map_err(|it| Error::new(it).at(folder.display()))?;
        let text = scenario.to_json();
        let plain = |letter: char| if letter.is_ascii_alphanumeric() { letter } else { '-' };
        let name: String = scenario.algorithm().chars().take(80).map(plain).collect();
        let path = folder.join(format!(
            "{}-{:08x}.json",
            name.trim_start_matches('-'),
            fingerprint(&text)
        ));
        write_atomically(&path, text.as_bytes())?;
        let shown = path.display().to_string();
        if let Some(trace) = &mut self.result.trace {
            trace.replay = command_line(Command::Replay, &shown);
        }
        self.result.counterexample = Some(shown);
        Ok(Some(path))
    }
}

impl fmt::Display for Finding {
    /// One line with the verdict, then what that rests on, and then the trace if there is one.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.result.summary())?;
        for (label, text) in grounds(&self.result) {
            let label = if label.is_empty() { String::new() } else { format!("{label}:") };
            writeln!(f, "  {label:11}{}", terminal_safe(&text))?;
        }
        self.result.trace.iter().try_for_each(|trace| write!(f, "\n{trace}"))
    }
}

/// What a verdict other than a violation rests on, as labelled lines.
fn grounds(result: &RunResult) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    if result.command == Command::Explore && result.verdict != Verdict::Violation {
        let shown = result.workloads.iter().take(WORKLOADS_SHOWN);
        lines.extend(shown.map(|workload| ("workload", workload.clone())));
        if let more @ 1.. = result.workloads.len().saturating_sub(WORKLOADS_SHOWN) {
            lines.push(("", format!("and {more} more")));
        }
        let work = match result.states {
            Some(states) => counted(states, "state", "states"),
            None => counted(result.executions, "run", "runs"),
        };
        let outcomes = counted(result.outcomes.unwrap_or(0), "outcome", "outcomes");
        lines.push(("found", format!("{outcomes} in {work}")));
        lines.extend(result.completed.iter().map(|bounds| ("exhausted", result.worded(*bounds))));
    }
    lines.extend(result.scope_lines());
    lines.extend(result.caveats.iter().map(|caveat| ("caveat", caveat.clone())));
    lines
}

/// FNV-1a, which unlike the standard library's hashers is the same in every release.
fn fingerprint(text: &str) -> u32 {
    text.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}
