//! The life of a thread: it computes until it needs a step, and then waits for its turn.

use super::Simulation;
use super::driver::{Bridge, RETURN};
use super::port::Asked;
use super::state::{State, Thread, slot_of};
use crashbed_engine::execution::{EARLY_TIMEOUT, Sim, TIMEOUT};
use crashbed_linux::{Place, Slot};
use crashbed_memory::{Instruction, Memory, Request};
use crashbed_x86::{Fault, Operation, Stop};

/// A *pulse* comes after every so many jumps. There a long computation may be stopped.
pub(super) const PULSE_JUMPS: u64 = 4_096;

/// A thread that has made so many jumps without a step lets others run.
const SLICE_JUMPS: u64 = 64 * PULSE_JUMPS;

/// How long a step and a pulse take on the simulated clock.
const STEP_NANOSECONDS: u64 = 1_000;
const PULSE_NANOSECONDS: u64 = 10_000;

/// Why a thread has stopped computing.
pub(super) enum Pause {
    Access(Asked),
    /// It waits for the reply to an access to the machine.
    Machine,
    /// The function that it was made to call has returned.
    Returned,
    /// Its loop waits for another thread. The flag says whether it did so before.
    Wait(bool),
    Pulse,
    Call,
    Fault(Fault),
}

impl State {
    #[inline]
    fn compute(&mut self, sim: Option<&Sim>, slot: Slot) -> Pause {
        if self.census.is_some() && self.common.driven.shares {
            sim.inspect(|it| it.end_stretch());
        }
        let pause = self.with_port(slot, |cpu, loops, port, code| {
            port.lane.find_descriptor(&cpu.registers);
            port.lane.caller.hangs = false;
            loop {
                let stop = match port.common.driven.shares {
                    true => code.run(cpu, &mut Bridge::new(port, loops, sim)),
                    false => code.run(cpu, port),
                };
                (port.landmark, port.is_at_pulse) = (cpu.landmark, stop == Stop::OutOfJumps);
                port.lane.is_polling &= stop == Stop::Suspended;
                let has_waited = loops.has_waited();
                return match stop {
                    Stop::Suspended => port.asked.map_or(Pause::Machine, Pause::Access),
                    Stop::Looped => {
                        let is_wait = loops.is_wait(cpu, port);
                        if let Some(sim) = sim.filter(|_| port.common.driven.is_pure) {
                            loops.take_laps().inspect(|&laps| sim.note_futile_laps(laps));
                        }
                        if !is_wait {
                            continue;
                        }
                        Pause::Wait(has_waited)
                    }
                    Stop::OutOfJumps => {
                        cpu.jumps_left = PULSE_JUMPS;
                        let is_first = port.lane.jumps <= SLICE_JUMPS;
                        port.lane.jumps += PULSE_JUMPS;
                        let hangs = loops.is_hang(cpu, port);
                        port.lane.is_polling = hangs && port.common.spots.is_learning;
                        port.lane.caller.hangs = hangs;
                        if hangs { Pause::Wait(!is_first) } else { Pause::Pulse }
                    }
                    Stop::SystemCall => {
                        cpu.registers.rip -= crashbed_linux::SYSCALL_BYTES;
                        Pause::Call
                    }
                    Stop::Fault(Fault::Breakpoint) if cpu.registers.rip == RETURN => {
                        Pause::Returned
                    }
                    Stop::Fault(fault) => Pause::Fault(fault),
                };
            }
        });
        if !self.common.asides.is_empty() {
            self.tell_asides(slot);
        }
        if self.common.driven.demands_purity && matches!(pause, Pause::Machine) {
            self.heed_robust_lock(slot);
        }
        self.heed_impurity(slot);
        pause
    }

    /// Runs a thread for as long as it has no choice and cannot fail, and leaves it at the start of
    /// an instruction. Without a memory, nothing else would stop a long computation.
    pub(super) fn run_alone(&mut self, sim: Option<&Sim>, slot: Slot) -> Pause {
        const UNWATCHED_JUMPS_MAX: u64 = 1 << 26;
        loop {
            match self.compute(None, slot) {
                Pause::Pulse
                    if sim.is_none() && self.thread(slot).lane.jumps < UNWATCHED_JUMPS_MAX => {}
                Pause::Pulse if sim.is_some() && self.common.kernel.next_deadline().is_none() => {
                    sim.inspect(|sim| self.pulse(sim, slot));
                }
                Pause::Call if self.call_alone(slot) => {}
                Pause::Access(it) if it.access.operation == Operation::Time => self.read_time(slot),
                pause => return pause,
            }
        }
    }

    pub(super) fn pulse(&mut self, sim: &Sim, slot: Slot) {
        self.thread(slot).lane.work = u32::MAX;
        self.spend(slot, PULSE_NANOSECONDS);
        self.common.kernel.collect_garbage();
        sim.note_computing(PULSE_JUMPS, self.thread(slot).lane.jumps, self.bytes());
    }

    /// The time of a shared space passes only when it is read or waited for.
    #[inline]
    fn spend(&mut self, slot: Slot, nanoseconds: u64) {
        if !self.common.driven.shares && self.common.kernel.spend(slot, nanoseconds) {
            self.note_news();
        }
    }

    /// Does what every step does, once it has been granted.
    #[inline]
    pub(super) fn finish_step(&mut self, sim: &Sim, slot: Slot) {
        sim.take_landed(|process, address| self.land(slot_of(process), Place(address.get())));
        let lane = &mut self.thread(slot).lane;
        lane.work = lane.work.saturating_add(1);
        self.spend(slot, STEP_NANOSECONDS);
    }

