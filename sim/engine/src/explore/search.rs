//! The loop of the search: passes, batches and budgets, and the way back from a failure.

use super::batch::{self, Findings, SHARE, View, each};
use super::knowledge::{Cached, Knowledge, Learner, Source};
use super::moves::{Arrival, Bench, Movers, Sink, Walker};
use super::state::State;
use super::visited::{Layer, NO_STATE, StateId, Visited, Work, hash_of, shard_of};
use super::{Budget, Ending, Exploration, Interrupt, Judge, Outcome, Path, Progress, Rules};
use crate::execution::{Choice, Execution};
use rustc_hash::FxHashSet;

/// Batches do not depend on the number of threads, so that the search does not either.
const BATCH: usize = 64 * SHARE;

/// How many overlong runs are carried on fairly, to see whether they ever end.
const OVERLONG_TRIALS: u32 = 8;

/// The length at which a task is first suspected of never ending.
const SUSPECT_STEPS: usize = 64;

/// A search with an overlong run cannot pass. It looks for a failure in so many more states.
const STATES_AFTER_OVERLONG: u64 = 200_000;

/// How many states one state's moves may reach between two looks at the budget.
const LOOK_EVERY: u32 = 4096;

/// Why a pass stops early.
enum Halt {
    Again,
    Over(Ending),
}

/// What moves add to.
struct Store<'a> {
    visited: Visited,
    outcomes: FxHashSet<Outcome>,
    budget: Budget<'a>,
    progress: Progress,
    /// The state that is being moved from, and the preemptions up to the end of the move.
    from: (StateId, u8),
    /// The memory in use outside the store, when it was last measured.
    bytes_elsewhere: usize,
    until_look: u32,
}

impl Store<'_> {
    fn bytes(&self) -> usize {
        let outcome = self.outcomes.iter().next().map_or(0, |it| 64 * (it.lists().len() + 1));
        self.visited.bytes() + self.bytes_elsewhere + self.outcomes.len() * outcome
    }

    fn look_at_budget(&mut self) -> Result<(), Interrupt> {
        self.until_look = LOOK_EVERY;
        (self.progress.states, self.progress.bytes) = (self.visited.count(), self.bytes());
        if self.progress.bytes > self.budget.bytes_max {
            return Err(Interrupt::OutOfMemory);
        }
        if (self.budget.goes_on)(&self.progress) { Ok(()) } else { Err(Interrupt::Stopped) }
    }
}

impl Sink for Store<'_> {
    fn reach(&mut self, state: &[u8], arrival: Arrival, _: &Path) -> Result<(), Interrupt> {
        let hash = hash_of(state);
        let shard = &mut self.visited.shards[shard_of(hash)];
        shard.reach((state, hash), arrival, self.from).map_err(|_| Interrupt::OutOfMemory)?;
        // One system crash can have more results than any budget allows.
        self.until_look -= 1;
        if self.until_look == 0 { self.look_at_budget() } else { Ok(()) }
    }

    fn end(&mut self, outcome: &Outcome) {
        if !self.outcomes.contains(outcome) {
            self.outcomes.insert(outcome.clone());
        }
    }
}

/// Looks for the move that leads to one state.
struct Seeker<'a> {
    wanted: &'a [u8],
    path: &'a mut Path,
}

impl Sink for Seeker<'_> {
    fn reach(&mut self, state: &[u8], _: Arrival, path: &Path) -> Result<(), Interrupt> {
        if state != self.wanted {
            return Ok(());
        }
        self.path.append(path);
        Err(Interrupt::Stopped)
    }

    fn end(&mut self, _: &Outcome) {}
}

/// The parts of the search that make moves on its own thread.
struct Owner<'a> {
    execution: &'a mut Execution,
    judge: &'a mut dyn Judge,
    rules: &'a Rules,
    knowledge: Knowledge,
    bench: Bench,
    /// Whether the search's states have allocation as a step, and the execution's first has not.
    adds_reuse: bool,
}

