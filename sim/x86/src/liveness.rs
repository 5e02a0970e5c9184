//! Whether anything reads the flags that an instruction sets.

use crate::flags::Flags;
use iced_x86::{FlowControl, Instruction, Register, RflagsBits};

/// How many instructions ahead are looked at.
const LOOKAHEAD: u32 = 24;

/// Whether, on every path from an address, these flags are written before they are read. The flags
/// are iced's bits. `decode` gives the instruction at an address.
pub(crate) fn are_dead(
    flags: u32,
    address: u64,
    decode: &mut dyn FnMut(u64) -> Instruction,
) -> bool {
    are_dead_within(flags, address, decode, &mut { LOOKAHEAD })
}

/// The flags in which two sets differ, as iced's bits.
pub(crate) fn differing(these: Flags, those: Flags) -> impl Iterator<Item = u32> {
    use RflagsBits as Iced;
    let places =
        [(0, Iced::CF), (2, Iced::PF), (4, Iced::AF), (6, Iced::ZF), (7, Iced::SF), (11, Iced::OF)];
    let different = these.bits() ^ those.bits();
    places.into_iter().filter(move |(place, _)| different >> place & 1 != 0).map(|it| it.1)
}

fn are_dead_within(
    mut flags: u32,
    mut address: u64,
    decode: &mut dyn FnMut(u64) -> Instruction,
    left: &mut u32,
) -> bool {
    while flags != 0 {
        let instruction = decode(address);
        if *left == 0 || instruction.rflags_read() & flags != 0 {
            return false;
        }
        *left -= 1;
        flags &= !always_written(&instruction);
        let target = instruction.near_branch_target();
        address = match instruction.flow_control() {
            FlowControl::Next => instruction.next_ip(),
            FlowControl::ConditionalBranch if are_dead_within(flags, target, decode, left) => {
                instruction.next_ip()
            }
            _ if instruction.is_jmp_short_or_near() || instruction.is_call_near() => target,
            _ => return false,
        };
    }
    true
}

/// A shift by `cl` and a repeated comparison write no flags if their count is zero.
fn always_written(instruction: &Instruction) -> u32 {
    let last = instruction.op_count().saturating_sub(1);
    let has_count = instruction.op_register(last) == Register::CL;
    match has_count || instruction.is_string_instruction() {
        true => 0,
        false => instruction.rflags_modified(),
    }
}
