//! Finds the places that flush or fence, and counts how often they have nothing to do.

use crate::run::{Budget, Instance, Runner};
use crate::{Entry, Error};
use crashbed_checker::Spent;
use crashbed_engine::execution::{Choice, Execution, Watcher};
use crashbed_engine::machine::Machine;
use crashbed_engine::schedule::Strategy;
use crashbed_memory::{Instruction, ProcessId, Request, Site};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

/// How often one place was reached.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Visits {
    pub executed: u64,
    pub idle: u64,
}

/// One instruction on one line of the source: what a run can leave out. It sorts by file and line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    file: String,
    line: u32,
    pub instruction: Instruction,
}

impl Place {
    pub fn source(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }

    /// Whether `name` is this place or its file, with or without the folders.
    pub fn is_named(&self, name: &str) -> bool {
        let ending = format!("/{name}");
        [&self.source(), &self.file].iter().any(|own| format!("/{own}").ends_with(&ending))
    }
}

/// A short list, since comparing two sites is quick and hashing one is not.
#[derive(Default)]
struct Counter(Vec<(Site, Instruction, Visits)>);

impl Counter {
    fn note(&mut self, machine: &Machine, process: ProcessId, request: &Request) {
        let Request { site, instruction, .. } = *request;
        if !instruction.persists() && instruction != Instruction::FullFence {
            return;
        }
        let same = |known: &(Site, Instruction, _)| (known.0, known.1) == (site, instruction);
        let index = self.0.iter().position(same).unwrap_or_else(|| {
            self.0.push((site, instruction, Visits::default()));
            self.0.len() - 1
        });
        let visits = &mut self.0[index].2;
        visits.executed += 1;
        visits.idle += u64::from(machine.is_idle(process, request));
    }
}

impl Watcher for Counter {
    fn before(&mut self, execution: &Execution, choice: Choice) {
        if let Choice::Step(process) = choice
            && let Some(request) = execution.request(process)
        {
            self.note(&execution.world().machine, process, &request);
        }
    }
}

/// Counts over the constructor and the first `runs` runs of a seed, which are known to pass.
pub(super) fn take(
    entry: &Entry,
    seed: u64,
    runs: u64,
    jobs: usize,
    budget: &Budget,
) -> Result<Result<BTreeMap<Place, Visits>, Spent>, Error> {
    let next = AtomicU64::new(0);
    let work = || {
        let mut runner = Runner::new(entry, seed, Strategy::Mix, budget)?;
        let mut counter = Counter::default();
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let counted = indices.take_while(|&run| run < runs).try_for_each(|run| {
            runner.instance.has_time()?;
            let (instance, random) = runner.prepare(run);
            instance.play(random, &mut counter).map(drop)
        });
        Ok::<_, Error>(counted.map(|()| counter))
    };
    let counters = std::thread::scope(|scope| {
        // A thread that cannot be started only makes the count slower.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
        let helpers: Vec<_> = (1..runs.div_ceil(1_000).min(jobs as u64)).map_while(spawn).collect();
        let own = work();
        let joined = helpers.into_iter().map(|helper| helper.join().expect("runs catch panics"));
        joined.chain([own]).collect::<Result<Result<Vec<_>, Spent>, Error>>()
    })?;
    Ok(counters
        .map(|counters| add_up(counters.into_iter().chain([count_constructor(entry, budget)]))))
}

fn add_up(counters: impl Iterator<Item = Counter>) -> BTreeMap<Place, Visits> {
    let mut places = BTreeMap::<Place, Visits>::new();
    for (site, instruction, visits) in counters.flat_map(|counter| counter.0) {
        let source = site.to_string();
        let file = source.rsplit_once(':').unwrap_or_default().0.to_owned();
        let total = places.entry(Place { file, line: site.line(), instruction }).or_default();
        total.executed += visits.executed;
        total.idle += visits.idle;
    }
    places
}

fn count_constructor(entry: &Entry, budget: &Budget) -> Counter {
    let (process, mut counter) = (ProcessId::new(0), Counter::default());
    Instance::watch_constructor(entry, budget, &mut |machine, request| {
        counter.note(machine, process, request)
    });
    counter
}