impl Owner<'_> {
    fn walker<'a>(&'a mut self, sink: &'a mut dyn Sink) -> Walker<'a> {
        let (_, live, script) = self.execution.parts();
        let learner = Learner { knowledge: &mut self.knowledge, live, judge: self.judge };
        let cached = Cached::new(Source::Learning(learner));
        Walker { bench: &mut self.bench, cached, rules: self.rules, script, sink }
    }

    /// The choices from the start to `state`, and on through the move that was just interrupted.
    fn path_through(&mut self, visited: &Visited, state: StateId) -> Path {
        let (last_move, tally) = (self.bench.path.clone(), self.bench.tally);
        let parent = |&id: &StateId| Some(visited.parent(id)).filter(|&parent| parent != NO_STATE);
        let states: Vec<StateId> = std::iter::successors(Some(state), parent).collect();
        let mut path = Path::default();
        path.choices.extend(self.adds_reuse.then_some(Choice::Reuse));
        for pair in states.windows(2).rev() {
            let mut seeker = Seeker { wanted: visited.state(pair[0]), path: &mut path };
            let (mut walker, from) = (self.walker(&mut seeker), visited.state(pair[1]));
            let found = each(visited.moved(pair[1]))
                .any(|mover| walker.make_moves(from, mover) == Err(Interrupt::Stopped));
            assert!(found, "a state follows from its parent");
        }
        path.append(&last_move);
        if self.bench.state.revokes(self.rules) {
            path.revoke_crashes();
        }
        (self.bench.path, self.bench.tally) = (last_move, tally);
        path
    }
}

pub(super) struct Search<'a> {
    owner: Owner<'a>,
    store: Store<'a>,
    first: State,
    findings: Vec<Findings>,
    found: Exploration,
    overlong: u32,
    /// The states that there were when the pass met its first overlong run.
    overlong_at: u64,
    /// Memory for a state that is being moved from, while the store changes.
    from: Vec<u8>,
}

impl<'a> Search<'a> {
    pub fn new(
        execution: &'a mut Execution,
        judge: &'a mut dyn Judge,
        rules: &'a Rules,
        budget: Budget<'a>,
    ) -> Self {
        execution.reset();
        let (world, live, script) = execution.parts();
        let first = State::first(world, script, judge.start());
        let knowledge =
            Knowledge::new(live, world.control.lives.len(), SUSPECT_STEPS.min(rules.steps_max));
        let bench = Bench::new(first.settled());
        let store = Store {
            visited: Visited::new(rules),
            outcomes: FxHashSet::default(),
            budget,
            progress: Progress::default(),
            from: (NO_STATE, 0),
            bytes_elsewhere: 0,
            until_look: LOOK_EVERY,
        };
        Self {
            findings: std::iter::repeat_with(Findings::default).take(BATCH / SHARE).collect(),
            owner: Owner { execution, judge, rules, knowledge, bench, adds_reuse: false },
            store,
            first,
            found: Exploration::default(),
            overlong: 0,
            overlong_at: 0,
            from: Vec::new(),
        }
    }

    pub fn run(mut self) -> Exploration {
        let ending = loop {
            match self.pass() {
                Ok(()) if self.overlong > 0 => break Ending::Overlong,
                Ok(()) => break Ending::Exhausted,
                Err(Halt::Over(ending)) => break ending,
                Err(Halt::Again) => {}
            }
        };
        let mut outcomes: Vec<Outcome> = self.store.outcomes.drain().collect();
        outcomes.sort_unstable();
        let (states, tally) = (self.store.visited.count(), self.owner.bench.tally);
        Exploration { ending, outcomes, states, tally, ..self.found }
    }

