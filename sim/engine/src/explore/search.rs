//! The main loop of the search: its passes, batches and budgets, and the path to a failure.

use super::batch::{self, Findings, SHARE, View};
use super::knowledge::{Cached, Knowledge, Learner, Source};
use super::moves::{Arrival, Movers, Sink, Walker, Workspace, members};
use super::state::State;
use super::visited::{Layer, NO_STATE, StateId, Visited, Work, hash_of, shard_of};
use super::{Budget, Ending, Exploration, Interrupt, Judge, Outcome, Path, Rules};
use crate::execution::{Choice, Execution};
use rustc_hash::FxHashSet;

/// The states in a batch. It is fixed, so that the search does not depend on the number of threads.
const BATCH: usize = 64 * SHARE;

/// How many runs that pass the step bound are continued under a fair schedule, to see whether they
/// ever end.
const OVERLONG_TRIALS: u32 = 8;

/// The number of steps after which a task is first tested for running for ever.
const SUSPECT_STEPS: usize = 64;

/// Where tasks take more steps than this, the budget is checked before each state's moves.
const LONG_STEPS: usize = 1_024;

/// A search in which a run passed the step bound cannot pass. It looks for a failure in this many
/// more states, and then gives up.
const STATES_AFTER_OVERLONG: u64 = 200_000;

/// The budget is checked whenever this many more bytes of states have been reached.
const CHECK_EVERY: usize = 1 << 18;

/// A stale pass goes on until it has grown by one part in `STALE_PART`, plus `STALE_STATES`.
const STALE_PART: u64 = 4;
const STALE_STATES: u64 = 2_000;

/// An estimate of the memory that an outcome takes for each of its lists.
const LIST_BYTES: usize = 64;

/// Why a pass stops early.
enum PassEnd {
    /// An assumption of the pass was wrong, so the search starts again.
    Restart,
    /// The whole search is over.
    Final(Ending),
}

/// The states and the outcomes found so far, with the budget that limits them.
struct Store {
    visited: Visited,
    outcomes: FxHashSet<Outcome>,
    budget: Budget,
    /// The state that is being moved from, and the preemptions up to the end of the move.
    from: (StateId, u8),
    /// The memory in use outside the store, when it was last measured.
    bytes_elsewhere: usize,
    until_check: usize,
}

impl Store {
    fn bytes(&self) -> usize {
        let outcome =
            self.outcomes.iter().next().map_or(0, |it| LIST_BYTES * (it.lists().len() + 1));
        self.visited.bytes() + self.bytes_elsewhere + self.outcomes.len() * outcome
    }

    fn check_budget(&mut self) -> Result<(), Interrupt> {
        self.until_check = CHECK_EVERY;
        if self.bytes() > self.budget.bytes_max {
            return Err(Interrupt::OutOfMemory);
        }
        if (self.budget.goes_on)(self.visited.count()) { Ok(()) } else { Err(Interrupt::Stopped) }
    }
}

impl Sink for Store {
    fn reach(&mut self, state: &[u8], arrival: Arrival, _: &Path) -> Result<(), Interrupt> {
        let hash = hash_of(state);
        let shard = &mut self.visited.shards[shard_of(hash)];
        shard.reach((state, hash), arrival, self.from)?;
        // A single system crash can have more successors than the budget allows.
        self.until_check = self.until_check.saturating_sub(state.len());
        if self.until_check == 0 { self.check_budget() } else { Ok(()) }
    }

    fn end(&mut self, outcome: &Outcome) {
        if !self.outcomes.contains(outcome) {
            self.outcomes.insert(outcome.clone());
        }
    }

    fn poll(&mut self, cache_bytes: usize) -> Result<(), Interrupt> {
        self.bytes_elsewhere = cache_bytes;
        self.check_budget()
    }
}

/// Looks for the move that leads to one state.
struct MoveFinder<'a> {
    wanted: &'a [u8],
    path: &'a mut Path,
}

impl Sink for MoveFinder<'_> {
    fn reach(&mut self, state: &[u8], _: Arrival, path: &Path) -> Result<(), Interrupt> {
        if state != self.wanted {
            return Ok(());
        }
        self.path.append(path);
        Err(Interrupt::Stopped)
    }

    fn end(&mut self, _: &Outcome) {}
}

