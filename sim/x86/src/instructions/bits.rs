use crate::dispatch::Handlers;
use crate::op::Op;
use iced_x86::Instruction;

pub(super) fn select(_: &Instruction, _: &mut Op) -> Option<Handlers> {
    None
}
