//! The moves from one state of the search to the next.
//!
//! This is Lipton's reduction. A process moves by a *transaction*: some right movers, at most one
//! step that does not commute, and then some left movers (see [`Mover`]). Any run can be rearranged
//! into transactions. The rearranged run has the same results and memory, no more preemptions, and
//! a history that orders at least the same operations. So it fails if the original run does, and
//! only such runs need to be explored.

mod drains;
mod ending;
mod keeps;
mod movers;
mod stops;

use super::knowledge::Cached;
use super::scratch::Poison;
use super::sharing::Mover;
use super::state::State;
use super::{EARLY_RETURNS_MAX, Interrupt, Outcome, Path, RANDOM_BOUND_MAX, Rules, Tally};
use crate::execution::{
    Choice, Fault, Kinds, Point, Processes, Rare, Script, SmallSet, TIMEOUT, Upcoming,
};
use crate::machine::encode::Flushes;
use crashbed_memory::{Instruction, ProcessId, Request};
use keeps::Odometer;

/// The sink is asked whether to go on whenever the moves have made so many more steps.
const POLL_STEPS: u64 = 4_096;

/// A set of those who can move: a bit for each process, and [`SYSTEM`].
pub(super) type Movers = u16;

/// The pseudo-process whose moves are a system crash and the final observation.
pub(super) const SYSTEM: Movers = 1 << super::PROCESSES_MAX;

/// The movers, in order. The last may stand for [`SYSTEM`].
#[inline]
pub(super) fn members(movers: Movers) -> impl Iterator<Item = ProcessId> {
    SmallSet::from_bits(movers.into()).iter()
}

/// How a move reaches a state.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub crashes: u32,
    /// Who can move next.
    pub movers: Movers,
    /// Those of them whose move is not a preemption.
    pub free: Movers,
}

/// Receives the states and the outcomes that moves lead to.
pub(super) trait Sink {
    fn reach(&mut self, state: &[u8], arrival: Arrival, path: &Path) -> Result<(), Interrupt>;

    fn end(&mut self, outcome: &Outcome);

    /// Says whether long moves may go on, given the memory that the caches take.
    fn poll(&mut self, _cache_bytes: usize) -> Result<(), Interrupt> {
        Ok(())
    }
}

/// What a step has changed. Only after a change can a crash lead anywhere that a crash before the
/// step cannot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    None,
    /// The step wrote to memory, or added an event to the history.
    Visible,
    /// The process allocated memory along with the step.
    Allocation,
}

/// Whether an access has several possible outcomes, as a random number has.
#[inline(always)]
fn is_picked(request: &Request) -> bool {
    Kinds::PICKED.holds(Point::Access(request.site, request.instruction))
}

/// What a thread needs in order to make moves, and keeps between them.
#[derive(Clone)]
pub(super) struct Workspace {
    pub state: State,
    /// The choices of the move that is being made.
    pub path: Path,
    pub tally: Tally,
    flushes: Flushes,
    odometer: Odometer,
    poison: Poison,
    /// The processes that have not moved since their scratch was poisoned.
    poisoned: SmallSet,
    /// Who makes the final observation, once it has begun.
    pub observer: Option<ProcessId>,
}

impl Workspace {
    pub fn new(state: State) -> Self {
        let (path, tally, flushes, odometer, poison) = Default::default();
        Self {
            state,
            path,
            tally,
            flushes,
            odometer,
            poison,
            poisoned: SmallSet::EMPTY,
            observer: None,
        }
    }
}

pub(super) struct Walker<'a> {
    pub workspace: &'a mut Workspace,
    pub cached: Cached<'a>,
    pub rules: &'a Rules,
    pub script: &'a Script,
    pub sink: &'a mut dyn Sink,
}

