//! Calls the functions of a driver.

use super::caller::{Life, Local, Modes};
use super::library::Function;
use crate::system::state::{FIRST, State, slot_of};
use crate::system::thread::Pause;
use crate::system::{Executable, Simulation};
use crashbed_engine::execution::{HaltKind, Sim, catch_panic};
use crashbed_linux::Slot;
use crashbed_memory::{Cell, Instruction, Layout, Memory, ProcessId, Request, Sequence};
use crashbed_x86::{Gpr, PAGE_BYTES, pieces};
use std::sync::Arc;

/// What a function returned.
#[derive(Clone, Copy, Debug)]
pub struct Returned {
    /// Its result's register. Only as many bits as its type has mean anything.
    pub value: u64,
    /// What it left at the pointer for a result.
    pub out: u64,
}

impl State {
    fn with_processes(executable: Arc<Executable>, processes: usize) -> Self {
        let mut state = Self::new(executable, processes + 1);
        let driven = &mut state.common.driven;
        driven.processes = processes;
        driven.fixed.pids.resize(processes, 0);
        driven.written.resize(2 * processes + 1, Vec::new());
        state
    }

    /// Prepares a thread for a call. Nothing is left of its earlier ones but `local`.
    fn enter(&mut self, slot: Slot, local: &Local, sequence: Sequence) -> usize {
        let driven = &self.common.driven;
        let (shares, is_pure, demands_purity) =
            (driven.shares, driven.is_pure, driven.demands_purity);
        let home = match local.life {
            Life::Inspecting if shares => driven.processes + usize::from(slot),
            Life::Creating if shares => 2 * driven.processes,
            _ => slot.into(),
        };
        if shares {
            let stack = self.common.driven.fixed.homes[home].stack.clone();
            if !is_pure {
                self.land_early(slot, |it| {
                    it.place.private().is_some_and(|it| stack.contains(&it.1))
                });
            }
            self.clean_home(home, !demands_purity);
            self.thread(slot).lane.stack = stack;
        }
        let (thread, driven) = (&mut self.threads[usize::from(slot)], &self.common.driven);
        // Handlers that miss in the cache set flags that others leave out, so no earlier use may show.
        thread.cpu.memory.evict_all();
        thread.lane.catch_up(&self.common.kernel, &mut thread.cpu.memory);
        if is_pure {
            thread.cpu.memory.window = driven.fixed.window.clone();
        }
        thread.cpu.start(driven.fixed.homes[home].registers.clone());
        local.modes.inspect(|it| it.set(&mut thread.cpu.registers));
        let caller = &mut thread.lane.caller;
        let is_new = matches!(local.life, Life::Restarted | Life::Inspecting)
            && driven.fixed.homes[home].id_at != 0;
        caller.id = if is_new && shares { local.id } else { Some(driven.fixed.homes[home].id) };
        (caller.home, caller.sequence, caller.drawn) = (Some(home), sequence.get(), local.drawn);
        (caller.owner, caller.is_idle) = ((local.life != Life::Creating).then_some(slot), false);
        caller.is_spurious = None;
        caller.clear_stderr();
        let start = driven.fixed.homes[home].locals.start;
        for (address, piece) in pieces(start, local.thread_locals.len(), PAGE_BYTES, usize::MAX) {
            self.poke(slot, address, &local.thread_locals[piece]);
        }
        home
    }

    /// Ends a call that has returned.
    fn leave(&mut self, slot: Slot, home: usize, local: &mut Local) -> Returned {
        let (thread, driven) = (&mut self.threads[usize::from(slot)], &self.common.driven);
        let (registers, caller) = (&thread.cpu.registers, &mut thread.lane.caller);
        let (written, home) = (&driven.written[home], &driven.fixed.homes[home]);
        let (kernel, space) = (&mut self.common.kernel, thread.lane.space.expect("it has started"));
        local.modes = Some(Modes::of(registers)).filter(|&it| it != Modes::of(&home.registers));
        (local.id, local.drawn) = (caller.id.filter(|&it| it != home.id), caller.drawn);
        caller.is_idle = true;
        thread.loops.leave();
        if driven.demands_purity && written.iter().any(|&it| it >= home.top()) {
            local.thread_locals.resize(home.first_locals.len(), 0);
            kernel.peek(space, home.locals.start, &mut local.thread_locals);
            if local.thread_locals == home.first_locals {
                local.thread_locals.clear();
            }
        }
        let (value, out) = (registers[Gpr::Rax], home.top() - 8);
        // The search for leaks must see such a pointer, and only the system could show it.
        let mut words = local.thread_locals.as_chunks().0.iter().map(|&it| u64::from_le_bytes(it));
        if self.conditions.leaks && words.any(|it| kernel.device.window.contains(&it)) {
            self.common.driven.is_pure = false;
            self.heed_impurity(slot);
        }
        Returned { value, out: if self.lives(slot) { self.peek(slot, out) } else { 0 } }
    }

