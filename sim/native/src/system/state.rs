//! The threads of a run: their starts and ends, and the processor that each runs on.

use super::Start;
use super::driver::{Caller, Driven};
use super::executable::{Executable, Studied, Views};
use super::lane::Lane;
use super::port::{Common, Port, View};
use super::races::Races;
use crate::code::Atlas;
use crate::loops::{Board, Loops};
use crashbed_engine::execution::{
    Aside, Census, Conditions, Conflicts, HaltKind, ProcessSet, Scrutiny, Told,
};
use crashbed_linux::{Event, Kernel, Pid, Refusal, Slot};
use crashbed_memory::{Address, ProcessId, Site};
use crashbed_x86::{Code, Cpu, Registers};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The slot of each command's first thread.
pub(super) const FIRST: Slot = 0;

/// So many layouts of code are kept decoded.
const VIEWS_MAX: usize = 256;

pub(super) fn slot_of(process: ProcessId) -> Slot {
    process.index() as Slot
}

pub(super) fn process_of(slot: Slot) -> ProcessId {
    ProcessId::thread(slot)
}

/// Why a thread exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Setup,
    Program,
    Recovery,
    Thread,
    Process,
    /// Any thread of a driver, which traces know by its slot.
    Driver(Slot),
}

pub(super) struct Thread {
    pub cpu: Cpu,
    pub lane: Lane,
    pub loops: Loops,
}

pub(super) struct State {
    pub executable: Arc<Executable>,
    pub conditions: Conditions,
    /// How closely the run is to be followed. A pure run may be followed less closely.
    pub scrutiny: Scrutiny,
    /// How many slots are kept for the script's processes.
    reserved: usize,
    pub common: Common,
    /// By slot.
    pub threads: Vec<Thread>,
    views: Views,
    board: Board,
    /// Every thread of the run, with its id.
    pub born: Vec<(Role, Pid)>,
    /// The present command, and its first process until that has exited.
    pub role: Role,
    pub first: Option<Pid>,
    /// What the program had printed at its crash.
    promised: Option<Vec<u8>>,
    /// The last that earlier commands have printed.
    pub printed_before: Vec<u8>,
    pub early_timeouts_left: u32,
    /// How often threads that are not in futile loops have changed something.
    pub changes: u64,
    /// The threads that have started and ended, if the engine has anything to hear.
    pub census: Option<Census>,
    pub footprint: Vec<(Address, u64, bool)>,
    pub told: Option<Told>,
    pub asides: Vec<Aside>,
    /// The number of the thread that has halted the run.
    pub culprit: u32,
}

impl Drop for State {
    fn drop(&mut self) {
        self.set_conflicts(Arc::default());
        let (spots, views) =
            (std::mem::take(&mut self.common.spots), std::mem::take(&mut self.views));
        self.executable.give_back(Studied { spots, views });
    }
}

impl State {
    pub fn new(executable: Arc<Executable>, reserved: usize) -> Self {
        let Studied { mut spots, views } = executable.lend();
        let is_shared = executable.library.as_ref().is_some_and(|it| !it.opens());
        spots.trusted = is_shared.then(|| executable.program.path.clone());
        let kernel = Kernel::new(executable.host.clone(), reserved);
        Self {
            conditions: Conditions::default(),
            scrutiny: Scrutiny::Steps,
            reserved,
            common: Common {
                kernel,
                spots,
                races: Races::default(),
                scrutiny: Scrutiny::Steps,
                asides: Vec::new(),
                is_crowded: false,
                is_seen: false,
                driven: Driven::default(),
            },
            threads: Vec::new(),
            views,
            board: Board::default(),
            born: Vec::new(),
            role: Role::Setup,
            first: None,
            promised: None,
            printed_before: Vec::new(),
            early_timeouts_left: 0,
            changes: 0,
            census: None,
            footprint: Vec::new(),
            told: None,
            asides: Vec::new(),
            culprit: 0,
            executable,
        }
    }

