//! Exhaustive exploration: every schedule, crash point and surviving cache state within bounds.

mod engines;
mod growth;
mod pairing;

use super::caveats;
use super::common::{Common, setters};
use super::counterexample::{self, SHRINK_GRACE};
use super::guarded::{self, Guarded};
use super::outside;
use crate::run::{Budget, Instance, stopped_by};
use crate::shrink::Case;
use crate::subject::{Failure, Steering};
use crate::watchdog::Stall;
use crate::{Entry, Error, Finding, Named};
use crashbed_checker::Spent;
use crashbed_engine::explore::{self as native, Ending, Path};
use crashbed_engine::schedule::{Liveness, Profile, Random, Strategy};
use crashbed_reports::{Bounds, Command, RunResult, Verdict};
use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;

const MEMORY_DEFAULT: u64 = 3 << 30;

/// A single run, such as the one that shows a failure, gets this much however low the cap is.
const RUN_BYTES_LEAST: u64 = 64 << 20;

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
    workloads: Option<u64>,
}

impl Explore {
    /// A native exploration of the entry at its own size, on all cores and within 3 GiB.
    pub fn new(entry: Entry) -> Self {
        Self {
            common: Common { memory: MEMORY_DEFAULT, ..Common::new(entry) },
            engine: Engine::Native,
            preemptions: None,
            workloads: None,
        }
    }

    /// A quick exploration of an entry whose own size is meant for fuzzing: see [`cut_down`]. Loom
    /// is also limited to one preemption.
    pub fn small(entry: Entry, engine: Engine) -> Self {
        let preemptions = (engine == Engine::Loom).then_some(1);
        Self { engine, preemptions, ..Self::new(cut_down(entry)) }
    }

    /// Sets the engine.
    #[must_use]
    pub fn engine(self, engine: Engine) -> Self {
        Self { engine, ..self }
    }

    /// Bounds the preemptions, which are switches away from a process that could go on. Runs with
    /// more than `most` may be left out.
    #[must_use]
    pub fn preemptions(self, most: usize) -> Self {
        Self { preemptions: Some(most), ..self }
    }

    /// Sets how many workloads to explore: first those that pair every kind of operation with every
    /// other, which are the default, and then drawn ones. Operations that a scenario wrote out are the
    /// only workload.
    #[must_use]
    pub fn workloads(self, count: u64) -> Self {
        Self { workloads: Some(count.max(1)), ..self }
    }

    setters!(seed, time, memory, jobs, shrink, progress);

