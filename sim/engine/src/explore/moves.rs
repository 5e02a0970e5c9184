//! The moves from one state of the search to the next.
//!
//! A process moves by a *transaction*: steps that lose nothing by coming later, at most one whose
//! place matters, and then steps that lose nothing by coming earlier (see [`Mover`]). Any run can be
//! rearranged into transactions with the same results and memory, no more preemptions, and a history
//! that orders at least the same operations. So it fails if the first one does.
//!
//! A crash of one process loses nothing by coming earlier, so it branches off right after each step
//! that left a trace. A system crash stops every process somewhere in a transaction. So a process
//! can also *freeze* after such a step, and the system can crash whenever all are frozen or between
//! tasks. Either way the task's state is forgotten at once, which merges many states.
//!
//! On `cxl` a process's crash takes back writes, so its place matters. The process stops after a step
//! that left a trace, and its crash is a move of its own, at any later time.

use super::knowledge::Cached;
use super::sharing::{Mover, Touch};
use super::state::State;
use super::{EARLY_RETURNS_MAX, Interrupt, Outcome, Path, RANDOM_BOUND_MAX, Rules, Tally};
use crate::execution::{
    Choice, Fault, Kinds, Phase, Point, Processes, Rare, Script, TIMEOUT, Upcoming,
};
use crate::machine::encode::Flushes;
use crate::machine::{Dirty, MachineKind};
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

/// What a thread needs in order to make moves, and keeps between them.
#[derive(Clone)]
pub(super) struct Bench {
    pub state: State,
    /// The choices of the move that is being made.
    pub path: Path,
    pub tally: Tally,
    flushes: Flushes,
    /// Who makes the final observation, once it has begun.
    observer: Option<ProcessId>,
}

impl Bench {
    pub fn new(state: State) -> Self {
        let (path, tally, flushes) = Default::default();
        Self { state, path, tally, flushes, observer: None }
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
    }

    /// The access that a process asks for, if it is of a kind that can be made in several ways.
    #[inline]
    fn picked_request(&self, process: ProcessId) -> Option<Request> {
        let is_access = self.bench.state.world.upcoming(process) == Upcoming::Access;
        let request = is_access.then(|| self.cached.request(process))?;
        Kinds::PICKED.holds(Point::Access(request.site, request.instruction)).then_some(request)
    }

