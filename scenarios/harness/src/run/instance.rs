//! An entry made ready to run.

use crate::subject::{Failure, Operations, Parts, Spec};
use crate::{Draw, Entry, Error, Settings};
use crashbed_engine::execution::{Chooser, Execution, Fault, OpId, Watcher, catch_panic};
use crashbed_engine::schedule::Dice;

impl Entry {
    /// Checks the settings against their limits, and that the algorithm accepts them.
    pub fn validate(&self) -> Result<(), Error> {
        Instance::new(self).map(drop)
    }
}

/// One thread's copy of an algorithm, its machine and its checker.
pub(crate) struct Instance {
    pub execution: Execution,
    pub spec: Box<dyn Spec>,
    pub settings: Settings,
    /// How the constructor failed, if it did. Every run then fails in that way.
    pub broken: Option<Fault>,
    /// Whether the operations were written out, so that none are drawn.
    fixed: bool,
}

impl Instance {
    pub fn new(entry: &Entry) -> Result<Self, Error> {
        let settings = entry.settings.clone();
        settings.validate()?;
        let Parts { layout, live, spec, recovery } = catch_panic(|| entry.build.parts(&settings))
            .map_err(|message| {
            Error::new(format!("`{}` cannot be laid out: {message}", entry.name()))
        })?;
        let mut execution = Execution::new(settings.machine_config(), &layout, live);
        execution.set_steps_max(settings.step_bound());
        execution.script_mut().recovery = recovery;
        let broken = execution.initialize().err();
        let mut instance = Self { execution, spec, settings, broken, fixed: false };
        if let Some(operations) = &entry.operations {
            instance.set_operations(operations)?;
            instance.fixed = true;
        }
        Ok(instance)
    }

    /// Draws the next run's operations, unless they are fixed. Without dice they follow the rules
    /// that [`Draw`] gives.
    #[inline]
    pub fn draw(&mut self, dice: Option<&mut Dice>) {
        if !self.fixed {
            let mut draw = Draw::new(dice, self.settings.processes);
            self.spec.draw(
                &mut draw,
                self.settings.ops,
                &mut self.execution.script_mut().operations,
            );
        }
    }

    /// Sets the next run's operations: one list for each of the instance's processes.
    pub fn set_operations(&mut self, operations: &Operations) -> Result<(), Error> {
        self.execution.script_mut().operations = self.spec.parse(operations)?;
        Ok(())
    }

    /// The operations of the current run.
    pub fn operations(&self) -> Operations {
        let written = |ops: &Vec<OpId>| ops.iter().map(|&op| self.spec.op_json(op)).collect();
        self.execution.script().operations.iter().map(written).collect()
    }

    /// Makes one run and judges it.
    #[inline]
    pub fn run(
        &mut self,
        chooser: &mut impl Chooser,
        watcher: &mut impl Watcher,
    ) -> Result<(), Failure> {
        if let Some(fault) = &self.broken {
            return Err(Failure::Fault(fault.clone()));
        }
        self.execution.run(chooser, watcher).map_err(Failure::Fault)?;
        self.spec.judge(&self.execution.world().history)
    }
}
