//! What a search or a replay hands back.

use super::blank::command_line;
use crate::{Error, Scenario};
use crashbed_reports::{Command, RunResult, Verdict, write_atomically};
use std::fmt;
use std::path::{Path, PathBuf};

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

    /// Whether the verdict is `pass`.
    pub fn passed(&self) -> bool {
        self.result.verdict == Verdict::Pass
    }

    /// Writes the counterexample, if there is one, into a folder, and puts its path in the result.
    ///
    /// The file is named after its contents, so saving never replaces a different counterexample.
    pub fn save_counterexample(&mut self, folder: &Path) -> Result<Option<PathBuf>, Error> {
        let Some(scenario) = &self.counterexample else { return Ok(None) };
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
    /// One line with the verdict, and then the trace if there is one.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.result.summary())?;
        self.result.trace.iter().try_for_each(|trace| write!(f, "\n{trace}"))
    }
}

/// FNV-1a, which unlike the standard library's hashers is the same in every release.
fn fingerprint(text: &str) -> u32 {
    text.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}
