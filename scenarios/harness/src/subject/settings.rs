//! The conditions under which an algorithm is run.

use crate::{Error, Named};
use crashbed_checker::Property;
use crashbed_engine::execution::{Conditions, Conflicts, Launch};
use crashbed_engine::machine::{MachineConfig, MachineKind};
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_memory::plan::{Addition, Additions};
use crashbed_memory::{FlushPolicy, Instruction, Layout, PROCESSES_MAX};
use std::sync::Arc;

pub(crate) const OPERATIONS_MAX: usize = 1_000_000;
pub(crate) const CRASHES_MAX: usize = 10_000;
const KEYS_MAX: usize = 1_000_000;
const STEPS_MAX: usize = 1_000_000_000;

/// The least default step bound of compiled code.
const COMPILED_STEPS: usize = 25_000_000;

/// The steps after which a program is suspected of being endless.
const PROGRAM_PATIENCE: usize = 20_000;

pub(crate) const POWER_LOSS: &str = "power loss is not simulated for real processes yet, and it is the default kind of crash; \
     give `--crash-kinds process` or `--crash-kinds kill`";

/// An interpretation of x86 that differs from the default one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum MachineOption {
    /// A CAS that fails does not complete the process's flushes.
    FailedCasNoFence,
    /// Each cell survives a crash by itself, whatever became of the rest of its line.
    WordsPersistApart,
    /// A system crash can keep either half of a 16-byte write.
    WideWritesTear,
    /// Every return empties the store buffer, as if the caller fenced. It is the one option that
    /// allows fewer runs.
    ReturnsDrain,
}

impl MachineOption {
    /// Every option.
    pub const ALL: &'static [Self] = &[
        Self::FailedCasNoFence,
        Self::WordsPersistApart,
        Self::WideWritesTear,
        Self::ReturnsDrain,
    ];

    /// The name that `--machine-option` and scenario files use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::FailedCasNoFence => "failed-cas-no-fence",
            Self::WordsPersistApart => "words-persist-apart",
            Self::WideWritesTear => "wide-writes-tear",
            Self::ReturnsDrain => "returns-drain",
        }
    }

    /// A machine with these options.
    pub(crate) fn configure(kind: MachineKind, options: &[Self]) -> MachineConfig {
        let mut config = MachineConfig::from(kind);
        config.failed_cas_fences = !options.contains(&Self::FailedCasNoFence);
        config.lines_persist_in_order = !options.contains(&Self::WordsPersistApart);
        config.wide_writes_tear = options.contains(&Self::WideWritesTear);
        config.returns_drain = options.contains(&Self::ReturnsDrain);
        config
    }
}

impl Named for MachineOption {
    const WHAT: &'static str = "machine option";
    const VALUES: &'static [Self] = Self::ALL;

    fn spelling(self) -> &'static str {
        self.name()
    }
}

/// What an [`Entry`](crate::Entry)'s builder methods have set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The machine.
    pub machine: MachineKind,
    /// Its options.
    pub machine_options: Vec<MachineOption>,
    /// Where flushes come from.
    pub flush: FlushPolicy,
    /// What histories must satisfy.
    pub property: Property,
    /// How many processes there are.
    pub processes: usize,
    /// How many operations each performs.
    pub ops: usize,
    /// How many keys operations are drawn from, if that is not left to the workload.
    pub keys: Option<u64>,
    /// How wide drawn values and keys are, if they are not to be small numbers.
    pub value_bits: Option<u32>,
    /// The most crashes in one run.
    pub crashes: usize,
    /// Which crashes are injected.
    pub crash_kinds: CrashKinds,
    /// What the algorithm promises when processes are slow.
    pub progress: Liveness,
    /// Whether a record that ends up neither free nor reachable is a failure.
    pub leaks: bool,
    /// The step bound, if it is not to follow from the size of the run.
    pub steps_max: Option<usize>,
    /// Flushes and fences to leave out, each with its place as `file:line`.
    pub omit: Vec<(String, Instruction)>,
    /// Flushes and fences to add.
    #[doc(hidden)]
    pub plan: Vec<Addition>,
    /// For compiled code, how many operations its constructor performs.
    pub(crate) prefilled: Option<usize>,
    /// Whether it is a driver whose processes are real ones, and begin by opening their state.
    pub(crate) opens: bool,
    /// For a program, how it is run.
    pub(crate) launch: Option<Launch>,
    /// Which of its accesses are steps, in a run that has been written down.
    pub(crate) conflicts: Option<Arc<Conflicts>>,
}

impl Settings {
    pub(crate) fn new(crash_kinds: CrashKinds) -> Self {
        Self {
            machine: MachineKind::Ppm,
            machine_options: Vec::new(),
            flush: FlushPolicy::Hand,
            property: Property::Durable,
            processes: 3,
            ops: 3,
            keys: None,
            value_bits: None,
            crashes: 2,
            crash_kinds,
            progress: Liveness::Blocking,
            leaks: false,
            steps_max: None,
            omit: Vec::new(),
            plan: Vec::new(),
            prefilled: None,
            opens: false,
            launch: None,
            conflicts: None,
        }
    }

