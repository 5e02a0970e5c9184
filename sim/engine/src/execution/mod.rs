//! One run of an algorithm on a simulated machine, under a stream of choices.
//!
//! A [`World`] holds the rules: who may step, and what a step or a crash does. An [`Execution`]
//! joins a world to live futures and asks a [`Chooser`] for each [`Choice`].

mod choosing;
mod construction;
mod fair;
mod futility;
mod halt;
mod journal;
mod limits;
mod live;
mod losses;
mod mailbox;
mod status;
mod stretch;
mod system;
mod task;
mod world;

pub use crate::set::{Members, ProcessSet, Set, SmallSet};
pub use choosing::{Chooser, Watcher};
pub use construction::Constructed;
pub use halt::{Halt, HaltKind, catch_panic};
pub use journal::{Exchange, Journal, Order};
pub use live::{Filter, Live, Tasks};
pub use mailbox::Sim;
pub use status::{DEPTH_BYTES_MAX, EntryCounter, ProcessStatus};
pub use stretch::Stretch;
pub(crate) use stretch::{Kinds, Steps};
pub use system::{
    Aside, Census, CodePlace, Conditions, Conflicts, Launch, LibraryCall, Narrator, Scrutiny, Spot,
    System, Told,
};
pub use task::{
    Choice, Completion, Event, Fault, Invocation, Next, OpId, Point, Processes, ResultId, Script,
    Task,
};
pub use world::{
    Control, EARLY_TIMEOUT, Ending, Life, Phase, Rare, SPURIOUS, TIMEOUT, Threads, Upcoming, World,
};

use crate::machine::{Dirty, Machine, MachineConfig};
use crashbed_memory::{Layout, ProcessId, Request};
use fair::Fair;
use futility::Calm;
use limits::{LIMIT_CHECK_STEPS, STEPS_MAX};
use mailbox::GoesOn;
use std::any::Any;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

/// An algorithm on a machine, ready to run again and again from its initial state.
pub struct Execution {
    world: World,
    live: Live,
    script: Script,
    steps: usize,
    /// Whether this run has had to hear from its system.
    is_impure: bool,
    steps_max: usize,
    /// For compiled code, the steps after which a run is taken to be endless if there is evidence.
    patience: Option<usize>,
    /// The processes that have taken a step since the run was last checked for being endless.
    stepped: ProcessSet,
    /// Whether some operation must keep returning under every schedule.
    is_lock_free: bool,
    /// The process that stepped last.
    current: ProcessId,
    crash_points: Vec<Point>,
    kept: Vec<Dirty>,
    goes_on: GoesOn,
    marked: Option<Arc<dyn Any + Send + Sync>>,
}

impl Execution {
    /// Joins processes to a fresh machine. Call [`initialize`](Self::initialize) next.
    pub fn new(machine: MachineConfig, layout: &Layout, live: Live) -> Self {
        let processes = layout.processes();
        Self {
            world: World::new(Machine::new(machine, layout), processes),
            live,
            script: Script { operations: vec![Vec::new(); processes], recovery: None },
            steps: 0,
            is_impure: false,
            steps_max: STEPS_MAX,
            patience: None,
            stepped: ProcessSet::EMPTY,
            is_lock_free: false,
            current: ProcessId::new(0),
            crash_points: Vec::new(),
            kept: Vec::new(),
            goes_on: Rc::new(|_| true),
            marked: None,
        }
    }

    /// Takes the machine from the process that had borrowed it, if a halt has come meanwhile.
    pub(crate) fn take_back_machine(&mut self) {
        let borrower = self.live.mailboxes().find(|it| it.has_machine());
        borrower.inspect(|mailbox| mailbox.exchange(&mut self.world.machine));
    }

    /// The operating system under the processes, if there is one.
    #[inline(always)]
    pub fn system(&self) -> Option<&dyn System> {
        self.live.system.as_deref()
    }

