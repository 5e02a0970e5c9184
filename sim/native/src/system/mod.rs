//! A program or a driver on the simulated Linux, as the engine's operating system.
//!
//! Each thread is a process of the engine, and has the slot of the same number in the kernel. The
//! script's processes come first. A program has just one: its first thread.

#![allow(non_upper_case_globals, reason = "the numbers of system calls have Linux's own names")]

mod conflicts;
mod lane;
mod port;
mod races;

mod executable;
mod state;

mod heap;
mod leaks;
mod names;
mod patience;
mod timers;

mod accesses;
mod calls;
mod faults;
mod story;
mod thread;

mod driver;

pub use driver::{Function, Local, Returned};
pub use executable::Executable;

use conflicts::Evidence;
use crashbed_engine::execution::{
    Census, Conditions, Conflicts, Halt, HaltKind, Narrator, Scrutiny, Sim, System,
};
use crashbed_engine::machine::Machine;
use crashbed_linux::{Kernel, Place, Slot, Snapshot, Status};
use crashbed_memory::{Address, ProcessId};
use crashbed_x86::Registers;
use linux_raw_sys::general::SIGKILL;
use state::{FIRST, Role, State, Thread, process_of, slot_of};
use std::any::Any;
use std::cell::{OnceCell, RefCell, RefMut};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

/// How many timers may expire in a row with no effect, before all threads count as stuck.
const IDLE_TIMERS_MAX: usize = 100_000;

/// One copy of a program's whole system. Its clones are the same copy.
#[derive(Clone)]
pub struct Simulation(Rc<Shared>);

struct Shared {
    state: RefCell<State>,
    /// Those of the script's processes.
    memories: OnceCell<Vec<Sim>>,
    start: OnceCell<Arc<Start>>,
}

/// The state in which every run starts. For a program that is just before it first has a choice.
struct Start {
    snapshot: Snapshot,
    threads: Vec<Saved>,
    fixed: driver::Fixed,
}

/// A thread at the start of an instruction.
struct Saved {
    slot: Slot,
    registers: Registers,
    landmark: u64,
    stack: std::ops::Range<u64>,
    caller: driver::Caller,
}

impl Simulation {
    /// The system of a program, in which nothing has run.
    pub fn new(executable: Arc<Executable>) -> Self {
        Self::of(State::new(executable, usize::from(FIRST) + 1))
    }

    fn of(state: State) -> Self {
        let (memories, start) = Default::default();
        Self(Rc::new(Shared { state: RefCell::new(state), memories, start }))
    }

    #[inline(always)]
    fn state(&self) -> RefMut<'_, State> {
        self.0.state.borrow_mut()
    }

    fn first(&self) -> &Sim {
        &self.0.memories.get().expect("it has been attached")[usize::from(FIRST)]
    }

    /// Runs the setup, and then the program as far as all runs are alike.
    pub async fn initialize(&self) {
        if self.state().launch(Role::Setup) {
            self.run().await;
        }
        let mut state = self.state();
        state.launch(Role::Program);
        state.run_alone(Some(self.first()), FIRST);
    }

    /// Runs the present command until its first process has exited.
    pub async fn run(&self) {
        self.live(self.first()).await;
        while self.state().first.is_some() {
            self.linger(self.first()).await;
        }
    }

    /// Runs the recovery.
    pub async fn recover(&self) {
        self.state().launch(Role::Recovery);
        self.run().await;
    }
}

impl System for Simulation {
    fn attach(&self, memories: &[Sim], conditions: Conditions) {
        self.0.memories.get_or_init(|| memories.into());
        self.state().conditions = conditions;
    }

    fn mark(&self) -> Arc<dyn Any + Send + Sync> {
        let mut state = self.state();
        if state.executable.library.is_some() {
            state.fix_driver();
        }
        let snapshot = state.common.kernel.snapshot();
        let save = |slot: Slot| {
            let Thread { cpu, lane, .. } = &state.threads[usize::from(slot)];
            let (registers, landmark) = (cpu.registers.clone(), cpu.landmark);
            Saved {
                slot,
                registers,
                landmark,
                stack: lane.stack.clone(),
                caller: lane.caller.clone(),
            }
        };
        let threads = state.common.kernel.slots().map(save).collect();
        let start = Arc::new(Start { snapshot, threads, fixed: state.common.driven.fixed.clone() });
        self.0.start.get_or_init(|| start).clone()
    }

    fn adopt(&self, marked: &Arc<dyn Any + Send + Sync>) {
        let start = marked.clone().downcast::<Start>().expect("a simulation has marked it");
        self.state().common.kernel = Kernel::from_snapshot(&start.snapshot);
        self.0.start.get_or_init(|| start);
    }