    /// Acts on the signals of a thread that is between two instructions, and says whether it had any.
    #[inline]
    pub(super) fn take_signals(&mut self, slot: Slot) -> bool {
        let has_signal = self.lives(slot) && self.common.kernel.has_signal(slot);
        if has_signal {
            self.deliver(slot);
        }
        has_signal
    }

    #[cold]
    fn deliver(&mut self, slot: Slot) {
        self.land_process(slot);
        let mut registers = self.thread(slot).cpu.registers.clone();
        self.begin_call(slot, true);
        let signal = self.common.kernel.deliver(slot, &mut registers);
        self.tell_signal(signal);
        self.end_call(slot, true, None);
        self.absorb(Some((slot, "")));
        self.divert(slot, registers);
    }

    /// Makes a thread go on with other registers, unless it has ended.
    pub(super) fn divert(&mut self, slot: Slot, registers: crashbed_x86::Registers) {
        const HANDLERS_MAX: usize = 8;
        let Thread { cpu, loops, lane } = self.thread(slot);
        let (rip, mut landmark) = (cpu.registers.rip, cpu.landmark);
        // After a handler, the thread is back in the call that the user's code had made before.
        match lane
            .interrupted
            .iter()
            .rposition(|it| registers.rip.wrapping_sub(it.0) <= crashbed_linux::SYSCALL_BYTES)
        {
            Some(nth) => {
                landmark = lane.interrupted.drain(nth..).next().map_or(landmark, |it| it.1)
            }
            None if lane.interrupted.len() < HANDLERS_MAX => lane.interrupted.push((rip, landmark)),
            None => lane.interrupted.clear(),
        }
        cpu.start(registers);
        cpu.landmark = landmark;
        loops.note_opaque();
        self.note_news();
    }
}

impl Simulation {
    /// Runs a thread until it has ended, or the function that it was made to call has returned.
    pub(super) async fn live(&self, sim: &Sim) {
        let slot = slot_of(sim.process());
        while self.state().lives(slot) {
            if self.state().common.kernel.sleeps(slot) {
                self.step(sim, Instruction::Call).await;
                let mut state = self.state();
                if state.lives(slot) && !state.common.kernel.is_amid_call(slot) {
                    state.take_signals(slot);
                }
                continue;
            }
            let mut pause = self.state().compute(Some(sim), slot);
            while let Pause::Machine = pause {
                let reply = sim.reply().await;
                let mut state = self.state();
                let Thread { cpu, loops, lane } = state.thread(slot);
                cpu.answer(Bridge::answer(sim, loops, cpu.registers.rip, &lane.asked, reply));
                pause = state.compute(Some(sim), slot);
            }
            match pause {
                Pause::Access(it)
                    if it.access.operation == Operation::Time
                        && !self.state().common.is_crowded =>
                {
                    self.state().read_time(slot);
                }
                Pause::Machine | Pause::Returned => return,
                Pause::Access(asked) => self.access(sim, asked).await,
                Pause::Wait(has_waited) => self.wait(sim, has_waited).await,
                Pause::Pulse => self.pulse(sim).await,
                Pause::Call => self.call(sim).await,
                Pause::Fault(fault) => Box::pin(self.fault(sim, fault)).await,
            }
        }
    }

    /// Waits for the turn to make a request.
    #[inline(always)]
    pub(super) async fn turn(&self, sim: &Sim, request: Request) -> u128 {
        {
            let mut state = self.state();
            state.heed_impurity(slot_of(sim.process()));
            state.note_request(sim, slot_of(sim.process()), &request);
            if state.census.is_some() {
                sim.end_stretch();
            }
        }
        match sim.ask(request) {
            Some(reply) => reply,
            None => sim.reply().await,
        }
    }

    /// Makes a step that is no access. If the thread sleeps, that is the step in which it wakes.
    pub(super) async fn step(&self, sim: &Sim, instruction: Instruction) {
        let slot = slot_of(sim.process());
        let site = self.state().site(slot);
        let reply = self.turn(sim, Request::bare(instruction).at(site)).await as u64;
        let mut state = self.state();
        if matches!(reply, TIMEOUT | EARLY_TIMEOUT) {
            let kernel = &mut state.common.kernel;
            kernel.next_deadline().map(|it| kernel.advance_to(it.0));
            state.early_timeouts_left -= u32::from(reply == EARLY_TIMEOUT);
            state.note_news();
        }
        state.thread(slot).lane.jumps *= u64::from(instruction == Instruction::Spin);
        state.finish_step(sim, slot);
    }

    /// Makes a step for a thread that has ended, and so lets the engine hear of that.
    pub(super) async fn linger(&self, sim: &Sim) {
        self.state().note_news();
        self.step(sim, Instruction::Call).await;
    }

    /// Waits until something has changed.
    async fn wait(&self, sim: &Sim, has_waited: bool) {
        let slot = slot_of(sim.process());
        {
            // Another loop may be waiting for a store of this thread that was no step.
            let mut state = self.state();
            let Thread { cpu, lane, .. } = state.thread(slot);
            cpu.memory.evict_writable();
            state.common.kernel.has_changed |= std::mem::take(&mut lane.has_written) || !has_waited;
        }
        self.step(sim, Instruction::Spin).await;
        self.state().take_signals(slot);
    }

    async fn pulse(&self, sim: &Sim) {
        let slot = slot_of(sim.process());
        let ends_slice = {
            let mut state = self.state();
            state.pulse(sim, slot);
            let ends_slice = state.common.is_crowded
                && !state.common.driven.is_pure
                && state.thread(slot).lane.jumps >= SLICE_JUMPS;
            state.common.kernel.has_changed |= ends_slice;
            ends_slice
        };
        if ends_slice {
            self.step(sim, Instruction::Yield).await;
        }
        let mut state = self.state();
        if ends_slice || !state.common.is_crowded {
            state.take_signals(slot);
        }
    }
}
