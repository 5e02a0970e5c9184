//! The flags that several commands share, and the targets that they describe.

use super::context::{Context, DEFAULT_OUT};
use clap::builder::{PossibleValue, RangedU64ValueParser, TypedValueParser};
use crashbed_catalog::compiled;
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_harness::{Entry, Error, JOBS_MAX, MachineOption, Named, Scenario, cores};
use crashbed_memory::FlushPolicy;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Parses a value by its name, and lists the names in help and completions.
pub(super) fn by_name<T: Named>() -> impl TypedValueParser<Value = T> {
    let possible = T::VALUES.iter().map(|value| {
        let aliases = T::ALIASES.iter().filter(|alias| alias.1.spelling() == value.spelling());
        PossibleValue::new(value.spelling()).aliases(aliases.map(|alias| alias.0))
    });
    clap::builder::PossibleValuesParser::new(possible).try_map(|name| T::from_spelling(&name))
}

/// Parses a time such as `30s` or `5m`.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("a time must be longer than zero".into()),
        Ok(time) => Ok(time),
        Err(error) => Err(format!("{error}; times read like 30s or 5m")),
    }
}

/// Parses a size such as `500M` or `1.5GiB` into bytes. Every unit is a power of 1,024. A bare
/// number is refused, as it is seldom meant as bytes.
fn size(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let unit = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = (1..).zip(["K", "M", "G", "T"]).find(|&(_, known)| known == unit);
    let number = number.trim().parse::<f64>().ok();
    let bytes = number.zip(power).map(|(number, (power, _))| number * 1024f64.powi(power));
    (bytes.filter(|&bytes| bytes >= 1.0).map(|bytes| bytes as u64))
        .ok_or("sizes read like 500M or 2G, and are above zero")
}

/// For `mut_arg`: says what a shared flag means to one command.
pub(super) fn help(text: &'static str) -> impl FnOnce(clap::Arg) -> clap::Arg {
    move |flag| flag.help(text)
}

#[derive(clap::Args, Clone, Copy, Default)]
pub(super) struct Seed {
    /// The seed. It gives the same runs on every platform, for any --jobs
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
}

#[derive(clap::Args, Clone, Copy, Default)]
pub(super) struct Time {
    /// Give up on a target after this long, such as 30s or 5m
    #[arg(long, value_parser = duration)]
    pub time: Option<Duration>,
}

impl Time {
    /// What is left of each target's time, now that reading them all has taken since `started`.
    pub fn left(self, started: Instant, targets: usize) -> Option<Duration> {
        Some(self.time?.saturating_sub(started.elapsed().div_f64(targets.max(1) as f64)))
    }
}

#[derive(clap::Args, Clone, Copy)]
pub(super) struct MemoryLimit {
    /// Give up on a run that takes more than this, such as 500M or 8G [default: 1G]
    #[arg(id = "memory", long, value_name = "SIZE", value_parser = size)]
    pub bytes: Option<u64>,
}

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Jobs {
    /// How many threads to use [default: all cores]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=JOBS_MAX as u64))]
    jobs: Option<usize>,
}

impl Jobs {
    pub fn count(self) -> usize {
        self.jobs.unwrap_or_else(cores)
    }
}

#[derive(clap::Args, Clone, Default)]
pub(super) struct Out {
    /// Save results and counterexamples here [default: counterexamples only, in crashbed-out]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Out {
    /// The folder for results, which are saved only on request.
    pub fn given(&self) -> Option<&Path> {
        self.out.as_deref()
    }

    /// The folder for what is always saved.
    pub fn folder(&self) -> &Path {
        self.given().unwrap_or(Path::new(DEFAULT_OUT))
    }
}

/// The flags of every command that searches for failures.
#[derive(clap::Args)]
pub(super) struct Search {
    #[command(flatten)]
    pub seed: Seed,
    #[command(flatten)]
    pub time: Time,
    #[command(flatten)]
    pub memory: MemoryLimit,
    #[command(flatten)]
    pub jobs: Jobs,
    #[command(flatten)]
    pub out: Out,
}

/// The conditions of a run. What is not given comes from the catalog, or from the scenario file.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Conditions (the catalog's by default)")]
pub(super) struct Conditions {
    /// The machine to simulate [default: for an algorithm of your own, the weakest that it lists]
    #[arg(long, value_parser = by_name::<MachineKind>())]
    pub machine: Option<MachineKind>,

    /// Another reading of the machine; may be repeated
    #[arg(long, value_name = "OPTION", value_parser = by_name::<MachineOption>())]
    pub machine_option: Vec<MachineOption>,

    /// Where flushes come from
    #[arg(long, value_name = "POLICY", value_parser = by_name::<FlushPolicy>())]
    pub flush: Option<FlushPolicy>,

    /// What every history must satisfy
    #[arg(long, value_parser = by_name::<Property>())]
    pub property: Option<Property>,

