//! The memory of a shared space, as the calls that are served here read and write it.
//!
//! Each word in the machine takes a step, as it would in the caller's own code.

use crate::system::Simulation;
use crate::system::state::{State, slot_of};
use crashbed_engine::execution::Sim;
use crashbed_linux::{Slot, Translation};
use crashbed_memory::{Address, Instruction, Memory, Request};
use crashbed_x86::{Use, pieces};
use linux_raw_sys::errno::EFAULT;

const WORD_BYTES: usize = 8;

/// The end of a call that fails, as its error number.
pub(super) type Outcome<T> = Result<T, u32>;

impl State {
    pub(super) fn translate(&mut self, slot: Slot, address: u64, how: Use) -> Outcome<Translation> {
        let space = self.thread(slot).lane.space();
        self.common.kernel.translate(space, address, how).or(Err(EFAULT))
    }
}

/// The request for some bytes in one line of the machine.
pub(super) fn access(instruction: Instruction, address: u64, bytes: &[u8]) -> Request {
    let operands = [0, crate::system::port::number(bytes)];
    Request::of_machine_code(instruction, Address::new(address), bytes.len() as u8, operands)
}

impl Simulation {
    /// Makes a step in the machine, at the line of the thread's present instruction.
    pub(super) async fn perform(&self, sim: &Sim, request: Request) -> u128 {
        let site = {
            let mut state = self.state();
            state.heed_impurity(slot_of(sim.process()));
            if state.census.is_some() {
                sim.end_stretch();
            }
            state.site(slot_of(sim.process()))
        };
        sim.perform(request.at(site)).await
    }

    pub(super) async fn load(&self, sim: &Sim, address: u64, into: &mut [u8]) -> Outcome<()> {
        for (address, piece) in pieces(address, into.len(), WORD_BYTES as u64, WORD_BYTES) {
            let (found, into) = (
                self.state().translate(slot_of(sim.process()), address, Use::Read)?,
                &mut into[piece],
            );
            let word = match found {
                Translation::Device(there) => {
                    self.perform(
                        sim,
                        access(Instruction::Load, there, &[0; WORD_BYTES][..into.len()]),
                    )
                    .await
                }
                Translation::Page(page) => crate::system::port::number(
                    &self.state().common.kernel.frames.bytes[page.offset_of(address)..]
                        [..into.len()],
                ),
            };
            into.copy_from_slice(&word.to_le_bytes()[..into.len()]);
        }
        Ok(())
    }

    pub(super) async fn store(&self, sim: &Sim, address: u64, from: &[u8]) -> Outcome<()> {
        let slot = slot_of(sim.process());
        for (address, piece) in pieces(address, from.len(), WORD_BYTES as u64, WORD_BYTES) {
            let found = self.state().translate(slot, address, Use::Write)?;
            match found {
                Translation::Device(there) => {
                    self.perform(sim, access(Instruction::Store, there, &from[piece])).await;
                    self.state().thread(slot).lane.caller.has_buffered = true;
                }
                Translation::Page(_) => self.state().poke(slot, address, &from[piece]),
            }
        }
        Ok(())
    }

    /// Adds a text that ends in a zero to what the thread has printed to standard error.
    pub(super) async fn say_text(&self, sim: &Sim, address: u64) {
        const TEXT_BYTES_MAX: usize = 4096;
        for at in (address..).take(TEXT_BYTES_MAX) {
            let mut letter = [0];
            if self.load(sim, at, &mut letter).await.is_err() || letter == [0] {
                return;
            }
            self.state().thread(slot_of(sim.process())).lane.caller.say(&letter);
        }
    }
}
