//! Scenario files: one run, written down.

mod format;
mod moved;
mod program;

pub(crate) use format::{Expected, Fields, PlacedCrash, StepName};

use crate::input::json::{self, ByName, parse, read_text};
use crate::subject::CRASHES_MAX;
use crate::trace::{Directive, check_label};
use crate::{Entry, Error};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_memory::Instruction;
use crashbed_reports::RESULT_SUFFIX;
use format::{Added, Drawn, Omission, VERSION};
use program::Program;
use std::path::{Path, PathBuf};

/// The most entries in `omit` or in `add`. Each is compared with the others, so the number is
/// bounded.
const OMISSIONS_MAX: usize = 10_000;

/// An algorithm, its operations, its crashes and its schedule, as a scenario file holds them.
#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    pub(crate) fields: Fields,
    /// The file that it was read from.
    pub(crate) path: Option<String>,
    /// Whether the algorithm is compiled code, named by its path from the working folder.
    is_compiled: bool,
}

impl Scenario {
    /// Reads a scenario file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let scenario =
            Self::from_json(&read_text(path)?).map_err(|error| error.at(path.display()))?;
        Ok(Self { path: Some(path.display().to_string()), ..scenario })
    }

    /// The scenario files in a folder and below it, in order of their paths: every `*.json` but
    /// crashbed's own results and reports. Links to folders are not followed.
    pub fn files_in(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>, Error> {
        let folder = folder.as_ref();
        let unreadable = |error| Error::new(error).at(folder.display());
        let mut files = Vec::new();
        for entry in std::fs::read_dir(folder).map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            let name = entry.file_name().to_string_lossy().to_lowercase();
            if name.starts_with('.') || name.ends_with(RESULT_SUFFIX) || name == "report.json" {
                continue;
            } else if entry.file_type().map_err(unreadable)?.is_dir() {
                files.extend(Self::files_in(entry.path())?);
            } else if name.ends_with(".json") {
                files.push(entry.path());
            }
        }
        files.sort();
        Ok(files)
    }

    /// Reads the text of a scenario file.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        /// A later format may have fields that this one lacks, so its version is read first.
        #[derive(serde::Deserialize)]
        #[serde(expecting = "a scenario, which is an object with a `version` and an `algorithm`")]
        struct Versioned {
            version: Option<u32>,
        }
        if let Some(version) =
            parse::<Versioned>(text)?.version.filter(|version| !(1..=VERSION).contains(version))
        {
            return Err(Error::new(format!(
                "version: the file has version {version}, and this crashbed reads 1 to {VERSION}"
            )));
        }
        let fields = parse(text)?;
        check(&fields)?;
        Ok(Self { fields, path: None, is_compiled: false })
    }

    /// The text of the scenario file.
    pub fn to_json(&self) -> String {
        json::to_text(&self.fields)
    }

    /// The JSON Schema of scenario files.
    #[cfg(feature = "schema")]
    pub fn schema() -> String {
        serde_json::to_string_pretty(&schemars::schema_for!(Fields)).expect("a schema is JSON")
            + "\n"
    }

    /// The name of the algorithm.
    pub fn algorithm(&self) -> &str {
        &self.fields.algorithm
    }

    /// Whether the algorithm is compiled code. A file names that by a path relative to its own
    /// folder, which this replaces with the path from the working folder.
    #[doc(hidden)]
    pub fn find_compiled(&mut self) -> bool {
        let name = &self.fields.algorithm;
        self.is_compiled = ["./", "../", "/"].iter().any(|start| name.starts_with(start));
        let is_program = self.fields.operations.is_none();
        let folder = self.path.as_ref().and_then(|path| Path::new(path).parent());
        if let Some(folder) = folder.filter(|_| self.is_compiled) {
            self.fields.algorithm = folder.join(name).display().to_string();
            if let Some(program) = self.fields.program.as_mut().filter(|_| is_program) {
                program.folder = folder.join(&program.folder).join(".").display().to_string();
            }
        }
        self.is_compiled
    }

    /// The scenario as it must be saved in this folder: the path of compiled code is made relative
    /// to it.
    pub(crate) fn seen_from(&self, folder: &Path) -> std::io::Result<Self> {
        let mut moved = self.clone();
        if self.is_compiled {
            std::fs::create_dir_all(folder)?;
            let from = folder.canonicalize()?;
            let program = moved.fields.program.iter_mut().map(|it| &mut it.folder);
            let program = program.filter(|it| !it.is_empty());
            for path in program.chain([&mut moved.fields.algorithm]) {
                let to = Path::new(path).canonicalize()?;
                let shared = from.iter().zip(&to).take_while(|(ours, its)| ours == its).count();
                let up = "../".repeat(from.iter().count() - shared);
                let down: PathBuf = to.iter().skip(shared).collect();
                *path = format!("{}{}", if up.is_empty() { "./" } else { &up }, down.display());
            }
        }
        Ok(moved)
    }

    /// The catalog's entry of the scenario's algorithm, as it is there.
    pub(crate) fn algorithm_in(&self, catalog: &[Entry]) -> Result<Entry, Error> {
        Entry::find(catalog, self.algorithm()).map_err(|error| self.locate(error.at("algorithm")))
    }

    /// The entry with this scenario's settings and operations. Its own omissions stay first.
    pub(crate) fn configure(&self, mut entry: Entry) -> Entry {
        let fields = &self.fields;
        entry = fields.machine.iter().fold(entry, |entry, named| entry.machine(named.0));
        let settings = &mut entry.settings;
        settings.flush = fields.flush.map_or(settings.flush, |named| named.0);
        settings.property = fields.property.map_or(settings.property, |named| named.0);
        settings.steps_max = fields.steps_max.or(settings.steps_max);
        for omission in fields.omit.iter().map(|it| (it.at.clone(), it.instruction.0)) {
            if !settings.omit.contains(&omission) {
                settings.omit.push(omission);
            }
        }
        if !fields.add.is_empty() {
            let written = fields.add.iter().flat_map(Added::read);
            let has_old_lines = fields.version < moved::VERSION && !settings.is_compiled();
            let today = |addition| if has_old_lines { moved::follow(addition) } else { addition };
            settings.plan = written.map(today).collect();
        }
        if let Some(drawn) = &fields.workload {
            settings.processes = drawn.processes.unwrap_or(settings.processes);
            settings.ops = drawn.ops.unwrap_or(settings.ops);
            settings.keys = drawn.keys.or(settings.keys);
            settings.value_bits = drawn.value_bits.or(settings.value_bits);
            settings.crashes = drawn.crashes.unwrap_or(settings.crashes);
            settings.crash_kinds = drawn.crash_kinds.map_or(settings.crash_kinds, |named| named.0);
        }
        if let Some(program) = &fields.program {
            settings.launch = settings.launch.as_ref().map(|usual| program.launch(usual));
            settings.conflicts = program.conflicts().ok().map(Into::into);
        }
        settings.progress = fields.progress.map_or(settings.progress, |named| named.0);
        settings.leaks = fields.leaks.unwrap_or(settings.leaks);
        if fields.kills() {
            settings.crash_kinds = CrashKinds::Kill;
        }
        entry = fields
            .machine_options
            .iter()
            .fold(entry, |entry, option| entry.machine_option(option.0));
        if let Some(operations) = &fields.operations {
            entry = entry.with_operations(operations.clone());
        }
        entry.file = self.path.clone();
        entry.settled()
    }

    /// Puts the file's name before an error, if there is a file.
    pub(crate) fn locate(&self, error: Error) -> Error {
        self.path.iter().fold(error, Error::at)
    }

    /// A failing run of an entry whose operations are written out.
    pub(crate) fn of_failure(entry: &Entry, headline: &str, schedule: Vec<Directive>) -> Self {
        let (settings, is_program) = (&entry.settings, entry.settings.is_program());
        let omission = |(at, instruction): &(String, _)| Omission {
            instruction: ByName(*instruction),
            at: at.clone(),
        };
        let fields = Fields {
            description: Some(headline.to_owned()),
            algorithm: entry.name().to_owned(),
            program: settings.launch.as_ref().map(Program::of),
            machine: Some(ByName(settings.machine)),
            machine_options: settings.machine_options.iter().copied().map(ByName).collect(),
            flush: Some(ByName(settings.flush)).filter(|_| !is_program),
            omit: settings.omit.iter().map(omission).collect(),
            add: settings.plan.iter().map(Added::of).collect(),
            property: Some(ByName(settings.property)).filter(|_| !is_program),
            steps_max: settings.steps_max,
            progress: (settings.progress != Liveness::Blocking)
                .then_some(ByName(settings.progress)),
            leaks: settings.leaks.then_some(true),
            operations: entry.operations.clone().filter(|_| !is_program),
            // This keeps the extra process that makes the final observation, and a program's steps,
            // even if shrinking has removed every crash.
            workload: (settings.kills() || settings.is_compiled() && settings.conditions().crashes)
                .then(|| Drawn {
                    crash_kinds: Some(ByName(settings.crash_kinds)),
                    ..Drawn::default()
                })
                .or_else(|| settings.opens.then(|| Drawn { crashes: Some(0), ..Drawn::default() })),
            schedule,
            ..Fields::default()
        };
        Self {
            fields: Fields { version: fields.version_needed(), ..fields },
            path: None,
            is_compiled: settings.is_compiled(),
        }
    }

    /// The scenario that `mend` saves: an entry with its plan, to be used as a target.
    #[cfg(feature = "mend")]
    pub(crate) fn of_plan(entry: &Entry) -> Self {
        let mut scenario =
            Self::of_failure(entry, "The flushes that `crashbed mend` has placed", Vec::new());
        let (settings, is_drawn) = (&entry.settings, entry.operations.is_none());
        scenario.fields.version = scenario.fields.version.max(2);
        scenario.fields.workload = Some(Drawn {
            keys: settings.keys.filter(|_| is_drawn),
            value_bits: settings.value_bits.filter(|_| is_drawn),
            crash_kinds: Some(ByName(settings.crash_kinds)),
            ..Drawn::default()
        });
        scenario
    }

    /// A failing run by its seed and its number, for when it is too long to write out.
    pub(crate) fn of_seeded_failure(entry: &Entry, headline: &str, seed: u64, run: u64) -> Self {
        let settings = &entry.settings;
        let mut scenario = Self::of_failure(entry, headline, Vec::new());
        let (fields, is_drawn) = (&mut scenario.fields, entry.operations.is_none());
        // In an earlier version, the seed may stand for another run.
        fields.version = VERSION;
        (fields.seed, fields.run) = (Some(seed), Some(run));
        fields.steps_max = Some(settings.step_bound());
        fields.workload = Some(Drawn {
            processes: is_drawn.then_some(settings.processes),
            ops: is_drawn.then_some(settings.ops),
            keys: settings.keys.filter(|_| is_drawn),
            value_bits: settings.value_bits.filter(|_| is_drawn),
            crashes: Some(settings.crashes),
            crash_kinds: Some(ByName(settings.crash_kinds)),
        });
        scenario
    }
}

