//! Exploration by loom: each process is a loom thread, and loom enumerates their interleavings.
//!
//! Every step takes the same loom mutex, whether it is an access, an invocation or a return. So
//! loom treats all steps as dependent, and its partial-order reduction leaves out no order of them.
//! A process restarts inside its own thread, because loom does not reuse the slot of a finished
//! thread. This engine shares no reduction with the native one, so each is a check on the other.
//!
//! Loom's own bound on preemptions also counts switches that are not preemptions, such as the
//! choice of the first process. So preemptions are counted here, and loom is told where it may not
//! switch.

mod plan;
mod run;

use crate::explore::{Bounds, Budget, Ending, Exploration, Host, Interrupt, Rules};
use crate::machine::MachineKind;
use crate::set::SmallSet;
use crashbed_memory::ProcessId;
use loom::sync::{Condvar, Mutex, MutexGuard};
use plan::{Openings, Plan};
use run::{Runs, Turn};
use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

/// Loom allows five threads. The first has too small a stack for a process, and only starts the
/// others.
pub const PROCESSES_MAX: usize = 4;

/// The highest step bound of a run. Loom sets memory aside for every step that a run may take.
pub const STEPS_MAX: usize = 200_000;

/// In words, as loom counts it. The algorithm's futures and the checker run on this stack.
const STACK_WORDS: usize = 1 << 17;

/// Room for the branches that loom records while it starts and joins the threads.
const SETUP_BRANCHES: usize = 1_000;

/// The bounds on preemptions that are tried first, so that the first failure is a small one.
const SHALLOW: [u32; 4] = [0, 1, 2, 3];

/// Loom's environment variables do not affect a search here, but loom panics if one of these is not
/// a number.
const NUMERIC_VARIABLES: [&str; 5] = [
    "LOOM_CHECKPOINT_INTERVAL",
    "LOOM_MAX_BRANCHES",
    "LOOM_MAX_DURATION",
    "LOOM_MAX_PERMUTATIONS",
    "LOOM_MAX_PREEMPTIONS",
];

/// Why loom cannot explore this, if it cannot.
pub fn refusal(machine: MachineKind, processes: usize) -> Option<String> {
    if machine.has_store_buffers() {
        Some(format!("loom has no threads to spare for the store buffers of the {machine} machine"))
    } else if processes > PROCESSES_MAX {
        Some(format!("loom runs at most {PROCESSES_MAX} processes, not {processes}"))
    } else {
        NUMERIC_VARIABLES.into_iter().find_map(|name| {
            let value = std::env::var(name).ok().filter(|it| it.parse::<usize>().is_err())?;
            Some(format!("loom cannot start while {name} is {value:?}, which is not a number"))
        })
    }
}

thread_local! {
    /// Loom's threads all run on the calling thread, but its model must be `Send`.
    static RUNS: RefCell<Option<Rc<RefCell<Runs>>>> = const { RefCell::new(None) };
    static SHARED: RefCell<Option<Rc<Shared>>> = const { RefCell::new(None) };
}

/// Unwinds out of loom, which has no other way to stop early.
struct StopSearch;

/// Explores the runs of a host's script, on one thread. The budget's memory is for crash plans.
///
/// # Panics
/// If there is a [`refusal`].
pub fn explore(host: Rc<RefCell<dyn Host>>, rules: &Rules, budget: Budget) -> Exploration {
    let (machine, processes) = {
        let mut host = host.borrow_mut();
        let world = host.execution().world();
        (world.machine.config().kind, world.control.lives.len())
    };
    assert_eq!(refusal(machine, processes), None);
    let rules = Rules { steps_max: rules.steps_max.min(STEPS_MAX), ..*rules };
    let runs = Rc::new(RefCell::new(Runs::new(host, rules, budget)));
    RUNS.set(Some(runs.clone()));
    let found = Exploration::default();
    let mut search = Search { runs: &runs, rules, processes, found, overlong: false };
    let shallow =
        SHALLOW.into_iter().filter(|&it| rules.preemptions_max.is_none_or(|max| it < max));
    let mut bounds = shallow.map(Some).chain([rules.preemptions_max]);
    let ending = match bounds.try_for_each(|preemptions| search.pass(preemptions)) {
        Ok(()) if search.overlong => Ending::Overlong,
        Ok(()) => Ending::Exhausted,
        Err(ending) => ending,
    };
    RUNS.set(None);
    SHARED.set(None);
    let mut outcomes: Vec<_> = runs.borrow_mut().outcomes.drain().collect();
    outcomes.sort_unstable();
    let tally = runs.borrow().tally;
    Exploration { ending, outcomes, tally, ..search.found }
}

struct Search<'a> {
    runs: &'a RefCell<Runs>,
    rules: Rules,
    processes: usize,
    found: Exploration,
    overlong: bool,
}