    /// Makes a transaction for each way of the process's next step.
    #[inline]
    fn transactions(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        let Some(request) = self.picked_request(process) else {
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
        let mut committed = false;
        loop {
            let mover = self.next_mover(process)?;
            if committed && matches!(mover, Mover::Right | Mover::Neither) {
                break;
            }
            committed |= matches!(mover, Mover::Left | Mover::Neither);
            let restarts = self.bench.state.world.upcoming(process) == Upcoming::Restart;
            let left_trace = self.step(process, way.take())?;
            self.drain_harmless(process)?;
            if left_trace {
                self.branch_to_crash(process)?;
                self.branch_to_freeze(process)?;
            }
            if left_trace || restarts {
                self.branch_to_suspension(process)?;
            }
            if self.is_between_tasks(process)
                || !self.can_step(process)
                || self.picked_request(process).is_some()
            {
                break;
            }
        }
        self.reach(Some(process))
    }

    /// A step that would empty the store buffer waits for the drains, which are moves of their own.
    /// A task that can end late does: that differs from waiting only in what its process may do next.
    #[inline]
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

    #[inline]
    fn next_mover(&mut self, process: ProcessId) -> Result<Mover, Interrupt> {
        let State { world, ledger, .. } = &self.bench.state;
        // A spin waits for a change since its task began, so then the beginning has its place too.
        let spins = self.cached.source.known().sharing.spins;
        match world.upcoming(process) {
            Upcoming::Access => {}
            Upcoming::Complete(_) => return Ok(Mover::Left),
            _ if spins => return Ok(Mover::Neither),
            Upcoming::Restart => return Ok(Mover::Both),
            _ if self.rules.invocations_close && ledger.crashes > 0 => return Ok(Mover::Neither),
            _ => return Ok(Mover::Right),
        }
        let request = self.cached.request(process);
        let (instruction, address, wide) = (request.instruction, request.address, request.wide);
        match instruction {
            Instruction::Free if !self.cached.source.known().sharing.frees => {
                self.cached.source.learner()?.knowledge.sharing.frees = true;
                return Err(Interrupt::Surprise);
            }
            Instruction::Spin
            | Instruction::IsDead
            | Instruction::Allocate
            | Instruction::Free
            | Instruction::Measure
            | Instruction::Tick => {
                return Ok(Mover::Neither);
            }
            // A wake may count on it even if nobody else writes the cell.
            Instruction::Wait | Instruction::Wake => {
                return self
                    .mover(Touch { process, instruction, address, wide })
                    .map(|_| Mover::Neither);
            }
            Instruction::Sleep if world.control.rare.sleeping & bit(process) != 0 => {
                return Ok(Mover::Neither);
            }
            _ => {}
        }
        let is_buffered = world.machine.config().kind.has_store_buffers()
            && (instruction.stores() || instruction.persists());
        let is_held = world.machine.buffered() & bit(process) != 0
            || matches!(instruction, Instruction::Fence | Instruction::OrderedFlush)
                && self.bench.state.may_lose_power(self.rules);
        let mover = self.mover(Touch { process, instruction, address, wide })?;
        // Nobody sees an entry join a buffer. But if it stays, it may leave before the next load.
        Ok(if is_buffered && (is_held || mover != Mover::Both) { Mover::Left } else { mover })
    }

    #[inline]
    fn mover(&mut self, touch: Touch) -> Result<Mover, Interrupt> {
        let state = &self.bench.state;
        if state.world.control.phase == Phase::Repairing {
            return Ok(Mover::Both);
        }
        let power_matters = state.world.machine.config().kind != MachineKind::Ppm
            && (self.rules.system_crashes || state.hosts_crash(self.rules))
            && self.rules.crashes_max > 0;
        let may_lose_power = state.may_lose_power(self.rules);
        let mover = self.cached.source.mover(touch, may_lose_power, power_matters)?;
        let matters =
            state.world.machine.has_hosts() && may_lose_power && self.saves_others(touch)?;
        Ok(if matters { Mover::Neither } else { mover })
    }

    /// Whether an access on `cxl` can make another host's writes durable, which limits its crash.
    fn saves_others(&mut self, touch: Touch) -> Result<bool, Interrupt> {
        use Instruction::{Flush, FullFence, Load, Wait, Wake};
        // A read writes the line back, as a flush does.
        let as_flush = Touch { instruction: Flush, ..touch };
        let reads_theirs = matches!(touch.instruction, Load | Wait | Wake)
            && self.cached.source.mover(as_flush, true, true)? != Mover::Both;
        // Nobody has noted the writes of the constructor and of a repair.
        let host = self.bench.state.world.machine.dirty_host(touch.address);
        Ok(reads_theirs
            || host.is_some_and(|host| host != touch.process)
            || touch.instruction.is_locked()
            || touch.instruction == FullFence)
    }

    /// Takes a step, and says whether a crash after it can do what a crash before it cannot.
    #[inline]
    fn step(&mut self, process: ProcessId, way: Option<u64>) -> Result<bool, Interrupt> {
        let Bench { state, path, tally, .. } = &mut *self.bench;
        let before = self.cached.cursors[process.index()].node;
        let upcoming = state.world.upcoming(process);
        let asked = (upcoming == Upcoming::Access).then(|| self.cached.request(process));
        let world = &mut state.world;
        let is_late = asked.is_none() && world.can_end_late(process);
        tally.steps += 1;
        let (choice, stepped) = match way {
            Some(way) => (Choice::Pick(process, way), world.pick(process, way, &mut self.cached)),
            None if is_late => {
                world.end_late(process, self.script);
                (Choice::Late(process), Ok(()))
            }
            None => (Choice::Step(process), world.step(process, self.script, &mut self.cached)),
        };
        path.choices.push(choice);
        self.absorb(stepped)?;
        let (state, tasks) = (&self.bench.state, &self.cached.source.known().tasks);
        let depth = tasks.depth(self.cached.cursors[process.index()].node);
        let Some(request) = asked else {
            let is_recovering = state.world.upcoming(process) == Upcoming::Access;
            let is_idle = upcoming == Upcoming::Restart && is_recovering && depth == 0;
            // A host may still hold what the repair wrote.
            return Ok(!is_idle || state.world.machine.has_hosts());
        };
        if depth > self.cached.source.known().depth_max {
            return Err(Interrupt::Overlong);
        }
        let allocated = depth > tasks.depth(before) + 1;
        Ok(allocated
            || match request.instruction {
                Instruction::Cas => state.world.reply == request.expected,
                // A process that stops after its sleep has taken a wake from another.
                Instruction::Wake | Instruction::Sleep => true,
                Instruction::Allocate | Instruction::Free | Instruction::Tick => true,
                // A flush or a fence only rules out some of what a crash before it can leave.
                other => other.writes(),
            })
    }

    /// Deals with what the world has just done: its faults, its events and its first spin.
    #[inline]
    fn absorb(&mut self, done: Result<(), Fault>) -> Result<(), Interrupt> {
        if let Some(interrupt) = self.cached.interrupt.take() {
            return Err(interrupt);
        }
        done.map_err(|_| Interrupt::Failed)?;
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
    #[inline]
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

    fn crash(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        self.bench.path.choices.push(Choice::Crash(process));
        self.bench.tally.crashes += 1;
        self.bench.state.world.crash(process, &mut self.cached);
        self.absorb(Ok(()))
    }

    /// Crashes a host that has stopped, in every way, unless its late entries have yet to leave.
    fn crash_host(&mut self, from: &[u8], host: ProcessId) -> Result<(), Interrupt> {
        let (mut dirty, machine) = (Vec::new(), &self.bench.state.world.machine);
        if machine.late_entries(host) > 0 {
            return Ok(());
        }
        machine.dirty_in(host, &mut dirty);
        self.for_survivors(from, &dirty, Choice::Crash(host), |state, kept, cached| {
            state.ledger.dying &= !bit(host);
            state.world.crash_host(host, kept, cached);
            Ok(())
        })
    }

    /// Makes a crash once for each way to keep some of `dirty`.
    fn for_survivors(
        &mut self,
        from: &[u8],
        dirty: &[Dirty],
        choice: Choice,
        crash: impl Fn(&mut State, &[Dirty], &mut Cached) -> Result<(), Fault>,
    ) -> Result<(), Interrupt> {
        let mut kept = dirty.to_vec();
        loop {
            self.load(from);
            let Bench { state, path, tally, .. } = &mut *self.bench;
            path.choices.push(choice);
            path.survivors.push(kept.clone());
            tally.crashes += 1;
            let crashed = crash(state, &kept, &mut self.cached);
            self.absorb(crashed)?;
            self.reach(None)?;
            if !next_survivors(&mut kept, dirty) {
                return Ok(());
            }
        }
    }

    /// Others can ask whether a process is dead, so its death is a move of its own.
    fn kill(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let Bench { state: State { world, ledger, .. }, path, tally, .. } = &mut *self.bench;
        path.choices.push(Choice::Kill(process));
        tally.crashes += 1;
        ledger.dying &= !bit(process);
        world.kill(process, &mut self.cached);
        self.absorb(Ok(()))?;
        self.reach(None)
    }

    /// Whether the death of a process that has stopped is a move of its own.
    #[inline]
    fn dies_later(&self) -> bool {
        self.rules.kills || self.bench.state.world.machine.has_hosts()
    }

    #[inline]
    fn may_crash(&self, process: ProcessId) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        self.rules.process_crashes
            && ledger.crashes < self.rules.crashes_max
            && world.allows(Choice::Crash(process))
    }

    fn branch_to_crash(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        if !self.may_crash(process) {
            return Ok(());
        }
        self.branch(process, |walker, is_drained| {
            walker.bench.state.ledger.crashes += 1;
            if is_drained && !walker.dies_later() {
                return walker.crash(process);
            }
            walker.bench.state.ledger.dying |= bit(process);
            Ok(())
        })
    }

    #[inline]
    fn branch_to_suspension(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let State { world, ledger, .. } = &self.bench.state;
        // The system crash that a frozen process promises would end the suspension.
        if !self.rules.lock_free || ledger.frozen != 0 || !world.allows(Choice::Suspend(process)) {
            return Ok(());
        }
        self.branch(process, |walker, _| {
            walker.bench.path.choices.push(Choice::Suspend(process));
            walker.bench.state.world.suspend(process, &mut walker.cached);
            Ok(())
        })
    }

    fn branch_to_freeze(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        if self.is_between_tasks(process) || !self.bench.state.ledger.system_may_crash(self.rules) {
            return Ok(());
        }
        self.branch(process, |walker, _| {
            let ledger = &mut walker.bench.state.ledger;
            ledger.crashes += u32::from(ledger.frozen == 0);
            ledger.frozen |= bit(process);
            Ok(())
        })
    }

    /// Reaches the state in which the process has stopped, and comes back. `stop` is told whether
    /// the store buffer is empty, and must leave memory as it is.
    fn branch(
        &mut self,
        process: ProcessId,
        stop: impl FnOnce(&mut Self, bool) -> Result<(), Interrupt>,
    ) -> Result<(), Interrupt> {
        let Bench { state: State { world, ledger, .. }, path, flushes, .. } = &mut *self.bench;
        let (index, control) = (process.index(), &mut world.control);
        let masks =
            (control.ready, control.down, control.spinning, control.unchanged, control.rare);
        let saved = (*ledger, control.lives[index], self.cached.cursors[index], path.choices.len());
        control.lives[index].upcoming = Upcoming::Nothing;
        control.ready &= !bit(process);
        control.spinning &= !bit(process);
        self.cached.crash(process);
        // No fence of this process is left to complete its flushes.
        let is_drained = world.machine.buffered() & bit(process) == 0;
        if is_drained {
            *flushes = Flushes::default();
            world.machine.swap_flushes(process, flushes);
        }

        stop(self, is_drained)?;
        self.reach(None)?;

        let Bench { state: State { world, ledger, .. }, path, flushes, .. } = &mut *self.bench;
        if is_drained {
            world.machine.swap_flushes(process, flushes);
        }
        let control = &mut world.control;
        (control.ready, control.down, control.spinning, control.unchanged, control.rare) = masks;
        (*ledger, control.lives[index], self.cached.cursors[index]) = (saved.0, saved.1, saved.2);
        path.choices.truncate(saved.3);
        Ok(())
    }

    #[inline]
    fn system_can_crash(&self) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        ledger.system_may_crash(self.rules)
            && ledger.dying == 0
            && !world.has_late()
            && (world.control.phase == Phase::Repairing
                || world.processes().all(|process| self.is_between_tasks(process)))
    }

