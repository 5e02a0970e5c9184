//! An entry made ready to run, with the subject's and the model's types hidden.
//!
//! Only [`tasks`] is compiled for each algorithm, and [`spec`] for each model.

mod interner;
mod monitor;
mod passed;
mod spec;
mod tasks;

pub(crate) use spec::{Blame, Spec};

use crate::entry::Operations;
use crate::{Draw, Entry, Error, Op, Settings, Subject};
use crashbed_checker::Property;
use crashbed_engine::execution::{
    Chooser, Execution, Fault, Filter, Live, OpId, Sim, Watcher, catch_panic,
};
use crashbed_engine::schedule::Dice;
use crashbed_memory::{Layout, ProcessId};
use crashbed_reports::FailureKind;
use spec::{ModelSpec, Tables};
use std::rc::Rc;

/// Why a run failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The history does not have the property.
    Violation,
    /// Under `detectable`, this process's recovery could not tell its operation's fate.
    Undetected(ProcessId),
    /// The run could not end.
    Fault(Fault),
    /// The same choices gave two runs that part after so many steps.
    Nondeterminism(usize),
}

impl Failure {
    pub fn kind(&self) -> FailureKind {
        match self {
            Self::Violation | Self::Undetected(_) => FailureKind::Violation,
            Self::Fault(Fault::Panic { .. }) => FailureKind::Panic,
            Self::Fault(Fault::BadAccess(..)) => FailureKind::BadAccess,
            Self::Fault(Fault::Stuck(_)) => FailureKind::Stuck,
            Self::Fault(Fault::StepBound(_)) => FailureKind::StepBound,
            Self::Nondeterminism(_) => FailureKind::Nondeterminism,
        }
    }
}

/// All that depends on the subject's type.
pub(crate) struct Parts {
    pub layout: Layout,
    pub live: Live,
    spec: Box<dyn Spec>,
    recovery: Option<OpId>,
}

pub(crate) fn parts<S: Subject>(settings: &Settings) -> Parts {
    let mut layout = Layout::new(settings.processes);
    let subject = S::layout(&mut layout);
    let memories = Sim::for_processes(settings.processes);
    let tables = Rc::new(Tables::<S::Model>::default());
    let recovery: Option<Op<S>> =
        S::recovery_operation().filter(|_| settings.property != Property::Detectable);
    let filter = Filter::new(settings.machine, settings.flush, settings.omit.clone());
    Parts {
        layout,
        recovery: recovery.map(|op| tables.op_id(op)),
        live: Live::new(tasks::tasks(subject, &memories, tables.clone()), memories, filter),
        spec: Box::new(ModelSpec::new(tables, settings.property, S::draw, S::admit)),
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
        let Parts { layout, live, spec, recovery } = catch_panic(|| (entry.build)(&settings))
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