/// What the search's own thread needs to make moves. It alone runs the algorithm and the checker.
struct Coordinator<'a> {
    execution: &'a mut Execution,
    judge: &'a mut dyn Judge,
    rules: &'a Rules,
    knowledge: Knowledge,
    workspace: Workspace,
    /// Whether the search has turned on the reuse of freed memory. A path must then begin with
    /// [`Choice::Reuse`].
    adds_reuse: bool,
}

impl Coordinator<'_> {
    fn walker<'a>(&'a mut self, sink: &'a mut dyn Sink) -> Walker<'a> {
        let (_, live, script) = self.execution.parts();
        let learner = Learner { knowledge: &mut self.knowledge, live, judge: self.judge };
        let cached = Cached::new(Source::Learning(learner));
        Walker { workspace: &mut self.workspace, cached, rules: self.rules, script, sink }
    }

    /// The choices from the start to `state`, and on through the move that was just interrupted.
    fn path_through(&mut self, visited: &Visited, state: StateId) -> Path {
        let (last_move, tally) = (self.workspace.path.clone(), self.workspace.tally);
        let parent = |&id: &StateId| Some(visited.parent(id)).filter(|&parent| parent != NO_STATE);
        let states: Vec<StateId> = std::iter::successors(Some(state), parent).collect();
        let mut path = Path::default();
        path.choices.extend(self.adds_reuse.then_some(Choice::Reuse));
        for pair in states.windows(2).rev() {
            let mut finder = MoveFinder { wanted: visited.state(pair[0]), path: &mut path };
            let (mut walker, from) = (self.walker(&mut finder), visited.state(pair[1]));
            let found = members(visited.moved(pair[1]))
                .any(|mover| walker.make_moves(from, mover) == Err(Interrupt::Stopped));
            assert!(found, "a state follows from its parent");
        }
        path.append(&last_move);
        if self.workspace.state.revokes(self.rules) {
            path.revoke_crashes();
        }
        (self.workspace.path, self.workspace.tally) = (last_move, tally);
        // The caller may follow the path, which moves the real futures.
        self.knowledge.tasks.forget_futures();
        path
    }
}

pub(super) struct Search<'a> {
    coordinator: Coordinator<'a>,
    store: Store,
    first: State,
    findings: Vec<Findings>,
    found: Exploration,
    overlong: u32,
    /// The number of states when this pass first met a run that passed the step bound.
    overlong_at: u64,
    /// A copy of the state that is being expanded, since the store changes meanwhile.
    from: Vec<u8>,
}

