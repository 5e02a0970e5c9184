//! The moves from one state of the search to the next.
//!
//! A process moves by a *transaction*: steps that lose nothing by coming later, at most one whose
//! place matters, and then steps that lose nothing by coming earlier (see [`Mover`]). Any run can be
//! rearranged into transactions with the same results and memory, no more preemptions, and a history
//! that orders at least the same operations. So it fails if the first one does.

mod movers;
mod stops;

use super::knowledge::Cached;
use super::scratch::Blots;
use super::sharing::{Mover, Touch};
use super::state::State;
use super::{EARLY_RETURNS_MAX, Interrupt, Outcome, Path, RANDOM_BOUND_MAX, Rules, Tally};
use crate::execution::{
    Choice, Fault, Kinds, Phase, Point, Processes, Rare, Script, TIMEOUT, Upcoming, members,
};
use crate::machine::encode::Flushes;
use crashbed_memory::{Instruction, ProcessId, Request};

/// Who can move: a bit for each process, and [`SYSTEM`].
pub(super) type Movers = u16;

/// The mover that crashes the system, and that ends a run.
pub(super) const SYSTEM: Movers = 1 << super::PROCESSES_MAX;

/// How a move reaches a state.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub crashes: u32,
    /// Who can move next.
    pub movers: Movers,
    /// Those of them whose move is not a preemption.
    pub free: Movers,
}

/// Takes what moves lead to.
pub(super) trait Sink {
    fn reach(&mut self, state: &[u8], arrival: Arrival, path: &Path) -> Result<(), Interrupt>;

    fn end(&mut self, outcome: &Outcome);
}

#[inline(always)]
fn bit(process: ProcessId) -> u64 {
    1 << process.index()
}

/// Why a crash after a step can do what a crash before it cannot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trace {
    None,
    /// The step's own write or event.
    Effect,
    /// An allocation has come with it.
    Allocation,
}

/// Whether an access is of a kind that can be made in several ways.
#[inline(always)]
fn is_picked(request: &Request) -> bool {
    Kinds::PICKED.holds(Point::Access(request.site, request.instruction))
}

/// What a thread needs in order to make moves, and keeps between them.
#[derive(Clone)]
pub(super) struct Bench {
    pub state: State,
    /// The choices of the move that is being made.
    pub path: Path,
    pub tally: Tally,
    flushes: Flushes,
    blots: Blots,
    /// The processes that have not moved since their scratch was blotted.
    blotted: u64,
    /// Who makes the final observation, once it has begun.
    observer: Option<ProcessId>,
}

impl Bench {
    pub fn new(state: State) -> Self {
        let (path, tally, flushes, blots) = Default::default();
        Self { state, path, tally, flushes, blots, blotted: 0, observer: None }
    }
}

pub(super) struct Walker<'a> {
    pub bench: &'a mut Bench,
    pub cached: Cached<'a>,
    pub rules: &'a Rules,
    pub script: &'a Script,
    pub sink: &'a mut dyn Sink,
}

