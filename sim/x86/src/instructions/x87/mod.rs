//! The x87 floating-point instructions.

use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::op::Op;
use crate::stop::{Fault, Step};
use iced_x86::Instruction;

pub(super) fn select(_: &Instruction, _: &mut Op) -> Option<Handlers> {
    None
}

impl Exec<'_> {
    /// Faults if an x87 exception is pending, as most x87 instructions do before they start.
    pub fn wait(&mut self) -> Step {
        if self.cpu.registers.x87.has_pending_exception() {
            self.fault(Fault::Float)
        } else {
            Ok(())
        }
    }
}