    /// Whether the run so far is not [pure](System::is_pure).
    #[inline(always)]
    pub(crate) fn is_impure(&self) -> bool {
        self.is_impure
    }

    /// Takes in what the last choice has done to that system.
    #[inline(always)]
    fn settle(&mut self) -> Result<(), Fault> {
        match &self.live.system {
            Some(system) if !system.is_pure() => {
                self.is_impure = true;
                self.world.settle(&*system.clone(), &mut self.live)
            }
            _ => Ok(()),
        }
    }

    /// Takes the last process out of the script, so that it only makes the final observation. All
    /// the others can then be killed.
    pub fn set_one_aside(&mut self) {
        self.script.operations.pop();
        self.world.ending.fresh = ProcessSet::of(ProcessId::new(self.script.operations.len()));
    }

    /// Runs the script from the initial state to the end of the final observation.
    pub fn run<W: Watcher>(
        &mut self,
        chooser: &mut impl Chooser,
        watcher: &mut W,
    ) -> Result<(), Fault> {
        self.reset_for(W::SCRUTINY);
        let ended = catch_panic(|| self.run_on(chooser, watcher)).unwrap_or_else(|halt| {
            self.take_back_machine();
            self.steps = self.world.machine.tag() as usize;
            Err(Fault::of(self.current, halt))
        });
        ended.map_err(|fault| self.blame_hang(fault))
    }

    /// Goes back to the initial state.
    pub fn reset(&mut self) {
        self.reset_for(Scrutiny::Steps);
    }

    fn reset_for(&mut self, scrutiny: Scrutiny) {
        self.live.reset();
        if let Some(system) = &self.live.system {
            self.world.machine.landed().clear();
            system.reset(scrutiny);
        }
        self.find_roots();
        self.world.reset(&self.script);
        (self.steps, self.stepped, self.is_impure) = (0, ProcessSet::EMPTY, false);
        self.current = ProcessId::new(0);
        self.set_last_points(Point::Start);
        self.crash_points.clear();
    }

    #[inline]
    fn find_roots(&mut self) {
        if let Some(system) = self.live.system.as_ref().filter(|_| self.world.ending.leaks) {
            self.world.roots = system.roots();
        }
    }

    fn set_last_points(&self, point: Point) {
        self.live.mailboxes().for_each(|mailbox| mailbox.last.set(point));
    }

    fn run_on<W: Watcher>(
        &mut self,
        chooser: &mut impl Chooser,
        watcher: &mut W,
    ) -> Result<(), Fault> {
        let (mut fair, mut calm) = (Fair::default(), Calm::default());
        let mut check_at = self.patience().min(LIMIT_CHECK_STEPS);
        // The length of the history, and the step at which it was first seen to have it.
        let mut quiet = (0, 0);
        // One comparison serves both the step bound and the next check of the limits.
        let mut end = self.steps_max.min(check_at);
        self.settle()?;
        loop {
            let phase = self.world.control.phase;
            let is_open = matches!(phase, Phase::Running | Phase::Repairing);
            let chosen = match () {
                () if is_open && self.steps < end => chooser.choose(self),
                () if phase == Phase::Over => {
                    self.find_roots();
                    return self.world.check_leaks();
                }
                () if self.steps >= check_at => {
                    check_at = self.check_limits(W::bytes(self.steps))?;
                    end = self.steps_max.min(check_at);
                    if quiet.0 != self.world.history.len() {
                        quiet = (self.world.history.len(), self.steps);
                    }
                    self.check_endless(is_open, quiet.1, &mut calm)?;
                    continue;
                }
                () if self.steps >= 2 * self.steps_max => return Err(Fault::Overlong),
                () => None,
            };
            let (process, stretch, is_chosen) = match chosen {
                Some(Choice::Step(process)) if !W::WATCHES => (process, chooser.stretch(), true),
                Some(choice) => {
                    self.make(choice, chooser, watcher)?;
                    continue;
                }
                None => {
                    match fair.choose(&self.world, self.current, self.steps >= self.patience())? {
                        Choice::Step(process) if !W::WATCHES => {
                            (process, fair.stretch(&self.world, process, self.steps), false)
                        }
                        choice => {
                            self.make(choice, chooser, watcher)?;
                            continue;
                        }
                    }
                }
            };
            self.decide_for(process, chooser, watcher);
            let further = self.run_through(process, stretch.ending_by(end))?;
            self.settle()?;
            fair.pass(if is_chosen { 0 } else { further });
        }
    }