    pub fn reset(&mut self, start: &Start, scrutiny: Scrutiny) {
        if self.restart_purely(scrutiny) {
            return;
        }
        self.scrutiny = scrutiny;
        self.common.kernel.restore(&start.snapshot);
        self.common.races.start(scrutiny == Scrutiny::Footprints);
        self.common.spots.forget_run();
        self.common.spots.is_learning = scrutiny == Scrutiny::Learning;
        (self.common.scrutiny, self.early_timeouts_left) =
            (scrutiny, self.executable.early_timeouts);
        (self.promised, self.told, self.census) = (None, None, Some(Census::default()));
        for thread in &mut self.threads {
            thread.loops.leave();
            // An address is named after the stacks of this run alone.
            thread.lane.stack = 0..0;
        }
        self.culprit = 0;
        self.born.clear();
        self.asides.clear();
        self.footprint.clear();
        self.printed_before.clear();
        self.changes = 0;
        if self.executable.library.is_none() {
            self.begin_command(Role::Program, self.common.kernel.ids(FIRST).0);
            return self.start_threads(start);
        }
        (self.common.is_crowded, self.common.is_seen) = (true, true);
        self.common.kernel.splits_writes = self.conditions.crashes || self.conditions.kills;
        self.start_threads(start);
        self.begin_driver(start);
    }

    /// Makes the threads as they are at the start of a run.
    pub fn start_threads(&mut self, start: &Start) {
        for saved in &start.threads {
            self.start_thread(saved.slot, saved.registers.clone());
            let Thread { cpu, lane, .. } = self.thread(saved.slot);
            (cpu.landmark, lane.stack) = (saved.landmark, saved.stack.clone());
            lane.caller.clone_from(&saved.caller);
        }
        if self.executable.library.is_some() {
            self.crowd_threads();
        }
    }

    /// Makes the threads heed each other, after some have been started alone.
    pub fn crowd_threads(&mut self) {
        let kernel = &self.common.kernel;
        for (slot, Thread { cpu, lane, .. }) in (0..=Slot::MAX).zip(&mut self.threads) {
            lane.has_company |= kernel.lives(slot) && kernel.has_company(slot);
            cpu.watches = self.common.is_seen || lane.has_company;
            self.common.is_crowded |= lane.has_company;
            lane.forget(&mut cpu.memory);
        }
    }

    fn begin_command(&mut self, role: Role, first: Pid) {
        let crashes = self.conditions.crashes && role != Role::Setup;
        (self.role, self.first, self.common.is_crowded, self.common.is_seen) =
            (role, Some(first), false, crashes);
        self.common.kernel.splits_writes = crashes || self.conditions.kills;
    }

    /// Starts a command, and says whether there is one.
    pub fn launch(&mut self, role: Role) -> bool {
        let (executable, kernel) = (self.executable.clone(), &mut self.common.kernel);
        let (command, input) = match role {
            Role::Setup => (executable.setup.as_ref(), &[][..]),
            Role::Recovery => {
                self.printed_before.extend(kernel.transcript());
                (
                    Some(&executable.recovery),
                    &self.promised.get_or_insert_with(|| kernel.output().into())[..],
                )
            }
            _ => (Some(&executable.program), &[][..]),
        };
        let Some(command) = command else { return false };
        kernel.clear_output();
        let first = kernel.spawn(FIRST, command, input).unwrap_or_else(|Refusal(why)| {
            HaltKind::BadCommand
                .raise(format!("`{}` {why}.", String::from_utf8_lossy(&command.path)))
        });
        self.begin_command(role, first);
        self.absorb(None);
        true
    }

    #[inline(always)]
    pub fn thread(&mut self, slot: Slot) -> &mut Thread {
        &mut self.threads[usize::from(slot)]
    }

    #[inline(always)]
    pub fn lives(&self, slot: Slot) -> bool {
        self.common.kernel.lives(slot)
    }

    #[inline(always)]
    pub fn is_audited(&self) -> bool {
        self.common.scrutiny > Scrutiny::Steps && self.common.is_crowded
    }

    /// Notes that some thread may have gone to sleep or woken, and gives the next census.
    pub fn note_news(&mut self) -> &mut Census {
        self.census.get_or_insert_default()
    }

