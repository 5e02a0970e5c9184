//! The futexes of a shared space. The engine keeps their queues, so who wakes, and who wakes for no
//! reason, is a choice.

use super::clock::start_of;
use super::user::Outcome;
use crate::system::Simulation;
use crate::system::state::slot_of;
use crashbed_engine::execution::{HaltKind, Sim};
use crashbed_linux::{Place, Translation};
use crashbed_memory::{Address, Instruction, Memory, Request};
use crashbed_x86::Use;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ETIMEDOUT};
use linux_raw_sys::general::*;

const WORD_BYTES: u8 = 4;

/// A bitset lies above the value that is expected.
fn request(
    instruction: Instruction,
    futex: Address,
    value: u32,
    bits: u32,
    operand: u32,
) -> Request {
    let expected = u64::from(bits) << 32 | u64::from(value);
    Request::of_machine_code(instruction, futex, WORD_BYTES, [expected.into(), operand.into()])
}

impl Simulation {
    /// Makes a step on a futex. One outside the machine orders threads as a system call does.
    async fn use_futex(&self, sim: &Sim, request: Request) -> u128 {
        let (slot, place) = (slot_of(sim.process()), Place(request.address.get()));
        let reply = self.perform(sim, request).await;
        let mut state = self.state();
        state.thread(slot).lane.caller.has_buffered = false;
        if !request.address.is_external() {
            return reply;
        }
        state.finish_step(sim, slot);
        state.begin_call(slot, true);
        state.common.kernel.touched.push((place, WORD_BYTES.into(), Use::Read));
        state.end_call(slot, true, None);
        let address = state.thread(slot).cpu.registers[crashbed_x86::Gpr::Rdi];
        state.tell_futex(slot, request.instruction, address);
        let offset = state.common.kernel.offset_of(place, Use::Read);
        let word = offset.filter(|_| request.instruction == Instruction::Wait);
        word.map_or(reply, |it| state.read(it, WORD_BYTES))
    }

    /// Fails unless a futex holds a value. A sleep that follows at once is part of the same step.
    pub(super) async fn compare(&self, sim: &Sim, futex: Address, value: u32) -> Outcome<()> {
        let seen = self.use_futex(sim, request(Instruction::Wait, futex, value, 0, 0)).await;
        if seen == value.into() { Ok(()) } else { Err(EAGAIN) }
    }

    /// Says whether it has timed out.
    pub(super) async fn sleep(
        &self,
        sim: &Sim,
        futex: Address,
        value: u32,
        bits: u32,
        is_timed: bool,
    ) -> bool {
        self.use_futex(sim, request(Instruction::Sleep, futex, value, bits, is_timed.into())).await
            != 0
    }

    /// Gives how many have been woken.
    pub(super) async fn wake(&self, sim: &Sim, futex: Address, most: u32, bits: u32) -> u64 {
        self.use_futex(sim, request(Instruction::Wake, futex, 0, bits, most)).await as u64
    }

    /// Serves `futex`, unless the operation is one for the kernel.
    pub(super) async fn futex(&self, sim: &Sim, all: [u64; 6]) -> Option<Outcome<u64>> {
        let (slot, command) = (slot_of(sim.process()), all[1] as u32 & FUTEX_CMD_MASK as u32);
        match command {
            FUTEX_WAIT | FUTEX_WAIT_BITSET | FUTEX_WAKE | FUTEX_WAKE_BITSET => {
                Some(self.wait_or_wake(sim, command, all).await)
            }
            FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP => {
                let what =
                    format!("makes futex operation {command}, {}", super::services::ONLY_REAL);
                self.state().halt(slot, HaltKind::Refusal, &what)
            }
            _ => None,
        }
    }

    async fn wait_or_wake(&self, sim: &Sim, command: u32, all: [u64; 6]) -> Outcome<u64> {
        let [address, operation, value, timeout, _, bits] = all;
        let has_bits = matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET);
        let (value, bits) =
            (value as u32, if has_bits { bits as u32 } else { FUTEX_BITSET_MATCH_ANY });
        if bits == 0 || !address.is_multiple_of(WORD_BYTES.into()) {
            return Err(EINVAL);
        }
        let wakes = matches!(command, FUTEX_WAKE | FUTEX_WAKE_BITSET);
        let found = self.state().translate(slot_of(sim.process()), address, Use::Read);
        let futex = Address::new(match found {
            Ok(Translation::Device(there)) => there,
            Ok(Translation::Page(page)) => {
                self.state().common.driven.is_pure = false;
                page.place_of(address).0
            }
            // Linux does not look at the page of a private futex that it only wakes.
            Err(_) if wakes && operation as u32 & FUTEX_PRIVATE_FLAG != 0 => return Ok(0),
            Err(error) => return Err(error),
        });
        if wakes {
            return Ok(self.wake(sim, futex, (value as i32).max(1) as u32, bits).await);
        }
        let is_real = operation as u32 & FUTEX_CLOCK_REALTIME != 0;
        let start = start_of(if is_real { CLOCK_REALTIME } else { CLOCK_MONOTONIC }.into());
        let deadline = match timeout {
            0 => None,
            _ => Some(self.deadline(sim, timeout, start.filter(|_| has_bits)).await?),
        };
        self.compare(sim, futex, value).await?;
        let has_passed = deadline.is_some_and(|it| it.has_passed);
        let has_timed_out =
            has_passed || self.sleep(sim, futex, value, bits, deadline.is_some()).await;
        if let Some(deadline) = deadline.filter(|_| has_timed_out) {
            self.reach(sim, deadline).await;
            return Err(ETIMEDOUT);
        }
        // A condition variable would just sleep again, since no signal has changed its word. It
        // gives up in good order on a timeout, and its wrapper then hides that error.
        let slot = slot_of(sim.process());
        let is_condition = has_bits && self.state().thread(slot).lane.caller.is_spurious.is_some();
        if is_condition && self.compare(sim, futex, value).await.is_ok() {
            self.state().thread(slot).lane.caller.is_spurious = Some(true);
            return Err(ETIMEDOUT);
        }
        Ok(0)
    }
}
