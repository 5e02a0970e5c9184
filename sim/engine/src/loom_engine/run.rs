//! What happens while a thread holds the mutex: its step, the crashes due, and the end of the run.

use super::Host;
use super::plan::{Openings, Plan};
use crate::execution::{Choice, Fault, Phase, Processes, Upcoming, World, catch_panic};
use crate::explore::{Budget, Interrupt, Outcome, Path, Rules, Tally};
use crate::machine::Dirty;
use crate::set::SmallSet;
use crashbed_memory::{Instruction, ProcessId};
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::rc::Rc;

/// What a process's thread does next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Step,
    Wait,
    Exit,
}

/// The runs of one plan after another.
pub(super) struct Runs {
    pub host: Rc<RefCell<dyn Host>>,
    pub rules: Rules,
    pub budget: Budget,
    pub plan: Plan,
    pub openings: Openings,
    pub outcomes: FxHashSet<Outcome>,
    pub tally: Tally,
    /// Why no more runs of this plan are wanted.
    pub interrupt: Option<Interrupt>,
    /// The choices of the latest run.
    pub path: Path,
    run: Run,
}

/// How far the present run has come.
#[derive(Default)]
struct Run {
    steps: usize,
    crashes: usize,
    preemptions: u32,
    /// The process that stepped last, if it can go on.
    running: Option<ProcessId>,
    /// The processes that do not restart.
    stay_down: SmallSet,
    is_over: bool,
}

impl Runs {
    pub fn new(host: Rc<RefCell<dyn Host>>, rules: Rules, budget: Budget) -> Self {
        let (plan, openings, outcomes, tally, interrupt, path, run) = Default::default();
        Self { host, rules, budget, plan, openings, outcomes, tally, interrupt, path, run }
    }

    pub fn begin(&mut self) {
        self.run = Run::default();
        self.path = Path::default();
        self.tally.executions += 1;
        self.guarded(|runs, host| {
            host.execution().reset();
            runs.between_steps(host)
        });
    }

    pub fn step(&mut self, process: ProcessId) {
        self.guarded(|runs, host| {
            let request = host.execution().request(process);
            use Instruction::{Allocate, Free, Random};
            if let Some(request) =
                request.filter(|it| matches!(it.instruction, Random | Allocate | Free))
            {
                return Err(Interrupt::TooRandom(request.site));
            }
            let (world, live, script) = host.execution().parts();
            runs.path.choices.push(Choice::Step(process));
            runs.run.steps += 1;
            runs.tally.steps += 1;
            runs.run.preemptions += u32::from(runs.run.running.is_some_and(|it| it != process));
            runs.run.running = Some(process);
            world.step(process, script, live)?;
            if !world.control.rare.sleeping.is_empty() {
                return Err(Interrupt::TooRandom(live.request(process).site));
            }
            runs.between_steps(host)
        });
    }

    /// Whether a switch from this process would be one preemption too many.
    pub fn must_go_on(&self, process: ProcessId) -> bool {
        self.run.running == Some(process)
            && self.rules.preemptions_max.is_some_and(|most| self.run.preemptions >= most)
    }

    /// A panic must not unwind through loom's threads.
    fn guarded(&mut self, work: impl FnOnce(&mut Self, &mut dyn Host) -> Result<(), Interrupt>) {
        let host = self.host.clone();
        let done = catch_panic(|| work(self, &mut *host.borrow_mut()));
        host.borrow_mut().execution().take_back_machine();
        self.interrupt =
            done.unwrap_or_else(|halt| Err(Fault::of(ProcessId::new(0), halt).into())).err();
        self.run.is_over |= self.interrupt.is_some();
    }

    pub fn turn(&self, process: ProcessId) -> Turn {
        let mut host = self.host.borrow_mut();
        let world = host.execution().world();
        let is_done = world.upcoming(process) == Upcoming::Nothing;
        if self.run.is_over || is_done && self.run.crashes == self.plan.len() {
            Turn::Exit
        } else if self.movers(world).contains(process) {
            Turn::Step
        } else {
            Turn::Wait
        }
    }

