//! What one command found out about one target.

use crate::{Scope, Trace};
use serde::Serialize;
use std::fmt;
use std::str::FromStr;

/// The version of result files and of `report.json`.
pub const FORMAT_VERSION: u32 = 1;

/// The result of `fuzz`, `explore`, `replay` or `torture` on one target.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[non_exhaustive]
pub struct RunResult {
    version: Version,
    /// The command that gave it.
    pub command: Command,
    /// The catalog name or the scenario file.
    pub target: String,
    /// One line on what the target is, for a report's readers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub about: Option<String>,
    /// The conclusion.
    pub verdict: Verdict,
    /// How many executions it rests on, a failing one included.
    pub executions: u64,
    /// How many crashes they held.
    pub crashes: u64,
    /// How many steps they took.
    #[serde(default)]
    pub steps: u64,
    /// The time spent.
    pub seconds: f64,
    /// The path of the saved scenario, on a violation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub counterexample: Option<String>,
    /// For `explore`: whether every execution within the bounds was covered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exhaustive: Option<bool>,
    /// For `explore`: how many distinct lists of per-process results there were.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcomes: Option<u64>,
    /// For `explore` of a program: the distinct standard outputs of each run's last command, sorted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outputs: Option<Vec<String>>,
    /// For `explore`: how many distinct states it visited.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub states: Option<u64>,
    /// For `explore`: `native` or `loom`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine: Option<String>,
    /// The machine's name.
    pub machine: String,
    /// The property's name.
    pub property: String,
    /// The flush policy's name.
    #[serde(default)]
    pub flush: String,
    /// Other settings that change the runs, as flags. Shards must agree on them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub options: Vec<String>,
    /// Whether the target is a faulty variant, which is meant to be caught.
    #[serde(default)]
    pub faulty: bool,
    /// The bounds that were asked for.
    #[serde(default)]
    pub bounds: Bounds,
    /// For `fuzz` and `explore`: every other bound and setting that limited the runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
    /// For `mend`: the searches that the target has passed with the plan applied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub searches: Vec<RunResult>,
    /// For `explore`: the other bounds that it exhausted. They are smaller ones if it stopped early,
    /// and larger ones if it grew.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub completed: Vec<Bounds>,
    /// For `explore`: each list of operations that it began, as people read it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub workloads: Vec<String>,
    /// On a pass: how many keys the operations were drawn from, if they have keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<u64>,
    /// On a pass: the most bits of a drawn value, if the operations have values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_bits: Option<u32>,
    /// On a pass: what it might be taken to show, and does not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caveats: Vec<String>,
    /// The campaign's seed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// The runs asked of the whole campaign, over all shards. None if only time limits it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runs: Option<u64>,
    /// For `torture`: the kills that were asked for. None if only time limits it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kills: Option<u64>,
    /// The part of the campaign that this is. It ran the first `executions` of that part's runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<Shard>,
    /// The lowest failing run, counted from 0 over all shards.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failing_run: Option<u64>,
    /// Why it stopped early or is inconclusive, in a few words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// Whether a pass says nothing: no operation took effect in a history, or a litmus test had no
    /// allowed states to compare with.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub vacuous: bool,
    /// The shell command that gives this result again, already quoted.
    #[serde(default)]
    pub reproduce: String,
    /// Each instruction that was reached, with the crashes that came right after it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub crash_points: Vec<CrashPoint>,
    /// The failing execution, or the one that was replayed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
}

impl RunResult {
    /// Makes its commands start with `program`, a binary with its own catalog, and not `crashbed`.
    pub fn rename_program(&mut self, program: &str) {
        let replay = self.trace.as_mut().map(|trace| &mut trace.replay);
        for command in replay.into_iter().chain([&mut self.reproduce]) {
            if let Some(rest) = command.strip_prefix("crashbed ") {
                *command = format!("{program} {rest}");
            }
        }
    }

    /// A copy without the long lists, to be one of another result's [`searches`](Self::searches).
    #[doc(hidden)]
    #[must_use]
    pub fn without_detail(&self) -> Self {
        // The command would run the target without the plan.
        Self { crash_points: Vec::new(), reproduce: String::new(), ..self.clone() }
    }

    /// The line that `--json` prints, without its line break.
    pub fn json_line(&self) -> String {
        serde_json::to_string(self).expect("results hold only strings and numbers")
    }
}

/// Writes [`FORMAT_VERSION`], and reads nothing else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(into = "u32", try_from = "u32")]
pub(crate) struct Version;

impl From<Version> for u32 {
    fn from(_: Version) -> u32 {
        FORMAT_VERSION
    }
}

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(version: u32) -> Result<Self, String> {
        match version {
            FORMAT_VERSION => Ok(Self),
            _ => Err(format!("format version {version}, but this crashbed reads {FORMAT_VERSION}")),
        }
    }
}

