//! A bus that records its accesses, and the rules that those of one instruction must follow.

use crate::layout::LINE_BYTES;
use crate::pages::PageTable;
use crate::state::{Case, Ending, State, number};
use crashbed_x86::{Access, Bus, Fault, Memory, Operation, Target, Touch, Use};
use iced_x86::{Instruction, Mnemonic, OpKind};

/// What the time-stamp counter always reads.
pub const TIME: u64 = 0x0123_4567_89ab_cdef;

/// A bus with a case's memory on it.
pub struct Recorder {
    pub pages: PageTable,
    pub state: State,
    pub accesses: Vec<Access>,
    /// Whether it suspends the processor at every access.
    pub is_slow: bool,
    /// The answer that a suspended processor waits for.
    pub answer: Option<u128>,
}

impl Bus for Recorder {
    fn translate(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault> {
        self.pages.translate(memory, touch.address, touch.how)
    }

    fn fetch(&mut self, memory: &mut Memory, address: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.pages.read(memory, address, into, Use::Execute)
    }

    fn perform(&mut self, access: &Access, _: u64, _: u64) -> Option<u128> {
        self.accesses.push(*access);
        let bytes = usize::from(access.bytes);
        let old = number(&self.state.read(access.address, bytes));
        let (new, answer) = match access.operation {
            Operation::Load => (old, old),
            Operation::Store | Operation::NonTemporalStore => (access.operand, 0),
            Operation::Locked(update) => (update.apply(old, access.expected, access.operand), old),
            Operation::Time => (old, TIME.into()),
            _ => (old, 0),
        };
        self.state.write(access.address, &new.to_le_bytes()[..bytes]);
        self.answer = Some(answer);
        self.answer.take_if(|_| !self.is_slow)
    }
}

pub fn is_locked(instruction: &Instruction) -> bool {
    instruction.has_lock_prefix()
        || instruction.mnemonic() == Mnemonic::Xchg && instruction.op0_kind() == OpKind::Memory
}

pub fn crosses_line(address: u64, bytes: usize) -> bool {
    address % LINE_BYTES + bytes as u64 > LINE_BYTES
}

fn is_store(access: &&Access) -> bool {
    matches!(access.operation, Operation::Store | Operation::NonTemporalStore)
}

/// Whether it moves only some lanes of its operand.
fn is_masked(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let masked = [Vmaskmovps, Vmaskmovpd, Vpmaskmovd, Vpmaskmovq, Maskmovdqu, Vmaskmovdqu];
    masked.contains(&instruction.mnemonic()) || instruction.is_vsib()
}

/// The first rule that the accesses of a case with one instruction break.
pub fn broken_rule(case: &Case, ending: Ending, accesses: &[Access]) -> Option<&'static str> {
    let (instruction, bytes) = (&case.instruction, case.instruction.memory_size().size());
    let window = case.state.window..case.state.window + case.state.memory.len() as u64;
    let count = |operation| accesses.iter().filter(|it| it.operation == operation).count();
    let stores = || accesses.iter().filter(is_store);
    let locks = accesses.iter().filter(|it| matches!(it.operation, Operation::Locked(_))).count();
    let is_completed = ending == Ending::Completed;
    let is_indivisible = case.address.is_some_and(|it| bytes <= 16 && !crosses_line(it, bytes))
        && !is_masked(instruction)
        && !instruction.is_stack_instruction()
        && !instruction.is_save_restore_instruction();
    // The bus cannot negate, so `lock neg` loads before its compare-and-swap.
    let locked_accesses = 1 + usize::from(instruction.mnemonic() == Mnemonic::Neg);
    let round_bytes = if instruction.is_string_instruction() { bytes } else { usize::MAX };
    let mut stored = 0;
    let are_parts_marked = stores().all(|store| {
        let is_later = stored % round_bytes != 0;
        stored += usize::from(store.bytes);
        store.is_continuation == is_later
    });
    let is_temporal = !instruction.op_code().is_non_temporal();
    let rules = [
        (
            accesses.iter().all(|it| it.bytes <= 16 && !crosses_line(it.address, it.bytes.into())),
            "an access has at most 16 bytes, in one line",
        ),
        (
            accesses
                .iter()
                .all(|it| it.bytes == 16 || (it.operand | it.expected) >> (8 * it.bytes) == 0),
            "an access's operands fit its size",
        ),
        (stores().all(|it| window.contains(&it.address)), "stores stay in the window"),
        (are_parts_marked, "the later parts of a store, and no others, are continuations"),
        (
            stores().all(|it| (it.operation == Operation::Store) == is_temporal),
            "stores are non-temporal if and only if the instruction is",
        ),
        (
            !is_completed
                || !is_locked(instruction)
                || (locks, accesses.len()) == (1, locked_accesses),
            "a locked instruction is one access",
        ),
        (is_locked(instruction) || locks == 0, "only a locked instruction locks"),
        (
            !is_indivisible || count(Operation::Load) <= 1 && stores().count() <= 1,
            "up to 16 bytes in one line are one access",
        ),
    ];
    rules.into_iter().find(|rule| !rule.0).map(|rule| rule.1)
}