    /// Moves the process in a slot to the spare one, or back.
    fn exchange_with_spare(&mut self, slot: Slot) {
        let spare = self.common.driven.processes;
        self.add_lane(spare as Slot);
        self.common.kernel.swap_threads(slot, spare as Slot);
        let [one, other] =
            self.threads.get_disjoint_mut([slot.into(), spare]).expect("they differ");
        std::mem::swap(&mut one.lane, &mut other.lane);
        std::mem::swap(&mut one.cpu, &mut other.cpu);
    }
}

impl Simulation {
    /// The system of a driver. It lays out the globals, which must come first.
    pub fn of_driver(executable: Arc<Executable>, layout: &mut Layout) -> Self {
        let library = executable.library();
        let mut state = State::with_processes(executable.clone(), layout.processes());
        if !library.opens() {
            layout.globals(library.shape, library.globals.end - library.globals.start);
            state.common.driven.clock = layout.cell::<u64>("clock").address();
            state.common.driven.lives = layout.per_process::<Cell<u64>>("lives").address();
        }
        Self::of(state)
    }

    /// Calls a function that only computes, before any run: once for each number and short text.
    ///
    /// # Errors
    /// With what it does besides.
    pub fn ask(
        executable: Arc<Executable>,
        function: Function,
        arguments: &[(u64, &str)],
    ) -> Result<Vec<u64>, String> {
        let (mut state, mut answers) = (State::with_processes(executable, 1), Vec::new());
        let asked = catch_panic(|| {
            state.load_alone();
            for &(number, text) in arguments {
                let local = &mut Local { life: Life::Creating, ..Local::default() };
                state.enter(FIRST, local, Sequence::ZERO);
                let (bias, registers) = (state.bias(FIRST), &mut state.thread(FIRST).cpu.registers);
                registers[Gpr::Rsp] -= 64;
                let text_at = registers[Gpr::Rsp];
                state.poke(FIRST, text_at, &[text.as_bytes(), &[0]].concat());
                state.aim(FIRST, bias + function.0, [number, text_at, 0, 0]);
                match state.run_alone(None, FIRST) {
                    Pause::Returned => {}
                    Pause::Pulse | Pause::Wait(_) => {
                        state.halt(FIRST, HaltKind::Hang, "does not return soon")
                    }
                    Pause::Fault(_) => state.halt(FIRST, HaltKind::Abort, "faults"),
                    _ => state.halt(FIRST, HaltKind::Refusal, "uses a global or the system"),
                }
                answers.push(state.thread(FIRST).cpu.registers[Gpr::Rax]);
            }
        });
        asked.map_err(|halt| halt.message).map(|()| answers)
    }

    fn sim(&self, process: ProcessId) -> &Sim {
        &self.0.memories.get().expect("it has been attached")[process.index()]
    }

    /// Runs the function at an address until it returns, or its process has ended as it was meant to.
    #[inline(always)]
    async fn invoke(
        &self,
        sim: &Sim,
        (local, sequence): (&mut Local, Sequence),
        function: u64,
        arguments: impl FnOnce(u64) -> [u64; 4],
    ) -> Returned {
        let home = {
            let (mut state, slot) = (self.state(), slot_of(sim.process()));
            let home = state.enter(slot, local, sequence);
            let arguments = arguments(state.common.driven.fixed.homes[home].top() - 8);
            state.aim(slot, function, arguments);
            home
        };
        self.live(sim).await;
        let (mut state, slot) = (self.state(), slot_of(sim.process()));
        if !state.lives(slot) && state.common.driven.leaving.is_none() {
            state.halt(slot, HaltKind::Abort, "ends its thread");
        }
        state.leave(slot, home, local)
    }