    /// Whether the run can end here, be it well or stuck.
    #[inline]
    fn can_end(&self) -> bool {
        let State { world, ledger, .. } = &self.bench.state;
        ledger.frozen | ledger.dying == 0
            && (world.can_observe() || self.is_still() && world.control.rare.timed == 0)
    }

    fn system_moves(&mut self, from: &[u8]) -> Result<(), Interrupt> {
        let (mut dirty, can_crash) = (Vec::new(), self.system_can_crash());
        self.bench.state.world.machine.dirty(&mut dirty);
        if self.can_end() {
            self.observe()?;
        }
        if !can_crash {
            return Ok(());
        }
        self.for_survivors(from, &dirty, Choice::CrashAll, |state, kept, cached| {
            state.ledger.crashes += u32::from(std::mem::take(&mut state.ledger.frozen) == 0);
            state.world.crash_all(kept, cached)
        })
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

    /// Hands the present state to the sink. `last` has just moved, and may go on for free.
    pub fn reach(&mut self, last: Option<ProcessId>) -> Result<(), Interrupt> {
        let State { world, ledger, .. } = &self.bench.state;
        let mut movers = world.runnable() | world.machine.buffered() | ledger.dying;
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
            (goes_on | if self.dies_later() { ledger.dying } else { 0 }) as Movers | system
        };
        let arrival = Arrival { crashes: ledger.crashes, movers, free };
        self.bench.state.pack(self.rules, &mut self.cached)?;
        self.sink.reach(&self.bench.state.packed.0, arrival, &self.bench.path)
    }
}

/// Counts down through what a crash can keep of `dirty`, from all of it to nothing.
fn next_survivors(kept: &mut [Dirty], dirty: &[Dirty]) -> bool {
    for (kept, dirty) in kept.iter_mut().zip(dirty) {
        if kept.writes > 0 {
            kept.writes -= 1;
            return true;
        }
        kept.writes = dirty.writes;
    }
    false
}
