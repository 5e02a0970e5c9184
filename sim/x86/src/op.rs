//! A decoded instruction.

use crate::flags::Condition;
use crate::registers::Gpr;
use iced_x86::{CodeSize, EncodingKind, Instruction, Mnemonic, OpKind, Register};

/// The kind and the size of an operand. They are plain numbers so that a type can have them as
/// constants.
pub(crate) mod shape {
    pub type Shape = u8;

    pub const GENERAL: u8 = 0x10;
    /// `ah` and its like.
    pub const HIGH_BYTE: u8 = 0x20;
    pub const VECTOR: u8 = 0x30;
    pub const MEMORY: u8 = 0x40;
    /// A constant, or the target of a direct jump.
    pub const IMMEDIATE: u8 = 0x50;
    /// `st(i)`.
    pub const X87: u8 = 0x60;
    /// The implicit operand of a string instruction or its like.
    pub const IMPLICIT: u8 = 0x70;
    /// An operand that the interpreter lacks, such as a segment register or one of MMX.
    pub const FOREIGN: u8 = 0x80;

    /// The size of a memory operand that is no power of two, or is over 32 bytes.
    const OTHER_SIZE: u8 = 0x0f;

    pub const fn of(kind: u8, bytes: usize) -> Shape {
        kind | if bytes.is_power_of_two() && bytes <= 32 { bytes.ilog2() as u8 } else { OTHER_SIZE }
    }

    #[inline(always)]
    pub const fn kind(shape: Shape) -> u8 {
        shape & 0xf0
    }

    /// Its size, or 0 if that is another than 1, 2, 4, 8, 16 or 32.
    #[inline(always)]
    pub const fn bytes(shape: Shape) -> u8 {
        (1u32 << (shape & 0x0f)) as u8
    }

    /// Whether these operands are a number in memory, and perhaps one in a general register or a
    /// constant.
    pub const fn have_number_in_memory([first, second, ..]: [Shape; 4]) -> bool {
        matches!(
            (first, kind(second), kind(first), second),
            (M8..=M64, NONE | GENERAL | IMMEDIATE, ..) | (_, _, GENERAL, M8..=M64)
        )
    }

    pub const NONE: Shape = 0;
    pub const IMM: Shape = of(IMMEDIATE, 8);
    pub const R8: Shape = of(GENERAL, 1);
    pub const R16: Shape = of(GENERAL, 2);
    pub const R32: Shape = of(GENERAL, 4);
    pub const R64: Shape = of(GENERAL, 8);
    pub const M8: Shape = of(MEMORY, 1);
    pub const M16: Shape = of(MEMORY, 2);
    pub const M32: Shape = of(MEMORY, 4);
    pub const M64: Shape = of(MEMORY, 8);
    pub const M128: Shape = of(MEMORY, 16);
    pub const M256: Shape = of(MEMORY, 32);
    pub const XMM: Shape = of(VECTOR, 16);
    pub const YMM: Shape = of(VECTOR, 32);
    /// Memory of no size, as `lea` has it.
    pub const M: Shape = of(MEMORY, 0);
}

use shape::Shape;

/// The segment whose base is added to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    Flat,
    Fs,
    Gs,
}

/// An instruction's operands and prefixes, in the order of Intel's manual.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Op {
    /// Its own address.
    pub address: u64,
    /// The first immediate, sign-extended if the instruction extends it, or a jump's target.
    pub immediate: u64,
    pub displacement: u64,
    pub shapes: [Shape; 4],
    /// For each operand that is a register of any kind, the general one with the same number.
    pub registers: [Gpr; 4],
    pub base: Gpr,
    /// For a gather, this has the number of the vector of indices.
    pub index: Gpr,
    /// The logarithm of the index's factor.
    pub scale: u8,
    pub segment: Segment,
    /// Whether addresses are cut to 32 bits.
    pub has_short_address: bool,
    pub length: u8,
    pub condition: Condition,
    /// Whether it has a `lock` prefix, or is an exchange with memory.
    pub is_locked: bool,
    pub is_vex: bool,
    /// Whether it is a jump or a call that names its target.
    pub is_direct: bool,
    /// A number that the choice of its meaning may leave for that meaning, such as a variant.
    pub detail: u8,
    pub code: iced_x86::Code,
}