    /// How many processes run
    #[arg(long, value_name = "N")]
    pub processes: Option<usize>,

    /// How many operations each process performs
    #[arg(long, value_name = "N")]
    pub ops: Option<usize>,

    /// How many keys operations are drawn from [default: 3 for a set]
    #[arg(long, value_name = "N")]
    pub keys: Option<u64>,

    /// How many bits drawn values and keys need, up to 64 [default: small numbers]
    #[arg(long, value_name = "N")]
    pub value_bits: Option<u32>,

    /// The most crashes in one run
    #[arg(long, value_name = "N")]
    pub crashes: Option<usize>,

    /// Whether single processes crash, the whole system or both, or processes are killed for good
    #[arg(long, value_name = "KINDS", value_parser = by_name::<CrashKinds>())]
    pub crash_kinds: Option<CrashKinds>,

    /// With lock-free, processes may also be suspended for ever, and the rest must still finish
    #[arg(long, value_parser = by_name::<Liveness>())]
    pub progress: Option<Liveness>,

    /// Fail if, at the end of a run, a record is neither free nor reachable from the fixed cells
    #[arg(long)]
    pub leaks: bool,

    /// The step bound of one run
    #[arg(long, value_name = "N")]
    pub steps: Option<usize>,
}

/// Splits a command into words, as a shell would.
fn words(text: &str) -> Result<Words, &'static str> {
    shlex::split(text).map(Words).ok_or("a quote is not closed")
}

#[derive(Clone)]
struct Words(Vec<String>);

/// How a program is run.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Programs")]
pub(super) struct Program {
    /// Run this first, once and with no crash
    #[arg(long, value_name = "COMMAND", value_parser = words)]
    setup: Option<Words>,

    /// Run this after a crash, with the earlier output as its input [default: the program again]
    #[arg(long, value_name = "COMMAND", value_parser = words)]
    recover: Option<Words>,

    /// Add to the small fixed environment; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    env: Vec<String>,

    /// How often in a run a sleep may time out while another thread could go on [default: 2]
    #[arg(long, value_name = "N")]
    early_timeouts: Option<u32>,
}

impl Program {
    /// The entry with these flags and arguments. A program gets one crash if any flag asks for some.
    fn apply(
        &self,
        mut entry: Entry,
        arguments: &[String],
        conditions: &Conditions,
    ) -> Result<Entry, Error> {
        let Some(launch) = entry.launch_mut() else {
            let is_given = self.setup.is_some()
                || self.recover.is_some()
                || !self.env.is_empty()
                || self.early_timeouts.is_some();
            let why = "--setup, --recover, --env and --early-timeouts are for programs";
            return if is_given { Err(Error::new(why).at(entry.name())) } else { Ok(entry) };
        };
        launch.setup = self.setup.clone().map(|it| it.0).or(launch.setup.take());
        launch.recover = self.recover.clone().map(|it| it.0).or(launch.recover.take());
        launch.environment.extend_from_slice(&self.env);
        launch.early_timeouts = self.early_timeouts.unwrap_or(launch.early_timeouts);
        if !arguments.is_empty() {
            launch.command.splice(1.., arguments.iter().cloned());
        }
        let kinds = conditions.crash_kinds.unwrap_or(entry.settings().crash_kinds);
        if self.recover.is_some() && kinds == CrashKinds::Kill {
            return Err(Error::new(
                "--recover never runs with `--crash-kinds kill`; use `--crash-kinds process`",
            ));
        }
        let crashes = self.recover.is_some()
            || conditions.crash_kinds.is_some()
            || kinds != CrashKinds::System;
        Ok(if crashes { entry.crashes(1) } else { entry })
    }
}

impl Conditions {
    /// The entry with these flags applied, and checked.
    pub fn apply(&self, entry: Entry) -> Result<Entry, Error> {
        let entry = self.machine.into_iter().fold(entry, Entry::machine);
        let entry = self.machine_option.iter().copied().fold(entry, Entry::machine_option);
        let entry = self.flush.into_iter().fold(entry, Entry::flush);
        let entry = self.property.into_iter().fold(entry, Entry::property);
        let entry = self.processes.into_iter().fold(entry, Entry::processes);
        let entry = self.ops.into_iter().fold(entry, Entry::ops);
        let entry = self.keys.into_iter().fold(entry, Entry::keys);
        let entry = self.value_bits.into_iter().fold(entry, Entry::value_bits);
        let entry = self.crashes.into_iter().fold(entry, Entry::crashes);
        let entry = self.crash_kinds.into_iter().fold(entry, Entry::crash_kinds);
        let entry = self.progress.into_iter().fold(entry, Entry::progress);
        let entry = if self.leaks { entry.leaks(true) } else { entry };
        let entry = self.steps.into_iter().fold(entry, Entry::steps_max);
        entry.validate().map(|()| entry)
    }
}