    /// Where every write is durable at once, a flush is not worth a step.
    pub(crate) fn additions(&self, layout: &mut Layout) -> Additions {
        match self.machine {
            MachineKind::Ppm => Additions::new(FlushPolicy::None, &[], layout),
            _ => Additions::new(self.flush, &self.plan, layout),
        }
    }

    /// Whether the algorithm is compiled code. That can keep no state outside its memory.
    #[doc(hidden)]
    pub fn is_compiled(&self) -> bool {
        self.prefilled.is_some()
    }

    pub(crate) fn kills(&self) -> bool {
        self.crash_kinds == CrashKinds::Kill
    }

    /// Whether the algorithm is an ordinary program.
    #[doc(hidden)]
    pub fn is_program(&self) -> bool {
        self.launch.is_some()
    }

    /// Whether it runs in processes of a simulated Linux, with nothing in the machine's memory.
    #[doc(hidden)]
    pub fn has_real_processes(&self) -> bool {
        self.is_program() || self.opens
    }

    /// Whether an extra process makes the final observation, since the others can be killed.
    pub(crate) fn has_observer(&self) -> bool {
        self.kills() && !self.is_program()
    }

    /// The number of processes, including that one.
    pub(crate) fn all_processes(&self) -> usize {
        self.processes + usize::from(self.has_observer())
    }

    pub(crate) fn conditions(&self) -> Conditions {
        Conditions {
            kills: self.kills(),
            crashes: self.crash_kinds == CrashKinds::Process
                || self.crash_kinds == CrashKinds::Any && !self.is_program(),
            leaks: self.leaks,
        }
    }

    pub(crate) fn machine_config(&self) -> MachineConfig {
        let mut config = MachineOption::configure(self.machine, &self.machine_options);
        // These properties hold a cut-off operation to be over once its process has recovered.
        config.recovery_drains =
            matches!(self.property, Property::Recoverable | Property::Detectable);
        config
    }

    /// The steps after which a run is suspected of being endless. It is far above what any operation
    /// or recovery in the catalog takes, even one that scans all processes.
    pub(crate) fn patience(&self) -> usize {
        if self.is_program() {
            return PROGRAM_PATIENCE;
        }
        let tasks = self.processes * (self.ops + self.crashes + 1) + self.prefilled.unwrap_or(0);
        tasks.saturating_mul(2_000 + 200 * self.processes).min(STEPS_MAX)
    }

    /// The step bound. By default it is the patience, or more for compiled code, whose operations
    /// may be of any length.
    pub(crate) fn step_bound(&self) -> usize {
        let least = if self.is_compiled() { COMPILED_STEPS } else { 0 };
        self.steps_max.unwrap_or(self.patience().max(least))
    }

