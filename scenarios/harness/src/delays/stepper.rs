//! Drives an instance by hand, one step at a time, and writes the steps down.

use crate::Progress;
use crate::run::Instance;
use crate::subject::Operations;
use crashbed_engine::execution::{
    Completion, Control, Fault, OpId, Phase, ProcessSet, Upcoming, World,
};
use crashbed_engine::schedule::{CrashKinds, Dice};
use crashbed_memory::{Instruction, ProcessId, Request};

/// An algorithm that takes so many accesses in a row, with no task ending, is taken never to end.
const ACCESSES_IN_A_ROW_MAX: u64 = 100_000_000;

/// The seed of a random number packs its process, its operation and its place in that operation.
const OPERATION_SHIFT: u32 = 8;
const DRAW_SHIFT: u32 = 32;

/// One entry of a schedule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Move {
    Step(ProcessId),
    /// The process's steps up to its next return, and that return.
    Finish(ProcessId),
    /// The stepper's own answer to a request for a random number.
    Random(ProcessId, u64),
    /// Of one process, or of the system.
    Crash(Option<ProcessId>),
}

impl Move {
    pub fn process(self) -> Option<ProcessId> {
        match self {
            Self::Step(process) | Self::Finish(process) | Self::Random(process, _) => Some(process),
            Self::Crash(process) => process,
        }
    }

    /// Makes the steps of this move. `step` takes one, and says whether it was a return.
    pub fn make<E>(self, mut step: impl FnMut(ProcessId) -> Result<bool, E>) -> Result<(), E> {
        match self {
            Self::Step(process) => _ = step(process)?,
            Self::Finish(process) => while !step(process)? {},
            Self::Random(..) | Self::Crash(_) => {}
        }
        Ok(())
    }
}

/// Appends a move. A `Finish` replaces the steps of its process that come just before it.
pub(super) fn append(moves: &mut Vec<Move>, next: Move) {
    if let Move::Finish(process) = next {
        while moves.pop_if(|last| *last == Move::Step(process)).is_some() {}
    }
    moves.push(next);
}

pub(super) struct Stepper {
    pub instance: Instance,
    /// The run so far.
    pub moves: Vec<Move>,
    /// All the steps that it has taken, those that were undone included.
    pub work: u64,
    pub accesses_in_a_row_max: u64,
    accesses_in_a_row: u64,
    /// How many random numbers each process's latest operation has had.
    drawn: Vec<u64>,
    progress: Progress,
}

impl Stepper {
    /// Starts a run, in which process 0 does its first `size` operations.
    pub fn filled(mut instance: Instance, size: usize, progress: &Progress) -> Result<Self, Fault> {
        instance.broken.take().map_or(Ok(()), Err)?;
        instance.execution.reset();
        let mut stepper = Self {
            drawn: vec![0; instance.settings.processes],
            instance,
            moves: Vec::new(),
            work: 0,
            accesses_in_a_row_max: ACCESSES_IN_A_ROW_MAX,
            accesses_in_a_row: 0,
            progress: progress.clone(),
        };
        (0..size).try_for_each(|_| stepper.run_task(ProcessId::new(0), |_| ()).map(drop))?;
        Ok(stepper)
    }

    pub fn world(&self) -> &World {
        self.instance.execution.world()
    }

    /// The process's next step, if that is an access.
    pub fn request(&self, process: ProcessId) -> Option<Request> {
        self.instance.execution.request(process)
    }

    pub fn can_step(&self, process: ProcessId) -> bool {
        self.world().is_runnable(process)
    }

    pub fn is_in_task(&self, process: ProcessId) -> bool {
        matches!(self.world().upcoming(process), Upcoming::Access | Upcoming::Complete(_))
    }

    /// Whether the process's next step is a return.
    pub fn returns(&self, process: ProcessId) -> bool {
        matches!(self.world().upcoming(process), Upcoming::Complete(Completion::Returned(_)))
    }

    /// Takes a step, and says whether it was an access.
    pub fn step(&mut self, process: ProcessId) -> Result<bool, Fault> {
        if !self.can_step(process) {
            return Err(Fault::Stuck(ProcessSet::of(process)));
        }
        let upcoming = self.world().upcoming(process);
        if let Upcoming::Invoke(_) = upcoming {
            self.drawn[process.index()] = 0;
        }
        self.count(upcoming == Upcoming::Access)?;
        let made = if self.returns(process) { Move::Finish(process) } else { Move::Step(process) };
        self.moves.push(made);
        let (world, live, script) = self.instance.execution.parts();
        world.step(process, script, live)?;
        self.answer_random(process).map(|()| upcoming == Upcoming::Access)
    }

    /// Makes moves among which there is no crash.
    pub fn make(&mut self, moves: &[Move]) -> Result<(), Fault> {
        let mut step = |process| {
            let returns = self.returns(process);
            self.step(process).map(|_| returns)
        };
        moves.iter().try_for_each(|next| next.make(&mut step))
    }

    fn count(&mut self, is_access: bool) -> Result<(), Fault> {
        self.work += 1;
        self.accesses_in_a_row = if is_access { self.accesses_in_a_row + 1 } else { 0 };
        if self.accesses_in_a_row > self.accesses_in_a_row_max {
            return Err(Fault::StepBound(self.accesses_in_a_row as usize));
        }
        if self.progress.is_stopped() { Err(Fault::Stopped) } else { Ok(()) }
    }

