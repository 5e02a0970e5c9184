//! The rules of a run: who may step, and what steps and crashes do. Every engine goes through them.

mod control;
mod crashes;
mod late;
mod observation;
mod threads;
mod waits;

pub use control::{Control, Life, Phase, Rare, Upcoming};
pub use observation::Ending;
pub use threads::{EARLY_TIMEOUT, Threads};
pub use waits::{SPURIOUS, TIMEOUT};

use super::fair::Fair;
use super::live::Live;
use super::stretch::{Kinds, Steps};
use super::task::{
    Choice, Completion, Event, Fault, Invocation, Next, OpId, Point, Processes, Script, Task,
};
use crate::machine::Machine;
use crate::set::{ProcessSet, SmallSet, first_processes};
use crashbed_memory::{Address, Instruction, ProcessId, Request, Sequence};
use std::hint::select_unpredictable;

/// The process that runs the constructor, and the repair after a system crash.
const FIRST: ProcessId = ProcessId::new(0);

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
    /// Who takes part in the end of the run.
    pub ending: Ending,
    /// The threads of its operating system.
    pub threads: Threads,
    /// That system's [roots](super::System::roots), if a leak is a failure.
    pub(super) roots: Vec<u64>,
    /// How many of the processes are those of the script.
    scripted: usize,
    /// The cell on which each sleeping process waits, and the bits of which a wake must have one.
    futexes: Vec<(Address, u32)>,
    /// How many random numbers have come from the fixed series, since the run or its final
    /// observation began.
    unchosen: u64,
}

impl World {
    pub(super) fn new(machine: Machine, processes: usize) -> Self {
        let lives = vec![Life { invoked: 0, upcoming: Upcoming::Nothing }; processes];
        let (ready, down, spinning, unchanged, amid, rare) = Default::default();
        let control =
            Control { lives, phase: Phase::Running, ready, down, spinning, unchanged, amid, rare };
        let (fresh, observers) = (ProcessSet::EMPTY, ProcessSet::ALL);
        let ending = Ending { fresh, observers, checks: false, leaks: false, opens: false };
        let futexes = vec![(Address::NULL, 0); processes];
        Self {
            machine: Box::new(machine),
            control,
            history: Vec::new(),
            reply: 0,
            ending,
            threads: Threads::default(),
            roots: Vec::new(),
            scripted: processes,
            futexes,
            unchosen: 0,
        }
    }

    /// Runs the constructor, and marks the state that it leaves. `watch` sees each step before it is
    /// made, with its process and its number, and may end the run.
    pub(super) fn initialize(
        &mut self,
        live: &mut Live,
        mut watch: impl FnMut(&Self, &Live, ProcessId, usize) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (system, mut fair) = (live.system.clone(), Fair::default());
        let (mut steps, mut current) = (0, FIRST);
        self.control.ready.insert(FIRST);
        self.begin(FIRST, Task::Initialize, live)?;
        while self.upcoming(FIRST) == Upcoming::Access {
            system.as_ref().map_or(Ok(()), |system| self.settle(&**system, live))?;
            let hangs = || system.as_ref().is_some_and(|it| it.hang_of(FIRST).is_some());
            let is_alone = self.threads.live.is_empty()
                && self.control.rare.sleeping.is_empty()
                && (self.is_runnable(FIRST) || !hangs());
            let choice =
                if is_alone { Choice::Step(FIRST) } else { fair.choose(self, current, false)? };
            (steps, current) = (steps + 1, choice.stepper().expect("no buffer holds anything"));
            watch(self, live, current, steps)?;
            match choice {
                Choice::Pick(_, way) => self.pick(current, way, live)?,
                _ => self.access(current, &live.request(current), live)?,
            }
            // Draining changes nothing that a constructor may rely on, and saves the buffer's memory.
            self.machine.drain_all(current);
            self.note_changes();
        }
        system.inspect(|system| self.land(&**system));
        self.machine.mark();
        Ok(())
    }

