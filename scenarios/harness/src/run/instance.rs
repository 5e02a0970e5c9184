//! An entry made ready to run.

use super::Budget;
use crate::subject::{
    Blame, Failure, Operations, Outcome, Parts, Question, Ranges, Recipe, Slot, Spec, Steering,
};
use crate::watchdog;
use crate::{Draw, Entry, Error, Settings};
use crashbed_checker::{Property, Spent};
use crashbed_engine::execution::{
    Chooser, Conflicts, Execution, Fault, OpId, Watcher, catch_panic,
};
use crashbed_engine::machine::Machine;
use crashbed_engine::schedule::{Dice, Liveness};
use crashbed_memory::{Instruction, ProcessId, Request};
use serde_json::Value;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

impl Entry {
    /// Checks the settings against their limits, and that the algorithm accepts them.
    pub fn validate(&self) -> Result<(), Error> {
        let entry = self.clone();
        let lay_out = Arc::new(move || Instance::laid_out(&entry).map(drop));
        let watched = watchdog::watch(self.name(), &|| false, Box::new(|_| None), lay_out);
        watched.map_err(|stall| Error::new(stall).at(self.name()))?
    }
}

/// Flushes and fences, each with its place as `file:line`.
pub(crate) type Places = BTreeSet<(String, Instruction)>;

/// One thread's copy of an algorithm, its machine and its checker.
pub(crate) struct Instance {
    pub execution: Execution,
    pub spec: Box<dyn Spec>,
    pub settings: Settings,
    /// How the constructor failed, if it did. Every run then fails in that way.
    pub broken: Option<Fault>,
    /// Whether the operations were written out, so that none are drawn.
    fixed: bool,
    /// What the operations drawn so far have used.
    pub ranges: Ranges,
    budget: Budget,
    /// The limit that has stopped a run, if any. No further run is made until a new budget is set.
    spent: Rc<Cell<Option<Spent>>>,
}

impl Instance {
    pub fn within(entry: &Entry, budget: &Budget) -> Result<Self, Error> {
        let mut instance = Self::laid_out(entry)?;
        instance.set_budget(budget.clone());
        instance.broken = instance.construct(entry).err();
        instance.heed(&entry.settings.conflicts);
        Ok(instance)
    }

    /// Says which of compiled code's accesses are steps in the runs to come.
    #[inline]
    pub fn heed(&self, conflicts: &Option<Arc<Conflicts>>) {
        if let Some(system) = self.execution.system() {
            system.set_conflicts(conflicts.clone().unwrap_or_default());
        }
    }

    /// Runs the constructor, unless it is compiled code's and has run already.
    fn construct(&mut self, entry: &Entry) -> Result<(), Fault> {
        let starts = &entry.build.starts;
        if self.execution.system().is_none() {
            self.execution.initialize()?;
        } else if let Some(start) = starts.get(&self.settings) {
            self.execution.start_from(&start);
        } else {
            self.execution.initialize()?;
            starts.insert(&self.settings, self.execution.constructed());
        }
        Ok(())
    }

    /// Runs the constructor once more, and calls `watch` before each of its steps. Ordinary runs
    /// start from the state that the constructor left, so their watchers never see it.
    pub fn watch_constructor(
        entry: &Entry,
        budget: &Budget,
        watch: &mut dyn FnMut(&Machine, &Request),
    ) {
        if let Ok(mut instance) = Self::laid_out(entry) {
            instance.set_budget(budget.clone());
            // If the constructor fails, a run will report that.
            let _ = instance.execution.initialize_watched(watch);
        }
    }