    /// A random number is no access, so it is given at once. It depends only on its place in its
    /// operation: a run that is made again gets the same, and so does the original.
    fn answer_random(&mut self, process: ProcessId) -> Result<(), Fault> {
        while let Some(request) = self.instance.execution.request(process)
            && request.instruction == Instruction::Random
        {
            self.count(true)?;
            let (world, live, _) = self.instance.execution.parts();
            let operation = u64::from(world.control.lives[process.index()].invoked);
            let drawn = &mut self.drawn[process.index()];
            *drawn += 1;
            let place =
                *drawn << DRAW_SHIFT | operation << OPERATION_SHIFT | process.index() as u64;
            let number = Dice::new(place).below_any(request.operand as u64);
            // Callers expect `reply` to hold the result of the latest access, so it is put back.
            let reply = world.reply;
            world.pick(process, number, live)?;
            world.reply = reply;
            self.moves.push(Move::Random(process, number));
        }
        Ok(())
    }

    /// Runs a process's next task, or the rest of its present one, alone. It counts the accesses,
    /// and calls `look` after each step but the last.
    pub fn run_task(
        &mut self,
        process: ProcessId,
        mut look: impl FnMut(&Self),
    ) -> Result<u64, Fault> {
        self.instance.execution.parts().0.history.clear();
        let mut accesses = u64::from(self.step(process)?);
        while self.is_in_task(process) {
            look(self);
            accesses += u64::from(self.step(process)?);
        }
        self.moves.pop().into_iter().for_each(|last| append(&mut self.moves, last));
        Ok(accesses)
    }

    /// Runs a process's last operation again, to count how long a retry would take. The process must
    /// be between tasks. These steps are not added to `moves`.
    pub fn repeat_operation(
        &mut self,
        process: ProcessId,
        look: impl FnMut(&Self),
    ) -> Result<u64, Fault> {
        let (world, _, script) = self.instance.execution.parts();
        let invoked = world.control.lives[process.index()].invoked;
        let operation = script.operations[process.index()][invoked as usize - 1];
        set_next(&mut world.control, process, Some(operation));
        let moves = std::mem::take(&mut self.moves);
        let accesses = self.run_task(process, look);
        self.moves = moves;
        self.instance.execution.parts().0.control.lives[process.index()].invoked = invoked;
        accesses
    }

    /// Crashes the whole system if the algorithm allows that, since it adds the repair to the delay,
    /// and otherwise only the process. It returns the number of accesses that the repair made.
    pub fn crash(&mut self, process: ProcessId) -> Result<u64, Fault> {
        let alone = self.instance.settings.crash_kinds == CrashKinds::Process;
        self.moves.push(Move::Crash(alone.then_some(process)));
        let (world, live, _) = self.instance.execution.parts();
        match alone {
            true => world.crash(process, live),
            false => world.crash_all(&world.machine.dirty(None), live)?,
        }
        let (repairer, mut accesses) = (ProcessId::new(0), 0);
        self.answer_random(repairer)?;
        while self.world().control.phase == Phase::Repairing {
            accesses += u64::from(self.step(repairer)?);
        }
        Ok(accesses)
    }

    /// Puts `operations` in the place of those that are yet to come. No task may be running.
    pub fn assign(&mut self, operations: &[Vec<OpId>]) {
        for (process, operations) in self.world().processes().zip(operations) {
            let control = &mut self.instance.execution.parts().0.control;
            set_next(control, process, operations.first().copied());
            let invoked = control.lives[process.index()].invoked as usize;
            let script = &mut self.instance.execution.script_mut().operations[process.index()];
            script.truncate(invoked);
            script.extend(operations);
        }
    }

    /// The operations that have been invoked.
    pub fn invoked(&self) -> Vec<Vec<OpId>> {
        let script = self.instance.execution.script().operations.iter();
        let lives = &self.world().control.lives;
        script.zip(lives).map(|(all, life)| all[..life.invoked as usize].to_vec()).collect()
    }

    pub fn write_out(&self, operations: &[Vec<OpId>]) -> Operations {
        let written = |&op: &OpId| self.instance.spec.op_json(op).into();
        operations.iter().map(|own| own.iter().map(written).collect()).collect()
    }
}

fn set_next(control: &mut Control, process: ProcessId, operation: Option<OpId>) {
    control.lives[process.index()].upcoming = operation.map_or(Upcoming::Nothing, Upcoming::Invoke);
    control.ready.set(process, operation.is_some());
}

/// A state between operations to go back to. Only a stepper's latest one can be restored.
pub(super) struct Snapshot {
    control: Control,
    locals: Vec<u32>,
    moves: usize,
}

impl Snapshot {
    pub fn take(stepper: &mut Stepper) -> Self {
        let (world, live, _) = stepper.instance.execution.parts();
        world.machine.mark();
        let locals = world.processes().map(|process| live.save(process)).collect();
        Self { control: world.control.clone(), locals, moves: stepper.moves.len() }
    }

    pub fn restore(&self, stepper: &mut Stepper) {
        let (world, live, _) = stepper.instance.execution.parts();
        world.machine.reset();
        world.history.clear();
        world.control.clone_from(&self.control);
        world.processes().zip(&self.locals).for_each(|(process, &local)| live.load(process, local));
        stepper.moves.truncate(self.moves);
        stepper.accesses_in_a_row = 0;
    }
}
