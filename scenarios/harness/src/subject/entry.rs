//! An algorithm with its name and the conditions to run it under.

use super::Operations;
use super::erased::Build;
use crate::{Error, MachineOption, Settings, Subject, nearest_hint};
use crashbed_checker::{Model, Property};
use crashbed_engine::execution::Launch;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_memory::{FlushPolicy, Instruction, Layout};
use std::any::TypeId;
use std::panic::RefUnwindSafe;

/// A named [`Subject`] with its settings: what is fuzzed, explored or listed in a catalog.
///
/// It starts with all three machines (`ppm` first), hand-placed flushes, the property `durable`,
/// 3 processes, 3 operations each, at most 2 crashes and 100,000 runs.
#[derive(Clone, Debug)]
pub struct Entry {
    name: String,
    summary: String,
    model: &'static str,
    /// The subject's type, if that alone says what the algorithm is.
    subject: Option<TypeId>,
    machines: Vec<MachineKind>,
    /// Whether the machine was named, and is not merely the first that is listed.
    names_machine: bool,
    faulty: bool,
    runs: u64,
    pub(crate) settings: Settings,
    /// The settings that naming the target gives, once a command line has changed them.
    pub(crate) usual: Option<Box<Settings>>,
    /// Written-out operations, which take the place of drawn ones.
    pub(crate) operations: Option<Operations>,
    /// The scenario file that this came from.
    pub(crate) file: Option<String>,
    pub(crate) build: Build,
    pub(crate) build_original: Option<Build>,
}

impl Entry {
    /// An entry for `S`. A name of the form `NAME/FAULT` marks a variant that is wrong on purpose.
    pub fn new<S: Subject>(name: impl Into<String>, summary: impl Into<String>) -> Self {
        Self::laid_out_by(&name.into(), &summary.into(), S::layout).standing_for::<S>()
    }

    /// Declares that the entry behaves exactly like one that [`new`](Self::new) makes for `S`.
    #[doc(hidden)]
    #[must_use]
    pub fn standing_for<S: Subject>(mut self) -> Self {
        self.subject = Some(TypeId::of::<S>());
        self
    }

    /// Like [`new`](Self::new), with `lay_out` in the place of [`Subject::layout`]. Entries that
    /// differ only in this share their machine code.
    #[doc(hidden)]
    pub fn laid_out_by<S: Subject>(
        name: &str,
        summary: &str,
        lay_out: fn(&mut Layout) -> S,
    ) -> Self {
        let crash_kinds = if S::SYSTEM_CRASHES_ONLY { CrashKinds::System } else { CrashKinds::Any };
        Self::of(name, summary, S::Model::default().name(), crash_kinds, Build::new(lay_out))
    }

    /// An entry for the compiled code at a path, whose constructor performs `prefilled` operations.
    /// If it `opens`, its processes are real ones.
    #[doc(hidden)]
    pub fn compiled<S: Subject>(
        path: &str,
        (prefilled, opens): (usize, bool),
        lay_out: impl Fn(&mut Layout) -> S + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        let (model, build) = (S::Model::default().name(), Build::new(lay_out));
        let mut entry = Self::of(path, "", model, CrashKinds::System, build);
        (entry.settings.prefilled, entry.settings.opens) = (Some(prefilled), opens);
        let machine = if opens { MachineKind::Disk } else { MachineKind::X86 };
        entry.faulty(false).machine(machine).settled()
    }

    /// An entry for the program at a path. `make` gives a subject whose one operation runs it.
    #[doc(hidden)]
    pub fn program<S: Subject>(
        path: &str,
        make: impl Fn(&Launch) -> S + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        const RUNS: u64 = 10_000;
        let build = Build::given_settings(move |_, it| {
            make(it.launch.as_ref().expect("a program has one"))
        });
        let mut entry = Self::of(path, "", "program", CrashKinds::System, build);
        (entry.settings.prefilled, entry.settings.launch) = (Some(0), Some(Launch::new(path)));
        let run = serde_json::json!({"f": "run", "value": 0});
        let entry = entry.with_operations(vec![vec![run.into()]]).crashes(0).runs(RUNS);
        entry.faulty(false).machine(MachineKind::Disk).settled()
    }