    /// Makes an instance whose constructor has not run yet. Every check that can refuse an entry is
    /// made here.
    pub fn laid_out(entry: &Entry) -> Result<Self, Error> {
        let settings = entry.settings.clone();
        settings.validate()?;
        if entry.operations.is_none() {
            settings.validate_width()?;
        }
        let Parts { layout, live, spec, recovery, reads_freed, .. } =
            catch_panic(|| entry.build.parts(&settings)).map_err(|message| {
                Error::new(format!("`{}` cannot be laid out: {message}", entry.name()))
            })?;
        let mut execution = Execution::new(settings.machine_config(), &layout, live);
        execution.set_steps_max(settings.step_bound());
        if settings.is_compiled() {
            execution.demand_evidence(settings.patience());
        }
        execution.script_mut().recovery = recovery;
        let (world, ..) = execution.parts();
        // A program's system looks for leaks itself.
        world.ending.leaks = settings.leaks && !settings.is_program();
        world.ending.opens = settings.opens;
        if reads_freed {
            world.machine.allow_freed_reads();
        }
        if settings.has_observer() {
            execution.set_one_aside();
        }
        if settings.progress == Liveness::LockFree {
            execution.demand_lock_freedom();
        }
        let (ranges, budget, spent) = Default::default();
        let mut instance =
            Self { execution, spec, settings, broken: None, fixed: false, ranges, budget, spent };
        if let Some(operations) = &entry.operations {
            instance.set_operations(operations)?;
            instance.fixed = true;
        } else if instance.settings.keys.is_some() || instance.settings.value_bits.is_some() {
            instance.admit_ranges().map_err(|error| {
                error.at(format!("`{}` does not take such keys or values", entry.name()))
            })?;
        }
        Ok(instance)
    }

    /// Passes the first operations of the rule-based workload to the subject's `admit`, so that it
    /// can refuse keys or values that it is not made for.
    fn admit_ranges(&mut self) -> Result<(), Error> {
        const ROUNDS: usize = 8;
        let (mut draw, ops) = (Draw::new(None, &self.settings), self.settings.ops.min(ROUNDS));
        self.spec.draw(&mut draw, ops, &mut self.execution.script_mut().operations);
        self.set_operations(&self.operations())
    }