    fn movers(&self, world: &World) -> SmallSet {
        let absent = if world.control.phase == Phase::Repairing {
            SmallSet::EMPTY
        } else {
            self.run.stay_down
        };
        world.runnable().small().without(absent)
    }

    fn between_steps(&mut self, host: &mut dyn Host) -> Result<(), Interrupt> {
        while self
            .plan
            .get(self.run.crashes)
            .is_some_and(|crash| crash.after_steps == self.run.steps)
        {
            // This run does not allow the planned crash. A shorter plan covers it without that
            // crash, so it can be dropped.
            if !self.crash(host)? {
                self.run.is_over = true;
                return Ok(());
            }
        }
        let world = host.execution().world();
        let going = world.runnable().without(world.control.down);
        self.run.running.take_if(|process| !going.contains(*process));
        if self.run.crashes == self.plan.len() && self.run.crashes < self.rules.crashes_max as usize
        {
            self.note_openings(world);
        }
        if self.run.steps >= self.rules.steps_max {
            return Err(Interrupt::Overlong);
        }
        if self.movers(world).is_empty() && !world.can_observe() {
            // The running processes all wait for one that is down, so that one must restart.
            self.run.stay_down = SmallSet::EMPTY;
        }
        if self.movers(world).is_empty() { self.finish(host) } else { Ok(()) }
    }

    fn note_openings(&mut self, world: &World) {
        for process in world.processes().filter(|_| self.rules.process_crashes) {
            if world.allows(Choice::Crash(process)) {
                self.openings.note(self.run.steps, Some(process), 1);
            }
        }
        if self.rules.system_crashes {
            self.openings.note(self.run.steps, None, Dirty::ways(&world.machine.dirty(None)));
        }
    }

    /// Makes the plan's next crash, if this run allows it.
    fn crash(&mut self, host: &mut dyn Host) -> Result<bool, Interrupt> {
        let (world, live, _) = host.execution().parts();
        let crash = self.plan[self.run.crashes];
        let choice = crash
            .victim
            .map_or(Choice::CrashAll, if self.rules.kills { Choice::Kill } else { Choice::Crash });
        let dirty = world.machine.dirty(None);
        if !world.allows(choice) || crash.survivors >= Dirty::ways(&dirty) {
            return Ok(false);
        }
        self.path.choices.push(choice);
        self.run.crashes += 1;
        self.tally.crashes += 1;
        if let Choice::Kill(process) = choice {
            world.kill(process, live);
        } else if let Some(process) = crash.victim {
            self.run.stay_down |= crash.stay_down;
            world.crash(process, live);
        } else {
            self.run.stay_down = crash.stay_down;
            let kept = Dirty::survivors(&dirty, crash.survivors);
            self.path.choices.extend(kept.iter().copied().map(Choice::keep));
            world.crash_all(&kept, live)?;
        }
        Ok(true)
    }

    /// Makes the final observation, which leaves loom nothing to choose, and judges the history.
    fn finish(&mut self, host: &mut dyn Host) -> Result<(), Interrupt> {
        self.run.is_over = true;
        let (world, live, script) = host.execution().parts();
        if !world.can_observe() {
            return Err(Interrupt::Failed);
        }
        self.path.choices.push(Choice::Observe);
        let mut current = world.observe(live);
        for _ in 0..self.rules.steps_max {
            if world.control.phase == Phase::Over {
                self.outcomes.insert(Outcome::of(&world.history, script));
                world.check_leaks()?;
                return if host.passes() { Ok(()) } else { Err(Interrupt::Failed) };
            }
            let choice = world.default_choice(current)?;
            current = choice.stepper().unwrap_or(current);
            self.tally.steps += 1;
            match choice {
                Choice::Pick(process, way) => world.pick(process, way, live)?,
                _ => world.step(current, script, live)?,
            }
        }
        Err(Interrupt::Overlong)
    }
}