/// The general register with the number that this register has among its kind.
fn numbered(register: Register) -> Gpr {
    match register {
        Register::None | Register::RIP | Register::EIP => Gpr::Zero,
        _ if register.is_gpr() => Gpr::ALL[register.full_register().number()],
        _ => Gpr::ALL[register.number() % 16],
    }
}

fn shape_of(instruction: &Instruction, nth: u32) -> Shape {
    let register = instruction.op_register(nth);
    match instruction.op_kind(nth) {
        OpKind::Register => match register {
            Register::AH | Register::CH | Register::DH | Register::BH => {
                shape::of(shape::HIGH_BYTE, 1)
            }
            _ if register.is_gpr() => shape::of(shape::GENERAL, register.size()),
            _ if register.is_xmm() || register.is_ymm() => {
                shape::of(shape::VECTOR, register.size())
            }
            _ if register.is_st() => shape::X87,
            _ => shape::FOREIGN,
        },
        OpKind::Memory => shape::of(shape::MEMORY, instruction.memory_size().size()),
        OpKind::NearBranch64 => shape::IMM,
        _ if instruction.try_immediate(nth).is_ok() => shape::IMM,
        OpKind::MemorySegRSI
        | OpKind::MemorySegRDI
        | OpKind::MemorySegEDI
        | OpKind::MemoryESRDI => shape::of(shape::IMPLICIT, instruction.memory_size().size()),
        _ => shape::FOREIGN,
    }
}

impl Op {
    pub fn new(instruction: &Instruction) -> Self {
        assert_eq!(instruction.code_size(), CodeSize::Code64);
        let (mut shapes, mut registers) = ([shape::NONE; 4], [Gpr::Zero; 4]);
        let operands = 0..instruction.op_count().min(4);
        for nth in operands.clone() {
            shapes[nth as usize] = shape_of(instruction, nth);
            registers[nth as usize] = numbered(instruction.op_register(nth));
        }
        let immediate = operands.filter_map(|nth| instruction.try_immediate(nth).ok()).next();
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let has_memory = shapes.iter().any(|&it| shape::kind(it) == shape::MEMORY);
        let is_exchange = instruction.mnemonic() == Mnemonic::Xchg && has_memory;
        Self {
            address: instruction.ip(),
            immediate: immediate.unwrap_or(instruction.near_branch_target()),
            displacement: instruction.memory_displacement64(),
            shapes,
            registers,
            base: numbered(base),
            index: numbered(index),
            scale: instruction.memory_index_scale().ilog2() as u8,
            segment: match instruction.segment_prefix() {
                Register::FS => Segment::Fs,
                Register::GS => Segment::Gs,
                _ => Segment::Flat,
            },
            // A gather may have no general register, and then only its displacement tells.
            has_short_address: base.is_gpr32()
                || index.is_gpr32()
                || instruction.memory_displ_size() == 4,
            length: instruction.len() as u8,
            condition: Condition::from_code((instruction.condition_code() as u8).saturating_sub(1)),
            is_locked: instruction.has_lock_prefix() || is_exchange,
            is_vex: instruction.encoding() == EncodingKind::VEX,
            is_direct: instruction.op0_kind() == OpKind::NearBranch64,
            detail: 0,
            code: instruction.code(),
        }
    }

    /// The address of the next instruction.
    #[inline(always)]
    pub fn end(&self) -> u64 {
        self.address.wrapping_add(self.length.into())
    }

    /// Whether it has none of the prefixes that only the general handler looks for.
    pub fn is_plain(&self) -> bool {
        self.segment == Segment::Flat && !self.has_short_address && !self.is_locked
    }
}
