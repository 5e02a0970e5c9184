//! One run of an algorithm on a simulated machine, under a stream of choices.
//!
//! A [`World`] holds the rules: who may step, and what a step or a crash does. An [`Execution`]
//! joins a world to live futures and asks a [`Chooser`] for each [`Choice`].

mod choosing;
mod fair;
mod futility;
mod halt;
mod journal;
mod live;
mod mailbox;
mod status;
mod stretch;
mod system;
mod task;
mod world;

pub use crate::set::{Members, ProcessSet, Set, SmallSet};
pub use choosing::{Chooser, Watcher};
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
use crashbed_memory::{Instruction, Layout, ProcessId, Request, Site};
use fair::Fair;
use futility::Calm;
use mailbox::GoesOn;
use std::any::Any;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

/// The most steps that a constructor may take, unless a run may take more.
const INITIALIZE_STEPS_MAX: usize = 50_000_000;

/// Twice the step bound must fit a machine's tag.
const STEPS_MAX: usize = u32::MAX as usize / 2;

/// How many steps a run takes between two checks of its time and memory limits.
const LIMIT_CHECK_STEPS: usize = 512;

/// One call of compiled code may make so many jumps for each step of the step bound, and always at
/// least `JUMPS_LEAST`.
const JUMPS_FOR_STEP: u64 = 32;
const JUMPS_LEAST: u64 = 1 << 28;

