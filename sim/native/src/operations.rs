//! The processor's operations, as the engine knows them.

use crashbed_memory::Instruction;
use crashbed_x86::{Operation, Update};

#[inline(always)]
pub(crate) fn instruction(operation: Operation) -> Instruction {
    match operation {
        Operation::Load => Instruction::Load,
        Operation::Store => Instruction::Store,
        Operation::NonTemporalStore => Instruction::NonTemporalStore,
        Operation::Locked(Update::Swap) => Instruction::Swap,
        Operation::Locked(Update::Add) => Instruction::FetchAdd,
        Operation::Locked(Update::And) => Instruction::FetchAnd,
        Operation::Locked(Update::Or) => Instruction::FetchOr,
        Operation::Locked(Update::Xor) => Instruction::FetchXor,
        Operation::Locked(Update::CompareAndSwap) => Instruction::Cas,
        Operation::Flush => Instruction::Flush,
        Operation::OrderedFlush => Instruction::OrderedFlush,
        Operation::Fence => Instruction::Fence,
        Operation::FullFence => Instruction::FullFence,
        Operation::Time => Instruction::Tick,
    }
}