    /// The threads that a crash can hit. A kill hits one of each process but the first.
    pub fn mortal(&self) -> ProcessSet {
        if !self.conditions.kills {
            return ProcessSet::of(process_of(FIRST));
        }
        let (kernel, mut met) = (&self.common.kernel, Vec::from_iter(self.first));
        let is_first_met = |&slot: &Slot| {
            let pid = kernel.ids(slot).0;
            !met.contains(&pid) && {
                met.push(pid);
                true
            }
        };
        kernel.slots().filter(is_first_met).map(process_of).collect()
    }

    pub fn add_lane(&mut self, slot: Slot) {
        for slot in self.threads.len()..=usize::from(slot) {
            let loops = Loops::new(self.board.clone(), process_of(slot as Slot));
            self.threads.push(Thread { cpu: Cpu::default(), lane: Lane::default(), loops });
        }
    }

    pub fn start_thread(&mut self, slot: Slot, registers: Registers) {
        self.add_lane(slot);
        let (pid, tid) = self.common.kernel.ids(slot);
        let role = match () {
            () if self.executable.library.is_some() => Role::Driver(slot),
            () if slot == FIRST => self.role,
            () if pid == tid => Role::Process,
            () => Role::Thread,
        };
        let parent = self.threads.get(usize::from(self.common.kernel.current())).map(|it| &it.lane);
        let parent = parent.and_then(|it| it.caller.owner);
        let (Thread { cpu, lane, .. }, races) =
            (&mut self.threads[usize::from(slot)], &mut self.common.races);
        (lane.number, lane.actor) = (self.born.len() as u32, races.add_actor());
        lane.pending.clear();
        lane.caller = Caller::born(tid, parent);
        cpu.start(registers);
        self.born.push((role, tid));
        self.enter_space(slot);
        if usize::from(slot) >= self.reserved {
            self.note_news().started.insert(process_of(slot));
            self.note_company(slot);
        }
    }

    /// Prepares a thread that has just started, or has run another program.
    pub fn enter_space(&mut self, slot: Slot) {
        let (Thread { cpu, lane, loops }, kernel) =
            (&mut self.threads[usize::from(slot)], &self.common.kernel);
        lane.begin(kernel, kernel.space_of(slot), &cpu.registers);
        lane.forget(&mut cpu.memory);
        (cpu.watches, cpu.landmark, cpu.jumps_left) =
            (self.common.is_seen, 0, super::thread::PULSE_JUMPS);
        loops.start();
    }

    /// Makes all threads heed that the command is no longer alone.
    pub fn note_crowd(&mut self) {
        if !std::mem::replace(&mut self.common.is_crowded, true) {
            self.common.is_seen = true;
            for Thread { cpu, lane, .. } in &mut self.threads {
                cpu.watches = true;
                lane.forget(&mut cpu.memory);
            }
        }
    }

    /// Makes the threads of an address space heed a new one. They go on doing so after its end, since
    /// nothing orders their later accesses with its last ones.
    fn note_company(&mut self, newcomer: Slot) {
        self.note_crowd();
        let kernel = &self.common.kernel;
        let (space, has_company) = (kernel.space_of(newcomer), kernel.has_company(newcomer));
        for slot in kernel.slots().filter(|_| has_company) {
            let Some(Thread { cpu, lane, .. }) = self.threads.get_mut(usize::from(slot)) else {
                continue;
            };
            if lane.space == Some(space) && !std::mem::replace(&mut lane.has_company, true) {
                lane.forget(&mut cpu.memory);
            }
        }
    }

    /// Takes in what has happened in the kernel. If that ends a process, `cause` says what the thread
    /// in this slot has done.
    pub fn absorb(&mut self, cause: Option<(Slot, &str)>) {
        while !self.common.kernel.events.is_empty() {
            for event in std::mem::take(&mut self.common.kernel.events) {
                match event {
                    Event::Started(slot, registers) => self.start_thread(slot, *registers),
                    Event::Ended(slot) => self.end_thread(slot),
                    Event::Exited(pid, status) => self.judge_exit(pid, status, cause),
                }
            }
        }
    }

