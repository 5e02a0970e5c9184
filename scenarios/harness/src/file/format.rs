//! The fields of a scenario file. The comments on them become the schema's descriptions.

use super::moved;
use super::program::Program;
use crate::input::json::ByName;
use crate::subject::Operations;
use crate::trace::Directive;
use crate::{Error, MachineOption, Named};
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_memory::plan::{Addition, Place, When};
use crashbed_memory::{FlushPolicy, Instruction};
use serde::{Deserialize, Serialize};

/// The latest format. A file gets the lowest version that can hold it.
pub(super) const VERSION: u32 = 3;

/// One run of an algorithm, for `crashbed replay`. Settings left out are the catalog's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "schema", schemars(title = "crashbed scenario"))]
pub(crate) struct Fields {
    /// Where an editor can find this schema. crashbed does not read it.
    #[serde(rename = "$schema", default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<String>,
    /// The version of this format. In version 1 a `seed` gives other runs, and no late returns. In
    /// version 2 it gives other runs if they are very long.
    /// Before version 3, `add` names the lines that the shipped algorithms had in release 15f90bb.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = 3)))]
    pub version: u32,
    /// What the scenario shows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// A name from `crashbed list`, or the path of compiled code from this file, starting with `./`
    /// or `../`.
    pub algorithm: String,
    /// How the algorithm is run, if it is a program.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<Program>,
    /// The machine to run on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<ByName<MachineKind>>,
    /// Other readings of the machine.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub machine_options: Vec<ByName<MachineOption>>,
    /// Where flushes come from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flush: Option<ByName<FlushPolicy>>,
    /// Flushes and fences to leave out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub omit: Vec<Omission>,
    /// Flushes and fences to add, as `crashbed mend` writes them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub add: Vec<Added>,
    /// What the history must satisfy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<ByName<Property>>,
    /// What the algorithm promises when processes are slow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<ByName<Liveness>>,
    /// Whether a record that ends up neither free nor reachable is a failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leaks: Option<bool>,
    /// The step bound.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steps_max: Option<usize>,
    /// One list for each process, of operations such as {"f": "enqueue", "value": 7}.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(with = "Option<Vec<Vec<serde_json::Value>>>"))]
    pub operations: Option<Operations>,
    /// What to draw from the seed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload: Option<Drawn>,
    /// Crashes at named steps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub crashes: Vec<PlacedCrash>,
    /// Draws the schedule. Without it or `schedule`, the processes run one after another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// Which of the seed's runs to make; 0 by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<u64>,
    /// Choices in order: "p0", "p0 cas x", "p0 until return", "p0 until done", "p0 drain",
    /// "p0 late", "p0 random 3", "p0 wakes 1", "p0 spurious", "p0 timeout", "p0 crash",
    /// "p0 kill", "p0 suspend", "reuse", "p0 reuses 1", "repeat 6", "crash", "keep 1 of head" or
    /// "observe". After the last, the processes finish one after another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "schema", schemars(with = "Vec<String>"))]
    pub schedule: Vec<Directive>,
    /// What must come of the run. Without it, the run must pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expect: Option<Expect>,
}

impl Fields {
    /// Whether its crashes are kills.
    pub(super) fn kills(&self) -> bool {
        self.workload.as_ref().and_then(|it| it.crash_kinds) == Some(ByName(CrashKinds::Kill))
            || self.crashes.iter().any(|crash| crash.kill)
            || self.schedule.iter().any(|entry| matches!(entry, Directive::Kill(_)))
    }

    /// The lowest version that has all that these fields use.
    pub(super) fn version_needed(&self) -> u32 {
        use MachineOption::{ReturnsDrain, WideWritesTear};
        let varies = |entry: &Directive| {
            matches!(entry, Directive::Late(_) | Directive::Pick(..) | Directive::Reuse)
        };
        let is_new = self.schedule.iter().any(varies)
            || self.kills()
            || self.progress.is_some()
            || self.leaks.is_some()
            || !self.add.is_empty()
            || self.machine_options.iter().any(|it| matches!(it.0, ReturnsDrain | WideWritesTear));
        match self.add.iter().flat_map(Added::read).any(|it| moved::is_shipped(&it)) {
            _ if self.program.is_some() => 3,
            true => moved::VERSION,
            false if is_new => 2,
            false => 1,
        }
    }
}

/// The flushes or fences at one place in the source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Omission {
    /// `flush`, `clflush`, `fence` or `mfence`.
    pub instruction: ByName<Instruction>,
    /// The place, as traces show it: `file.rs:12`.
    pub at: String,
}

/// A flush or a fence that goes with the accesses at one place in the source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Added {
    /// Just `before` or `after` the access, after a CAS that `won`, or before the operation ends if
    /// it was the `last` access.
    pub when: ByName<When>,
    /// The access, such as "cas queue.rs:12".
    pub access: String,
    /// It flushes the line that the operation last touched by this access. Without it, it is a fence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flush: Option<String>,
}

impl Added {
    pub(super) fn of(addition: &Addition) -> Self {
        let written = |(place, access): &Place| format!("{} {place}", access.name());
        let flush = addition.flushes.as_ref().map(written);
        Self { when: ByName(addition.when), access: written(&addition.at), flush }
    }

    pub(super) fn read(&self) -> Result<Addition, Error> {
        let read = |text: &String| {
            let (name, place) = text.split_once(' ').unwrap_or_default();
            match Instruction::from_spelling(name) {
                Ok(access) if access.accesses() => Ok((place.to_owned(), access)),
                _ => Err(Error::new(format!("`{text}` should read like `cas queue.rs:12`"))),
            }
        };
        let flushes = self.flush.as_ref().map(read).transpose()?;
        Ok(Addition { at: read(&self.access)?, when: self.when.0, flushes })
    }
}

/// The size of a drawn workload.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Drawn {
    /// How many processes there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub processes: Option<usize>,
    /// How many operations each performs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ops: Option<usize>,
    /// How many keys operations are drawn from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<u64>,
    /// How many bits drawn values need, up to 64. By default they are small numbers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_bits: Option<u32>,
    /// The most crashes that the seed adds; none by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crashes: Option<usize>,
    /// Which crashes the seed adds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crash_kinds: Option<ByName<CrashKinds>>,
}

/// A crash just before or just after a step of one process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct PlacedCrash {
    /// The process, from 0.
    pub process: usize,
    /// The step that the crash comes before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before: Option<StepName>,
    /// The step that the crash comes after.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<StepName>,
    /// Which of the process's steps of that name, from 1; the first by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nth: Option<usize>,
    /// Whether the whole system crashes, and not the process alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub system: bool,
    /// Whether the process is killed, and stays dead.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub kill: bool,
    /// The lines whose unflushed writes survive a crash of the system, or of a host on cxl; "*" for all. None by default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keep: Vec<String>,
}

/// A step of a process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "a step is a number, or a name such as \"cas x\"")]
pub(crate) enum StepName {
    /// Its place among all the process's steps, from 1.
    Number(usize),
    /// As in a schedule: "invoke", "cas", "cas x", "return", "restart" and so on.
    Label(String),
}

/// What must come of the run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Expect {
    /// Whether it passes, or else how it fails.
    #[serde(default)]
    pub verdict: Expected,
    /// For each process, the results of its operations as traces show them, the final observation
    /// included: "7", "empty", "no effect", or "open" for one that never ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub results: Option<Vec<Vec<String>>>,
}

/// How a run ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Expected {
    #[default]
    Pass,
    Violation,
    Panic,
    StepBound,
    Stuck,
    BadAccess,
    Nondeterminism,
    Leak,
}