/// The algorithms that a command works on.
#[derive(clap::Args)]
pub(super) struct Targets {
    /// Programs, compiled drivers, names from `crashbed list`, or scenario files
    #[arg(value_name = "TARGET", required_unless_present_any = ["all", "arguments"])]
    targets: Vec<String>,

    /// The arguments of a program
    #[arg(value_name = "ARGUMENT", last = true, conflicts_with = "all")]
    arguments: Vec<String>,

    /// Every correct algorithm, on each machine that it lists (or on --machine, if it lists that)
    #[arg(long, conflicts_with = "targets")]
    all: bool,
}

impl Targets {
    /// The entries in the order given, as the catalog or the scenario files set them up.
    pub fn entries(
        &self,
        context: &Context,
        machine: Option<MachineKind>,
    ) -> Result<Vec<Entry>, Error> {
        let named = |targets: &[String]| {
            targets.iter().map(|it| Ok(resolve(context, it)?.0)).collect::<Result<Vec<_>, Error>>()
        };
        let mut entries =
            if self.all { Self::all(context, machine)? } else { named(&self.targets)? };
        // Without a program, `--` only ends the flags.
        if !entries.iter().any(|it| it.settings().is_program()) {
            entries.extend(named(&self.arguments)?);
        }
        Ok(entries)
    }

    /// The same, with the flags and the arguments of programs.
    pub fn launched(
        &self,
        context: &Context,
        program: &Program,
        conditions: &Conditions,
    ) -> Result<Vec<Entry>, Error> {
        let entries = self.entries(context, conditions.machine)?;
        entries.into_iter().map(|entry| program.apply(entry, &self.arguments, conditions)).collect()
    }

    fn all(context: &Context, machine: Option<MachineKind>) -> Result<Vec<Entry>, Error> {
        let mut entries = Vec::new();
        for listed in context.catalog.entries().iter().filter(|entry| !entry.is_faulty()) {
            let machines = listed
                .listed_machines()
                .iter()
                .filter(|&&kind| machine.is_none_or(|only| only == kind));
            for &kind in machines {
                entries.push(context.catalog.find(listed.name())?.machine(kind));
            }
        }
        if entries.is_empty() {
            Err(Error::new("the catalog has no correct algorithm for that machine"))
        } else {
            Ok(entries)
        }
    }
}

/// A scenario file, with the entries among which its algorithm is.
pub(super) fn read_scenario(
    context: &Context,
    path: &Path,
) -> Result<(Scenario, Vec<Entry>), Error> {
    let mut scenario = Scenario::read(path)?;
    if context.catalog.find(scenario.algorithm()).is_ok() || !scenario.find_compiled() {
        return Ok((scenario, context.catalog.to_vec()));
    }
    let entry =
        compiled(scenario.algorithm()).map_err(|it| it.at("algorithm").at(path.display()))?;
    Ok((scenario, vec![entry]))
}

/// Whether a target is a file that starts with some bytes.
fn starts_with(target: &str, bytes: &[u8]) -> bool {
    let mut start = vec![0; bytes.len()];
    let read = || std::fs::File::open(target)?.read_exact(&mut start);
    Path::new(target).is_file() && { read }().is_ok() && start == bytes
}

/// Whether a target is meant as compiled code, by its name or its first bytes.
fn is_compiled(target: &str) -> bool {
    [".so", ".c", ".cc", ".cpp", ".a"].iter().any(|end| target.ends_with(end))
        || starts_with(target, b"\x7fELF")
}

/// A catalog name, a library, or else a scenario file, which then comes along.
pub(super) fn resolve(context: &Context, target: &str) -> Result<(Entry, Option<Scenario>), Error> {
    match context.catalog.find(target) {
        Err(_) if is_compiled(target) => Ok((compiled(target)?, None)),
        Err(_) if starts_with(target, b"#!") => Err(Error::new(
            "it is a script; name its interpreter, as in `crashbed fuzz /bin/sh -- SCRIPT`",
        )
        .at(target)),
        Err(_)
            if ["./", "../", "/"].iter().any(|it| target.starts_with(it))
                && !Path::new(target).is_file()
                && !target.ends_with(".json") =>
        {
            Err(Error::new("there is no such file").at(target))
        }
        Err(_) if target.ends_with(".json") || Path::new(target).is_file() => {
            let (scenario, entries) = read_scenario(context, Path::new(target))?;
            Ok((scenario.entry(&entries)?, Some(scenario)))
        }
        found => Ok((found?, None)),
    }
}

/// Fails for a program, in a command that takes none.
pub(super) fn refuse_program(entry: &Entry) -> Result<(), Error> {
    let why = "this command takes algorithms and drivers, and not programs or drivers with `crashbed_open`";
    if entry.settings().has_real_processes() {
        Err(Error::new(why).at(entry.name()))
    } else {
        Ok(())
    }
}
