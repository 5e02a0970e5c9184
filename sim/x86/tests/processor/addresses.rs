//! Chooses where a case's operands lie, and how its instruction names that place.

use crate::dice::Dice;
use crate::layout::*;
use crate::state::State;
use crashbed_x86::PAGE_BYTES;
use iced_x86::{Instruction, OpCodeOperandKind as Kind, Register};
use std::ops::Range;

/// The addresses around the boundary of two pages.
#[derive(Clone, Copy)]
pub struct Area {
    boundary: u64,
    /// How far from the boundary an operand may start, and how far it may go on from there.
    pub reach: u64,
}

impl Area {
    pub fn writable(reach: u64) -> Self {
        Self { boundary: DATA + PAGE_BYTES, reach }
    }

    /// Mostly both pages are writable. Otherwise one is read-only or missing.
    pub fn draw(reach: u64, dice: &mut Dice) -> Self {
        let page = if dice.one_in(6) { dice.pick(&[0, 2, 3, 4]) } else { 1 };
        Self { boundary: DATA + page * PAGE_BYTES, reach }
    }

    /// The addresses that operands may write.
    pub fn window(self) -> Range<u64> {
        let near = |it: &Range<u64>| (it.start..=it.end).contains(&self.boundary);
        let writable = WRITABLE.into_iter().find(near).unwrap();
        let (start, end) = (self.boundary - 2 * self.reach, self.boundary + 2 * self.reach);
        start.max(writable.start)..end.min(writable.end)
    }

    /// An address for so many bytes: aligned, misaligned, across two lines or across two pages.
    pub fn place(self, bytes: u64, dice: &mut Dice) -> u64 {
        let any = self.boundary - self.reach + dice.below(2 * self.reach);
        let alignment = bytes.next_power_of_two().min(LINE_BYTES);
        match dice.below(10) {
            0 => any,
            1 => any / 8 * 8,
            2 => any.next_multiple_of(LINE_BYTES) - dice.below(alignment),
            3 => self.boundary - dice.below(bytes + 1),
            _ => any / alignment * alignment,
        }
    }
}

/// Sometimes gives an instruction a segment. It returns that segment's base.
pub fn draw_segment(instruction: &mut Instruction, dice: &mut Dice) -> u64 {
    use Register::{CS, DS, ES, FS, GS, SS};
    let segment = dice.pick(&[FS, FS, GS, GS, CS, DS, ES, SS]);
    instruction.set_segment_prefix(if dice.one_in(5) { segment } else { Register::None });
    segment_base(instruction.segment_prefix())
}

/// Makes the memory operand name an address, by its displacement and by those registers that are
/// not `fixed`. It fails if the form that it has drawn cannot reach the address.
pub fn aim(
    instruction: &mut Instruction,
    address: u64,
    state: &mut State,
    fixed: &[Register],
    dice: &mut Dice,
) -> Option<()> {
    let offset = address.wrapping_sub(draw_segment(instruction, dice));
    let (kinds, is_short) = (instruction.op_code().op_kinds(), dice.one_in(8));
    let first = if is_short { Register::EAX } else { Register::RAX };
    let garbage = if is_short { dice.bits() << 32 } else { 0 };
    instruction.set_memory_displ_size(if is_short { 4 } else { 8 });
    if is_short && offset >> 32 != 0 {
        return None;
    }
    if kinds.contains(&Kind::seg_rBX_al) {
        instruction.set_memory_base(first + 3);
        instruction.set_memory_index(Register::AL);
        instruction.set_memory_displ_size(0);
        state[Register::RBX] = (offset - (state[Register::RAX] & 0xff)) | garbage;
        return Some(());
    }
    let is_gather = vector_index(instruction).is_some();
    if kinds.contains(&Kind::mem_offs) || !is_gather && dice.one_in(10) {
        if !kinds.contains(&Kind::mem_offs) {
            instruction.set_memory_base(if is_short { Register::EIP } else { Register::RIP });
        }
        instruction.set_memory_displacement64(offset);
        return Some(());
    }
    let base = (!dice.one_in(10)).then(|| first + dice.below(16) as u32);
    let index = (!is_gather && dice.one_in(2)).then(|| first + dice.below(16) as u32);
    let scale = if is_gather || index.is_some() { dice.pick(&[1, 2, 4, 8]) } else { 1 };
    let is_free = |register: &Register| !fixed.contains(&register.full_register());
    let free_base = base.filter(|base| is_free(base) && Some(*base) != index);
    if let Some(index) = index.filter(|index| free_base.is_none() && is_free(index)) {
        state[index] = dice.around_zero(1000) as u64;
    }
    let scaled = index.map_or(0, |index| state[index].wrapping_mul(scale));
    if let Some(base) = free_base {
        let displacement = dice.pick(&[0, 0, 127, 0x7fff_ffff]);
        let displacement = dice.around_zero(displacement) as u64;
        state[base] = offset.wrapping_sub(scaled).wrapping_sub(displacement) ^ garbage;
    }
    let rest = offset.wrapping_sub(scaled).wrapping_sub(base.map_or(0, |base| state[base]));
    let displacement = if is_short { rest as i32 } else { i32::try_from(rest as i64).ok()? };
    instruction.set_memory_base(base.unwrap_or_default());
    instruction.set_memory_index(index.unwrap_or_default());
    instruction.set_memory_index_scale(scale as u32);
    instruction.set_memory_displacement64(i64::from(displacement) as u64);
    if base.is_some() {
        // With this size, the encoder takes the shortest displacement that will do.
        instruction.set_memory_displ_size(u32::from(displacement != 0));
    } else if is_short {
        instruction.set_memory_displacement64((displacement as u32).into());
    }
    Some(())
}

/// For a gather, the first register of the kind that holds its indices, and the size of each.
pub fn vector_index(instruction: &Instruction) -> Option<(Register, usize)> {
    instruction.op_code().op_kinds().iter().find_map(|kind| match kind {
        Kind::mem_vsib32x => Some((Register::XMM0, 4)),
        Kind::mem_vsib64x => Some((Register::XMM0, 8)),
        Kind::mem_vsib32y => Some((Register::YMM0, 4)),
        Kind::mem_vsib64y => Some((Register::YMM0, 8)),
        _ => None,
    })
}