/// The commands that give a [`RunResult`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Command {
    /// Seeded schedules and crashes.
    #[default]
    Fuzz,
    /// Every schedule and crash within bounds.
    Explore,
    /// A scenario file.
    Replay,
    /// Real processes, killed.
    Torture,
    /// A recorded history. A report makes such a result from a line of `check --json`.
    Check,
    /// Each flush left out in turn. A report makes such a result from a line of `flushes --json`.
    Flushes,
    /// A search for missing flushes. A report makes such a result from a line of `mend --json`.
    Mend,
    /// A litmus test. A report makes such a result from a line of `litmus --json`.
    Litmus,
}

impl Command {
    /// The name on the command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Fuzz => "fuzz",
            Self::Explore => "explore",
            Self::Replay => "replay",
            Self::Torture => "torture",
            Self::Check => "check",
            Self::Flushes => "flushes",
            Self::Mend => "mend",
            Self::Litmus => "litmus",
        }
    }
}

/// A conclusion. The default is the one that claims nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// No execution failed.
    Pass,
    /// An execution failed.
    Violation,
    /// The budget ran out first.
    #[default]
    Inconclusive,
}

impl Verdict {
    /// The word that JSON lines use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Violation => "violation",
            Self::Inconclusive => "inconclusive",
        }
    }

    /// The exit code that stands for it: 0, 1 or 3.
    pub const fn exit_code(self) -> u8 {
        match self {
            Self::Pass => 0,
            Self::Violation => 1,
            Self::Inconclusive => 3,
        }
    }

    /// The verdict on two things together: a violation outweighs a doubt, and a doubt a pass.
    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Violation, _) | (_, Self::Violation) => Self::Violation,
            (Self::Inconclusive, _) | (_, Self::Inconclusive) => Self::Inconclusive,
            (Self::Pass, Self::Pass) => Self::Pass,
        }
    }
}

/// The size of the executions that were tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct Bounds {
    /// The number of processes.
    pub processes: usize,
    /// Operations for each process.
    pub ops: usize,
    /// The most crashes in one run.
    pub crashes: usize,
    /// The most preemptions in one run, if they were limited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preemptions: Option<usize>,
}

impl Bounds {
    /// Bounds with no limit on preemptions.
    pub const fn new(processes: usize, ops: usize, crashes: usize) -> Self {
        Self { processes, ops, crashes, preemptions: None }
    }
}

impl fmt::Display for Bounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counted = |count: usize, one, many| crate::safe::counted(count as u64, one, many);
        let processes = counted(self.processes, "process", "processes");
        let ops = counted(self.ops, "operation", "operations");
        write!(f, "{processes} × {ops}, {}", counted(self.crashes, "crash", "crashes"))?;
        match self.preemptions {
            Some(most) => write!(f, ", {}", counted(most, "preemption", "preemptions")),
            None => Ok(()),
        }
    }
}

/// One of the N parts of a campaign, written `I/N`. Run `r` belongs to shard `r mod N + 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(into = "String", try_from = "String")]
pub struct Shard {
    count: u32,
    index: u32,
}

impl Shard {
    /// The one shard of a campaign that is not split.
    pub const WHOLE: Self = Self { index: 1, count: 1 };

    /// Shard `index` of `count`, if `index` is from 1 to `count`.
    pub fn new(index: u32, count: u32) -> Option<Self> {
        (1..=count).contains(&index).then_some(Self { index, count })
    }

    /// Which shard this is, from 1.
    pub const fn index(self) -> u32 {
        self.index
    }

    /// How many shards there are.
    pub const fn count(self) -> u32 {
        self.count
    }

    /// The campaign's number for this shard's `nth` run. Both count from 0.
    pub const fn run(self, nth: u64) -> u64 {
        nth.saturating_mul(self.count as u64).saturating_add(self.index as u64 - 1)
    }

    /// How many of a campaign's first `runs` runs belong to this shard.
    pub const fn share(self, runs: u64) -> u64 {
        runs.saturating_sub(self.index as u64 - 1).div_ceil(self.count as u64)
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split_once('/')
            .and_then(|(index, count)| Self::new(index.parse().ok()?, count.parse().ok()?))
            .ok_or_else(|| "a shard is I/N with I from 1 to N, such as 2/4".to_owned())
    }
}

impl TryFrom<String> for Shard {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Shard> for String {
    fn from(shard: Shard) -> String {
        shard.to_string()
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

/// An instruction of the algorithm, and how often a crash came right after it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[non_exhaustive]
pub struct CrashPoint {
    /// Its place, as `file:line`.
    pub source: String,
    /// Its name, such as `cas`.
    pub instruction: String,
    /// Zero if it was reached but never crashed at.
    pub crashes: u64,
}

impl CrashPoint {
    /// A point with this many crashes.
    pub fn new(source: impl Into<String>, instruction: impl Into<String>, crashes: u64) -> Self {
        Self { source: source.into(), instruction: instruction.into(), crashes }
    }
}