    /// How it is run, if it is a program.
    #[doc(hidden)]
    pub fn launch_mut(&mut self) -> Option<&mut Launch> {
        self.settings.launch.as_mut()
    }

    fn of(name: &str, summary: &str, model: &'static str, kinds: CrashKinds, build: Build) -> Self {
        Self {
            faulty: name.contains('/'),
            name: name.into(),
            summary: summary.into(),
            model,
            subject: None,
            machines: MachineKind::ALL.to_vec(),
            names_machine: false,
            runs: 100_000,
            settings: Settings::new(kinds),
            usual: None,
            operations: None,
            file: None,
            build,
            build_original: None,
        }
    }

    /// Names the ordinary program that this algorithm makes persistent. Delays are measured
    /// against it.
    #[must_use]
    pub fn original<S: Subject>(self) -> Self {
        self.original_laid_out_by(S::layout)
    }

    /// Like [`original`](Self::original), with `lay_out` in the place of [`Subject::layout`].
    #[doc(hidden)]
    #[must_use]
    pub fn original_laid_out_by<S: Subject>(mut self, lay_out: fn(&mut Layout) -> S) -> Self {
        self.build_original = Some(Build::new(lay_out));
        self
    }

    /// Lists the machines that the algorithm is meant for. The first becomes the one to run on, but the
    /// commands `fuzz` and `explore` take the weakest unless a [`machine`](Self::machine) is set.
    #[must_use]
    pub fn machines(mut self, machines: &[MachineKind]) -> Self {
        (self.machines, self.names_machine) = (machines.to_vec(), false);
        self.settings.machine = machines.first().copied().unwrap_or_default();
        self
    }

    /// Sets the machine to run on, listed or not.
    #[must_use]
    pub fn machine(mut self, machine: MachineKind) -> Self {
        (self.settings.machine, self.names_machine) = (machine, true);
        self
    }

    /// Unless a machine has been set, takes the weakest listed one that is `usable`.
    #[doc(hidden)]
    #[must_use]
    pub fn on_weakest(self, usable: impl Fn(MachineKind) -> bool) -> Self {
        let weakest = [MachineKind::X86, MachineKind::SharedCache]
            .into_iter()
            .find(|&it| !self.names_machine && self.machines.contains(&it) && usable(it));
        weakest.into_iter().fold(self, Self::machine)
    }

    /// Selects another interpretation of the machine, such as one in which 16-byte writes can tear.
    #[must_use]
    pub fn machine_option(mut self, option: MachineOption) -> Self {
        self.settings.machine_options.push(option);
        self.settings.machine_options.sort();
        self.settings.machine_options.dedup();
        self
    }

    /// Sets where flushes come from.
    #[must_use]
    pub fn flush(mut self, policy: FlushPolicy) -> Self {
        self.settings.flush = policy;
        self
    }

    /// Sets what histories must satisfy.
    #[must_use]
    pub fn property(mut self, property: Property) -> Self {
        self.settings.property = property;
        self
    }

    /// Sets the number of processes. If this changes it, operations that a scenario wrote out are
    /// replaced by drawn ones.
    #[must_use]
    pub fn processes(mut self, processes: usize) -> Self {
        self.operations.take_if(|_| processes != self.settings.processes);
        self.settings.processes = processes;
        self
    }

    /// Sets the number of operations for each process. Like [`processes`](Self::processes), a
    /// change replaces written-out operations.
    #[must_use]
    pub fn ops(mut self, ops: usize) -> Self {
        self.operations.take_if(|_| ops != self.settings.ops);
        self.settings.ops = ops;
        self
    }

    /// Sets how many keys operations are drawn from. A set has 3 by default. Raise
    /// [`ops`](Self::ops) too, so that the structure can grow. A change replaces written-out
    /// operations.
    #[must_use]
    pub fn keys(mut self, keys: u64) -> Self {
        self.operations.take_if(|_| Some(keys) != self.settings.keys);
        self.settings.keys = Some(keys);
        self
    }