impl Walker<'_> {
    /// Makes every move that one mover has in a state. `process` may stand for [`SYSTEM`].
    pub fn make_moves(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        self.load(from);
        if SmallSet::of(process).bits() == SYSTEM.into() {
            return self.system_moves(from);
        }
        if self.is_unstarted(process) {
            self.branch_to_crash(process)?;
            self.branch_to_suspension(process)?;
        }
        let state @ State { world, ledger, .. } = &self.workspace.state;
        let is_buffered = state.buffered().contains(process);
        if ledger.dying.contains(process) && state.hosts_crash(self.rules) {
            self.crash_host(from, process)?;
        } else if ledger.dying.contains(process) && !is_buffered {
            return self.kill(process);
        } else if world.control.rare.sleeping.small().contains(process) {
            return self.end_sleep(from, process);
        } else if self.can_step(process) {
            self.transactions(from, process)?;
        }
        if is_buffered {
            self.drains(from, process)?;
        }
        Ok(())
    }

    fn load(&mut self, from: &[u8]) {
        self.workspace.state.unpack(from, self.script, &mut self.cached);
        self.workspace.path.choices.clear();
        self.workspace.observer = None;
        self.workspace.poisoned = self.workspace.state.poisonable(self.rules);
    }

    /// The access that a process asks for, if its next step is one.
    #[inline(always)]
    fn asked(&self, process: ProcessId) -> Option<Request> {
        let is_access = self.workspace.state.world.upcoming(process) == Upcoming::Access;
        is_access.then(|| self.cached.request(process))
    }

    /// Makes a transaction for each possible outcome of the process's next step.
    #[inline]
    fn transactions(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        let Some(request) = self.asked(process).filter(is_picked) else {
            return self.for_keeps(from, |walker| walker.transaction(process, None));
        };
        let mut ways = self.workspace.state.world.ways(process, &request);
        if ways.end > RANDOM_BOUND_MAX {
            return Err(Interrupt::TooRandom(request.site));
        }
        ways.try_for_each(|way| {
            self.load(from);
            self.for_keeps(from, |walker| walker.transaction(process, Some(way)))
        })
    }

    /// Ends a futex wait spuriously, and also by a timeout if it has one, within the bound on early
    /// returns.
    fn end_sleep(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        for way in self.workspace.state.world.ways(process, &self.cached.request(process)) {
            self.load(from);
            let is_early = way != TIMEOUT || !self.is_quiescent();
            let early = self.workspace.state.ledger.early + u32::from(is_early);
            if early <= EARLY_RETURNS_MAX {
                self.for_keeps(from, |walker| {
                    walker.workspace.state.ledger.early = early;
                    walker.transaction(process, Some(way))
                })?;
            }
        }
        Ok(())
    }

    /// Whether nothing can happen until a wait times out.
    fn is_quiescent(&self) -> bool {
        let state @ State { ledger, .. } = &self.workspace.state;
        (state.runnable() | state.buffered() | ledger.frozen | ledger.dying).is_empty()
    }

    /// Makes one transaction. `way` picks the outcome of its first step. A later step with several
    /// outcomes ends the transaction, and begins the next.
    fn transaction(&mut self, process: ProcessId, mut way: Option<u64>) -> Result<(), Interrupt> {
        let (mut committed, mut asked) = (false, self.asked(process));
        self.workspace.poisoned.remove(process);
        self.workspace.poison.owner = None;
        let State { world, ledger, .. } = &self.workspace.state;
        let (may_freeze, has_cache) =
            (ledger.system_may_crash(self.rules), world.machine.has_shared_cache());
        let mut owes_freeze = false;
        loop {
            let mover = self.next_mover(process, asked.as_ref())?;
            if committed
                && matches!(mover, Mover::Right | Mover::Neither)
                && !self.is_alone(process)
            {
                break;
            }
            committed |= matches!(mover, Mover::Left | Mover::Neither);
            let restarts = self.workspace.state.world.upcoming(process) == Upcoming::Restart;
            let effect = self.step(process, asked.as_ref(), way.take())?;
            let has_effect = effect != Effect::None;
            self.drain_harmless(process)?;
            if has_effect {
                // If the stored word would be poisoned, a crash here reaches the same state as the
                // previous crash did.
                if effect == Effect::Allocation
                    || !asked.is_some_and(|it| self.workspace.poison.would_cover(process, &it))
                {
                    self.workspace.poison.owner = None;
                    self.branch_to_crash(process)?;
                }
            }
            asked = self.asked(process);
            owes_freeze |= has_effect & may_freeze;
            if owes_freeze && !(has_cache && self.can_freeze_later(process, asked.as_ref())?) {
                owes_freeze = false;
                self.branch_to_freeze(process)?;
            }
            if has_effect || restarts {
                self.branch_to_suspension(process)?;
            }
            if self.is_between_tasks(process)
                || !self.can_step(process)
                || asked.as_ref().is_some_and(is_picked)
            {
                break;
            }
        }
        self.reach(Some(process))
    }

    /// Whether the process's next step is the only possible move, so that this state need not be
    /// stored. While a crash is still possible the state is stored all the same, which saves
    /// exploring those crashes twice.
    #[inline]
    fn is_alone(&self, process: ProcessId) -> bool {
        let state @ State { world, ledger, .. } = &self.workspace.state;
        state.runnable() | world.control.rare.sleeping.small() == SmallSet::of(process)
            && (state.buffered() | ledger.frozen | ledger.dying).is_empty()
            && ledger.crashes >= self.rules.crashes_max
            && !self.rules.lock_free
    }

    /// Whether the process can step. A step that would empty its store buffer waits until the
    /// buffer has drained, by separate moves. A task that may return with a nonempty buffer always
    /// does so, because that allows every run that waiting would.
    #[inline(always)]
    fn can_step(&self, process: ProcessId) -> bool {
        let state @ State { world, .. } = &self.workspace.state;
        let waits_for_buffer = || match world.upcoming(process) {
            Upcoming::Access => {
                let instruction = self.cached.request(process).instruction;
                instruction.is_locked()
                    || matches!(
                        instruction,
                        Instruction::FullFence
                            | Instruction::Wait
                            | Instruction::Wake
                            | Instruction::Free
                    )
            }
            Upcoming::Complete(_) => !world.can_end_late(process),
            _ => false,
        };
        state.runnable().contains(process)
            && (!state.buffered().contains(process) || !waits_for_buffer())
    }

    #[inline]
    fn is_between_tasks(&self, process: ProcessId) -> bool {
        !matches!(
            self.workspace.state.world.upcoming(process),
            Upcoming::Access | Upcoming::Complete(_)
        )
    }

    /// Whether the process has invoked nothing yet. Crashes branch off after steps, so such a
    /// process needs a crash branch of its own.
    #[inline]
    fn is_unstarted(&self, process: ProcessId) -> bool {
        let State { world, ledger, .. } = &self.workspace.state;
        world.control.lives[process.index()].invoked == 0
            && self.is_between_tasks(process)
            && !(ledger.frozen | ledger.dying | world.control.rare.gone().small()).contains(process)
    }

    #[inline(always)]
    fn step(
        &mut self,
        process: ProcessId,
        asked: Option<&Request>,
        way: Option<u64>,
    ) -> Result<Effect, Interrupt> {
        self.begin_step(asked)?;
        let Workspace { state, path, .. } = &mut *self.workspace;
        let before = self.cached.cursors[process.index()].node;
        let upcoming = state.world.upcoming(process);
        let world = &mut state.world;
        state.ledger.revocable.remove(process);
        let is_late = asked.is_none() && world.can_end_late(process);
        let (choice, stepped) = match (way, asked) {
            (None, Some(request)) => {
                (Choice::Step(process), world.access(process, request, &mut self.cached))
            }
            (Some(way), _) => {
                (Choice::Pick(process, way), world.pick(process, way, &mut self.cached))
            }
            _ if is_late => {
                world.end_late(process, self.script);
                (Choice::Late(process), Ok(()))
            }
            _ => (Choice::Step(process), world.step(process, self.script, &mut self.cached)),
        };
        path.choices.push(choice);
        self.finish_step(stepped)?;
        let (state, tasks) = (&self.workspace.state, &self.cached.source.known().tasks);
        let depth = tasks.depth(self.cached.cursors[process.index()].node);
        let Some(request) = asked else {
            let is_recovering = state.world.upcoming(process) == Upcoming::Access;
            let is_idle = upcoming == Upcoming::Restart && is_recovering && depth == 0;
            // On `cxl`, a crash of the host can still lose what the repair wrote.
            return Ok(if is_idle && !state.world.machine.has_hosts() {
                Effect::None
            } else {
                Effect::Visible
            });
        };
        if depth > self.cached.source.known().depth_max {
            return Err(Interrupt::Overlong);
        }
        if depth > tasks.depth(before) + 1 {
            return Ok(Effect::Allocation);
        }
        let is_visible = match request.instruction {
            Instruction::Cas => state.world.reply == request.expected,
            // A process that crashes after waking has used up a wake that another could have had.
            Instruction::Wake | Instruction::Sleep => true,
            Instruction::Allocate | Instruction::Free | Instruction::Tick => true,
            // A crash after a flush or a fence leaves a subset of the states that a crash before it
            // can leave.
            other => other.writes(),
        };
        Ok(if is_visible { Effect::Visible } else { Effect::None })
    }

    /// Counts a step, and decides the line that it asks for.
    #[inline(always)]
    fn begin_step(&mut self, asked: Option<&Request>) -> Result<(), Interrupt> {
        if self.workspace.state.world.machine.has_undecided()
            && let Some(request) = asked
        {
            self.decide(request);
        }
        self.workspace.tally.steps += 1;
        if self.workspace.tally.steps.is_multiple_of(POLL_STEPS) { self.poll() } else { Ok(()) }
    }

    /// Only the coordinator can check the budget, so long moves are left to it.
    #[cold]
    fn poll(&mut self) -> Result<(), Interrupt> {
        let learner = self.cached.source.learner()?;
        self.sink.poll(learner.knowledge.bytes() + learner.judge.bytes())
    }

    /// Finishes a step: reports a fault, passes new events to the checker, and notices the first
    /// spin.
    #[inline(always)]
    fn finish_step(&mut self, done: Result<(), Fault>) -> Result<(), Interrupt> {
        if let Some(interrupt) = self.cached.interrupt {
            self.cached.interrupt = None;
            return Err(interrupt);
        }
        done?;
        let world = &self.workspace.state.world;
        if world.history.is_empty() && world.control.spinning.small().is_empty() {
            Ok(())
        } else {
            self.process_events()
        }
    }

    fn process_events(&mut self) -> Result<(), Interrupt> {
        let State { world, ledger, outcome, .. } = &mut self.workspace.state;
        let observer = self.workspace.observer;
        for event in world.history.drain(..) {
            outcome.add(event, observer);
            ledger.standing = self.cached.source.judge(ledger.standing, event)?;
        }
        if !world.control.spinning.small().is_empty()
            && observer.is_none()
            && !self.cached.source.known().sharing.spins
        {
            self.cached.source.learner()?.knowledge.sharing.spins = true;
            return Err(Interrupt::AssumptionBroken);
        }
        Ok(())
    }

    /// The processes that have been woken, but whose wait has not returned yet. Such a process can
    /// crash only after that step, and a crash is no preemption, so a switch to it is not counted.
    #[inline]
    fn woken(&self) -> SmallSet {
        let sleeps = self.cached.source.known().tasks.sleeps;
        let runnable = if sleeps { self.workspace.state.runnable() } else { SmallSet::EMPTY };
        let is_woken =
            |it: &ProcessId| self.asked(*it).is_some_and(|it| it.instruction == Instruction::Sleep);
        runnable.iter().filter(is_woken).collect()
    }

    /// Hands the present state to the sink. `last` has just moved, so its next move is no
    /// preemption.
    pub fn reach(&mut self, last: Option<ProcessId>) -> Result<(), Interrupt> {
        let state @ State { world, ledger, .. } = &self.workspace.state;
        let mut movers = state.runnable().without(ledger.frozen) | state.buffered() | ledger.dying;
        let Rare { sleeping, timed, suspended, .. } = &world.control.rare;
        if !sleeping.small().is_empty() {
            movers |= if ledger.early < EARLY_RETURNS_MAX { sleeping } else { timed }.small();
        }
        for process in world.processes() {
            if !movers.contains(process) && self.is_unstarted(process) && self.may_crash(process) {
                movers.insert(process);
            }
        }
        let waiting = (world.control.down | world.control.spinning | *suspended).small();
        let going =
            (state.runnable() | state.buffered()).without(ledger.frozen | ledger.dying | waiting);
        let goes_on = last.map_or(SmallSet::EMPTY, SmallSet::of) & going;
        let system = if self.system_can_crash() || self.can_end() { SYSTEM } else { 0 };
        let movers = movers.bits() as Movers | system;
        if movers == 0 {
            return Ok(());
        }
        let free = if goes_on.is_empty() {
            movers
        } else {
            let dying = if self.dies_later() { ledger.dying } else { SmallSet::EMPTY };
            (goes_on | self.woken() | dying).bits() as Movers | system
        };
        let arrival = Arrival { crashes: ledger.crashes, movers, free };
        let Workspace { state, poison, poisoned, .. } = &mut *self.workspace;
        let packed = state
            .poisonable(self.rules)
            .without(*poisoned)
            .iter()
            .try_for_each(|it| poison.add(it, &mut state.world, self.script, &mut self.cached))
            .and_then(|()| state.pack(self.rules, &mut self.cached));
        poison.restore(&mut state.world.machine);
        packed?;
        self.sink.reach(&self.workspace.state.packed.0, arrival, &self.workspace.path)
    }
}