/// What a constructor has left, from which other executions can start.
#[derive(Debug)]
pub struct Constructed {
    machine: Box<Machine>,
    /// Whether there is an invariant.
    checks: bool,
    reached: Vec<(Site, Instruction)>,
    /// What the operating system has [marked](System::mark).
    marked: Option<Arc<dyn Any + Send + Sync>>,
}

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

    /// Makes long runs, and the constructor, call `goes_on` now and then with about how many bytes
    /// they hold. If it returns false, they end with [`Fault::Stopped`].
    pub fn ask_to_go_on(&mut self, goes_on: impl Fn(usize) -> bool + 'static) {
        self.goes_on = Rc::new(goes_on);
        self.post_limits();
    }

    fn post_limits(&self) {
        let jumps_max = JUMPS_LEAST.max(JUMPS_FOR_STEP * self.steps_max as u64);
        for mailbox in self.live.mailboxes() {
            mailbox.limits.replace((self.goes_on.clone(), jumps_max));
        }
    }

    /// Runs the constructor, alone, and makes the state that it leaves the start of every run.
    pub fn initialize(&mut self) -> Result<(), Fault> {
        self.initialize_watched(&mut |_, _| {})
    }

    /// Like [`initialize`](Self::initialize), but shows each step to `watch` before it is made.
    pub fn initialize_watched(
        &mut self,
        watch: &mut dyn FnMut(&Machine, &Request),
    ) -> Result<(), Fault> {
        let (first, steps_max) = (ProcessId::new(0), INITIALIZE_STEPS_MAX.max(2 * self.steps_max));
        let Self { world, live, goes_on, patience, marked, .. } = self;
        let watch = |world: &World, live: &Live, process: ProcessId, steps: usize| {
            // Nothing but the constructor itself can change what it reads.
            let is_endless = |it| {
                steps > it
                    && live.mailbox(first).claim.get().laps > 1
                    && world.threads.live.is_empty()
            };
            match *patience {
                None if steps > INITIALIZE_STEPS_MAX => Err(Fault::StepBound(INITIALIZE_STEPS_MAX)),
                Some(patience) if is_endless(patience) => Err(Fault::StepBound(steps)),
                _ if steps > steps_max => Err(Fault::Overlong),
                _ if steps.is_multiple_of(LIMIT_CHECK_STEPS) && !goes_on(world.machine.bytes()) => {
                    Err(Fault::Stopped)
                }
                _ => {
                    watch(&world.machine, &live.request(process));
                    Ok(())
                }
            }
        };
        let initialized = catch_panic(|| {
            world.initialize(live, watch)?;
            *marked = live.system.as_ref().map(|system| system.mark());
            world.look_for_invariant(live);
            Ok(())
        });
        initialized
            .unwrap_or_else(|halt| {
                self.take_back_machine();
                Err(Fault::of(first, halt))
            })
            .map_err(|fault| self.blame_hang(fault))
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

    /// What the constructor has left. No run may have been made since.
    pub fn constructed(&self) -> Constructed {
        let (machine, checks) = (self.world.machine.clone(), self.world.ending.checks);
        Constructed {
            machine,
            checks,
            reached: self.live.met().collect(),
            marked: self.marked.clone(),
        }
    }

    /// Takes the place of [`initialize`](Self::initialize), for an algorithm whose constructor has
    /// run with the same settings and leaves nothing outside memory and its system. The two machines share their
    /// pages until they write to them.
    pub fn start_from(&mut self, constructed: &Constructed) {
        (self.world.machine, self.world.ending.checks) =
            (constructed.machine.clone(), constructed.checks);
        self.live.meet(&constructed.reached);
        if let Some((system, marked)) = self.system().zip(constructed.marked.as_ref()) {
            system.adopt(marked);
        }
    }

    /// Sets the step bound. Past it the chooser is no longer asked: the run goes on fairly for as
    /// many steps again, and only then fails. So an unfair schedule alone is never blamed.
    pub fn set_steps_max(&mut self, steps_max: usize) {
        self.steps_max = steps_max.min(STEPS_MAX);
        self.post_limits();
    }

    /// Makes a run that reaches the end of its steps [`Fault::Overlong`], and no failure. Instead it
    /// fails once it has taken twice `patience` steps and there is evidence that it is endless.
    pub fn demand_evidence(&mut self, patience: usize) {
        self.patience = Some(patience);
    }

    /// Makes it a failure if no operation returns for half the step bound, even under an unfair
    /// schedule.
    pub fn demand_lock_freedom(&mut self) {
        self.is_lock_free = true;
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

    /// Compiled code that loops without a step waits, since another thread may yet write to what it
    /// reads. If none ever does, that was a hang.
    fn blame_hang(&self, fault: Fault) -> Fault {
        let (Fault::Stuck(stuck), Some(system)) = (&fault, self.system()) else { return fault };
        stuck.iter().find_map(|it| Some(Fault::Halt(it, system.hang_of(it)?))).unwrap_or(fault)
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

    /// Decides the line that a process is about to access, if a crash has left it undecided.
    #[inline(always)]
    fn decide_for(
        &mut self,
        process: ProcessId,
        chooser: &mut impl Chooser,
        watcher: &mut impl Watcher,
    ) {
        if self.world.machine.has_undecided() && self.list_undecided(process) {
            self.choose_kept(chooser);
            self.kept.iter().for_each(|&kept| watcher.before(self, Choice::keep(kept)));
            self.world.machine.keep(&self.kept);
        }
    }

    #[inline(never)]
    fn list_undecided(&mut self, process: ProcessId) -> bool {
        let (request, machine) = (self.request(process), &self.world.machine);
        self.kept.clear();
        match request {
            // A system call may use any line.
            Some(it) if it.instruction == Instruction::Call => machine.undecided(&mut self.kept),
            Some(it) if machine.is_undecided(&it) => {
                machine.dirty_in_line(it.address, &mut self.kept)
            }
            _ => {}
        }
        !self.kept.is_empty()
    }

    #[inline(never)]
    fn choose_kept(&mut self, chooser: &mut dyn Chooser) {
        self.kept
            .iter_mut()
            .for_each(|unit| unit.writes = chooser.keep(&self.world.machine, *unit));
    }

    /// Whether the choice is a crash that loses a cache: the system's, or on `cxl` a host's.
    #[inline]
    pub fn loses_writes(&self, choice: Choice) -> bool {
        match choice {
            Choice::Crash(_) => self.world.machine.has_hosts(),
            _ => choice == Choice::CrashAll,
        }
    }

    /// Closes the late operations that a crash hits, and decides its lines if they cannot wait: if
    /// `at_once`, on `cxl`, or if the search for leaks will read them.
    fn foresee(&mut self, crash: Choice, at_once: bool, chooser: &mut dyn Chooser) {
        let host = if let Choice::Crash(host) = crash { Some(host) } else { None };
        match host {
            Some(host) => self.world.close_late_of(host),
            None => self.world.close_late(),
        }
        chooser.foresee(&self.world.machine, host);
        self.kept.clear();
        if at_once || self.world.machine.has_hosts() || self.world.ending.leaks {
            self.world.machine.at_risk(host, usize::MAX, &mut self.kept);
            self.choose_kept(chooser);
        }
    }

    /// How many jumps compiled code has made in long computations since this was last asked.
    pub fn take_jumps(&mut self) -> u64 {
        self.live.mailboxes().map(|mailbox| mailbox.jumps.take()).sum()
    }

    /// The steps after which a run is suspected of being endless.
    #[inline(always)]
    pub fn patience(&self) -> usize {
        self.patience.map_or(self.steps_max, |patience| patience.min(self.steps_max))
    }

    /// Whether a process has proved that it cannot leave its loop by itself.
    pub(crate) fn is_futile(&self, process: ProcessId) -> bool {
        self.live.mailbox(process).claim.get().laps > 0
    }

    /// Fails if the run is endless. Its history has not grown since the step `quiet_since`.
    #[cold]
    fn check_endless(
        &mut self,
        is_open: bool,
        quiet_since: usize,
        calm: &mut Calm,
    ) -> Result<(), Fault> {
        let (patience, needs_evidence) = (self.patience(), self.patience.is_some());
        let is_cycle = self.is_lock_free
            && is_open
            && self.steps == patience
            && quiet_since <= patience / 2
            && (!needs_evidence || self.is_futile(self.current))
            // With one process to step, the fair schedule is the same, and needs no storing.
            && self.world.runnable().len() > 1;
        let stepped = std::mem::take(&mut self.stepped);
        let has_evidence = self.steps >= patience
            && (!needs_evidence || calm.watch(&self.world, &self.live, self.steps, stepped));
        match () {
            () if is_cycle => Err(Fault::Cycle(self.steps)),
            () if has_evidence && self.steps >= 2 * patience => Err(Fault::StepBound(self.steps)),
            () => Ok(()),
        }
    }

    /// Checks the time and memory limits, and gives the step at which to check them again.
    #[cold]
    fn check_limits(&self, watcher_bytes: usize) -> Result<usize, Fault> {
        let bytes = self.world.machine.bytes()
            + size_of_val(&self.world.history[..])
            + self.system().map_or(0, System::bytes);
        let goes_on = (self.goes_on)(bytes + watcher_bytes);
        let marks = [self.patience(), 2 * self.patience(), self.steps + LIMIT_CHECK_STEPS];
        let next = marks.into_iter().filter(|&mark| mark > self.steps).min();
        next.filter(|_| goes_on).ok_or(Fault::Stopped)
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

    /// How many more choices the chooser may make.
    pub(crate) fn steps_left(&self) -> usize {
        self.steps_max.saturating_sub(self.steps)
    }

    /// The step that each crash so far followed: the victim's last, or for a system crash anyone's.
    pub fn crash_points(&self) -> &[Point] {
        &self.crash_points
    }

    /// What survives of the units that are being decided together: those of a crash, or of one line.
    pub fn kept(&self) -> &[Dirty] {
        &self.kept
    }
}