impl Search<'_> {
    /// Tries every plan within one bound on preemptions, fewest crashes first.
    fn pass(&mut self, preemptions: Option<u32>) -> Result<(), Ending> {
        let mut bytes = 0;
        self.runs.borrow_mut().rules.preemptions_max = preemptions;
        let mut tried = vec![(Plan::new(), self.try_plan(Plan::new())?)];
        // A killed process stays down in any case.
        let kills = self.rules.kills;
        let is_distinct =
            |plan: &Plan| !kills || plan.iter().all(|crash| crash.stay_down.is_empty());
        for crashes in 0..=self.rules.crashes_max {
            if !self.overlong {
                self.found.complete(Bounds { crashes, preemptions });
            }
            for (plan, openings) in std::mem::take(&mut tried) {
                for plan in openings.extend(&plan, self.processes).filter(is_distinct) {
                    let openings = self.try_plan(plan.clone())?;
                    if openings.bytes() > 0 {
                        bytes += openings.bytes() + size_of_val(&plan[..]);
                        tried.push((plan, openings));
                    }
                    if bytes > self.runs.borrow().budget.bytes_max {
                        return Err(Ending::OutOfMemory);
                    }
                }
            }
        }
        Ok(())
    }

    /// Has loom make every run of one plan.
    fn try_plan(&mut self, plan: Plan) -> Result<Openings, Ending> {
        self.runs.borrow_mut().plan = plan;
        // Each field is set, as a new builder takes them from the environment.
        let mut builder = loom::model::Builder::new();
        builder.max_threads = loom::MAX_THREADS;
        builder.max_branches = SETUP_BRANCHES + 2 * (self.processes + 1) * self.rules.steps_max;
        (builder.preemption_bound, builder.expect_explicit_explore) = (None, false);
        (builder.max_permutations, builder.max_duration) = (None, None);
        (builder.checkpoint_file, builder.checkpoint_interval) = (None, usize::MAX);
        (builder.location, builder.log) = (false, false);
        let processes = self.processes;
        let check = || builder.check(move || model(processes));
        match panic::catch_unwind(AssertUnwindSafe(check)) {
            Err(payload) if !payload.is::<StopSearch>() => panic::resume_unwind(payload),
            _ => {}
        }
        let runs = &mut *self.runs.borrow_mut();
        let is_endless = || runs.path.follow(runs.host.borrow_mut().execution()).is_err();
        match runs.interrupt.take() {
            None => {}
            Some(Interrupt::Stopped) => return Err(Ending::Stopped),
            Some(Interrupt::TooRandom(site)) => return Err(Ending::TooRandom(site)),
            Some(Interrupt::Overlong) if !is_endless() => self.overlong = true,
            Some(_) => return Err(Ending::Failed(runs.path.clone())),
        }
        Ok(std::mem::take(&mut runs.openings))
    }
}

/// What the threads of one run share.
struct Shared {
    runs: Rc<RefCell<Runs>>,
    mutex: Mutex<()>,
    woken: Condvar,
    /// The processes whose threads wait to be woken.
    waiting: Cell<SmallSet>,
    has_begun: Cell<bool>,
}

/// One run, as loom's first thread starts it.
fn model(processes: usize) {
    let runs = RUNS.with_borrow(Clone::clone).expect("a search is under way");
    {
        let runs = &mut *runs.borrow_mut();
        if runs.interrupt.is_none() && !(runs.budget.goes_on)(runs.tally.executions) {
            runs.interrupt = Some(Interrupt::Stopped);
        }
        if runs.interrupt.is_some() {
            panic::resume_unwind(Box::new(StopSearch));
        }
    }
    let (mutex, woken, waiting, has_begun) =
        (Mutex::new(()), Condvar::new(), Cell::default(), Cell::new(false));
    SHARED.set(Some(Rc::new(Shared { runs, mutex, woken, waiting, has_begun })));
    for process in ProcessId::all(processes) {
        let thread = move || {
            SHARED.with_borrow(Clone::clone).expect("a run is under way").live(process);
        };
        let builder = loom::thread::Builder::new().stack_size(STACK_WORDS);
        builder.spawn(thread).expect("loom has a thread for each process");
    }
}

impl Shared {
    /// A process's thread, through all its crashes.
    fn live(&self, process: ProcessId) {
        if !self.has_begun.replace(true) {
            self.runs.borrow_mut().begin();
        }
        let turn = |process| self.runs.borrow().turn(process);
        let mut guard = self.lock(process);
        loop {
            while turn(process) == Turn::Wait {
                self.waiting.set(self.waiting.get().with(process));
                guard = self.woken.wait(guard).expect("no thread panics");
            }
            if turn(process) == Turn::Step {
                self.runs.borrow_mut().step(process);
            }
            if self.waiting.get().iter().any(|other| turn(other) != Turn::Wait) {
                self.waiting.set(SmallSet::EMPTY);
                self.woken.notify_all();
            }
            match turn(process) {
                Turn::Exit => return,
                // Taking the mutex only to wait would multiply the runs.
                Turn::Wait => {}
                Turn::Step => {
                    drop(guard);
                    guard = self.lock(process);
                }
            }
        }
    }

    /// Takes the mutex, which is where loom may switch to another thread.
    fn lock(&self, process: ProcessId) -> MutexGuard<'_, ()> {
        let must_go_on = self.runs.borrow().must_go_on(process);
        if must_go_on {
            loom::stop_exploring();
        }
        let guard = self.mutex.lock().expect("no thread panics");
        if must_go_on {
            loom::explore();
        }
        guard
    }
}
