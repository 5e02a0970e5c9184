//! Drives an instance by hand, one step at a time.

use crate::run::Instance;
use crashbed_engine::execution::{Fault, Upcoming, World};
use crashbed_memory::{ProcessId, Request};

/// An algorithm that takes so many accesses in a row, with no task ending, is taken never to end.
const ACCESSES_IN_A_ROW_MAX: usize = 100_000_000;

pub(super) struct Stepper {
    pub instance: Instance,
    accesses_in_a_row: usize,
}

impl Stepper {
    /// Starts a run, in which process 0 does its first `size` operations.
    pub fn filled(mut instance: Instance, size: usize) -> Result<Self, Fault> {
        instance.broken.take().map_or(Ok(()), Err)?;
        instance.execution.reset();
        let mut stepper = Self { instance, accesses_in_a_row: 0 };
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
        self.world().runnable() >> process.index() & 1 != 0
    }

    pub fn is_in_task(&self, process: ProcessId) -> bool {
        matches!(self.world().upcoming(process), Upcoming::Access | Upcoming::Complete(_))
    }

    /// Takes a step, and says whether it was an access.
    pub fn step(&mut self, process: ProcessId) -> Result<bool, Fault> {
        if !self.can_step(process) {
            return Err(Fault::Stuck(1 << process.index()));
        }
        let (world, live, script) = self.instance.execution.parts();
        let is_access = world.upcoming(process) == Upcoming::Access;
        self.accesses_in_a_row = if is_access { self.accesses_in_a_row + 1 } else { 0 };
        if self.accesses_in_a_row > ACCESSES_IN_A_ROW_MAX {
            return Err(Fault::StepBound(ACCESSES_IN_A_ROW_MAX));
        }
        world.step(process, script, live).map(|()| is_access)
    }

    /// Runs a process's next task alone, and counts its accesses. `look` is called before each step.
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
        Ok(accesses)
    }
}