    /// Runs the constructors of the library's globals.
    async fn construct(&self, sim: &Sim, local: &mut Local) {
        let slot = slot_of(sim.process());
        let (table, bias) = {
            let mut state = self.state();
            (state.executable.library().constructors.clone(), state.bias(slot))
        };
        for place in table.step_by(8) {
            let mut word = [0; 8];
            if self.load(sim, bias + place, &mut word).await.is_ok() {
                self.invoke(sim, (local, Sequence::ZERO), u64::from_le_bytes(word), |_| [0; 4])
                    .await;
            }
        }
    }

    /// Starts a real process, unless one has been loaded ahead, and runs its constructors.
    async fn start_process(&self, sim: &Sim, local: &mut Local) {
        let slot = slot_of(sim.process());
        if !self.state().lives(slot) {
            self.state().load_real(Some(sim), slot);
        }
        self.construct(sim, local).await;
    }

    /// Lets a real process exit, if there is one.
    async fn end_process(&self, sim: &Sim, local: &mut Local) {
        let slot = slot_of(sim.process());
        let exit = {
            let mut state = self.state();
            if state.common.driven.shares || !state.lives(slot) {
                return;
            }
            state.common.driven.leaving = Some(state.common.kernel.ids(slot).0);
            state.libc_function(slot, "exit")
        };
        self.invoke(sim, (local, Sequence::ZERO), exit, |_| [0; 4]).await;
        self.state().common.driven.leaving = None;
    }

    async fn open(&self, sim: &Sim, local: &mut Local) -> u64 {
        self.start_process(sim, local).await;
        let slot = slot_of(sim.process());
        let open =
            self.state().executable.library().function("open").expect("its processes are real");
        let open = open.0 + self.state().bias(slot);
        let opened =
            self.invoke(sim, (local, Sequence::ZERO), open, |_| [slot.into(), 0, 0, 0]).await;
        *local.state.insert(opened.value)
    }

    /// Calls a function as a process. `arguments` is given the state that the process works on, and a
    /// pointer for a result.
    #[inline(always)]
    pub async fn call_function(
        &self,
        process: ProcessId,
        (local, sequence): (&mut Local, Sequence),
        function: Function,
        arguments: impl FnOnce(u64, u64) -> [u64; 4],
    ) -> Returned {
        let sim = self.sim(process);
        let shared = {
            let state = self.state();
            let driven = &state.common.driven;
            driven.shares.then(|| (driven.fixed.root, state.executable.library().base()))
        };
        let (root, bias) = match (shared, local.state) {
            (Some(shared), _) => shared,
            (None, Some(root)) => (root, self.state().bias(slot_of(process))),
            (None, None) => {
                (Box::pin(self.open(sim, local)).await, self.state().bias(slot_of(process)))
            }
        };
        self.invoke(sim, (local, sequence), bias + function.0, |out| arguments(root, out)).await
    }

    /// Loads the driver, and calls `crashbed_create` and then `fill`.
    pub async fn create(&self, fill: impl AsyncFnOnce(&mut Local)) {
        let (sim, executable) = (self.sim(ProcessId::new(0)), self.state().executable.clone());
        let (library, local) =
            (executable.library(), &mut Local { life: Life::Creating, ..Local::default() });
        let create = library.function("create");
        if !library.opens() {
            let globals = self.state().load_shared(Some(sim));
            self.state().crowd_threads();
            for (address, word) in globals {
                sim.store(Cell::<u64>::at(address), word).await;
            }
            self.construct(sim, local).await;
        } else if create.is_some() {
            self.start_process(sim, local).await;
        }
        if let Some(create) = create {
            let (bias, processes) = {
                let mut state = self.state();
                (state.bias(FIRST), state.common.driven.processes as u64)
            };
            let made = self
                .invoke(sim, (local, Sequence::ZERO), bias + create.0, |_| [processes, 0, 0, 0])
                .await;
            self.state().common.driven.fixed.root = made.value;
        }
        self.end_process(sim, local).await;
        fill(local).await;
        self.end_process(sim, local).await;
        self.finish_creation(sim, local).await;
    }

