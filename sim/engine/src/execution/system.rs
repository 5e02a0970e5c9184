//! An operating system under the processes.
//!
//! Compiled code runs on one. The engine still makes every choice, and its machine still orders the
//! stores. But the system has memory of its own, starts and ends threads, and says who sleeps.

use super::{Halt, Sim};
use crate::machine::Machine;
use crate::set::ProcessSet;
use crashbed_memory::{Address, ProcessId, Site};
use std::any::Any;
use std::collections::BTreeSet;
use std::fmt;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;

/// How closely a system follows a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scrutiny {
    /// It sees only the steps.
    #[default]
    Steps,
    /// It sees every access that threads could share, and so learns their [`Conflicts`].
    Accesses,
    /// It also makes an access a step as soon as that has raced. So the run differs from one with
    /// any other scrutiny.
    Learning,
    /// It sees every such access, and lists what each system call has [used](System::take_footprint).
    Footprints,
    /// It sees every such access, and [tells](Narrator::take_told) what each step has done.
    Story,
}

/// What has become of a system's threads.
#[derive(Clone, Debug, Default)]
pub struct Census {
    /// The threads that have ended since the last census, and those that have started after that.
    /// Neither set has a process of the script.
    pub ended: ProcessSet,
    #[expect(missing_docs, reason = "it goes with the field above")]
    pub started: ProcessSet,
    /// Those that cannot step until the system wakes them.
    pub sleeping: ProcessSet,
    /// The sleeper with the earliest deadline. It can time out.
    pub timed: Option<ProcessId>,
    /// Whether it can do so even while others can step.
    pub may_time_out_early: bool,
    /// Those that a crash or a kill can hit, if not just the processes of the script.
    pub mortal: Option<ProcessSet>,
    /// The futexes on which the system has woken one of the world's sleepers each.
    pub woken: Vec<Address>,
}

/// An instruction of compiled code: a file's name, and an address in that file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CodePlace(pub Arc<str>, pub u64);

/// The accesses of one instruction, as far as they are told apart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Spot {
    /// The instruction.
    pub instruction: CodePlace,
    /// For one of a library, the user's call that has led to it.
    pub caller: Option<CodePlace>,
    /// Whether they are to the thread's own stack.
    pub is_on_own_stack: bool,
}

/// Which accesses to a system's own memory are steps, beside those that always are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conflicts {
    /// Those that have conflicted with another thread's.
    pub spots: BTreeSet<Spot>,
    /// If it is given, the accesses of all the user's instructions but these are steps too, since
    /// nothing is known of them.
    pub known: Option<BTreeSet<CodePlace>>,
}

/// What a system has to say about a step.
#[derive(Clone, Debug, Default)]
pub struct Told {
    /// What it did, such as `load total: 3` or `close(pipe) = 0`.
    pub text: String,
    /// The cell that it used.
    pub subject: Option<String>,
    /// What is worth saying even within a call to a library, such as "starts T1".
    pub remark: Option<String>,
}

/// An access that was no step, but has conflicted with another thread's.
#[derive(Clone, Debug)]
pub struct Aside {
    /// The [number](Narrator::actor) of its thread.
    pub actor: u32,
    /// Its line.
    pub site: Site,
    /// What it did.
    pub text: String,
}

/// A call from the user's code to a library, whose steps a trace shows as one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LibraryCall {
    /// Tells it from its thread's other calls.
    pub number: u64,
    /// The function.
    pub name: String,
}

/// How a program is run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Launch {
    /// Its name and its arguments.
    pub command: Vec<String>,
    /// The folder that it starts in.
    pub folder: String,
    /// The words of the command that runs first.
    pub setup: Option<Vec<String>>,
    /// The words of the command that runs after a crash, unless that is the program again.
    pub recover: Option<Vec<String>>,
    /// Its further variables, as `NAME=VALUE`.
    pub environment: Vec<String>,
    /// How often in a run a sleep may time out while another thread could step.
    pub early_timeouts: u32,
}

impl Launch {
    /// The usual number of [`early_timeouts`](Self::early_timeouts).
    pub const EARLY_TIMEOUTS: u32 = 2;

    /// That of a program with no arguments, in the working folder.
    pub fn new(name: &str) -> Self {
        let (command, folder, early_timeouts) =
            (vec![name.into()], ".".into(), Self::EARLY_TIMEOUTS);
        Self {
            command,
            folder,
            setup: None,
            recover: None,
            environment: Vec::new(),
            early_timeouts,
        }
    }
}

/// What a system is told of a campaign.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// Whether single processes may be killed for good.
    pub kills: bool,
    /// Whether processes may crash and start again.
    pub crashes: bool,
    /// Whether a leak is a failure.
    pub leaks: bool,
}

/// An operating system. Its threads are processes of the engine, numbered after those of the script.
pub trait System {
    /// Gives it the memories of the script's processes, before anything runs.
    fn attach(&self, memories: &[Sim], conditions: Conditions);

    /// Makes the state that the constructor has left the start of every run, and gives that state.
    fn mark(&self) -> Arc<dyn Any + Send + Sync>;

    /// Takes a state that another system has marked, in the place of running the constructor.
    fn adopt(&self, marked: &Arc<dyn Any + Send + Sync>);