    /// Makes a single choice. It is not inlined, to keep the loop of the common steps small.
    #[inline(never)]
    fn make<W: Watcher>(
        &mut self,
        choice: Choice,
        chooser: &mut impl Chooser,
        watcher: &mut W,
    ) -> Result<(), Fault> {
        if let Some(process) = choice.stepper() {
            self.decide_for(process, chooser, watcher);
        }
        let loses_writes = self.loses_writes(choice);
        if loses_writes {
            self.foresee(choice, W::SEES_ALL_LOSSES, chooser);
        }
        watcher.before(self, choice);
        if loses_writes {
            self.kept.iter().for_each(|&kept| watcher.before(self, Choice::keep(kept)));
        }
        self.apply(choice)?;
        self.settle()?;
        watcher.after(self, choice);
        Ok(())
    }

    /// Lets a process take its step and then those within a stretch. Returns the number of the
    /// latter.
    #[inline(always)]
    fn run_through(&mut self, process: ProcessId, stretch: Stretch) -> Result<usize, Fault> {
        debug_assert!(self.world.allows(Choice::Step(process)), "{process} cannot step now");
        self.current = process;
        self.stepped.insert(process);
        let outcome = self.take_turn(process, stretch);
        let before = std::mem::replace(&mut self.steps, self.world.machine.tag() as usize);
        outcome.map(|()| self.steps - before - 1)
    }

    /// The mailbox serves the accesses within a stretch. That leaves the turn's first step, and the
    /// returns and invocations between one operation and the next.
    #[inline(always)]
    fn take_turn(&mut self, process: ProcessId, stretch: Stretch) -> Result<(), Fault> {
        let (world, mut port) = (&mut self.world, self.live.port(process));
        port.allow(stretch);
        let mut point = world.point(process, &port);
        loop {
            let steps = world.machine.tag();
            port.mailbox.last.set(point);
            world.machine.set_tag(steps + 1);
            world.step(process, &self.script, &mut port)?;
            point = match world.upcoming(process) {
                Upcoming::Complete(_) => Point::Return,
                Upcoming::Invoke(_) if point == Point::Return => Point::Invoke,
                _ => return Ok(()),
            };
            if !stretch.covers(world.machine.tag() as usize, Steps::of(point)) {
                return Ok(());
            }
        }
    }

    fn apply(&mut self, choice: Choice) -> Result<(), Fault> {
        debug_assert!(self.allows(choice), "{choice:?} is not possible now");
        self.steps += 1;
        self.world.machine.set_tag(self.steps as u32);
        if let Some(journal) = &mut self.live.journal {
            journal.choice = self.steps;
        }
        let Self { world, live, script, .. } = self;
        if let Some(process) = choice.stepper() {
            self.current = process;
            self.stepped.insert(process);
            live.mailbox(process).last.set(world.point(process, live));
        }
        match choice {
            Choice::Step(process) => world.step(process, script, live),
            Choice::Late(process) => {
                world.end_late(process, script);
                Ok(())
            }
            Choice::Pick(process, way) => world.pick(process, way, live),
            Choice::Drain(process, position) => {
                world.drain(process, position as usize);
                Ok(())
            }
            Choice::Crash(process) => {
                self.note_crash(process);
                match self.world.machine.has_hosts() {
                    true => self.world.crash_host(process, &self.kept, &mut self.live),
                    false => self.world.crash(process, &mut self.live),
                }
                self.strike(Some(process));
                Ok(())
            }
            Choice::Kill(process) => {
                self.note_crash(process);
                self.world.kill(process, &mut self.live);
                self.strike(Some(process));
                Ok(())
            }
            Choice::Suspend(process) => {
                world.suspend(process, live);
                Ok(())
            }
            Choice::CrashAll => {
                self.crash_points.push(self.last_point().1);
                self.set_last_points(Point::Crash);
                self.current = ProcessId::new(0);
                self.strike(None);
                self.world.crash_all(&self.kept, &mut self.live)
            }
            Choice::Keep(..) => unreachable!("it is made only when it is asked for"),
            Choice::Reuse => {
                world.machine.begin_reuse();
                Ok(())
            }
            Choice::Observe => {
                world.observe(live);
                Ok(())
            }
        }
    }