    /// Searches from the start, assuming what has been seen of sharing.
    fn pass(&mut self) -> Result<(), Halt> {
        self.begin_pass().map_err(|interrupt| self.halt(interrupt, NO_STATE))?;
        let (mut batch, mut stale_until) = (Vec::new(), None);
        while let Some(layer) = self.store.visited.take(BATCH, &mut batch) {
            self.run_batch(&mut batch, layer)?;
            let count = self.store.visited.count();
            if self.owner.knowledge.sharing.stale {
                // Going on a little finds more of what is shared, and so saves passes.
                if count > *stale_until.get_or_insert(count + count / 4 + 2000) {
                    break;
                }
            } else if self.overlong == 0 {
                self.note_completed();
            } else if count > self.overlong_at + STATES_AFTER_OVERLONG {
                break;
            }
        }
        if self.owner.knowledge.sharing.stale { Err(Halt::Again) } else { Ok(()) }
    }

    fn begin_pass(&mut self) -> Result<(), Interrupt> {
        let Self { owner, store, .. } = self;
        owner.knowledge.sharing.assume_seen();
        owner.knowledge.sharing.frees |= self.first.world.machine.is_reusing();
        if owner.knowledge.sharing.frees && !self.first.world.machine.is_reusing() {
            owner.adds_reuse = true;
            self.first.world.machine.begin_reuse();
            owner.bench = Bench::new(self.first.settled());
        }
        (store.visited, store.from) = (Visited::new(owner.rules), (NO_STATE, 0));
        (owner.bench.tally, self.overlong) = Default::default();
        self.found.passes += 1;
        let working = std::mem::replace(&mut owner.bench.state, self.first.clone());
        let mut walker = owner.walker(store);
        for process in walker.bench.state.world.processes() {
            crate::execution::Processes::crash(&mut walker.cached, process);
        }
        let reached = walker.reach(None);
        owner.bench.state = working;
        store.visited.gather();
        reached
    }

    fn note_completed(&mut self) {
        let (visited, crashes_max) = (&self.store.visited, self.owner.rules.crashes_max);
        let waiting = visited.crashes_waiting().unwrap_or(0);
        for crashes in (0..waiting.min(crashes_max)).chain([crashes_max]) {
            if let Some(bounds) = visited.completed(crashes) {
                self.found.complete(bounds);
            }
        }
    }

    /// Leaves in the batch what is put off to the next one, which is then of the same layer.
    fn run_batch(&mut self, batch: &mut Vec<Work>, layer: Layer) -> Result<(), Halt> {
        let mut left = std::mem::take(batch);
        if left.len() >= 2 * SHARE {
            let stopped = self.share_batch(&left, layer.preemptions)?;
            self.store.visited.gather();
            // Moves that stopped at one place mostly lack the same, which the first of them finds out.
            let (mut met, goes_on) =
                (FxHashSet::default(), self.store.visited.lowest() == Some(layer));
            left.clear();
            for (work, place) in stopped {
                if met.insert(place) || !goes_on { left.push(work) } else { batch.push(work) }
            }
        }
        self.look()?;
        for (index, work) in left.iter().enumerate() {
            if index % SHARE == SHARE - 1 {
                self.look()?;
            }
            (self.store.from, self.store.until_look) =
                ((work.state, layer.preemptions), LOOK_EVERY);
            self.make_moves(work.state, work.movers)?;
        }
        self.store.visited.gather();
        Ok(())
    }

    /// Makes the moves that need nothing new to be learnt, and gives the rest.
    fn share_batch(&mut self, batch: &[Work], preemptions: u8) -> Result<Vec<(Work, u64)>, Halt> {
        let (Owner { knowledge, rules, execution, bench, .. }, store) =
            (&mut self.owner, &mut self.store);
        let (findings, jobs) =
            (&mut self.findings[..batch.len().div_ceil(SHARE)], store.budget.jobs);
        let (visited, outcomes, script) = (&store.visited, &store.outcomes, execution.script());
        View { knowledge, visited, outcomes, rules, script }.run(batch, bench, jobs, findings);
        batch::store(findings, &mut store.visited, preemptions, jobs)
            .map_err(|_| Halt::Over(Ending::OutOfMemory))?;
        let mut left = Vec::new();
        for findings in findings {
            bench.tally += std::mem::take(&mut findings.tally);
            store.outcomes.extend(findings.outcomes.drain(..));
            left.append(&mut findings.left);
        }
        Ok(left)
    }

