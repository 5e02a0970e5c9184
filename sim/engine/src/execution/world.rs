//! The rules of a run: who may step, and what steps and crashes do. Every engine goes through them.

use super::task::{
    Choice, Completion, Event, Fault, Invocation, Next, OpId, Point, Processes, ResultId, Script,
    Task,
};
use crate::machine::{Dirty, Machine};
use crashbed_memory::{Instruction, ProcessId, Request, Sequence};

/// The process that runs the constructor, and the repair after a system crash.
const FIRST: ProcessId = ProcessId::new(0);

/// A process's next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Upcoming {
    /// It invokes its next operation.
    Invoke(OpId),
    /// It invokes the script's recovery operation, under its last operation's number.
    InvokeRecovery(OpId),
    /// It makes the access that it has asked for.
    Access,
    /// Its task ends.
    Complete(Completion),
    /// It is down, and restarts.
    Restart,
    /// It has done all its operations.
    Nothing,
}

/// One process's progress, as the harness outside the machine knows it. Crashes do not erase it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Life {
    /// How many operations it has invoked.
    pub invoked: u32,
    /// Its next step.
    pub upcoming: Upcoming,
}

/// How far a run has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    /// The processes run their scripts.
    Running,
    /// Process 0 repairs the structure after a system crash, while the others wait.
    Repairing,
    /// This process makes the final observation. There are no more crashes.
    Observing(ProcessId),
    /// The observation is complete.
    Over,
}

/// All of a run's state but memory, volatile state and history. The masks have a bit for a process.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Control {
    /// Each process's progress.
    pub lives: Vec<Life>,
    /// How far the run has come.
    pub phase: Phase,
    /// The processes that have a next step.
    pub ready: u64,
    /// Those whose next step is a restart.
    pub down: u64,
    /// Those whose next step is a spin.
    pub spinning: u64,
    /// Those for which memory has not changed since their task began or they last spun.
    pub unchanged: u64,
}

/// A run in progress, apart from its processes' volatile state.
#[derive(Clone, Debug)]
pub struct World {
    /// Memory, in a box that can be lent to a process.
    pub machine: Box<Machine>,
    /// Progress.
    pub control: Control,
    /// What has happened. The rules only ever append to it, so an engine may drain it.
    pub history: Vec<Event>,
    /// What the latest access read.
    pub reply: u128,
    /// How many random numbers nobody has chosen, since the run or its final observation began.
    unchosen: u64,
}

#[inline(always)]
fn bit(process: ProcessId) -> u64 {
    1 << process.index()
}

impl World {
    pub(super) fn new(machine: Machine, processes: usize) -> Self {
        let lives = vec![Life { invoked: 0, upcoming: Upcoming::Nothing }; processes];
        let control =
            Control { lives, phase: Phase::Running, ready: 0, down: 0, spinning: 0, unchanged: 0 };
        Self { machine: Box::new(machine), control, history: Vec::new(), reply: 0, unchosen: 0 }
    }

    pub(super) fn initialize(
        &mut self,
        processes: &mut impl Processes,
        steps_max: usize,
        goes_on: &dyn Fn(usize) -> bool,
    ) -> Result<(), Fault> {
        let next = processes.begin(FIRST, Task::Initialize);
        self.pause(FIRST, next, processes)?;
        let mut steps = 0;
        while self.upcoming(FIRST) == Upcoming::Access {
            steps += 1;
            if steps > steps_max {
                return Err(Fault::StepBound(steps_max));
            } else if steps % super::LOOK_EVERY == 0 && !goes_on(self.machine.bytes()) {
                return Err(Fault::Stopped);
            }
            self.access(FIRST, processes)?;
        }
        self.machine.mark();
        Ok(())
    }

    /// Goes back to the state that the constructor left, with the whole script ahead.
    pub fn reset(&mut self, script: &Script) {
        self.machine.reset();
        self.history.clear();
        self.unchosen = 0;
        let control = &mut self.control;
        control.phase = Phase::Running;
        (control.ready, control.down, control.spinning, control.unchanged) = (0, 0, 0, 0);
        for process in self.processes() {
            self.control.lives[process.index()].invoked = 0;
            self.go_on(process, script);
        }
    }

    /// Every process.
    #[inline]
    pub fn processes(&self) -> impl Iterator<Item = ProcessId> + Clone + use<> {
        ProcessId::all(self.control.lives.len())
    }

    /// A process's next step.
    #[inline(always)]
    pub fn upcoming(&self, process: ProcessId) -> Upcoming {
        self.control.lives[process.index()].upcoming
    }