    fn end_thread(&mut self, slot: Slot) {
        self.land_all(slot);
        self.thread(slot).loops.leave();
        self.common.races.end_actor(self.threads[usize::from(slot)].lane.actor);
        let is_scripted = usize::from(slot) < self.reserved;
        let census = self.note_news();
        census.started.remove(process_of(slot));
        census.ended.insert_if(process_of(slot), !is_scripted);
    }

    /// Kills every process.
    pub fn end_all(&mut self) {
        Vec::from_iter(self.common.kernel.slots()).into_iter().for_each(|slot| self.land_all(slot));
        self.first = None;
        self.common.kernel.end_all();
        self.drop_timers();
    }

    /// Lends a thread the frames, the bus and the code for some work.
    #[inline(always)]
    pub fn with_port<T>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut Cpu, &mut Loops, &mut Port, &mut Code) -> T,
    ) -> T {
        let view = self.find_view(slot);
        let (Thread { cpu, lane, loops }, common) =
            (&mut self.threads[usize::from(slot)], &mut self.common);
        let (view, code) = &mut self.views.all[view];
        lane.catch_up(&common.kernel, &mut cpu.memory);
        std::mem::swap(&mut cpu.memory.frames, &mut common.kernel.frames.bytes);
        let found = (crashbed_linux::Place(0), None);
        let mut port = Port {
            common,
            lane,
            view,
            found,
            asked: None,
            landmark: cpu.landmark,
            is_at_pulse: false,
        };
        let result = work(cpu, loops, &mut port, code);
        std::mem::swap(&mut cpu.memory.frames, &mut common.kernel.frames.bytes);
        result
    }

    /// What is known of the code of a thread, even one that has just ended.
    #[inline]
    pub fn view(&mut self, slot: Slot) -> &mut View {
        self.view_with_common(slot).0
    }

    #[inline]
    pub fn view_with_common(&mut self, slot: Slot) -> (&mut View, &mut Common) {
        let view = self.find_view(slot);
        (&mut self.views.all[view].0, &mut self.common)
    }

    /// The number of a thread's view. A pure run changes no code.
    #[inline(always)]
    fn find_view(&mut self, slot: Slot) -> usize {
        let last = self.threads[usize::from(slot)].lane.view;
        last.filter(|_| self.common.driven.is_pure || !self.lives(slot))
            .unwrap_or_else(|| self.look_up_view(slot))
    }

    fn look_up_view(&mut self, slot: Slot) -> usize {
        let kernel = &self.common.kernel;
        let space = kernel.lives(slot).then(|| self.threads[usize::from(slot)].lane.space());
        let key = space.map_or(0, |it| kernel.code_key(it));
        let view = self.views.by_key.get(&key).copied().unwrap_or_else(|| {
            if self.views.all.len() > VIEWS_MAX {
                self.views = Views::default();
                self.threads.iter_mut().for_each(|it| it.lane.view = None);
            }
            let mappings = space.map_or(Vec::new(), |it| kernel.code_mappings(it));
            let atlas = Atlas::new(mappings, &self.executable.modules);
            self.views.by_key.insert(key, self.views.all.len());
            self.views.all.push((View { atlas, spots: FxHashMap::default() }, Code::default()));
            self.views.all.len() - 1
        });
        *self.threads[usize::from(slot)].lane.view.insert(view)
    }

    /// The line that a thread's present instruction is shown at.
    #[inline]
    pub fn site(&mut self, slot: Slot) -> Site {
        let cpu = &self.thread(slot).cpu;
        let (rip, landmark) = (cpu.registers.rip, cpu.landmark);
        self.view(slot).atlas.site(rip, landmark)
    }

    pub fn set_conflicts(&mut self, conflicts: Arc<Conflicts>) {
        // Decoded code knows which of its instructions may be steps.
        if self.common.spots.set(conflicts) {
            self.views.all.iter_mut().for_each(|it| it.1 = Code::default());
        }
    }

    pub fn bytes(&self) -> usize {
        let code = self.views.all.iter().map(|it| it.1.bytes()).sum::<usize>();
        // An exploration that cannot follow every word must not pass.
        usize::from(self.common.races.is_blind) * (usize::MAX / 2)
            + self.common.kernel.bytes()
            + self.common.races.bytes()
            + code
    }
}