impl<'a> Search<'a> {
    pub fn new(
        execution: &'a mut Execution,
        judge: &'a mut dyn Judge,
        rules: &'a Rules,
        budget: Budget,
    ) -> Self {
        execution.reset();
        let (world, live, script) = execution.parts();
        let first = State::first(world, script, judge.start(), rules);
        let knowledge =
            Knowledge::new(live, world.control.lives.len(), SUSPECT_STEPS.min(rules.steps_max));
        let workspace = Workspace::new(first.clone());
        let store = Store {
            visited: Visited::new(rules),
            outcomes: FxHashSet::default(),
            budget,
            from: (NO_STATE, 0),
            bytes_elsewhere: 0,
            until_check: CHECK_EVERY,
        };
        Self {
            findings: std::iter::repeat_with(Findings::default).take(BATCH / SHARE).collect(),
            coordinator: Coordinator {
                execution,
                judge,
                rules,
                knowledge,
                workspace,
                adds_reuse: false,
            },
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
                Err(PassEnd::Final(ending)) => break ending,
                Err(PassEnd::Restart) => {}
            }
        };
        let mut outcomes: Vec<Outcome> = self.store.outcomes.drain().collect();
        outcomes.sort_unstable();
        let (states, tally) = (self.store.visited.count(), self.coordinator.workspace.tally);
        Exploration { ending, outcomes, states, tally, ..self.found }
    }

    /// Searches from the initial state, assuming that memory is shared only as seen so far.
    fn pass(&mut self) -> Result<(), PassEnd> {
        self.begin_pass().map_err(|interrupt| self.end_pass(interrupt, NO_STATE))?;
        let (mut batch, mut stale_until) = (Vec::new(), None);
        while let Some(layer) = self.store.visited.take(BATCH, &mut batch) {
            self.run_batch(&mut batch, layer)?;
            let count = self.store.visited.count();
            if self.coordinator.knowledge.sharing.stale {
                // The pass must be repeated. Going on a little first finds more shared words, which
                // saves further passes.
                if count > *stale_until.get_or_insert(count + count / STALE_PART + STALE_STATES) {
                    break;
                }
            } else if self.overlong == 0 {
                self.note_completed();
            } else if count > self.overlong_at + STATES_AFTER_OVERLONG {
                break;
            }
        }
        if self.coordinator.knowledge.sharing.stale { Err(PassEnd::Restart) } else { Ok(()) }
    }

    fn begin_pass(&mut self) -> Result<(), Interrupt> {
        let Self { coordinator, store, .. } = self;
        coordinator.knowledge.sharing.assume_seen();
        coordinator.knowledge.tasks.forget_movers();
        coordinator.knowledge.sharing.frees |= self.first.world.machine.is_reusing();
        if coordinator.knowledge.sharing.frees && !self.first.world.machine.is_reusing() {
            coordinator.adds_reuse = true;
            self.first.world.machine.begin_reuse();
            self.first.world.machine.mark();
            coordinator.workspace = Workspace::new(self.first.clone());
        }
        (store.visited, store.from) = (Visited::new(coordinator.rules), (NO_STATE, 0));
        (coordinator.workspace.tally, self.overlong) = Default::default();
        let working = std::mem::replace(&mut coordinator.workspace.state, self.first.clone());
        let mut walker = coordinator.walker(store);
        for process in walker.workspace.state.world.processes() {
            crate::execution::Processes::crash(&mut walker.cached, process);
        }
        let reached = walker.reach(None);
        coordinator.workspace.state = working;
        store.visited.gather();
        reached
    }

    fn note_completed(&mut self) {
        let (visited, crashes_max) = (&self.store.visited, self.coordinator.rules.crashes_max);
        let waiting = visited.crashes_waiting().unwrap_or(0);
        for crashes in (0..waiting.min(crashes_max)).chain([crashes_max]) {
            if let Some(bounds) = visited.completed(crashes) {
                self.found.complete(bounds);
            }
        }
    }

    /// Makes the moves of a batch. Those that are deferred stay in `batch`, and the next batch is
    /// then from the same layer.
    fn run_batch(&mut self, batch: &mut Vec<Work>, layer: Layer) -> Result<(), PassEnd> {
        let mut left = std::mem::take(batch);
        if left.len() >= 2 * SHARE {
            let stopped = self.share_batch(&left, layer.preemptions)?;
            self.store.visited.gather();
            // Moves with the same cache miss mostly need the same transition. The first one fills
            // the cache, and the rest are deferred so that they can run in parallel.
            let (mut met, goes_on) =
                (FxHashSet::default(), self.store.visited.lowest() == Some(layer));
            left.clear();
            for (work, place) in stopped {
                if met.insert(place) || !goes_on { left.push(work) } else { batch.push(work) }
            }
        }
        self.measure_and_check_budget()?;
        for (index, work) in left.iter().enumerate() {
            // One step can take long if its task is long, as the task may have to be run again.
            if index % SHARE == SHARE - 1 || self.coordinator.knowledge.depth_max > LONG_STEPS {
                self.measure_and_check_budget()?;
            }
            self.store.from = (work.state, layer.preemptions);
            self.make_moves(work.state, work.movers)?;
        }
        self.store.visited.gather();
        Ok(())
    }

    /// Makes the batch's moves in parallel, and returns those that missed the cache.
    fn share_batch(
        &mut self,
        batch: &[Work],
        preemptions: u8,
    ) -> Result<Vec<(Work, u64)>, PassEnd> {
        let (Coordinator { knowledge, rules, execution, workspace, .. }, store) =
            (&mut self.coordinator, &mut self.store);
        let (findings, jobs) =
            (&mut self.findings[..batch.len().div_ceil(SHARE)], store.budget.jobs);
        let (visited, outcomes, script) = (&store.visited, &store.outcomes, execution.script());
        View { knowledge, visited, outcomes, rules, script }.run(batch, workspace, jobs, findings);
        batch::store(findings, &mut store.visited, preemptions, jobs)
            .map_err(|_| PassEnd::Final(Ending::OutOfMemory))?;
        let mut left = Vec::new();
        for findings in findings {
            workspace.tally += std::mem::take(&mut findings.tally);
            store.outcomes.extend(findings.outcomes.drain(..));
            left.append(&mut findings.left);
        }
        Ok(left)
    }

    fn measure_and_check_budget(&mut self) -> Result<(), PassEnd> {
        self.store.bytes_elsewhere =
            self.coordinator.knowledge.bytes() + self.coordinator.judge.bytes();
        self.store.check_budget().map_err(|interrupt| self.end_pass(interrupt, NO_STATE))
    }

    fn make_moves(&mut self, state: StateId, movers: Movers) -> Result<(), PassEnd> {
        self.from.clear();
        self.from.extend_from_slice(self.store.visited.state(state));
        for mover in members(movers) {
            loop {
                match self.coordinator.walker(&mut self.store).make_moves(&self.from, mover) {
                    Ok(()) | Err(Interrupt::ReadPoison) => {}
                    Err(Interrupt::Overlong) => {
                        self.try_cycle(state)?;
                        if self.raises_depth_limit(state) {
                            continue;
                        }
                        self.try_overlong(state)?;
                    }
                    Err(interrupt) => return Err(self.end_pass(interrupt, state)),
                }
                break;
            }
        }
        Ok(())
    }

    /// If lock-freedom is checked, fails when a long run can be extended to a cycle in which no
    /// operation returns.
    fn try_cycle(&mut self, state: StateId) -> Result<(), PassEnd> {
        if !self.coordinator.rules.lock_free || self.overlong > OVERLONG_TRIALS {
            return Ok(());
        }
        let path = self.coordinator.path_through(&self.store.visited, state);
        path.endless(self.coordinator.execution)
            .map_or(Ok(()), |it| Err(PassEnd::Final(Ending::Failed(it))))
    }

    /// Runs the task that has passed the depth limit alone. If it stops before the step bound, the
    /// limit doubles and this returns true. Growing the cache's tree all the way to the step bound
    /// would take quadratic time.
    fn raises_depth_limit(&mut self, state: StateId) -> bool {
        let Self { coordinator, store, .. } = self;
        let (depth_max, steps_max) = (coordinator.knowledge.depth_max, coordinator.rules.steps_max);
        let Workspace { path, observer, .. } = &coordinator.workspace;
        let is_observing = observer.is_some();
        let suspect = observer.or(path.choices.last().and_then(|choice| choice.stepper()));
        let Some(suspect) = suspect.filter(|_| self.overlong == 0 && depth_max < steps_max) else {
            return false;
        };
        let path = coordinator.path_through(&store.visited, state);
        let stops = match is_observing {
            true => path.follow(coordinator.execution).is_ok(),
            false => path.stops_alone(suspect, steps_max, coordinator.execution),
        };
        if stops {
            coordinator.knowledge.depth_max = steps_max.min(2 * depth_max);
        }
        stops
    }

    /// A run that is too long is a failure only if it does not end under a fair schedule either.
    fn try_overlong(&mut self, state: StateId) -> Result<(), PassEnd> {
        if self.overlong == 0 {
            self.overlong_at = self.store.visited.count();
        }
        self.overlong = self.overlong.saturating_add(1);
        if self.overlong <= OVERLONG_TRIALS {
            let path = self.coordinator.path_through(&self.store.visited, state);
            if path.follow(self.coordinator.execution).is_err_and(|fault| fault.is_finding()) {
                return Err(PassEnd::Final(Ending::Failed(path)));
            }
        }
        self.store.check_budget().map_err(|interrupt| self.end_pass(interrupt, state))
    }

    fn end_pass(&mut self, interrupt: Interrupt, state: StateId) -> PassEnd {
        PassEnd::Final(match interrupt {
            Interrupt::AssumptionBroken => return PassEnd::Restart,
            Interrupt::Failed if self.coordinator.knowledge.tasks.is_overlong => Ending::Overlong,
            Interrupt::Failed if self.coordinator.knowledge.tasks.unrepeatable => {
                Ending::Failed(Path::default())
            }
            Interrupt::Failed => {
                Ending::Failed(self.coordinator.path_through(&self.store.visited, state))
            }
            Interrupt::TooRandom(site) => Ending::TooRandom(site),
            Interrupt::OutOfMemory => Ending::OutOfMemory,
            Interrupt::Stopped => Ending::Stopped,
            Interrupt::CacheMiss | Interrupt::Overlong | Interrupt::ReadPoison => {
                unreachable!("the coordinator deals with these")
            }
        })
    }
}