    /// Checks that the engine can serve the request.
    pub fn validate(&self) -> Result<(), Error> {
        let settings = &self.common.entry.settings;
        let (processes, most) = (settings.all_processes(), native::PROCESSES_MAX);
        let refusal = if processes > most {
            Some(format!("at most {most} processes can be explored, not {processes}; try `fuzz`"))
        } else if self.engine == Engine::Loom && settings.progress == Liveness::LockFree {
            Some("loom cannot suspend a process; use the native engine".to_owned())
        } else if self.engine == Engine::Loom && settings.has_real_processes() {
            Some("loom cannot run real processes; use the native engine".to_owned())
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
        self.validate()?;

        let budget =
            Common { memory: self.common.memory.max(RUN_BYTES_LEAST), ..self.common.clone() }
                .budget();
        guarded::run(self, &self.common.entry, &budget, Self::search)
    }

    fn search(&self, budget: &Budget) -> Result<Finding, Error> {
        // The cache of transitions is sound only if no state is kept outside simulated memory.
        if let Some(exposed) = outside::screen(&self.common.entry, budget) {
            return Ok(Finding::violation(self.blank_result(), exposed));
        }
        let shared = Rc::new(RefCell::new(Instance::within(&self.common.entry, budget)?));
        let mut result = self.blank_result();
        let ending = self.explore_workloads(&shared, &mut result)?;
        let instance = &mut *shared.borrow_mut();
        // The engines do not know which limit has stopped a run.
        let ending = if instance.unspent().is_err() { Ending::Stopped } else { ending };
        result.note = note(&ending, instance, self.engine);
        Ok(match ending {
            Ending::Failed(path) => self.counterexample(instance, &path, budget, result)?,
            Ending::Exhausted => {
                (result.verdict, result.exhaustive) = (Verdict::Pass, Some(true));
                result.completed.clear();
                caveats::check_omitted(&self.common.entry, &instance.reached())?;
                caveats::qualify(&mut result, &self.common.entry, instance.ranges);
                Finding::new(result)
            }
            Ending::Stopped | Ending::OutOfMemory | Ending::Overlong | Ending::TooRandom(_) => {
                Finding::new(result)
            }
        })
    }

    /// The default workloads, which pair the kinds of operation. The entry's fixed workload comes
    /// first.
    fn usual_workloads(&self, instance: &mut Instance) -> Vec<Steering> {
        let Entry { settings, operations, .. } = &self.common.entry;
        if operations.is_some() {
            return vec![Steering::default()];
        }
        let size = (settings.processes, settings.ops);
        let mut workloads =
            pairing::workloads(size, &mut |slot, recipe| instance.probe(slot, recipe));
        if instance.ranges.keys > 1 && (settings.keys.is_some() || settings.value_bits.is_some()) {
            workloads.push(Steering { spreads_keys: true, ..Steering::default() });
        }
        workloads
    }

    /// Explores one workload after another. One that outgrows the memory does not end the search.
    fn explore_workloads(
        &self,
        shared: &Rc<RefCell<Instance>>,
        result: &mut RunResult,
    ) -> Result<Ending, Error> {
        let Common { entry, seed, .. } = &self.common;
        let mut random =
            Random::new(*seed, Profile::guess(1), Strategy::Mix, 0, entry.settings.crash_kinds);
        let usual = self.usual_workloads(&mut shared.borrow_mut());
        let count =
            self.workloads.filter(|_| entry.operations.is_none()).unwrap_or(usual.len() as u64);
        let mut explored = rustc_hash::FxHashSet::default();
        let (mut ending, mut completed) = (Ending::Exhausted, vec![result.bounds]);
        for number in 0..count {
            {
                let instance = &mut *shared.borrow_mut();
                if instance.has_time().is_err() {
                    return Ok(Ending::Stopped);
                }
                match number.checked_sub(usual.len() as u64) {
                    None => instance.draw_steered(usual[number as usize].clone()),
                    Some(nth) => {
                        instance.draw(Some(random.start(nth + 1, entry.settings.processes)))
                    }
                }
                if let Some(fault) = &instance.broken {
                    return Ok(if fault.is_finding() {
                        Ending::Failed(Path::default())
                    } else {
                        Ending::Overlong
                    });
                } else if !explored.insert(instance.execution.script().operations.clone()) {
                    continue;
                }
                result.workloads.push(describe(instance));
            }
            let found = self.explore(shared, result)?;
            if found.ending != Ending::Exhausted {
                completed = common_bounds(&completed, &found.completed);
                ending = found.ending;
            }
            // No bounds count as exhausted while some workload has not been started.
            if !matches!(ending, Ending::Exhausted | Ending::OutOfMemory) && number + 1 < count {
                return Ok(ending);
            }
        }
        result.completed = completed;
        Ok(ending)
    }

    /// The result before any run: the target and its settings.
    pub fn blank_result(&self) -> RunResult {
        let mut options = Vec::new();
        if let Some(count) = self.workloads.filter(|_| self.common.entry.operations.is_none()) {
            options.push(format!("--workloads {count} --seed {}", self.common.seed));
        }
        let mut flags = vec![format!("--engine {}", self.engine)];
        flags.extend(self.preemptions.map(|most| format!("--preemptions {most}")));
        flags.extend(
            (self.common.memory != MEMORY_DEFAULT)
                .then(|| format!("--memory {}", self.common.memory)),
        );
        let mut result =
            self.common.entry.result(Command::Explore, &[flags, options.clone()].concat());
        result.options.extend(options);
        result.engine = Some(self.engine.to_string());
        (result.bounds.preemptions, result.scope) = (self.preemptions, Some(self.scope()));
        (result.exhaustive, result.outcomes) = (Some(false), Some(0));
        result.states = (self.engine == Engine::Native).then_some(0);
        result
    }

    /// Makes the failing run again with the real futures and the whole checker, which must agree.
    fn counterexample(
        &self,
        instance: &mut Instance,
        path: &Path,
        budget: &Budget,
        result: RunResult,
    ) -> Result<Finding, Error> {
        instance.set_budget(budget.extended(SHRINK_GRACE));
        match Case::record(instance, &mut path.chooser()) {
            Ok((case, outcome)) => {
                let failure = outcome.err().unwrap_or(Failure::Nondeterminism(0));
                counterexample::finding(&self.common, budget, (case, failure), result)
            }
            Err(spent) => {
                let failure = Failure::Violation;
                Ok(counterexample::untraced(&self.common.entry, &failure, spent, result))
            }
        }
    }
}

/// The largest bounds that lie within one of `ours` and one of `theirs`, by rising crashes.
fn common_bounds(ours: &[Bounds], theirs: &[native::Bounds]) -> Vec<Bounds> {
    let preemptions = |bounds: &Bounds| bounds.preemptions.unwrap_or(usize::MAX);
    let meet = |mut ours: Bounds, theirs: &native::Bounds| {
        ours.crashes = ours.crashes.min(theirs.crashes as usize);
        ours.preemptions =
            ours.preemptions.into_iter().chain(theirs.preemptions.map(|it| it as usize)).min();
        ours
    };
    let mut common: Vec<_> =
        ours.iter().flat_map(|&it| theirs.iter().map(move |other| meet(it, other))).collect();
    common.sort_by_key(|it| std::cmp::Reverse((it.crashes, preemptions(it))));
    common.dedup_by(|fewer_crashes, kept| preemptions(fewer_crashes) <= preemptions(kept));
    common.reverse();
    common
}

fn note(ending: &Ending, instance: &Instance, engine: Engine) -> Option<String> {
    let note = match ending {
        Ending::TooRandom(site) if engine == Engine::Loom => &format!(
            "loom cannot try each way of the `random`, `wait` or `free` at {site}; use the native engine"
        ),
        Ending::TooRandom(site) => {
            let most = native::RANDOM_BOUND_MAX;
            &format!("the access at {site} has more than {most} outcomes, too many to try each")
        }
        Ending::Stopped => stopped_by(instance.has_time().err().unwrap_or(Spent::Time)),
        Ending::OutOfMemory => stopped_by(Spent::Memory),
        Ending::Overlong if instance.settings.is_compiled() => {
            "some runs were cut short at the step bound; does a waiting loop count its rounds?"
        }
        Ending::Overlong => {
            "some runs were cut short at the step bound; does a waiting loop lack `spin`?"
        }
        _ => return None,
    };
    Some(note.to_owned())
}

/// Whether a scenario file sets the entry's size. A file that only holds a plan of `mend` does not.
#[doc(hidden)]
pub fn is_sized(entry: &Entry) -> bool {
    entry.file.is_some() && entry.settings.plan.is_empty() || entry.operations.is_some()
}

/// The entry with at most 2 processes, 2 operations each and 1 crash, which is soon exhausted. One
/// from a scenario file stays as it is.
pub fn cut_down(entry: Entry) -> Entry {
    if is_sized(&entry) {
        return entry;
    }
    let crate::Settings { processes, ops, crashes, .. } = entry.settings;
    entry.processes(processes.min(2)).ops(ops.min(2)).crashes(crashes.min(1))
}

impl Guarded for Explore {
    fn stalled(&self, stall: &Stall) -> Finding {
        guarded::finding(&self.common.entry, stall, self.blank_result())
    }
}

/// The instance's present operations, such as `p0: push(1), pop(); p1: push(2), pop()`.
fn describe(instance: &Instance) -> String {
    let lists = instance.execution.script().operations.iter().enumerate().map(|(process, ops)| {
        let ops: Vec<String> = ops.iter().map(|&op| instance.spec.describe_op(op)).collect();
        format!("p{process}: {}", if ops.is_empty() { "nothing".into() } else { ops.join(", ") })
    });
    lists.collect::<Vec<_>>().join("; ")
}