    /// Sets the limits of the runs to come.
    pub fn set_budget(&mut self, budget: Budget) {
        self.spent.set(budget.check().err());
        self.budget = budget.clone();
        let spent = self.spent.clone();
        self.execution.ask_to_go_on(move |bytes| {
            let limit =
                budget.check().err().or((bytes > budget.bytes_max).then_some(Spent::Memory));
            spent.set(spent.get().or(limit));
            spent.get().is_none()
        });
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Fails if a limit has stopped a run or a check since the budget was set.
    #[inline]
    pub fn unspent(&self) -> Result<(), Spent> {
        self.spent.get().map_or(Ok(()), Err)
    }

    /// Like [`unspent`](Self::unspent), but also reads the clock, which short runs never do.
    pub fn has_time(&self) -> Result<(), Spent> {
        self.unspent()?;
        self.budget.check().inspect_err(|&spent| self.spent.set(Some(spent)))
    }

    /// Draws the next run's operations, unless they are fixed. Without dice they follow the rules
    /// that [`Draw`] gives.
    #[inline]
    pub fn draw(&mut self, dice: Option<&mut Dice>) {
        if !self.fixed {
            let mut draw = Draw::new(dice, &self.settings);
            self.spec.draw(
                &mut draw,
                self.settings.ops,
                &mut self.execution.script_mut().operations,
            );
            draw.add_to(&mut self.ranges);
            self.cast_observers();
        }
    }

    #[inline]
    fn cast_observers(&mut self) {
        let (world, _, script) = self.execution.parts();
        world.ending.observers =
            self.spec.observers(&script.operations, self.settings.all_processes());
    }

    /// Draws the operations by rule, with the exceptions that `steering` lists.
    pub fn draw_steered(&mut self, mut steering: Steering) {
        if !self.fixed {
            let mut draw = Draw::steered(&mut steering, &self.settings);
            self.spec.draw(
                &mut draw,
                self.settings.ops,
                &mut self.execution.script_mut().operations,
            );
            draw.add_to(&mut self.ranges);
            self.cast_observers();
        }
    }

    /// The operation that a recipe gives in a slot, and the choices that the workload asked for to
    /// make it.
    pub fn probe(&mut self, slot: Slot, recipe: &Recipe) -> (Value, Vec<Question>) {
        let mut steering =
            Steering { recipes: [(slot, recipe.clone())].into(), ..Steering::default() };
        let mut draw = Draw::steered(&mut steering, &self.settings);
        draw.move_to(ProcessId::new(slot.0), slot.1);
        let op = self.spec.draw_one(&mut draw);
        draw.add_to(&mut self.ranges);
        (op, steering.asked.remove(&slot).unwrap_or_default())
    }

    /// The flushes and fences that runs have reached. The list is complete only for the
    /// instructions that the entry omits somewhere.
    pub fn reached(&mut self) -> Places {
        let (_, live, _) = self.execution.parts();
        live.met().map(|(site, instruction)| (site.to_string(), instruction)).collect()
    }

    /// Sets the next run's operations: one list for each of the instance's processes.
    pub fn set_operations(&mut self, operations: &Operations) -> Result<(), Error> {
        self.execution.script_mut().operations = self.spec.parse(operations)?;
        self.cast_observers();
        Ok(())
    }

    /// The operations of the current run.
    pub fn operations(&self) -> Operations {
        let written =
            |ops: &Vec<OpId>| ops.iter().map(|&op| self.spec.op_json(op).into()).collect();
        self.execution.script().operations.iter().map(written).collect()
    }

    /// Makes one run and judges it.
    #[inline]
    pub fn run(
        &mut self,
        chooser: &mut impl Chooser,
        watcher: &mut impl Watcher,
    ) -> Result<Outcome, Spent> {
        match self.play(chooser, watcher)? {
            Ok(()) => self.judge(),
            failed => Ok(failed),
        }
    }

    /// Makes one run, and does not judge its history.
    #[inline]
    pub fn play(
        &mut self,
        chooser: &mut impl Chooser,
        watcher: &mut impl Watcher,
    ) -> Result<Outcome, Spent> {
        self.unspent()?;
        let ended = match &self.broken {
            Some(fault) => Err(fault.clone()),
            None => self.execution.run(chooser, watcher),
        };
        match ended {
            Ok(()) => Ok(Ok(())),
            // It may be the constructor that was stopped, within an earlier budget.
            Err(Fault::Stopped) => Err(self.spent.get().unwrap_or(Spent::Time)),
            Err(Fault::Overlong) => {
                self.spent.set(Some(Spent::Steps));
                Err(Spent::Steps)
            }
            Err(_) if self.is_void() => Ok(Ok(())),
            Err(fault) => Ok(Err(Failure::Fault(fault))),
        }
    }

    /// The work of the last run, in steps of an algorithm. A program computes far more between two.
    pub fn take_effort(&mut self) -> usize {
        const PROGRAM_STEP: usize = 32;
        match self.settings.has_real_processes() {
            true => PROGRAM_STEP * self.execution.steps() + self.execution.take_jumps() as usize,
            false => self.execution.steps(),
        }
    }

    /// Judges the history of the run that has just ended.
    #[inline]
    pub fn judge(&mut self) -> Result<Outcome, Spent> {
        let judged = self.spec.judge(&self.execution.world().history, &self.budget.limits());
        let judged = judged.inspect_err(|&spent| self.spent.set(Some(spent)))?;
        Ok(judged.or_else(|failure| if self.is_void() { Ok(()) } else { Err(failure) }))
    }

    /// Whether no machine could have made the last run, so that its failure shows nothing.
    fn is_void(&self) -> bool {
        self.execution.system().is_some_and(|it| it.is_void())
    }

    /// Whether the last run has made accesses that others could see, and that were no steps.
    pub fn is_impure(&self) -> bool {
        self.execution.system().is_some_and(|it| !it.is_pure())
    }

    /// Why that history is a violation, if the budget lasts to find out.
    pub fn explain(&mut self) -> Option<Blame> {
        self.spec.explain(&self.execution.world().history, &self.budget.limits())
    }

    /// The weakest property that this history lacks, given that it lacks the entry's own.
    pub fn weakest_violated(&mut self) -> Result<Property, Spent> {
        let weaker: &[Property] = match self.settings.property {
            Property::Strict => &[Property::Durable, Property::Recoverable],
            Property::Recoverable | Property::Detectable => &[Property::Durable],
            _ => &[],
        };
        let (history, limits) = (&self.execution.world().history, self.budget.limits());
        for &property in weaker {
            if self.spec.violates(history, property, &limits)? {
                return Ok(property);
            }
        }
        Ok(self.settings.property)
    }
}
