//! The native explorer: every schedule, crash point and surviving cache state within bounds.
//!
//! A state consists of memory, each process's node in a tree of cached transitions, the results so
//! far, and the checker's state for the history (a [`Standing`]). States are stored and compared in
//! full, so a hash collision cannot hide one.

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

use crate::execution::{Event, Execution, Fault};
use crashbed_memory::Site;

/// The most processes that can be explored.
pub const PROCESSES_MAX: usize = 15;

/// The highest bound of a random number that can be explored.
pub const RANDOM_BOUND_MAX: u64 = 256;

/// The most sleeps in one run that end spuriously, or time out while another process can go on.
pub const EARLY_RETURNS_MAX: u32 = 2;

/// The usual [`Rules::eager_ways_max`].
pub const EAGER_WAYS_MAX: usize = 256;

/// The checker's state after some history. Two histories with the same number get the same verdict
/// under every continuation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Standing {
    /// The judge's number for it.
    pub number: u32,
    /// Whether the history passes if it ends here.
    pub holds: bool,
}

/// Checks a history incrementally, one event at a time.
///
/// The explorer's reductions need the judge to be monotonic: a failing history must still fail when
/// more of its operations are ordered. That is, a return, a close, a recovery or a process's crash
/// may move before another process's event, and an invocation may move after one. Every form of
/// linearizability has this property, except that with [`Deadline::Invocation`] the position of an
/// invocation after a crash matters.
pub trait Judge {
    /// The state for the empty history.
    fn start(&mut self) -> Standing;

    /// The state after one more event, or `None` if the history now fails whatever follows.
    fn observe(&mut self, before: Standing, event: Event) -> Option<Standing>;

    /// Roughly how much memory the judge holds.
    fn bytes(&self) -> usize;
}

/// An algorithm and its checker, for an engine that makes whole runs.
pub trait Host {
    /// The execution, initialized and with its script set.
    fn execution(&mut self) -> &mut Execution;

    /// Whether the history of the execution's finished run passes.
    fn passes(&mut self) -> bool;
}

/// The latest point at which an operation that a crash cut off may take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deadline {
    /// The crash itself.
    #[default]
    Crash,
    /// The next invocation of its process.
    Invocation,
    /// The end of its recovery, or no deadline at all.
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
    /// The most steps of one operation, one recovery, or the final observation.
    pub steps_max: usize,
    /// A system crash that can leave at most so many memories branches to each at once, which lets
    /// equal ones merge. After any other, each line is decided when it is first accessed.
    pub eager_ways_max: usize,
}

/// What a search may use.
pub struct Budget {
    /// The number of threads.
    pub jobs: usize,
    /// The most memory for states and tables.
    pub bytes_max: usize,
    /// Called every few milliseconds with the number of states stored, or under loom of runs made.
    /// The search stops when it returns false.
    pub goes_on: Box<dyn FnMut(u64) -> bool>,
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
    /// The run that begins with these choices fails. There are none if the algorithm is not
    /// deterministic, so that the same replies led to different accesses.
    Failed(Path),
    /// The budget's function said to stop.
    #[default]
    Stopped,
    /// The memory is spent.
    OutOfMemory,
    /// Nothing fails, but some runs were cut short at the step bound.
    Overlong,
    /// The access at this site has more outcomes than the engine can try.
    TooRandom(Site),
}

/// The work that a search has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Runs that reached their end. The native engine counts all runs with the same final state as
    /// one.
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
pub(crate) enum Interrupt {
    /// The move needs a transition that is not cached, so only the coordinator can make it.
    CacheMiss,
    /// The run has failed.
    Failed,
    /// The run is too long.
    Overlong,
    /// A process spins or frees memory, and this pass assumed that none does.
    AssumptionBroken,
    /// A process has read a word that this pass poisoned.
    ReadPoison,
    TooRandom(Site),
    OutOfMemory,
    Stopped,
}

impl From<Fault> for Interrupt {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Stopped => Self::Stopped,
            Fault::Overlong => Self::Overlong,
            _ => Self::Failed,
        }
    }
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
    budget: Budget,
) -> Exploration {
    assert!(
        execution.world().control.lives.len() <= PROCESSES_MAX,
        "too many processes to explore"
    );
    search::Search::new(execution, judge, rules, budget).run()
}