/// The rules that tie fields together.
fn check(fields: &Fields) -> Result<(), Error> {
    let refuse = |place: &str, why: &str| Err(Error::new(why).at(place));
    let drawn = fields.workload.clone().unwrap_or_default();
    let sizes = drawn.processes.or(drawn.ops).is_some();
    if fields.operations.is_some() && (sizes || drawn.keys.is_some() || drawn.value_bits.is_some())
    {
        return refuse(
            "workload",
            "`processes`, `ops`, `keys` and `value_bits` cannot go with written-out `operations`",
        );
    }
    if fields.seed.is_some() && !fields.schedule.is_empty() {
        return refuse("seed", "give a `seed` or a `schedule`, not both");
    }
    if fields.seed.is_none()
        && (fields.run.is_some() || drawn.crashes.is_some_and(|crashes| crashes > 0))
    {
        return refuse("seed", "`run` and `workload.crashes` need a `seed`");
    }
    fields.program.iter().try_for_each(|it| it.conflicts().map(drop))?;
    if fields.omit.len() > OMISSIONS_MAX {
        return refuse("omit", &format!("more than {OMISSIONS_MAX}"));
    }
    if fields.add.len() > OMISSIONS_MAX {
        return refuse("add", &format!("more than {OMISSIONS_MAX}"));
    }
    for (index, added) in fields.add.iter().enumerate() {
        added.read().map_err(|error| error.at(format!("add[{index}]")))?;
    }
    if fields.crashes.len() > CRASHES_MAX {
        return refuse("crashes", &format!("more than {CRASHES_MAX}"));
    }
    for (index, omission) in fields.omit.iter().enumerate() {
        if !omission.instruction.0.persists() && omission.instruction.0 != Instruction::FullFence {
            return refuse(
                &format!("omit[{index}].instruction"),
                "only flushes and fences can be left out",
            );
        }
    }
    let has_hosts = fields.machine.as_ref().is_some_and(|machine| machine.0 == MachineKind::Cxl);
    for (index, crash) in fields.crashes.iter().enumerate() {
        check_crash(crash, has_hosts).map_err(|error| error.at(format!("crashes[{index}]")))?;
    }
    let mut may_keep = false;
    for (index, directive) in fields.schedule.iter().enumerate() {
        match directive {
            Directive::Keep { .. } if !may_keep => {
                return refuse(
                    &format!("schedule[{index}]"),
                    "`keep` must follow `crash`, or with `\"machine\": \"cxl\"` a process's crash",
                );
            }
            Directive::Keep { .. } => {}
            Directive::Crash(_) => may_keep = has_hosts,
            _ => may_keep = *directive == Directive::CrashAll,
        }
    }
    Ok(())
}

fn check_crash(crash: &PlacedCrash, has_hosts: bool) -> Result<(), Error> {
    let step = match (&crash.before, &crash.after) {
        (Some(step), None) | (None, Some(step)) => step,
        _ => return Err(Error::new("give one of `before` and `after`")),
    };
    match step {
        _ if crash.nth == Some(0) => Err(Error::new("`nth` counts from 1")),
        _ if crash.system && crash.kill => {
            Err(Error::new("`kill` is of one process, not the system"))
        }
        _ if !crash.keep.is_empty() && !crash.system && (crash.kill || !has_hosts) => Err(
            Error::new("`keep` needs `\"system\": true`, or a crash with `\"machine\": \"cxl\"`"),
        ),
        StepName::Number(0) => Err(Error::new("steps count from 1")),
        StepName::Number(_) if crash.nth.is_some() => {
            Err(Error::new("`nth` goes with a step's name, not its number"))
        }
        StepName::Number(_) => Ok(()),
        StepName::Label(label) => check_label(label, &[]).map(drop),
    }
}