    fn look(&mut self) -> Result<(), Halt> {
        self.store.bytes_elsewhere = self.owner.knowledge.bytes() + self.owner.judge.bytes();
        self.store.look_at_budget().map_err(|interrupt| self.halt(interrupt, NO_STATE))
    }

    fn make_moves(&mut self, state: StateId, movers: Movers) -> Result<(), Halt> {
        self.from.clear();
        self.from.extend_from_slice(self.store.visited.state(state));
        for mover in each(movers) {
            loop {
                match self.owner.walker(&mut self.store).make_moves(&self.from, mover) {
                    Ok(()) | Err(Interrupt::Blotted) => {}
                    Err(Interrupt::Overlong) => {
                        self.try_cycle(state)?;
                        if self.clears_suspicion(state) {
                            continue;
                        }
                        self.try_overlong(state)?;
                    }
                    Err(interrupt) => return Err(self.halt(interrupt, state)),
                }
                break;
            }
        }
        Ok(())
    }

    /// Fails if the run that has grown long can be kept from ever returning, and must not be.
    fn try_cycle(&mut self, state: StateId) -> Result<(), Halt> {
        if !self.owner.rules.lock_free || self.overlong > OVERLONG_TRIALS {
            return Ok(());
        }
        let path = self.owner.path_through(&self.store.visited, state);
        self.owner.knowledge.tasks.forget_futures();
        path.endless(self.owner.execution).map_or(Ok(()), |it| Err(Halt::Over(Ending::Failed(it))))
    }

    /// Lets the task that has grown long go on alone. If it stops before the step bound, tasks may be
    /// twice as long from now on. Growing the tree up to the bound would take quadratic time.
    fn clears_suspicion(&mut self, state: StateId) -> bool {
        let Self { owner, store, .. } = self;
        let (depth_max, steps_max) = (owner.knowledge.depth_max, owner.rules.steps_max);
        let suspect = owner.bench.path.choices.last().and_then(|choice| choice.stepper());
        let Some(suspect) = suspect.filter(|_| self.overlong == 0 && depth_max < steps_max) else {
            return false;
        };
        let path = owner.path_through(&store.visited, state);
        owner.knowledge.tasks.forget_futures();
        let stops = path.stops_alone(suspect, steps_max, owner.execution);
        if stops {
            owner.knowledge.depth_max = steps_max.min(2 * depth_max);
        }
        stops
    }

    /// A run that is too long is a failure only if it does not end under a fair schedule either.
    fn try_overlong(&mut self, state: StateId) -> Result<(), Halt> {
        if self.overlong == 0 {
            self.overlong_at = self.store.visited.count();
        }
        self.overlong = self.overlong.saturating_add(1);
        if self.overlong <= OVERLONG_TRIALS {
            let path = self.owner.path_through(&self.store.visited, state);
            self.owner.knowledge.tasks.forget_futures();
            if path.follow(self.owner.execution).is_err() {
                return Err(Halt::Over(Ending::Failed(path)));
            }
        }
        self.store.look_at_budget().map_err(|interrupt| self.halt(interrupt, state))
    }

    fn halt(&mut self, interrupt: Interrupt, state: StateId) -> Halt {
        Halt::Over(match interrupt {
            Interrupt::Surprise => return Halt::Again,
            Interrupt::Failed if self.owner.knowledge.tasks.unrepeatable => Ending::Unrepeatable,
            Interrupt::Failed => {
                Ending::Failed(self.owner.path_through(&self.store.visited, state))
            }
            Interrupt::TooRandom(site) => Ending::TooRandom(site),
            Interrupt::OutOfMemory => Ending::OutOfMemory,
            Interrupt::Stopped => Ending::Stopped,
            Interrupt::Unknown | Interrupt::Overlong | Interrupt::Blotted => {
                unreachable!("the owner deals with these")
            }
        })
    }
}
