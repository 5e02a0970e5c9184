//! Exhaustive exploration: every schedule, crash point and surviving cache state within bounds.

mod engines;

use super::common::{Common, setters};
use super::counterexample;
use crate::run::Instance;
use crate::shrink::Case;
use crate::subject::Failure;
use crate::{Entry, Error, Finding, Named};
use crashbed_engine::explore::{self as native, Ending, Exploration, Path};
use crashbed_engine::schedule::{Profile, Random, Strategy};
use crashbed_reports::{Bounds, Command, RunResult, Verdict};
use engines::{Watch, Watched};
use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::time::Instant;

const MEMORY_DEFAULT: u64 = 3 << 30;

/// The set of possible linearizations is copied at each event, which suits short histories only.
const OPS_MAX: usize = 1_000;

/// What enumerates the runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// Our own, which merges equal states and leaves out orders of steps that cannot matter.
    #[default]
    Native,
    /// Loom, which makes every run by itself. It takes up to 4 processes, and not `x86`.
    Loom,
}

impl Named for Engine {
    const WHAT: &'static str = "engine";
    const VALUES: &'static [Self] = &[Self::Native, Self::Loom];

    fn spelling(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Loom => "loom",
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.spelling())
    }
}

/// Every run of one entry, within its numbers of processes, operations and crashes.
///
/// The verdict is `pass` only if all of them were covered. The result names the operations, and is
/// the same for any number of jobs unless time runs out. The seed is that of the drawn workloads.
/// Progress counts states; under loom, which uses one thread, it counts runs.
#[derive(Clone, Debug)]
pub struct Explore {
    common: Common,
    engine: Engine,
    preemptions: Option<usize>,
    workloads: u64,
    memory: u64,
}

impl Explore {
    /// A native exploration of the entry at its own size, on all cores and within 3 GiB.
    pub fn new(entry: Entry) -> Self {
        Self {
            common: Common::new(entry),
            engine: Engine::Native,
            preemptions: None,
            workloads: 1,
            memory: MEMORY_DEFAULT,
        }
    }

    /// An exploration that is soon over, of an entry that is sized for fuzzing: see [`cut_down`].
    /// Loom is also held to one preemption.
    pub fn small(entry: Entry, engine: Engine) -> Self {
        let preemptions = (engine == Engine::Loom).then_some(1);
        Self { engine, preemptions, ..Self::new(cut_down(entry)) }
    }

    /// Sets the engine.
    #[must_use]
    pub fn engine(self, engine: Engine) -> Self {
        Self { engine, ..self }
    }

    /// Allows runs to be left out if they switch more than so often from a process that could go on.
    #[must_use]
    pub fn preemptions(self, most: usize) -> Self {
        Self { preemptions: Some(most), ..self }
    }

    /// Sets how many workloads to explore: the fixed one, and then drawn ones. Operations that a
    /// scenario wrote out are the only workload.
    #[must_use]
    pub fn workloads(self, count: u64) -> Self {
        Self { workloads: count.max(1), ..self }
    }

    setters!(seed, time, jobs, shrink, progress);