    /// Finds out whether there is an invariant. A check that touches no memory passes for ever, if it
    /// passes now.
    pub(super) fn look_for_invariant(&mut self, live: &mut Live) {
        self.ending.checks = !matches!(live.begin(FIRST, Task::Check), Next::Done(_));
        live.crash(FIRST);
    }

    /// Goes back to the state that the constructor left, with the whole script ahead.
    pub fn reset(&mut self, script: &Script) {
        self.machine.reset();
        self.history.clear();
        self.unchosen = 0;
        let control = &mut self.control;
        (control.phase, control.rare) = (Phase::Running, Rare::default());
        (control.ready, control.down, control.spinning, control.unchanged, control.amid) =
            Default::default();
        if control.lives.len() > self.scripted
            || self.threads.mortal.is_some()
            || !self.threads.asleep.is_empty()
        {
            control.lives.truncate(self.scripted);
            self.threads = Threads::default();
        }
        for process in self.processes() {
            self.control.lives[process.index()].invoked = 0;
            match self.ending.opens && !script.of(process).is_empty() {
                true => self.set_upcoming(process, Upcoming::Restart),
                false => self.go_on(process, script),
            }
        }
    }

    /// Every process.
    #[inline]
    pub fn processes(&self) -> impl Iterator<Item = ProcessId> + Clone + use<> {
        first_processes(self.control.lives.len())
    }

    /// The processes of the script that are neither dead nor suspended.
    #[inline(always)]
    fn left(&self) -> ProcessSet {
        ProcessSet::first(self.scripted).without(self.control.rare.gone())
    }

    /// Whether every set of its processes fits in a [`SmallSet`].
    #[inline(always)]
    pub(crate) fn is_small(&self) -> bool {
        self.control.lives.len() <= SmallSet::CAPACITY
    }

    /// A process's next step.
    #[inline(always)]
    pub fn upcoming(&self, process: ProcessId) -> Upcoming {
        self.control.lives.get(process.index()).map_or(Upcoming::Nothing, |life| life.upcoming)
    }

    #[inline(always)]
    pub(super) fn point(&self, process: ProcessId, processes: &impl Processes) -> Point {
        let Request { site, instruction, .. } = processes.request(process);
        self.upcoming(process).point(Point::Access(site, instruction))
    }

    /// The kind and the source line of a process's next step, given those of its latest request. It
    /// avoids a branch, which a random schedule would make unpredictable.
    #[inline(always)]
    pub(super) fn next(&self, process: ProcessId, request: Steps) -> Steps {
        let other = self.upcoming(process).kind();
        select_unpredictable(other == Kinds::NONE, request, Steps::of_kinds(other))
    }

    /// The processes that can step now.
    #[inline(always)]
    pub fn runnable(&self) -> ProcessSet {
        self.control.ready.without(self.control.spinning & self.control.unchanged)
    }

    /// Whether a process is one of those. It costs less than making the set.
    #[inline(always)]
    pub fn is_runnable(&self, process: ProcessId) -> bool {
        let Control { ready, spinning, unchanged, .. } = &self.control;
        ready.contains(process) && !(spinning.contains(process) && unchanged.contains(process))
    }

    /// Whether the choice is possible now. A pick must also be one of its process's
    /// [`ways`](Self::ways).
    pub fn allows(&self, choice: Choice) -> bool {
        let exists = |process: ProcessId| process.index() < self.control.lives.len();
        match choice {
            Choice::Step(process) => self.control.phase != Phase::Over && self.is_runnable(process),
            Choice::Pick(process, _) => {
                self.is_runnable(process) || self.control.rare.sleeping.contains(process)
            }
            Choice::Late(process) => exists(process) && self.can_end_late(process),
            Choice::Drain(process, position) => {
                exists(process) && self.machine.is_drainable(process, position as usize)
            }
            Choice::Crash(process) => self.mortal().without(self.threads.live).contains(process),
            Choice::Kill(process) => {
                let can_end = !self.ending.fresh.is_empty() || self.threads.live.contains(process);
                can_end && self.mortal().contains(process)
            }
            Choice::Suspend(process) => self.suspendable().contains(process),
            Choice::CrashAll => {
                matches!(self.control.phase, Phase::Running | Phase::Repairing)
                    && self.control.rare.dead.is_empty()
            }
            // It is made only when it is asked for.
            Choice::Keep(..) => false,
            Choice::Reuse => !self.machine.is_reusing(),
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
            Upcoming::Access => self.access(process, &processes.request(process), processes),
            Upcoming::Invoke(op) => self.invoke(process, op, 1, processes),
            Upcoming::Complete(completion) => {
                self.complete(process, completion, script, processes);
                Ok(())
            }
            upcoming => self.rare_step(process, upcoming, script, processes),
        }
    }