    /// Readies the processes of the script.
    async fn finish_creation(&self, sim: &Sim, local: &mut Local) {
        let (shares, streams, processes) = {
            let driven = &self.state().common.driven;
            (driven.shares, driven.fixed.streams.clone(), driven.processes)
        };
        // The constructor may have given them buffers.
        for stream in streams.into_iter().filter(|it| !it.is_empty()) {
            let setbuf = self.state().libc_function(FIRST, "setbuf");
            self.invoke(sim, (local, Sequence::ZERO), setbuf, |_| [stream.start, 0, 0, 0]).await;
        }
        for slot in (0..processes as Slot).filter(|_| !shares) {
            self.state().load_real(Some(sim), slot);
        }
        let mut state = self.state();
        local.modes.inspect(|it| it.set(&mut state.thread(FIRST).cpu.registers));
    }

    /// Brings a process up, and says whether it comes back from a crash. Real processes also start so.
    pub async fn restart(&self, process: ProcessId, local: &mut Local) -> bool {
        let (shares, lives) = {
            let state = self.state();
            (state.common.driven.shares, state.lives(slot_of(process)))
        };
        local.life = Life::Restarted;
        if !shares {
            self.open(self.sim(process), local).await;
        }
        shares || !lives
    }

    /// Calls `crashbed_repair` or `crashbed_check` in the place of a process, but as a new one.
    /// It gives the text that the function has returned, if it `gives_text` and that is not null.
    pub async fn inspect(
        &self,
        process: ProcessId,
        function: Function,
        gives_text: bool,
    ) -> Option<String> {
        let (sim, slot) = (self.sim(process), slot_of(process));
        let local = &mut Local { life: Life::Inspecting, ..Local::default() };
        if self.state().common.driven.is_probed {
            // What a check reads may change without any step, so it is never the same in all runs.
            sim.perform(Request::bare(Instruction::Call)).await;
        }
        let (home, pid) = self.state().step_aside(slot);
        let text = self
            .call_function(process, (local, Sequence::ZERO), function, |root, _| [root, 0, 0, 0])
            .await
            .value;
        if gives_text && text != 0 {
            self.state().thread(slot).lane.caller.clear_stderr();
            self.say_text(sim, text).await;
            return Some(self.state().thread(slot).lane.caller.stderr());
        }
        self.end_process(sim, local).await;
        self.state().step_back(slot, home, pid);
        None
    }
}

impl State {
    /// Loads a driver only to ask it something.
    fn load_alone(&mut self) {
        match self.executable.library().opens() {
            true => self.load_real(None, FIRST),
            false => drop(self.load_shared(None)),
        }
        (self.common.is_crowded, self.common.is_seen) = (false, false);
    }

    /// Starts a real process for a slot.
    fn load_real(&mut self, sim: Option<&Sim>, slot: Slot) {
        let home = self.load_process(sim, slot);
        let homes = &mut self.common.driven.fixed.homes;
        homes.resize(self.common.driven.processes, home.clone());
        homes[usize::from(slot)] = home;
        self.crowd_threads();
    }

    /// Makes room for an inspection in a slot, and gives what [`step_back`](Self::step_back) needs.
    fn step_aside(&mut self, slot: Slot) -> (super::caller::Home, u32) {
        let (driven, nth) = (&mut self.common.driven, usize::from(slot));
        driven.set_aside = self.threads[nth].lane.caller.id;
        let (home, pid, inspector) =
            (driven.fixed.homes[nth].clone(), driven.fixed.pids[nth], driven.processes + nth);
        match (driven.shares, driven.is_pure) {
            (true, true) => self.clean_home(inspector, false),
            (true, false) => {}
            (false, _) => self.exchange_with_spare(slot),
        }
        (home, pid)
    }

    fn step_back(&mut self, slot: Slot, home: super::caller::Home, pid: u32) {
        let (driven, nth) = (&mut self.common.driven, usize::from(slot));
        self.threads[nth].lane.caller.id = driven.set_aside.take();
        if !driven.shares {
            (driven.fixed.homes[nth], driven.fixed.pids[nth]) = (home, pid);
            self.exchange_with_spare(slot);
        }
    }
}
