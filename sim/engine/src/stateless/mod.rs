//! The explorer for code on an operating [system](crate::execution::System).
//!
//! Such a system has state that the native explorer cannot store. So this one stores none: it makes
//! every run from the start, depth first, and cuts a run short once its
//! fingerprint has been seen before.
//!
//! It branches only at steps, and most accesses are none. That loses nothing as long as those
//! accesses do not race (Musuvathi and Qadeer, PLDI 2007). So every run is checked for races, and when
//! one is found, its accesses become steps and the search starts again.

mod fingerprint;
mod options;

use crate::execution::{
    Choice, Chooser, Execution, Fault, HaltKind, Phase, Scrutiny, System, Watcher,
};
use crate::explore::{Bounds, Budget, Ending, Exploration, Host, Path, Rules, Tally};
use crate::machine::{Dirty, Machine};
use crashbed_memory::Site;
use fingerprint::Fingerprint;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::sync::Arc;

/// The most distinct outputs that are listed.
pub const OUTPUTS_MAX: usize = 10_000;

/// Before the whole search come those with up to so many preemptions, which find most faults sooner.
const EARLY_PREEMPTIONS_MAX: u32 = 2;

/// The clock is read once in so many runs.
const CLOCK_EVERY: u64 = 16;

/// What a search has found.
#[derive(Default)]
pub struct Found {
    /// Its `outcomes` are left empty.
    pub exploration: Exploration,
    /// How many distinct histories and outputs the complete runs had.
    pub outcomes: usize,
    /// The distinct standard outputs.
    pub outputs: BTreeSet<Vec<u8>>,
}

/// A point at which a run could go in several ways.
struct Branch {
    taken: usize,
    ways: usize,
}

/// One pass, within fixed bounds.
struct Pass<'a> {
    rules: &'a Rules,
    bounds: Bounds,
    /// The branches of the present run.
    branches: Vec<Branch>,
    /// For each state that has been reached, the fewest preemptions that led there.
    visited: FxHashMap<u128, u32>,
    /// Whether some run was left out for its preemptions.
    is_bounded: bool,
    run: Run,
}

/// The present run.
#[derive(Default)]
struct Run {
    depth: usize,
    choices: Vec<Choice>,
    spent: options::Spent,
    options: Vec<(Choice, u32)>,
    is_cut: bool,
    too_random: Option<Site>,
}

/// The two parties to a run share its fingerprint.
struct Walker<'a, 'b>(&'a mut Pass<'b>, &'a RefCell<Fingerprint>);
struct Follower<'a>(&'a RefCell<Fingerprint>);

impl Pass<'_> {
    /// Which of some ways the present run takes.
    fn branch(&mut self, ways: usize) -> usize {
        if ways == 1 {
            return 0;
        } else if self.run.depth == self.branches.len() {
            self.branches.push(Branch { taken: 0, ways });
        }
        self.run.depth += 1;
        self.branches[self.run.depth - 1].taken
    }

    /// Goes on to the next run, if there is one.
    fn backtrack(&mut self) -> bool {
        while self.branches.pop_if(|it| it.taken + 1 == it.ways).is_some() {}
        self.branches.last_mut().map(|last| last.taken += 1).is_some()
    }

    /// Whether no earlier run has been in a state with as few preemptions.
    fn is_new(&mut self, state: u128) -> bool {
        let preemptions = self.bounds.preemptions.map_or(0, |_| self.run.spent.preemptions);
        match self.visited.entry(state) {
            Entry::Occupied(seen) if *seen.get() <= preemptions => false,
            entry => {
                entry.insert_entry(preemptions);
                true
            }
        }
    }

    fn cut(&mut self) -> ! {
        self.run.is_cut = true;
        HaltKind::Stopped.raise(String::new())
    }
}

impl Chooser for Walker<'_, '_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        let Self(pass, fingerprint) = self;
        let Run { options, spent, too_random, .. } = &mut pass.run;
        *too_random =
            options::list(execution, pass.rules, pass.bounds.crashes, spent, options).err();
        if too_random.is_some() {
            pass.cut();
        }
        let left = pass.bounds.preemptions.map_or(u32::MAX, |most| most - spent.preemptions);
        pass.is_bounded |= options.iter().any(|it| it.1 > left);
        options.retain(|it| it.1 <= left);
        let ways = options.len();
        if ways > 1 && pass.run.depth == pass.branches.len() {
            let last = pass.bounds.preemptions.and(pass.run.spent.last);
            let state = fingerprint.borrow().of(execution, (last, pass.run.spent.budgets()));
            if !pass.is_new(state) {
                pass.cut();
            }
        }
        let (choice, cost) = match ways {
            0 => (execution.world().default_choice(execution.last_point().0).ok()?, 0),
            _ => {
                let taken = pass.branch(ways);
                pass.run.options[taken]
            }
        };
        pass.run.spent.note(execution, choice, cost);
        pass.run.choices.push(choice);
        Some(choice)
    }

    fn keep(&mut self, _: &Machine, unit: Dirty) -> u32 {
        let writes = self.0.branch(unit.writes as usize + 1) as u32;
        self.0.run.choices.push(Choice::Keep(unit.address, writes));
        writes
    }
}