impl Walker<'_> {
    /// Makes every move that one mover has in a state.
    pub fn make_moves(&mut self, from: &[u8], mover: Movers) -> Result<(), Interrupt> {
        self.load(from);
        if mover == SYSTEM {
            return self.system_moves(from);
        }
        let process = ProcessId::new(mover.trailing_zeros() as usize);
        if self.is_unstarted(process) {
            self.branch_to_crash(process)?;
            self.branch_to_suspension(process)?;
        }
        let State { world, ledger, .. } = &self.bench.state;
        let is_buffered = world.machine.buffered() & bit(process) != 0;
        if ledger.dying & bit(process) != 0 && self.bench.state.hosts_crash(self.rules) {
            self.crash_host(from, process)?;
        } else if ledger.dying & bit(process) != 0 && !is_buffered {
            return self.kill(process);
        } else if world.control.rare.sleeping & bit(process) != 0 {
            return self.rouse(from, process);
        } else if self.can_step(process) {
            self.transactions(from, process)?;
        }
        if is_buffered {
            self.drains(from, process)?;
        }
        Ok(())
    }

    /// Lets each entry that can be the next to leave a buffer do so.
    fn drains(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        self.load(from);
        let machine = &self.bench.state.world.machine;
        let early: Vec<usize> = match machine.buffers_non_temporal(process) {
            true => machine.drainable(process).skip(1).collect(),
            false => Vec::new(),
        };
        for position in std::iter::once(0).chain(early) {
            if position > 0 {
                self.load(from);
            }
            self.drain(process, position)?;
            self.drain_harmless(process)?;
            self.reach(Some(process))?;
        }
        Ok(())
    }

    fn load(&mut self, from: &[u8]) {
        self.bench.state.unpack(from, self.script, &mut self.cached);
        self.bench.path.choices.clear();
        self.bench.path.survivors.clear();
        self.bench.observer = None;
        self.bench.blotted = self.bench.state.blottable(self.rules);
    }

    /// The access that a process asks for, if its next step is one.
    #[inline(always)]
    fn asked(&self, process: ProcessId) -> Option<Request> {
        let is_access = self.bench.state.world.upcoming(process) == Upcoming::Access;
        is_access.then(|| self.cached.request(process))
    }

    /// Makes a transaction for each way of the process's next step.
    #[inline]
    fn transactions(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        let Some(request) = self.asked(process).filter(is_picked) else {
            return self.transaction(process, None);
        };
        let mut ways = self.bench.state.world.ways(process, &request);
        if ways.end > RANDOM_BOUND_MAX {
            return Err(Interrupt::TooRandom(request.site));
        }
        ways.try_for_each(|way| {
            self.load(from);
            self.transaction(process, Some(way))
        })
    }

    /// Ends a sleep in each way that is open to it.
    fn rouse(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        for way in self.bench.state.world.ways(process, &self.cached.request(process)) {
            self.load(from);
            let is_early = way != TIMEOUT || !self.is_still();
            self.bench.state.ledger.early += u32::from(is_early);
            if self.bench.state.ledger.early <= EARLY_RETURNS_MAX {
                self.transaction(process, Some(way))?;
            }
        }
        Ok(())
    }

    /// Whether nothing can happen until a wait times out.
    fn is_still(&self) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        world.runnable() | world.machine.buffered() | ledger.frozen | ledger.dying == 0
    }

    /// Only the first step can have a `way`, since each is a move of its own.
    fn transaction(&mut self, process: ProcessId, mut way: Option<u64>) -> Result<(), Interrupt> {
        let (mut committed, mut asked) = (false, self.asked(process));
        self.bench.blotted &= !bit(process);
        self.bench.blots.owner = None;
        loop {
            let mover = self.next_mover(process, asked.as_ref())?;
            if committed
                && matches!(mover, Mover::Right | Mover::Neither)
                && !self.is_alone(process)
            {
                break;
            }
            committed |= matches!(mover, Mover::Left | Mover::Neither);
            let restarts = self.bench.state.world.upcoming(process) == Upcoming::Restart;
            let trace = self.step(process, asked.as_ref(), way.take())?;
            let left_trace = trace != Trace::None;
            self.drain_harmless(process)?;
            if left_trace {
                // After a store that is blotted, a crash leads where the last one did.
                if trace == Trace::Allocation
                    || !asked.is_some_and(|it| self.bench.blots.would_cover(process, &it))
                {
                    self.bench.blots.owner = None;
                    self.branch_to_crash(process)?;
                }
                self.branch_to_freeze(process)?;
            }
            if left_trace || restarts {
                self.branch_to_suspension(process)?;
            }
            asked = self.asked(process);
            if self.is_between_tasks(process)
                || !self.can_step(process)
                || asked.as_ref().is_some_and(is_picked)
            {
                break;
            }
        }
        self.reach(Some(process))
    }

    /// Whether nothing can happen but the process's next step, so that this state need not be stored.
    /// While crashes branch off, storing it saves making them again.
    #[inline]
    fn is_alone(&self, process: ProcessId) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        world.runnable() | world.control.rare.sleeping == bit(process)
            && world.machine.buffered() == 0
            && ledger.frozen | ledger.dying == 0
            && ledger.crashes >= self.rules.crashes_max
            && !self.rules.lock_free
    }

    /// A step that would empty the store buffer waits for the drains, which are moves of their own.
    /// A task that can end late does: that differs from waiting only in what its process may do next.
    #[inline(always)]
    fn can_step(&self, process: ProcessId) -> bool {
        let world = &self.bench.state.world;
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
        world.runnable() & bit(process) != 0
            && (world.machine.buffered() & bit(process) == 0 || !waits_for_buffer())
    }

    #[inline]
    fn is_between_tasks(&self, process: ProcessId) -> bool {
        !matches!(
            self.bench.state.world.upcoming(process),
            Upcoming::Access | Upcoming::Complete(_)
        )
    }

    /// Whether the process may have no step behind it for a crash to branch off from.
    #[inline]
    fn is_unstarted(&self, process: ProcessId) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        world.control.lives[process.index()].invoked == 0
            && self.is_between_tasks(process)
            && (ledger.frozen | ledger.dying | world.control.rare.gone()) & bit(process) == 0
    }

    #[inline(always)]
    fn step(
        &mut self,
        process: ProcessId,
        asked: Option<&Request>,
        way: Option<u64>,
    ) -> Result<Trace, Interrupt> {
        let Bench { state, path, tally, .. } = &mut *self.bench;
        let before = self.cached.cursors[process.index()].node;
        let upcoming = state.world.upcoming(process);
        let world = &mut state.world;
        state.ledger.revocable &= !bit(process);
        let is_late = asked.is_none() && world.can_end_late(process);
        tally.steps += 1;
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
        self.absorb(stepped)?;
        let (state, tasks) = (&self.bench.state, &self.cached.source.known().tasks);
        let depth = tasks.depth(self.cached.cursors[process.index()].node);
        let Some(request) = asked else {
            let is_recovering = state.world.upcoming(process) == Upcoming::Access;
            let is_idle = upcoming == Upcoming::Restart && is_recovering && depth == 0;
            // A host may still hold what the repair wrote.
            return Ok(if is_idle && !state.world.machine.has_hosts() {
                Trace::None
            } else {
                Trace::Effect
            });
        };
        if depth > self.cached.source.known().depth_max {
            return Err(Interrupt::Overlong);
        }
        if depth > tasks.depth(before) + 1 {
            return Ok(Trace::Allocation);
        }
        let has_effect = match request.instruction {
            Instruction::Cas => state.world.reply == request.expected,
            // A process that stops after its sleep has taken a wake from another.
            Instruction::Wake | Instruction::Sleep => true,
            Instruction::Allocate | Instruction::Free | Instruction::Tick => true,
            // A flush or a fence only rules out some of what a crash before it can leave.
            other => other.writes(),
        };
        Ok(if has_effect { Trace::Effect } else { Trace::None })
    }

    /// Deals with what the world has just done: its faults, its events and its first spin.
    #[inline(always)]
    fn absorb(&mut self, done: Result<(), Fault>) -> Result<(), Interrupt> {
        if let Some(interrupt) = self.cached.interrupt {
            self.cached.interrupt = None;
            return Err(interrupt);
        }
        done.map_err(|_| Interrupt::Failed)?;
        let world = &self.bench.state.world;
        if world.history.is_empty() && world.control.spinning == 0 {
            Ok(())
        } else {
            self.absorb_news()
        }
    }

    fn absorb_news(&mut self) -> Result<(), Interrupt> {
        let State { world, ledger, outcome, .. } = &mut self.bench.state;
        let observer = self.bench.observer;
        for event in world.history.drain(..) {
            outcome.add(event, observer);
            ledger.standing = self.cached.source.judge(ledger.standing, event)?;
        }
        if world.control.spinning != 0
            && observer.is_none()
            && !self.cached.source.known().sharing.spins
        {
            self.cached.source.learner()?.knowledge.sharing.spins = true;
            return Err(Interrupt::Surprise);
        }
        Ok(())
    }

    fn drain(&mut self, process: ProcessId, position: usize) -> Result<(), Interrupt> {
        self.bench.path.choices.push(Choice::Drain(process, position as u16));
        self.bench.tally.steps += 1;
        self.bench.state.world.drain(process, position);
        self.absorb(Ok(()))?;
        let State { world, ledger, .. } = &mut self.bench.state;
        if world.machine.buffered() & bit(process) != 0 {
            return Ok(());
        }
        if ledger.frozen & bit(process) != 0 {
            world.machine.crash_process(process);
        }
        if ledger.dying & bit(process) != 0 && !self.rules.kills && !world.machine.has_hosts() {
            ledger.dying &= !bit(process);
            self.crash(process)?;
        }
        Ok(())
    }

    /// Lets go of the entries that there is no point in holding back.
    #[inline(always)]
    fn drain_harmless(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        while self.bench.state.world.machine.buffered() & bit(process) != 0
            && let Some(position) = self.harmless_entry(process)?
        {
            self.drain(process, position)?;
        }
        Ok(())
    }

    /// A flush covers the fewest writes if it leaves at once. A crash can take a private store from
    /// the cache as well as from the buffer. A fence matters only while power can be lost, and
    /// before its task has ended or another host's crash has come.
    #[inline(never)]
    fn harmless_entry(&mut self, process: ProcessId) -> Result<Option<usize>, Interrupt> {
        let state = &self.bench.state;
        if let Some(position) = state.world.machine.free_flush(process) {
            return Ok(Some(position));
        }
        let is_harmless = match state.world.machine.oldest_store(process) {
            Some((address, wide)) => {
                let touch = Touch { process, instruction: Instruction::Store, address, wide };
                self.mover(touch)? == Mover::Both
            }
            None => {
                !state.may_lose_power(self.rules)
                    || state.world.machine.late_entries(process) > 0
                        && !state.hosts_crash(self.rules)
            }
        };
        Ok(is_harmless.then_some(0))
    }

    /// Whether the run can end here, be it well or stuck.
    #[inline]
    fn can_end(&self) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        ledger.frozen | ledger.dying == 0
            && (world.can_observe() || self.is_still() && world.control.rare.timed == 0)
    }

    /// Runs the final observation, which leaves no choice.
    fn observe(&mut self) -> Result<(), Interrupt> {
        let Bench { state: State { world, .. }, path, tally, observer, .. } = &mut *self.bench;
        tally.executions += 1;
        if !world.can_observe() {
            return Err(Interrupt::Failed);
        }
        path.choices.push(Choice::Observe);
        let mut current = world.observe(&mut self.cached);
        *observer = Some(current);
        self.absorb(Ok(()))?;
        for _ in 0..self.rules.steps_max {
            let Bench { state: State { world, ledger, outcome, .. }, tally, .. } = &mut *self.bench;
            if world.control.phase == Phase::Over {
                self.sink.end(outcome);
                let passes = ledger.standing.holds && world.check_leaks().is_ok();
                return if passes { Ok(()) } else { Err(Interrupt::Failed) };
            }
            tally.steps += 1;
            let done = world.default_choice(current).and_then(|choice| match choice {
                Choice::Drain(process, position) => {
                    world.drain(process, position.into());
                    Ok(())
                }
                Choice::Step(process) => {
                    current = process;
                    world.step(process, self.script, &mut self.cached)
                }
                Choice::Pick(process, way) => {
                    current = process;
                    world.pick(process, way, &mut self.cached)
                }
                _ => unreachable!("the observation has begun"),
            });
            self.absorb(done)?;
        }
        Err(Interrupt::Overlong)
    }

    /// The processes that have been woken and have yet to see it. They stop only after that step, and
    /// to stop is no preemption.
    #[inline]
    fn woken(&self) -> u64 {
        let sleeps = self.cached.source.known().tasks.sleeps;
        let runnable = if sleeps { self.bench.state.world.runnable() } else { 0 };
        let is_woken =
            |it: &ProcessId| self.asked(*it).is_some_and(|it| it.instruction == Instruction::Sleep);
        members(runnable).filter(is_woken).map(bit).sum()
    }

    /// Hands the present state to the sink. `last` has just moved, and may go on for free.
    pub fn reach(&mut self, last: Option<ProcessId>) -> Result<(), Interrupt> {
        let State { world, ledger, .. } = &self.bench.state;
        let mut movers =
            world.runnable() & !ledger.frozen | world.machine.buffered() | ledger.dying;
        let Rare { sleeping, timed, suspended, .. } = world.control.rare;
        if sleeping != 0 {
            movers |= if ledger.early < EARLY_RETURNS_MAX { sleeping } else { timed };
        }
        for process in world.processes() {
            if movers & bit(process) == 0 && self.is_unstarted(process) && self.may_crash(process) {
                movers |= bit(process);
            }
        }
        let halted =
            ledger.frozen | ledger.dying | world.control.down | world.control.spinning | suspended;
        let goes_on = last.map_or(0, bit) & (world.runnable() | world.machine.buffered()) & !halted;
        let system = if self.system_can_crash() || self.can_end() { SYSTEM } else { 0 };
        let movers = movers as Movers | system;
        if movers == 0 {
            return Ok(());
        }
        let free = if goes_on == 0 {
            movers
        } else {
            (goes_on | self.woken() | if self.dies_later() { ledger.dying } else { 0 }) as Movers
                | system
        };
        let arrival = Arrival { crashes: ledger.crashes, movers, free };
        let Bench { state, blots, blotted, .. } = &mut *self.bench;
        let packed = members(state.blottable(self.rules) & !*blotted)
            .try_for_each(|it| blots.add(it, &mut state.world, self.script, &mut self.cached))
            .and_then(|()| state.pack(self.rules, &mut self.cached));
        blots.lift(&mut state.world.machine);
        packed?;
        self.sink.reach(&self.bench.state.packed.0, arrival, &self.bench.path)
    }
}