    /// Goes back to the marked state.
    fn reset(&self, scrutiny: Scrutiny);

    /// The whole life of a thread that has [started](Census::started). It never ends by itself.
    fn thread(&self, memory: Sim) -> Pin<Box<dyn Future<Output = ()>>>;

    /// Lets a store to the system's memory take effect, now that it has left its buffer.
    fn land(&self, process: ProcessId, address: Address);

    /// Crashes or kills a process, or with `None` cuts the power.
    fn strike(&self, victim: Option<ProcessId>, machine: &mut Machine);

    /// Whether the run is *pure* so far: all that its processes share is in the machine, and the
    /// system has done nothing. Each task is then a function of the replies that it gets.
    fn is_pure(&self) -> bool;

    /// Says whether tasks must be pure, as the engines need that drive a world themselves. A task
    /// that is not then ends with a refusal. It gives the first such refusal since the last call.
    fn demand_purity(&self, demands: bool) -> Option<String>;

    /// The words outside the machine that keep its blocks from counting as leaked.
    fn roots(&self) -> Vec<u64>;

    /// The halt for a process that computes for ever, if it is such a loop in which it waits.
    fn hang_of(&self, process: ProcessId) -> Option<Halt>;

    /// The state of the threads, if that has changed since it was last asked.
    fn census(&self) -> Option<Census>;

    /// Whether anything has changed that a spinning thread could be waiting for, since it was last
    /// asked.
    fn take_changed(&self) -> bool;

    /// Lets time pass while no thread can step, and says whether that has changed anything.
    fn idle(&self) -> bool;

    /// Says which accesses are to be steps.
    fn set_conflicts(&self, conflicts: Arc<Conflicts>);

    /// Which accesses are steps.
    fn conflicts(&self) -> Arc<Conflicts>;

    /// Those, and the further ones that the last run has shown to conflict. With `races_only`, these
    /// are only the accesses that no steps have ordered.
    fn learned(&self, races_only: bool) -> Conflicts;

    /// Whether the last run has shown a race of an access that is no step.
    fn has_new_race(&self) -> bool;

    /// Whether a thread has seen another's stores out of order in the last run, because one of them
    /// was no step. No real machine could have made that run.
    fn is_void(&self) -> bool;

    /// The memory that system calls have used since it was last asked, each range with whether it was
    /// written, and a hash of whatever else they depended on.
    fn take_footprint(&self) -> (Vec<(Address, u64, bool)>, u64);

    /// About how much of the host's memory the run takes.
    fn bytes(&self) -> usize;

    /// The standard output of the run's last command.
    fn output(&self) -> Vec<u8>;

    /// What traces and scenario files need of it.
    fn narrator(&self) -> &dyn Narrator;
}

/// Describes the run of a [`System`] that has had the [`Scrutiny::Story`].
pub trait Narrator {
    /// The number of the thread that a process of the engine stands for now. No two threads of a run
    /// have the same.
    fn actor(&self, process: ProcessId) -> u32;

    /// The name of each of those threads.
    fn actors(&self) -> Vec<String>;

    /// The number of the thread that has ended the run with a halt.
    fn culprit(&self) -> u32;

    /// The call within which a process will make its next step.
    fn library_call(&self, process: ProcessId) -> Option<LibraryCall>;

    /// What the last step has done, if that is worth a line.
    fn take_told(&self) -> Option<Told>;

    /// The accesses since that step that are worth a line too. It knows them only if the run before
    /// was the same, and had at least [`Scrutiny::Accesses`].
    fn take_asides(&self) -> Vec<Aside>;

    /// What a living thread waits for, and who holds that.
    fn wait_of(&self, process: ProcessId, site: Option<Site>) -> Option<String>;

    /// The last that the run has printed.
    fn transcript(&self) -> String;

    /// The conflicts that make the same steps in this run, and have no others.
    fn conflicts_used(&self) -> BTreeSet<Spot>;

    /// The host's files that have been read, each with a hash.
    fn files(&self) -> Vec<(std::path::PathBuf, u64)>;
}

impl fmt::Display for CodePlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{:#x}", self.0, self.1)
    }
}

impl FromStr for CodePlace {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.rsplit_once("+0x");
        let place =
            parts.and_then(|(file, at)| Some(Self(file.into(), u64::from_str_radix(at, 16).ok()?)));
        place.ok_or_else(|| format!("`{text}` should read like `libc.so.6+0x8a3f0`"))
    }
}

impl fmt::Display for Spot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.instruction)?;
        self.caller.iter().try_for_each(|caller| write!(f, " from {caller}"))?;
        f.write_str(if self.is_on_own_stack { " on stack" } else { "" })
    }
}

impl FromStr for Spot {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let places = text.strip_suffix(" on stack").unwrap_or(text);
        let pair =
            places.split_once(" from ").and_then(|it| it.0.parse().ok().zip(it.1.parse().ok()));
        let (instruction, caller) =
            pair.map_or_else(|| places.parse().map(|it| (it, None)), |it| Ok((it.0, Some(it.1))))?;
        Ok(Self { instruction, caller, is_on_own_stack: places.len() < text.len() })
    }
}