impl Watcher for Follower<'_> {
    const SCRUTINY: Scrutiny = Scrutiny::Footprints;

    fn before(&mut self, execution: &Execution, choice: Choice) {
        self.0.borrow_mut().before(execution, choice);
    }

    fn after(&mut self, execution: &Execution, choice: Choice) {
        if !matches!(execution.world().control.phase, Phase::Observing(_)) {
            self.0.borrow_mut().after(execution, choice);
        }
    }
}

/// How a pass has ended.
enum End {
    /// With whether some run was left out for its preemptions, and whether one was too long.
    Complete {
        is_bounded: bool,
        is_overlong: bool,
    },
    /// More accesses have become steps.
    Learned,
    Over(Ending),
}

struct Search<'a> {
    host: &'a mut dyn Host,
    rules: &'a Rules,
    budget: Budget,
    found: Found,
    outcomes: FxHashSet<u64>,
    runs: u64,
}

fn system(execution: &Execution) -> &dyn System {
    execution.system().expect("the execution has a system")
}

impl Search<'_> {
    fn pass(&mut self, bounds: Bounds) -> End {
        let (branches, visited, run) = Default::default();
        let mut pass =
            Pass { rules: self.rules, bounds, branches, visited, is_bounded: false, run };
        let (fingerprint, mut is_overlong) = (RefCell::new(Fingerprint::default()), false);
        let has_hosts = self.host.execution().world().machine.has_hosts();
        fingerprint.borrow_mut().loses_writes =
            bounds.crashes > 0 && (self.rules.system_crashes || has_hosts);
        self.found.exploration.tally = Tally::default();
        loop {
            (pass.run, self.runs) = (Run::default(), self.runs + 1);
            fingerprint.borrow_mut().clear();
            let execution = self.host.execution();
            let ended =
                execution.run(&mut Walker(&mut pass, &fingerprint), &mut Follower(&fingerprint));
            let (system, exploration) = (system(execution), &mut self.found.exploration);
            exploration.states = pass.visited.len() as u64;
            exploration.tally.steps += execution.steps() as u64;
            if system.has_new_race() {
                system.set_conflicts(Arc::new(system.learned(true)));
                return End::Learned;
            }
            match (ended, pass.run.too_random) {
                (_, Some(site)) => return End::Over(Ending::TooRandom(site)),
                _ if pass.run.is_cut => {}
                (Err(Fault::Stopped), _) => return End::Over(Ending::Stopped),
                (Err(Fault::Overlong), _) => is_overlong = true,
                (Ok(()), _) if self.host.passes() => self.count_outcome(),
                _ => {
                    return End::Over(Ending::Failed(Path {
                        choices: pass.run.choices,
                        period: 0,
                    }));
                }
            }
            if pass.visited.capacity() * size_of::<(u128, u32)>() > self.budget.bytes_max / 2 {
                return End::Over(Ending::OutOfMemory);
            } else if self.runs.is_multiple_of(CLOCK_EVERY) && !(self.budget.goes_on)(self.runs) {
                return End::Over(Ending::Stopped);
            } else if !pass.backtrack() {
                return End::Complete { is_bounded: pass.is_bounded, is_overlong };
            }
        }
    }

    fn count_outcome(&mut self) {
        let execution = self.host.execution();
        let (output, tally) = (system(execution).output(), &mut self.found.exploration.tally);
        tally.executions += 1;
        tally.crashes += execution.crash_points().len() as u64;
        self.outcomes.insert(fingerprint::of_outcome(&execution.world().history, &output));
        if self.found.outputs.len() < OUTPUTS_MAX {
            self.found.outputs.insert(output);
        }
    }

    /// Makes the passes, fewest crashes and preemptions first. It gives `None` to start again.
    fn passes(&mut self) -> Option<Ending> {
        let (most, mut ending) = (self.rules.preemptions_max, Ending::Exhausted);
        for crashes in 0..=self.rules.crashes_max {
            let early =
                (0..=EARLY_PREEMPTIONS_MAX).take_while(|&it| most.is_none_or(|most| it < most));
            for preemptions in early.map(Some).chain([most]) {
                let (is_bounded, is_overlong) = match self.pass(Bounds { crashes, preemptions }) {
                    End::Complete { is_bounded, is_overlong } => (is_bounded, is_overlong),
                    End::Learned => return None,
                    End::Over(ending) => return Some(ending),
                };
                if is_overlong {
                    ending = Ending::Overlong;
                } else if ending == Ending::Exhausted {
                    let preemptions = if is_bounded { preemptions } else { most };
                    self.found.exploration.complete(Bounds { crashes, preemptions });
                }
                if !is_bounded {
                    break;
                }
            }
        }
        Some(ending)
    }
}

/// Explores the runs of an execution's script. A failing path holds under the
/// [conflicts](System::conflicts) that the system is left with.
pub fn explore(host: &mut dyn Host, rules: &Rules, budget: Budget) -> Found {
    let (found, outcomes) = Default::default();
    let mut search = Search { host, rules, budget, found, outcomes, runs: 0 };
    let ending = loop {
        if let Some(ending) = search.passes() {
            break ending;
        }
        search.found.exploration.completed.clear();
    };
    search.found.exploration.ending = ending;
    Found { outcomes: search.outcomes.len(), ..search.found }
}