    /// Makes drawn values, keys and sums need this many bits, up to 64. By default they are small
    /// numbers, which would not reveal a truncation. A change replaces written-out operations.
    #[must_use]
    pub fn value_bits(mut self, bits: u32) -> Self {
        self.operations.take_if(|_| Some(bits) != self.settings.value_bits);
        self.settings.value_bits = Some(bits);
        self
    }

    /// Sets the most crashes in one run.
    #[must_use]
    pub fn crashes(mut self, crashes: usize) -> Self {
        self.settings.crashes = crashes;
        self
    }

    /// Sets which crashes are injected.
    #[must_use]
    pub fn crash_kinds(mut self, kinds: CrashKinds) -> Self {
        self.settings.crash_kinds = kinds;
        self
    }

    /// Sets what the algorithm promises when processes are slow.
    #[must_use]
    pub fn progress(mut self, progress: Liveness) -> Self {
        self.settings.progress = progress;
        self
    }

    /// Says whether a run fails if, at its end, a record is neither free nor reachable from the fixed
    /// cells.
    #[must_use]
    pub fn leaks(mut self, fails: bool) -> Self {
        self.settings.leaks = fails;
        self
    }

    /// Injects only crashes of the whole system.
    #[must_use]
    pub fn system_crashes_only(self) -> Self {
        self.crash_kinds(CrashKinds::System)
    }

    /// Sets the step bound. A run that reaches it goes on under a fair schedule, and fails if as
    /// many steps again do not end it.
    #[must_use]
    pub fn steps_max(mut self, steps: usize) -> Self {
        self.settings.steps_max = Some(steps);
        self
    }

    /// Sets how many runs a fuzzing campaign makes unless told otherwise.
    #[must_use]
    pub fn runs(mut self, runs: u64) -> Self {
        self.runs = runs;
        self
    }

    /// Says whether the algorithm is wrong on purpose, whatever its name suggests.
    #[must_use]
    pub fn faulty(mut self, faulty: bool) -> Self {
        self.faulty = faulty;
        self
    }

    /// Leaves out the flushes or fences at a place in the source, given as traces show it. A search
    /// whose runs pass without ever reaching one there ends in an error.
    #[must_use]
    pub fn omit(mut self, instruction: Instruction, place: impl Into<String>) -> Self {
        self.settings.omit.push((place.into(), instruction));
        self
    }

    /// The entry with this name. The error suggests the nearest one.
    #[doc(hidden)]
    pub fn find(entries: &[Self], name: &str) -> Result<Self, Error> {
        let found = entries.iter().find(|entry| entry.name == name);
        found.cloned().map(Self::settled).ok_or_else(|| {
            let hint = nearest_hint(name, entries.iter().map(Self::name));
            Error::new(format!("unknown algorithm `{name}`{hint}"))
        })
    }

    /// Makes the present settings those that printed commands need not repeat.
    pub(crate) fn settled(mut self) -> Self {
        self.usual = Some(Box::new(self.settings.clone()));
        self
    }

    pub(crate) fn with_operations(mut self, operations: Operations) -> Self {
        self.settings.processes = operations.len();
        self.settings.ops = operations.iter().map(Vec::len).max().unwrap_or(0).max(1);
        self.operations = Some(operations);
        self
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// One line about the algorithm.
    pub fn summary(&self) -> &str {
        &self.summary
    }

    /// The name of its model.
    pub fn model(&self) -> &str {
        self.model
    }

    /// Whether it was made for `S`, or [stands for](Self::standing_for) it.
    #[doc(hidden)]
    pub fn is<S: Subject>(&self) -> bool {
        self.subject == Some(TypeId::of::<S>())
    }

    /// The machines that it is meant for.
    pub fn listed_machines(&self) -> &[MachineKind] {
        &self.machines
    }

    /// Whether it is wrong on purpose.
    pub fn is_faulty(&self) -> bool {
        self.faulty
    }

    /// How many runs a fuzzing campaign makes unless told otherwise.
    pub fn default_runs(&self) -> u64 {
        self.runs
    }

    /// The conditions to run it under.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What results call it: the scenario file that it came from, or else its name.
    pub(crate) fn target(&self) -> &str {
        self.file.as_deref().unwrap_or(&self.name)
    }
}