    /// Like [`step`](Self::step), for a step that is known to be this access.
    #[inline(always)]
    pub(crate) fn access(
        &mut self,
        process: ProcessId,
        request: &Request,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        if Kinds::SERVED.holds(Point::Access(request.site, request.instruction)) {
            return self.serve_plainly(process, processes);
        }
        let reply = self.machine.execute(process, request);
        let reply = reply.map_err(|bad| Fault::BadAccess(process, bad))?;
        self.answer(process, reply, processes)
    }

    #[inline(always)]
    fn answer(
        &mut self,
        process: ProcessId,
        reply: u128,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.reply = reply;
        let next = processes.with_machine(
            process,
            &mut self.machine,
            #[inline(always)]
            |it| it.resume(process, reply),
        );
        self.note_changes();
        self.pause(process, next, processes)
    }

    /// Invokes an operation, whose sequence number is that of the process's last one plus `later`.
    #[inline(always)]
    fn invoke(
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
        self.control.unchanged.insert(process);
        let next = processes.with_machine(
            process,
            &mut self.machine,
            #[inline(always)]
            |it| it.begin(process, Task::Apply(invocation)),
        );
        self.note_changes();
        self.pause(process, next, processes)
    }

    #[inline(never)]
    fn rare_step(
        &mut self,
        process: ProcessId,
        upcoming: Upcoming,
        script: &Script,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        match upcoming {
            Upcoming::InvokeRecovery(op) => self.invoke(process, op, 0, processes),
            Upcoming::Check => self.begin(process, Task::Check, processes),
            Upcoming::Restart => {
                self.control.down.remove(process);
                self.begin(process, self.restart_task(process, script), processes)?;
                // A recovery that touches no memory is one step, not two.
                if let Upcoming::Complete(completion) = self.upcoming(process) {
                    self.complete(process, completion, script, processes);
                }
                Ok(())
            }
            _ => unreachable!("{process} has no such step"),
        }
    }

    /// What a process runs when it restarts.
    pub(crate) fn restart_task(&self, process: ProcessId, script: &Script) -> Task {
        let invoked = self.control.lives[process.index()].invoked;
        Task::Restart(invoked.checked_sub(1).filter(|_| script.recovery.is_none()).map(|index| {
            let op = script.of(process)[index as usize];
            Invocation { op, sequence: Sequence::new(invoked.into()) }
        }))
    }

    fn begin(
        &mut self,
        process: ProcessId,
        task: Task,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.control.unchanged.insert(process);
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
        self.control.amid.remove(process);
        self.control.lives[process.index()].upcoming = match next {
            Next::Access => {
                let request = processes.request(process);
                if request.instruction == Instruction::Spin {
                    self.control.spinning.insert(process);
                } else if request.is_continuation() {
                    self.control.amid.insert(process);
                }
                Upcoming::Access
            }
            Next::Done(completion) => Upcoming::Complete(completion),
            Next::Reserve(..) => return self.allocate(process, next, processes),
        };
        Ok(())
    }