    /// Gives up when the states and tables take more than so many bytes.
    #[must_use]
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: bytes, ..self }
    }

    /// Checks that the engine can serve the request.
    pub fn validate(&self) -> Result<(), Error> {
        let settings = &self.common.entry.settings;
        let (processes, most) = (settings.processes, native::PROCESSES_MAX);
        let refusal = if processes > most {
            Some(format!("at most {most} processes can be explored, not {processes}; try `fuzz`"))
        } else if settings.ops > OPS_MAX {
            Some(format!("at most {OPS_MAX} operations a process can be explored; try `fuzz`"))
        } else {
            #[cfg(feature = "loom")]
            let refusal = crashbed_engine::loom_engine::refusal(settings.machine, processes);
            #[cfg(not(feature = "loom"))]
            let refusal = Some("crashbed was built without its feature `loom`");
            let refusal = refusal.filter(|_| self.engine == Engine::Loom);
            refusal.map(|why| format!("{why}; use the native engine"))
        };
        refusal.map_or(Ok(()), |why| Err(Error::new(why).at(self.common.entry.target())))
    }

    /// Runs the exploration.
    pub fn run(&self) -> Result<Finding, Error> {
        let started = Instant::now();
        self.validate()?;
        let deadline = self.common.time.and_then(|time| started.checked_add(time));
        let watch = Watch::new(self.common.progress.clone(), deadline);
        let watched =
            Rc::new(RefCell::new(Watched { instance: Instance::new(&self.common.entry)?, watch }));
        let mut result = self.blank_result();
        let ending = self.explore_workloads(&watched, &mut result);
        result.note = self.note(&ending);
        let instance = &mut watched.borrow_mut().instance;
        let mut finding = match ending {
            Ending::Failed(path) => self.counterexample(instance, &path, result)?,
            Ending::Unrepeatable => self.counterexample(instance, &Path::default(), result)?,
            Ending::Exhausted => {
                (result.verdict, result.exhaustive) = (Verdict::Pass, Some(true));
                result.completed.clear();
                Finding::new(result)
            }
            Ending::Stopped | Ending::OutOfMemory | Ending::Overlong | Ending::TooRandom(_) => {
                Finding::new(result)
            }
        };
        finding.result.seconds = started.elapsed().as_secs_f64();
        Ok(finding)
    }

    fn workload_count(&self) -> u64 {
        if self.common.entry.operations.is_some() { 1 } else { self.workloads }
    }

    /// Explores one workload after another, up to the first that is not exhausted.
    fn explore_workloads(&self, watched: &Rc<RefCell<Watched>>, result: &mut RunResult) -> Ending {
        let settings = &self.common.entry.settings;
        let mut random = Random::new(
            self.common.seed,
            Profile::guess(1),
            Strategy::Mix,
            0,
            settings.crash_kinds,
        );
        let mut explored = rustc_hash::FxHashSet::default();
        for number in 0..self.workload_count() {
            let workload = {
                let Watched { instance, watch } = &mut *watched.borrow_mut();
                if !watch.has_time() {
                    return Ending::Stopped;
                }
                instance.draw((number > 0).then(|| random.start(number, settings.processes)));
                if instance.broken.is_some() {
                    return Ending::Failed(Path::default());
                }
                describe(instance)
            };
            if !explored.insert(watched.borrow().instance.execution.script().operations.clone()) {
                continue;
            }
            result.workloads.push(workload);
            let found = self.explore(watched);
            self.count(&found, number + 1 == self.workload_count(), result);
            if found.ending != Ending::Exhausted {
                return found.ending;
            }
        }
        Ending::Exhausted
    }

    /// Bounds count as completed only once no workload is left to start.
    fn count(&self, found: &Exploration, is_last: bool, result: &mut RunResult) {
        result.executions += found.tally.executions;
        result.crashes += found.tally.crashes;
        result.steps += found.tally.steps;
        result.outcomes = result.outcomes.map(|sum| sum + found.outcomes.len() as u64);
        result.states = result.states.map(|sum| sum + found.states);
        for completed in found.completed.iter().filter(|_| is_last) {
            let mut bounds: Bounds = result.bounds;
            bounds.crashes = completed.crashes as usize;
            bounds.preemptions = completed.preemptions.map(|most| most as usize);
            result.completed.push(bounds);
        }
    }

    /// The result before any run: the target and its settings.
    pub fn blank_result(&self) -> RunResult {
        let mut options = Vec::new();
        if self.workload_count() > 1 {
            options.push(format!("--workloads {} --seed {}", self.workloads, self.common.seed));
        }
        let mut flags = vec![format!("--engine {}", self.engine)];
        flags.extend(self.preemptions.map(|most| format!("--preemptions {most}")));
        flags.extend((self.memory != MEMORY_DEFAULT).then(|| format!("--memory {}", self.memory)));
        let mut result =
            self.common.entry.result(Command::Explore, &[flags, options.clone()].concat());
        result.options.extend(options);
        result.engine = Some(self.engine.to_string());
        result.bounds.preemptions = self.preemptions;
        (result.exhaustive, result.outcomes) = (Some(false), Some(0));
        result.states = (self.engine == Engine::Native).then_some(0);
        result
    }

    fn note(&self, ending: &Ending) -> Option<String> {
        Some(match ending {
            Ending::Stopped if self.common.progress.is_stopped() => "interrupted".to_owned(),
            Ending::Stopped => "stopped by the time limit".to_owned(),
            Ending::OutOfMemory => "stopped by the memory cap".to_owned(),
            Ending::TooRandom(site) if self.engine == Engine::Loom => {
                format!(
                    "loom cannot try each value of the `random` at {site}; use the native engine"
                )
            }
            Ending::TooRandom(site) => {
                let most = native::RANDOM_BOUND_MAX;
                format!("the `random` at {site} has more than {most} values, too many to try each")
            }
            Ending::Overlong => {
                "some runs were cut short at the step bound; does a waiting loop lack `spin`?"
                    .into()
            }
            _ => return None,
        })
    }

    /// Makes the failing run again with the real futures and the whole checker, which must agree.
    fn counterexample(
        &self,
        instance: &mut Instance,
        path: &Path,
        mut result: RunResult,
    ) -> Result<Finding, Error> {
        result.executions = result.executions.max(1);
        let (case, outcome) = Case::record(instance, &mut path.chooser());
        let failure = outcome.err().unwrap_or(Failure::Nondeterminism(0));
        let effort = self.common.shrink.then_some(&self.common.progress);
        counterexample::finding(&self.common.entry, case, failure, effort, result)
    }
}

/// The entry with at most 2 processes, 2 operations each and 1 crash, which is soon exhausted. One
/// from a scenario file stays as it is.
pub fn cut_down(entry: Entry) -> Entry {
    if entry.file.is_some() || entry.operations.is_some() {
        return entry;
    }
    let crate::Settings { processes, ops, crashes, .. } = entry.settings;
    entry.processes(processes.min(2)).ops(ops.min(2)).crashes(crashes.min(1))
}

/// The instance's present operations, such as `p0: push(1), pop(); p1: push(2), pop()`.
fn describe(instance: &Instance) -> String {
    let lists = instance.execution.script().operations.iter().enumerate().map(|(process, ops)| {
        let ops: Vec<String> = ops.iter().map(|&op| instance.spec.describe_op(op)).collect();
        format!("p{process}: {}", if ops.is_empty() { "nothing".into() } else { ops.join(", ") })
    });
    lists.collect::<Vec<_>>().join("; ")
}