    #[inline(always)]
    pub(super) fn point(&self, process: ProcessId, processes: &impl Processes) -> Point {
        let Request { site, instruction, .. } = processes.request(process);
        match self.upcoming(process) {
            Upcoming::Access => Point::Access(site, instruction),
            Upcoming::Invoke(_) | Upcoming::InvokeRecovery(_) => Point::Invoke,
            Upcoming::Complete(_) | Upcoming::Nothing => Point::Return,
            Upcoming::Restart => Point::Restart,
        }
    }

    /// The processes that can step now, one bit each.
    #[inline(always)]
    pub fn runnable(&self) -> u64 {
        self.control.ready & !(self.control.spinning & self.control.unchanged)
    }

    /// Whether every process has finished or is down, one at least has finished, and no store
    /// buffer holds anything.
    #[inline]
    pub fn can_observe(&self) -> bool {
        let Control { phase, ready, down, lives, .. } = &self.control;
        *phase == Phase::Running
            && ready == down
            && (down.count_ones() as usize) < lives.len()
            && self.machine.buffered() == 0
    }

    /// Whether a process's next step ends a task, and may leave stores in its buffer. A repair and
    /// the final observation run alone, and may not.
    pub fn can_end_late(&self, process: ProcessId) -> bool {
        let config = self.machine.config();
        let drains = match self.upcoming(process) {
            Upcoming::Complete(Completion::Returned(_)) => config.returns_drain,
            Upcoming::Complete(_) => config.returns_drain || config.recovery_drains,
            _ => true,
        };
        !drains && self.control.phase == Phase::Running && self.machine.buffers_store(process)
    }

    /// Whether some buffer holds entries of a task that has ended.
    pub fn has_late(&self) -> bool {
        self.machine.buffered() != 0 && self.processes().any(|it| self.machine.late_entries(it) > 0)
    }