    /// Serves allocations, unless they are steps.
    #[inline(never)]
    fn allocate(
        &mut self,
        process: ProcessId,
        mut next: Next,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        if self.machine.is_reusing() {
            next = Next::Access;
        }
        while let Next::Reserve(..) = next {
            let address = self.take_block(process, 0, processes)?;
            next = processes.resume(process, address.get().into());
        }
        self.pause(process, next, processes)
    }

    /// Makes the allocation that a process asks for. Way 0 takes fresh memory, and way `n` takes
    /// the `n`th freed block that fits.
    fn take_block(
        &mut self,
        process: ProcessId,
        way: u64,
        processes: &impl Processes,
    ) -> Result<Address, Fault> {
        let ((shape, count), request) =
            (processes.reservation(process), processes.request(process));
        let reuse = |nth| self.machine.reuse(shape, request.operand as u64, nth as usize);
        let reused = way.checked_sub(1).and_then(reuse);
        reused
            .map_or_else(|| self.machine.reserve(process, shape, count, request.site), Ok)
            .map_err(|bad| Fault::BadAccess(process, bad))
    }

    #[inline(always)]
    fn complete(
        &mut self,
        process: ProcessId,
        completion: Completion,
        script: &Script,
        processes: &mut impl Processes,
    ) {
        self.machine.drain_all(process);
        self.note_changes();
        let is_observer = self.control.phase == Phase::Observing(process);
        let observed = |world: &Self| {
            world.control.lives[process.index()].invoked as usize - script.of(process).len()
        };
        match completion {
            Completion::Returned(result) => {
                self.history.push(Event::Return(process, result));
                if is_observer {
                    return self.observe_on(process, observed(self), Some(result), processes);
                }
            }
            _ if is_observer => return self.observe_on(process, observed(self), None, processes),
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

    #[inline(always)]
    fn go_on(&mut self, process: ProcessId, script: &Script) {
        let invoked = self.control.lives[process.index()].invoked as usize;
        let op = script.of(process).get(invoked);
        self.set_upcoming(process, op.map_or(Upcoming::Nothing, |&op| Upcoming::Invoke(op)));
    }

    #[inline(always)]
    fn set_upcoming(&mut self, process: ProcessId, upcoming: Upcoming) {
        let control = &mut self.control;
        control.lives[process.index()].upcoming = upcoming;
        control.ready.set(process, upcoming != Upcoming::Nothing);
    }

    #[inline(always)]
    fn note_changes(&mut self) {
        self.control.unchanged.clear_if(self.machine.take_changed());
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

    /// What happens when nothing is chosen: the observer or else `current` steps if it can; then
    /// buffers drain; then the next process round from `current` steps; then the observation begins;
    /// then a wait times out. The final observation always goes this way.
    #[inline]
    pub fn default_choice(&self, current: ProcessId) -> Result<Choice, Fault> {
        let first = match self.control.phase {
            Phase::Observing(observer) => observer,
            _ => current,
        };
        if self.is_runnable(first) {
            Ok(Choice::Step(first))
        } else {
            self.choice_after(current, ProcessSet::EMPTY)
        }
    }

    /// The default choice once `current` has had its turn. The sleeping processes in `impatient`
    /// get turns too, in which they time out.
    pub(super) fn choice_after(
        &self,
        current: ProcessId,
        impatient: ProcessSet,
    ) -> Result<Choice, Fault> {
        if let Some(process) = self.machine.buffered().lowest() {
            return Ok(Choice::Drain(process, 0));
        }
        if self.is_winding_up() && self.can_observe() {
            return Ok(Choice::Observe);
        }
        let (runnable, Rare { sleeping, timed, .. }) = (self.runnable(), &self.control.rare);
        let turns = if runnable.is_empty() { *timed } else { runnable | impatient };
        match turns.iter().find(|&it| it > current).or_else(|| turns.lowest()) {
            Some(next) if timed.contains(next) => Ok(Choice::Pick(next, TIMEOUT)),
            Some(next) => Ok(Choice::Step(next)),
            None if self.can_observe() => Ok(Choice::Observe),
            None => Err(Fault::Stuck(self.control.spinning | *sleeping)),
        }
    }
}
