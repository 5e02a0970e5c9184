//! Drives an instance by hand, and counts what it does.

use crate::instance::Instance;
use crashbed_sim::execution::{Event, Fault, Phase, Upcoming};
use crashbed_sim::memory::{Address, Fate, Instruction, ProcessId};
use crashbed_sim::schedule::CrashKinds;

/// What one operation took.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub accesses: u64,
    pub boundaries: u64,
}

pub(super) struct Stepper {
    pub instance: Instance,
    /// The steps that are left before the algorithm is taken not to end.
    fuel: usize,
}

const FUEL: usize = 2_000_000_000;

impl Stepper {
    pub fn new(mut instance: Instance) -> Result<Self, Fault> {
        instance.execution.reset();
        instance.broken.take().map_or(Ok(Self { instance, fuel: FUEL }), Err)
    }

    fn upcoming(&self, process: ProcessId) -> Upcoming {
        self.instance.execution.world().upcoming(process)
    }

    /// Takes a step, and says whether it was an access.
    fn step(&mut self, process: ProcessId) -> Result<bool, Fault> {
        let (world, live, script) = self.instance.execution.parts();
        if world.runnable() >> process.index() & 1 == 0 {
            return Err(Fault::Stuck(1 << process.index()));
        }
        self.fuel = self.fuel.checked_sub(1).ok_or(Fault::StepBound(FUEL))?;
        let access = world.upcoming(process) == Upcoming::Access;
        world.step(process, script, live).map(|()| access)
    }

    /// Every capsule boundary is committed by one store to the header of a frame.
    fn is_at_boundary(&self, process: ProcessId) -> bool {
        let execution = &self.instance.execution;
        execution
            .request(process)
            .filter(|it| it.instruction == Instruction::Store && it.wide)
            .is_some_and(|it| {
                let name = execution.world().machine.cell_name(it.address);
                name.starts_with("frame[") && name.contains(".header")
            })
    }

    /// Runs a process's next task alone. Counting boundaries is slow, so it is optional.
    pub fn run_task(&mut self, process: ProcessId, count_boundaries: bool) -> Result<Cost, Fault> {
        let mut cost = Cost::default();
        self.instance.execution.parts().0.history.clear();
        self.step(process)?;
        while matches!(self.upcoming(process), Upcoming::Access | Upcoming::Complete(_)) {
            cost.boundaries += u64::from(count_boundaries && self.is_at_boundary(process));
            cost.accesses += u64::from(self.step(process)?);
        }
        Ok(cost)
    }

    /// Runs a process's next operation. If `probe` likes its cost, it is first crashed after each of
    /// its steps in turn, and the worst recovery delay comes back too.
    pub fn run_probed(
        &mut self,
        process: ProcessId,
        probe: impl FnOnce(Cost) -> bool,
    ) -> Result<(Cost, u64), Fault> {
        let (world, live, _) = self.instance.execution.parts();
        world.machine.mark();
        let control = world.control.clone();
        let locals: Vec<u32> = world.processes().map(|process| live.save(process)).collect();
        let rewind = |stepper: &mut Self| {
            let (world, live, _) = stepper.instance.execution.parts();
            world.machine.reset();
            world.control.clone_from(&control);
            world.processes().zip(&locals).for_each(|(process, &local)| live.load(process, local));
        };
        let (cost, mut worst) = (self.run_task(process, true)?, 0);
        if !probe(cost) {
            return Ok((cost, worst));
        }
        for done in 0..=cost.accesses {
            rewind(self);
            (0..=done).try_for_each(|_| self.step(process).map(drop))?;
            let (steps, finished) = self.crash_and_recover(process)?;
            // A recovery that finishes the operation is not charged for the part that was still ahead.
            worst =
                worst.max(steps.saturating_sub(if finished { cost.accesses - done } else { 0 }));
        }
        rewind(self);
        Ok((self.run_task(process, true)?, worst))
    }

    /// The accesses from a crash until the process knows its operation's fate, and whether that took
    /// effect. A system crash is the harder one, as it adds the repair.
    fn crash_and_recover(&mut self, process: ProcessId) -> Result<(u64, bool), Fault> {
        let alone = self.instance.settings.crash_kinds == CrashKinds::Process;
        let (world, live, _) = self.instance.execution.parts();
        if alone {
            world.crash(process, live)
        } else {
            world.crash_all(&[], live)?
        }
        let mut steps = 0;
        while self.instance.execution.world().control.phase == Phase::Repairing {
            steps += u64::from(self.step(ProcessId::new(0))?);
        }
        steps += self.run_task(process, false)?.accesses;
        let last = self.instance.execution.world().history.last();
        Ok((steps, matches!(last, Some(Event::Recover(_, Fate::TookEffect(_))))))
    }

    /// Runs all that is left with the processes in lockstep, and gives the mean contention of an
    /// access: how many accesses by others reached its cell since its process's previous step.
    pub fn contention(&mut self) -> Result<f64, Fault> {
        let processes = self.instance.execution.world().processes();
        let mut latest: Vec<Option<Address>> = vec![None; self.instance.settings.processes];
        let (mut contention, mut accesses) = (0, 0u64);
        while self.instance.execution.world().control.ready != 0 {
            if self.instance.execution.world().runnable() == 0 {
                return Err(Fault::Stuck(self.instance.execution.world().control.ready));
            }
            for process in processes.clone() {
                latest[process.index()] = None;
                if self.instance.execution.world().runnable() >> process.index() & 1 != 0 {
                    let cell = self
                        .instance
                        .execution
                        .request(process)
                        .map(|it| it.address)
                        .filter(|it| !it.is_null());
                    contention +=
                        latest.iter().filter(|&&other| other.is_some() && other == cell).count();
                    accesses += u64::from(self.step(process)?);
                    latest[process.index()] = cell;
                }
            }
        }
        Ok(contention as f64 / accesses.max(1) as f64)
    }
}