    /// The random number that a process gets if nobody chooses it (SplitMix64).
    pub fn unchosen_random(&self, bound: u64) -> u64 {
        let bits = (self.unchosen + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (bits ^ bits >> 31) % bound.max(1)
    }

    /// Whether the choice is possible now. A random number must also answer a request for one.
    pub fn allows(&self, choice: Choice) -> bool {
        let exists = |process: ProcessId| process.index() < self.control.lives.len();
        match choice {
            Choice::Step(process) | Choice::Random(process, _) => {
                self.control.phase != Phase::Over && self.runnable() & bit(process) != 0
            }
            Choice::Late(process) => exists(process) && self.can_end_late(process),
            Choice::Drain(process, position) => {
                exists(process)
                    && self.machine.drainable(process).any(|other| other == position.into())
            }
            Choice::Crash(process) => {
                self.control.phase == Phase::Running
                    && exists(process)
                    && self.control.down & bit(process) == 0
            }
            Choice::CrashAll => matches!(self.control.phase, Phase::Running | Phase::Repairing),
            Choice::Observe => self.can_observe(),
        }
    }

    /// Lets a runnable process take its next step.
    #[inline(always)]
    pub fn step(
        &mut self,
        process: ProcessId,
        script: &Script,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        match self.upcoming(process) {
            Upcoming::Access => self.access(process, processes),
            Upcoming::Invoke(op) => self.invoke(process, op, 1, processes),
            upcoming => self.step_between_tasks(process, upcoming, script, processes),
        }
    }

    #[inline(always)]
    fn access(&mut self, process: ProcessId, processes: &mut impl Processes) -> Result<(), Fault> {
        let request = processes.request(process);
        let reply = self.machine.execute(process, &request);
        let mut reply = reply.map_err(|bad| Fault::BadAccess(process, bad))?;
        match request.instruction {
            Instruction::Spin => {
                self.control.spinning &= !bit(process);
                self.control.unchanged |= bit(process);
            }
            Instruction::Random => {
                reply = self.unchosen_random(request.operand as u64).into();
                self.unchosen += 1;
            }
            _ => {}
        }
        self.answer(process, reply, processes)
    }

    /// Lets a process that has asked for a random number take its step, with this one.
    pub fn give_random(
        &mut self,
        process: ProcessId,
        number: u64,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.answer(process, number.into(), processes)
    }

    #[inline(always)]
    fn answer(
        &mut self,
        process: ProcessId,
        reply: u128,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.reply = reply;
        let next = processes.with_machine(&mut self.machine, |it| it.resume(process, reply));
        self.note_changes();
        self.pause(process, next, processes)
    }

    /// Invokes an operation, under a number that is `later` than the process's last.
    #[inline(always)]
    pub(super) fn invoke(
        &mut self,
        process: ProcessId,
        op: OpId,
        later: u32,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        let invoked = &mut self.control.lives[process.index()].invoked;
        *invoked += later;
        let invocation = Invocation { op, sequence: Sequence::new((*invoked).into()) };
        self.history.push(Event::Invoke(process, invocation));
        self.control.unchanged |= bit(process);
        let task = Task::Apply(invocation);
        let next = processes.with_machine(&mut self.machine, |it| it.begin(process, task));
        self.note_changes();
        self.pause(process, next, processes)
    }

    #[inline(never)]
    fn step_between_tasks(
        &mut self,
        process: ProcessId,
        upcoming: Upcoming,
        script: &Script,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        let invoked = self.control.lives[process.index()].invoked;
        match upcoming {
            Upcoming::InvokeRecovery(op) => self.invoke(process, op, 0, processes),
            Upcoming::Restart => {
                let last =
                    invoked.checked_sub(1).filter(|_| script.recovery.is_none()).map(|index| {
                        let op = script.operations[process.index()][index as usize];
                        Invocation { op, sequence: Sequence::new(invoked.into()) }
                    });
                self.control.down &= !bit(process);
                self.begin(process, Task::Restart(last), processes)?;
                // A recovery that touches no memory is one step, not two.
                if let Upcoming::Complete(completion) = self.upcoming(process) {
                    self.complete(process, completion, script, processes);
                }
                Ok(())
            }
            Upcoming::Complete(completion) => {
                self.complete(process, completion, script, processes);
                Ok(())
            }
            _ => unreachable!("{process} has no such step"),
        }
    }

    fn begin(
        &mut self,
        process: ProcessId,
        task: Task,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.control.unchanged |= bit(process);
        let next = processes.begin(process, task);
        self.pause(process, next, processes)
    }

    /// Notes where the process stops.
    #[inline(always)]
    fn pause(
        &mut self,
        process: ProcessId,
        next: Next,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.control.lives[process.index()].upcoming = match next {
            Next::Access => {
                if processes.request(process).instruction == Instruction::Spin {
                    self.control.spinning |= bit(process);
                }
                Upcoming::Access
            }
            Next::Done(completion) => Upcoming::Complete(completion),
            Next::Reserve(..) => return self.allocate(process, next, processes),
        };
        Ok(())
    }

    /// Serves allocations, which are not steps.
    #[inline(never)]
    fn allocate(
        &mut self,
        process: ProcessId,
        mut next: Next,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        while let Next::Reserve(shape, count) = next {
            let reserved = self.machine.reserve(process, shape, count);
            let address = reserved.map_err(|bad| Fault::BadAccess(process, bad))?;
            next = processes.resume(process, address.get().into());
        }
        self.pause(process, next, processes)
    }

    #[inline(always)]
    pub(super) fn complete(
        &mut self,
        process: ProcessId,
        completion: Completion,
        script: &Script,
        processes: &mut impl Processes,
    ) {
        self.machine.drain_all(process);
        self.note_changes();
        match completion {
            Completion::Returned(result) => {
                self.history.push(Event::Return(process, result));
                if self.control.phase == Phase::Observing(process) {
                    let invoked = self.control.lives[process.index()].invoked as usize;
                    let observed = invoked - script.operations[process.index()].len();
                    return self.observe_on(process, observed, Some(result), processes);
                }
            }
            Completion::Finished if self.control.phase == Phase::Repairing => {
                return self.end_repair(processes);
            }
            recovered => return self.end_recovery(process, recovered, script),
        }
        self.go_on(process, script);
    }

    fn end_recovery(&mut self, process: ProcessId, completion: Completion, script: &Script) {
        if let Completion::Recovered(fate) = completion {
            self.history.push(Event::Recover(process, fate));
        } else if let Some(op) = script.recovery {
            return self.set_upcoming(process, Upcoming::InvokeRecovery(op));
        }
        self.go_on(process, script);
    }

    /// Lets a process that [can](Self::can_end_late) end its task and keep its buffer.
    pub fn end_late(&mut self, process: ProcessId, script: &Script) {
        let Upcoming::Complete(completion) = self.upcoming(process) else {
            unreachable!("{process} is not at the end of a task")
        };
        self.machine.end_late(process, matches!(completion, Completion::Returned(_)));
        let Completion::Returned(result) = completion else {
            return self.end_recovery(process, completion, script);
        };
        self.history.push(Event::Late(process, result));
        self.go_on(process, script);
    }

    /// Drains the entries of the tasks that have ended, as must be done before a system crash.
    ///
    /// No program could tell a crash that loses one of them from a crash just before that task
    /// ended, since all its later writes are lost too. So only the latter is simulated.
    pub fn close_late(&mut self) {
        for process in self.processes() {
            while self.machine.late_entries(process) > 0 {
                self.drain(process, 0);
            }
        }
    }

    #[inline(always)]
    fn go_on(&mut self, process: ProcessId, script: &Script) {
        let invoked = self.control.lives[process.index()].invoked as usize;
        let op = script.operations[process.index()].get(invoked);
        self.set_upcoming(process, op.map_or(Upcoming::Nothing, |&op| Upcoming::Invoke(op)));
    }

    #[inline(always)]
    fn set_upcoming(&mut self, process: ProcessId, upcoming: Upcoming) {
        let control = &mut self.control;
        control.lives[process.index()].upcoming = upcoming;
        control.ready = control.ready & !bit(process)
            | if upcoming == Upcoming::Nothing { 0 } else { bit(process) };
    }

    #[inline(always)]
    fn note_changes(&mut self) {
        self.control.unchanged &= u64::from(self.machine.take_changed()).wrapping_sub(1);
        if !self.machine.closed().is_empty() {
            self.note_closed();
        }
    }

    #[cold]
    fn note_closed(&mut self) {
        self.history.extend(self.machine.closed().drain(..).map(Event::Close));
    }

    /// Lets an entry leave a store buffer.
    pub fn drain(&mut self, process: ProcessId, position: usize) {
        self.machine.drain(process, position);
        self.note_changes();
    }

    /// Crashes one process.
    pub fn crash(&mut self, process: ProcessId, processes: &mut impl Processes) {
        self.machine.crash_process(process);
        self.note_changes();
        self.history.push(Event::Crash(Some(process)));
        self.take_down(process, processes);
    }

    /// Crashes the system, which must not [have late entries](Self::has_late). `kept` is as for [`Machine::crash_system`].
    pub fn crash_all(
        &mut self,
        kept: &[Dirty],
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.history.push(Event::Crash(None));
        self.machine.crash_system(kept);
        self.processes().for_each(|process| self.take_down(process, processes));
        self.control.phase = Phase::Repairing;
        self.control.ready = bit(FIRST);
        self.begin(FIRST, Task::Repair, processes)?;
        if self.upcoming(FIRST) != Upcoming::Access {
            self.end_repair(processes);
        }
        Ok(())
    }

    fn end_repair(&mut self, processes: &mut impl Processes) {
        self.take_down(FIRST, processes);
        self.control.phase = Phase::Running;
        self.control.ready = self.control.down;
    }

    fn take_down(&mut self, process: ProcessId, processes: &mut impl Processes) {
        processes.crash(process);
        self.set_upcoming(process, Upcoming::Restart);
        self.control.down |= bit(process);
        self.control.spinning &= !bit(process);
        self.control.unchanged &= !bit(process);
    }

    /// Begins the final observation, which the lowest process that is up makes.
    pub fn observe(&mut self, processes: &mut impl Processes) {
        let observer = ProcessId::new(self.control.down.trailing_ones() as usize);
        (self.control.phase, self.unchosen) = (Phase::Observing(observer), 0);
        self.observe_on(observer, 0, None, processes);
    }

    fn observe_on(
        &mut self,
        observer: ProcessId,
        index: usize,
        last: Option<ResultId>,
        processes: &mut impl Processes,
    ) {
        let op = processes.observation(index, last);
        self.set_upcoming(observer, op.map_or(Upcoming::Nothing, Upcoming::Invoke));
        if op.is_none() {
            self.control.phase = Phase::Over;
        }
    }

    /// What happens when nothing is chosen: the observer or else `current` steps if it can; then
    /// buffers drain; then the next process round from `current` steps; then the observation begins.
    /// The final observation always goes this way.
    #[inline]
    pub fn default_choice(&self, current: ProcessId) -> Result<Choice, Fault> {
        let first = match self.control.phase {
            Phase::Observing(observer) => observer,
            _ => current,
        };
        if self.runnable() & bit(first) != 0 {
            Ok(Choice::Step(first))
        } else {
            self.choice_after(current)
        }
    }

    /// The default choice once `current` has had its turn.
    pub(super) fn choice_after(&self, current: ProcessId) -> Result<Choice, Fault> {
        let (buffered, runnable) = (self.machine.buffered(), self.runnable());
        let later = runnable & u64::MAX << current.index() << 1;
        let lowest = |mask: u64| ProcessId::new(mask.trailing_zeros() as usize);
        if buffered != 0 {
            Ok(Choice::Drain(lowest(buffered), 0))
        } else if runnable != 0 {
            Ok(Choice::Step(lowest(if later == 0 { runnable } else { later })))
        } else if self.can_observe() {
            Ok(Choice::Observe)
        } else {
            Err(Fault::Stuck(self.control.spinning))
        }
    }
}