    fn reset(&self, scrutiny: Scrutiny) {
        if let Some(start) = self.0.start.get() {
            self.state().reset(start, scrutiny);
        }
    }

    fn thread(&self, memory: Sim) -> Pin<Box<dyn Future<Output = ()>>> {
        let simulation = self.clone();
        Box::pin(async move {
            simulation.live(&memory).await;
            loop {
                simulation.linger(&memory).await;
            }
        })
    }

    fn land(&self, process: ProcessId, address: Address) {
        self.state().land(slot_of(process), Place(address.get()));
    }

    fn strike(&self, victim: Option<ProcessId>, machine: &mut Machine) {
        let mut state = self.state();
        if state.executable.library.is_some() {
            return match victim {
                Some(process) => state.strike_process(machine, slot_of(process)),
                None => state.strike_all(self.0.start.get().expect("a run has started")),
            };
        }
        match victim.map(slot_of).filter(|&it| it != FIRST) {
            Some(slot) => {
                state.land_process(slot);
                let pid = state.common.kernel.ids(slot).0;
                state.common.kernel.end_process(pid, Status::Killed(SIGKILL));
            }
            None => state.end_all(),
        }
        state.absorb_strike();
    }

    #[inline]
    fn is_pure(&self) -> bool {
        self.state().common.driven.is_pure
    }

    fn demand_purity(&self, demands: bool) -> Option<String> {
        let (driven, start) = (&mut self.state().common.driven, self.0.start.get()?);
        driven.demands_purity = demands;
        let has_threads = start.threads.len() > driven.processes;
        driven
            .breach
            .take()
            .or(has_threads.then(|| "The constructor leaves a thread running.".into()))
    }

    fn roots(&self) -> Vec<u64> {
        self.state().roots()
    }

    fn hang_of(&self, process: ProcessId) -> Option<Halt> {
        let (mut state, slot) = (self.state(), slot_of(process));
        let what = "loops for ever without reading shared memory (is a variable not atomic?)";
        let hangs =
            state.common.driven.shares && state.threads.get(process.index())?.lane.caller.hangs;
        hangs.then(|| Halt { kind: HaltKind::Hang, message: state.sentence(slot, what) })
    }

    fn census(&self) -> Option<Census> {
        let mut state = self.state();
        let mut census = state.census.take()?;
        let kernel = &state.common.kernel;
        census.sleeping = kernel.slots().filter(|&it| kernel.sleeps(it)).map(process_of).collect();
        census.sleeping.insert_if(process_of(FIRST), !kernel.lives(FIRST) && state.first.is_some());
        state.add_deadline(&mut census);
        census.mortal = state.executable.library.is_none().then(|| state.mortal());
        census.woken = state.common.kernel.device.woken.drain(..).map(Address::new).collect();
        Some(census)
    }

    fn take_changed(&self) -> bool {
        let mut state = self.state();
        std::mem::take(&mut state.common.kernel.has_changed)
    }

    fn idle(&self) -> bool {
        let mut state = self.state();
        for _ in 0..IDLE_TIMERS_MAX {
            let kernel = &mut state.common.kernel;
            let Some((deadline, sleeper)) = kernel.next_deadline() else { break };
            kernel.advance_to(deadline);
            if sleeper.is_some()
                || kernel.slots().any(|it| !kernel.sleeps(it)) && kernel.has_changed
            {
                state.note_news();
                return true;
            }
        }
        false
    }

    fn set_conflicts(&self, conflicts: Arc<Conflicts>) {
        self.state().set_conflicts(conflicts);
    }

    fn conflicts(&self) -> Arc<Conflicts> {
        self.state().common.spots.conflicts().clone()
    }

    fn learned(&self, races_only: bool) -> Conflicts {
        self.state().common.spots.learned(if races_only {
            Evidence::Raced
        } else {
            Evidence::Shared
        })
    }

    fn has_new_race(&self) -> bool {
        self.state().common.spots.has_new_race()
    }

    fn is_void(&self) -> bool {
        self.state().common.races.is_void
    }

    fn take_footprint(&self) -> (Vec<(Address, u64, bool)>, u64) {
        let mut state = self.state();
        (std::mem::take(&mut state.footprint), state.early_timeouts_left.into())
    }

    fn bytes(&self) -> usize {
        self.state().bytes()
    }

    fn output(&self) -> Vec<u8> {
        self.state().common.kernel.output().into()
    }

    fn narrator(&self) -> &dyn Narrator {
        self
    }
}