    /// Why real processes cannot be run like this, or the machine suits only those.
    fn misfit(&self) -> Option<&'static str> {
        let loses_power =
            self.crashes > 0 && matches!(self.crash_kinds, CrashKinds::System | CrashKinds::Any);
        let changes_flushes =
            self.flush != FlushPolicy::Hand || !self.omit.is_empty() || !self.plan.is_empty();
        Some(match () {
            () if !self.has_real_processes() => {
                let why =
                    "the machine `disk` is for programs, and for drivers with `crashbed_open`";
                return (self.machine == MachineKind::Disk).then_some(why);
            }
            () if loses_power => POWER_LOSS,
            () if self.machine == MachineKind::Cxl => {
                "real processes cannot run on the machine `cxl`"
            }
            () if changes_flushes => "the flushes of real processes cannot be changed",
            () if self.opens && self.leaks => {
                "the processes of a driver with `crashbed_open` never exit, so `--leaks` cannot be checked"
            }
            () => return self.misfit_of_program(self.launch.as_ref()?),
        })
    }

    fn misfit_of_program(&self, launch: &Launch) -> Option<&'static str> {
        let is_plain = (self.processes, self.ops, self.keys, self.value_bits) == (1, 1, None, None);
        let commands = [Some(&launch.command), launch.setup.as_ref(), launch.recover.as_ref()];
        let texts = || commands.into_iter().flatten().flatten().chain(&launch.environment);
        Some(match () {
            () if !is_plain => {
                "a program starts its own threads, and has no operations, keys or values"
            }
            () if self.progress != Liveness::Blocking => {
                "a program's lock-freedom cannot be checked"
            }
            () if self.property != Property::Durable => {
                "a program is judged by its exit, and by no property"
            }
            () if commands.into_iter().flatten().any(Vec::is_empty) => "a command is empty",
            () if texts().any(|it| it.contains('\0')) => "a command or a variable has a zero byte",
            () if launch.environment.iter().any(|it| !it.contains('=')) => {
                "a variable reads like NAME=VALUE"
            }
            () if !std::path::Path::new(&launch.folder).is_dir() => {
                "the program's folder does not exist"
            }
            () => return None,
        })
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.misfit().map_or(Ok(()), |why| Err(Error::new(why)))?;
        let within = |what: &str, value: usize, least: usize, most: usize| match (least..=most)
            .contains(&value)
        {
            true => Ok(()),
            false => Err(Error::new(format!("{what} must be from {least} to {most}, not {value}"))),
        };
        within(
            "the number of processes",
            self.processes,
            1,
            PROCESSES_MAX - usize::from(self.kills()),
        )?;
        if self.kills() && self.property == Property::Detectable {
            return Err(Error::new(
                "the property `detectable` rests on recovery, and a killed process never recovers; \
                 use `--property durable`, or another kind of crash",
            ));
        }
        within(
            "the number of operations for each process",
            self.ops,
            1,
            OPERATIONS_MAX / self.processes,
        )?;
        let keys = self.keys.map_or(1, |keys| keys.try_into().unwrap_or(usize::MAX));
        within("the number of keys", keys, 1, KEYS_MAX)?;
        within("the number of bits in a value", self.value_bits.unwrap_or(64) as usize, 1, 64)?;
        within("the number of crashes", self.crashes, 0, CRASHES_MAX)?;
        within("the step bound", self.step_bound(), 1, STEPS_MAX)
    }

    /// Checks that there are enough values with the top bit set, for operations that are drawn.
    pub(crate) fn validate_width(&self) -> Result<(), Error> {
        let values = self.keys.unwrap_or(0).max((self.processes * self.ops) as u64);
        let needed = values.ilog2() + 2;
        match self.value_bits {
            Some(bits) if bits < needed => Err(Error::new(format!(
                "{values} distinct values or keys take at least {needed} value bits, not {bits}"
            ))),
            _ => Ok(()),
        }
    }

    /// Whether the flushes and fences in the source are steps, which can be left out.
    pub(crate) fn runs_own_flushes(&self) -> bool {
        self.machine != MachineKind::Ppm && self.flush == FlushPolicy::Hand
    }

    /// The flags that give these settings, apart from the main ones, where they are not `usual`.
    pub(crate) fn unusual_flags(&self, usual: &Self) -> Vec<String> {
        let mut flags = Vec::new();
        let mut add = |flag: &str, value: &str| flags.extend([flag.to_owned(), value.to_owned()]);
        for option in
            self.machine_options.iter().filter(|option| !usual.machine_options.contains(option))
        {
            add("--machine-option", option.name());
        }
        if let Some(keys) = self.keys.filter(|_| self.keys != usual.keys) {
            add("--keys", &keys.to_string());
        }
        if let Some(bits) = self.value_bits.filter(|_| self.value_bits != usual.value_bits) {
            add("--value-bits", &bits.to_string());
        }
        if self.crash_kinds != usual.crash_kinds {
            add("--crash-kinds", self.crash_kinds.name());
        }
        if self.progress != usual.progress {
            add("--progress", self.progress.name());
        }
        if let Some(steps) = self.steps_max.filter(|_| self.steps_max != usual.steps_max) {
            add("--steps", &steps.to_string());
        }
        flags.extend((self.leaks && !usual.leaks).then(|| "--leaks".to_owned()));
        if let Some(launch) = &self.launch {
            let plain = Launch::new("");
            flags.extend(launch_flags(launch, usual.launch.as_ref().unwrap_or(&plain)));
        }
        flags
    }
}

fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| format!("{word:?}"), Into::into)
}

/// The flags that give a launch, quoted for a shell. The arguments come last.
fn launch_flags(launch: &Launch, usual: &Launch) -> Vec<String> {
    let mut flags = Vec::new();
    for (flag, words, usual) in
        [("--setup", &launch.setup, &usual.setup), ("--recover", &launch.recover, &usual.recover)]
    {
        let line = words
            .as_ref()
            .filter(|_| words != usual)
            .map(|it| Vec::from_iter(it.iter().map(|it| quoted(it))).join(" "));
        flags.extend(line.map(|line| format!("{flag} {}", quoted(&line))));
    }
    let variables = launch.environment.iter().filter(|it| !usual.environment.contains(it));
    flags.extend(variables.map(|it| format!("--env {}", quoted(it))));
    if launch.early_timeouts != usual.early_timeouts {
        flags.push(format!("--early-timeouts {}", launch.early_timeouts));
    }
    if launch.command.get(1..) != usual.command.get(1..) {
        flags.push(format!(
            "-- {}",
            Vec::from_iter(launch.command.iter().skip(1).map(|it| quoted(it))).join(" ")
        ));
    }
    flags
}
