//! The native explorer: every schedule, crash point and surviving cache state within bounds.
//!
//! A state is memory, each process's place in a tree of cached transitions, the results so far and
//! the [`Standing`] of the history. States are stored and compared whole, never by a hash alone.

mod batch;
mod knowledge;
mod moves;
mod outcome;
mod path;
mod scratch;
mod search;
mod sharing;
mod state;
mod table;
mod tasks;
#[cfg(test)]
mod tests;
mod visited;

pub use crate::compact::Interner;
pub use outcome::Outcome;
pub use path::Path;

use crate::execution::{Event, Execution};
use crashbed_memory::Site;

/// The most processes that can be explored.
pub const PROCESSES_MAX: usize = 15;

/// The highest bound of a random number that can be explored.
pub const RANDOM_BOUND_MAX: u64 = 256;

/// The most sleeps in one run that end spuriously, or time out while another process can go on.
pub const EARLY_RETURNS_MAX: u32 = 2;

/// Stands for all that matters of a history: histories with equal numbers fare alike from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Standing {
    /// The judge's number for it.
    pub number: u32,
    /// Whether the history passes if it ends here.
    pub holds: bool,
}

/// Judges histories as they grow.
///
/// A history that fails must still fail if a return, a close, a recovery or a process's crash comes before
/// another process's event instead of after it, or an invocation after instead of before. Every
/// form of linearizability is like that, with the exception of [`Deadline::Invocation`].
pub trait Judge {
    /// How the empty history stands.
    fn start(&mut self) -> Standing;

    /// How a history stands after one more event: `None` if it fails whatever follows.
    fn observe(&mut self, before: Standing, event: Event) -> Option<Standing>;

    /// Roughly how much memory the judge holds.
    fn bytes(&self) -> usize;
}

/// What ends the time in which an operation that a crash has cut off may take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deadline {
    /// That crash.
    #[default]
    Crash,
    /// The next invocation of its process.
    Invocation,
    /// Its recovery, or nothing.
    Recovery,
}

/// Which runs to explore.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// The most crashes in one run.
    pub crashes_max: u32,
    /// Whether a single process can crash.
    pub process_crashes: bool,
    /// Whether the system can crash.
    pub system_crashes: bool,
    /// Whether the crash of a single process is a kill.
    pub kills: bool,
    /// Whether processes can be suspended, and a cycle in which nothing returns is a failure.
    pub lock_free: bool,
    /// If set, runs with more preemptions than this may be left out.
    pub preemptions_max: Option<u32>,
    /// Until when the judge lets a cut-off operation take effect.
    pub deadline: Deadline,
    /// The length at which one task, or the final observation, is too long.
    pub steps_max: usize,
}

/// What a search may use.
pub struct Budget<'a> {
    /// The number of threads.
    pub jobs: usize,
    /// The most memory for states and tables.
    pub bytes_max: usize,
    /// Asked every few milliseconds. The search stops when it says no.
    pub goes_on: &'a mut dyn FnMut(&Progress) -> bool,
}

/// How far a search has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The states stored, or under loom the executions made.
    pub states: u64,
    /// The memory in use.
    pub bytes: usize,
}

/// All the runs with up to so many crashes and preemptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The most crashes.
    pub crashes: u32,
    /// The most preemptions, if they are bounded.
    pub preemptions: Option<u32>,
}

impl Bounds {
    fn covers(self, other: Self) -> bool {
        let preemptions = |bounds: Self| bounds.preemptions.map_or(u64::MAX, u64::from);
        self.crashes >= other.crashes && preemptions(self) >= preemptions(other)
    }
}

/// Why a search is over.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    /// Every run within the rules passes.
    Exhausted,
    /// The run that starts like this fails.
    Failed(Path),
    /// The budget's function said to stop.
    #[default]
    Stopped,
    /// The memory is spent.
    OutOfMemory,
    /// Nothing fails, but some runs were cut short at the step bound.
    Overlong,
    /// The algorithm is not a function of what it reads.
    Unrepeatable,
    /// The algorithm makes an access here whose ways cannot all be tried.
    TooRandom(Site),
}

/// The work that a search has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Runs that were taken to their end. Natively, each stands for all that reach its last state.
    pub executions: u64,
    /// Crashes.
    pub crashes: u64,
    /// Steps.
    pub steps: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.executions += other.executions;
        self.crashes += other.crashes;
        self.steps += other.steps;
    }
}

/// What a search found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Exploration {
    /// Why it is over.
    pub ending: Ending,
    /// The largest bounds within which every run passes, by rising crashes.
    pub completed: Vec<Bounds>,
    /// The distinct outcomes, sorted.
    pub outcomes: Vec<Outcome>,
    /// The states stored. Loom stores none.
    pub states: u64,
    /// The work done in the last pass.
    pub tally: Tally,
    /// How often the search started, having learnt more of what is shared.
    pub passes: u32,
}

impl Exploration {
    pub(crate) fn complete(&mut self, bounds: Bounds) {
        if !self.completed.iter().any(|done| done.covers(bounds)) {
            self.completed.retain(|&done| !bounds.covers(done));
            self.completed.push(bounds);
            self.completed.sort_unstable_by_key(|done| done.crashes);
        }
    }
}

/// Why a move was not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Interrupt {
    /// Only the search's own thread can make it.
    Unknown,
    /// The run has failed.
    Failed,
    /// The run is too long.
    Overlong,
    /// A process spins or frees, which the pass has assumed that none does.
    Surprise,
    /// A process has read what the pass has dropped as scratch.
    Blotted,
    TooRandom(Site),
    OutOfMemory,
    Stopped,
}

/// Explores the runs of an initialized execution's script, fewest crashes and preemptions first.
///
/// The result does not depend on the number of threads.
///
/// # Panics
/// If there are more than [`PROCESSES_MAX`] processes.
pub fn explore<'a>(
    execution: &'a mut Execution,
    judge: &'a mut dyn Judge,
    rules: &'a Rules,
    budget: Budget<'a>,
) -> Exploration {
    assert!(
        execution.world().control.lives.len() <= PROCESSES_MAX,
        "too many processes to explore"
    );
    search::Search::new(execution, judge, rules, budget).run()
}