    /// Tells the operating system of a crash, after the stores that the victim's buffer held.
    fn strike(&mut self, victim: Option<ProcessId>) {
        if let Some(system) = &self.live.system {
            self.world.land(&**system);
            system.strike(victim, &mut self.world.machine);
        }
    }

    fn note_crash(&mut self, victim: ProcessId) {
        self.current = victim;
        self.crash_points.push(self.live.mailbox(victim).last.replace(Point::Crash));
    }

    /// The machine, the processes' progress and the history so far.
    #[inline(always)]
    pub fn world(&self) -> &World {
        &self.world
    }

    /// Takes the execution apart, for an engine that drives the world itself.
    pub fn parts(&mut self) -> (&mut World, &mut Live, &Script) {
        (&mut self.world, &mut self.live, &self.script)
    }

    /// What each process is to do.
    pub fn script(&self) -> &Script {
        &self.script
    }

    /// The script, to be changed between runs.
    pub fn script_mut(&mut self) -> &mut Script {
        &mut self.script
    }

    /// The access that a process will make next, if its next step is one.
    #[inline]
    pub fn request(&self, process: ProcessId) -> Option<Request> {
        (self.world.upcoming(process) == Upcoming::Access).then(|| self.live.request(process))
    }

    /// The [ways](World::ways) in which a process can take its next step, if it has a choice.
    pub fn ways(&self, process: ProcessId) -> Range<u64> {
        self.request(process).map_or(0..0, |request| self.world.ways(process, &request))
    }

    /// Which of its [ways](Self::ways) a choice takes. It is 0 if there is only one, and 1 for a
    /// late return.
    pub fn way_of(&self, choice: Choice) -> u64 {
        match choice {
            Choice::Pick(_, way) => way,
            Choice::Late(_) => 1,
            Choice::Step(process) => {
                self.request(process).map_or(0, |it| self.world.unchosen_way(&it))
            }
            _ => 0,
        }
    }

    /// Whether the choice is possible now.
    pub fn allows(&self, choice: Choice) -> bool {
        self.world.allows(choice)
            && match choice {
                Choice::Pick(process, way) => self.ways(process).contains(&way),
                _ => true,
            }
    }

    /// The step that a process will take next.
    #[inline(always)]
    pub fn next_point(&self, process: ProcessId) -> Point {
        self.world.point(process, &self.live)
    }

    /// The kind and the line of that step.
    #[inline(always)]
    pub(crate) fn next(&self, process: ProcessId) -> Steps {
        self.world.next(process, self.live.mailbox(process).step())
    }

    /// The process that stepped or crashed last, and what it did.
    #[inline]
    pub fn last_point(&self) -> (ProcessId, Point) {
        (self.current, self.live.mailbox(self.current).last.get())
    }

    /// The number of choices so far.
    #[inline(always)]
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// The step that each crash so far followed: the victim's last, or for a system crash anyone's.
    pub fn crash_points(&self) -> &[Point] {
        &self.crash_points
    }
}
