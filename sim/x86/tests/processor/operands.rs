//! Chooses the operands and prefixes of a form, and encodes it.

use crate::dice::Dice;
use crate::values::integer;
use iced_x86::{
    Code, Decoder, DecoderOptions, Encoder, Instruction, OpCodeOperandKind as Kind, OpKind,
    Register,
};

/// An instruction of a form. The address of its memory operand and the target of its jump are left
/// open. There is none if the form has an operand of a kind that no program in user mode uses.
pub fn draw(code: Code, dice: &mut Dice) -> Option<Instruction> {
    let (mut instruction, form) = (Instruction::default(), code.op_code());
    instruction.set_code(code);
    let (mut number, has_short_address) = (dice.below(16) as u32, dice.one_in(16));
    for (nth, &kind) in (0..).zip(form.op_kinds()) {
        if !dice.one_in(5) {
            number = dice.below(16) as u32;
        }
        let register = register(kind, number, dice);
        if let Some(register) = register.filter(|_| !may_be_memory(kind) || dice.one_in(2)) {
            instruction.set_op_kind(nth, OpKind::Register);
            instruction.set_op_register(nth, register);
        } else if let Some((immediate, bytes)) = immediate(kind, nth, &instruction) {
            let value =
                if bytes == 1 && dice.one_in(2) { dice.bits() } else { integer(bytes, dice) };
            instruction.set_op_kind(nth, immediate);
            instruction.set_immediate_u64(nth, if kind == Kind::imm8_const_1 { 1 } else { value });
        } else {
            instruction.set_op_kind(nth, other(kind, has_short_address)?);
        }
    }
    let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    instruction.set_has_lock_prefix(form.can_use_lock_prefix() && has_memory && dice.one_in(2));
    // Before a jump these prefixes mean nothing, but compilers emit them: `rep ret`, `bnd jmp`.
    if form.can_use_rep_prefix() && !dice.one_in(3) || form.can_use_bnd_prefix() && dice.one_in(8) {
        let is_repne = dice.one_in(if form.can_use_repne_prefix() { 2 } else { 4 });
        instruction.set_has_repne_prefix(is_repne);
        instruction.set_has_rep_prefix(!is_repne);
    }
    Some(instruction)
}

/// The bytes of an instruction at an address, and what they decode as. There are none if its
/// operands do not go together, or make it another form.
pub fn encode(instruction: &Instruction, address: u64) -> Option<(Vec<u8>, Instruction)> {
    let mut encoder = Encoder::new(64);
    encoder.encode(instruction, address).ok()?;
    let bytes = encoder.take_buffer();
    let decoded = decode(&bytes, address);
    (decoded.code() == instruction.code()).then_some((bytes, decoded))
}

/// The first instruction of some code at an address.
pub fn decode(code: &[u8], address: u64) -> Instruction {
    Decoder::with_ip(64, code, address, DecoderOptions::NONE).decode()
}

fn may_be_memory(kind: Kind) -> bool {
    use Kind::*;
    [r8_or_mem, r16_or_mem, r32_or_mem, r64_or_mem, mm_or_mem, xmm_or_mem, ymm_or_mem]
        .contains(&kind)
}

fn register(kind: Kind, number: u32, dice: &mut Dice) -> Option<Register> {
    use Kind::*;
    Some(match kind {
        r8_or_mem | r8_reg | r8_opcode if dice.one_in(3) => Register::AH + number % 4,
        r8_or_mem | r8_reg | r8_opcode if number < 4 => Register::AL + number,
        r8_or_mem | r8_reg | r8_opcode => Register::SPL + (number - 4),
        r16_or_mem | r16_reg | r16_reg_mem | r16_rm | r16_opcode => Register::AX + number,
        r32_or_mem | r32_reg | r32_reg_mem | r32_rm | r32_opcode | r32_vvvv => {
            Register::EAX + number
        }
        r64_or_mem | r64_reg | r64_reg_mem | r64_rm | r64_opcode | r64_vvvv => {
            Register::RAX + number
        }
        xmm_or_mem | xmm_reg | xmm_rm | xmm_vvvv | xmm_is4 => Register::XMM0 + number,
        ymm_or_mem | ymm_reg | ymm_rm | ymm_vvvv | ymm_is4 => Register::YMM0 + number,
        mm_or_mem | mm_reg | mm_rm => Register::MM0 + number % 8,
        sti_opcode => Register::ST0 + number % 8,
        seg_reg => Register::ES + number % 6,
        st0 => Register::ST0,
        fs => Register::FS,
        gs => Register::GS,
        al => Register::AL,
        cl => Register::CL,
        ax => Register::AX,
        dx => Register::DX,
        eax => Register::EAX,
        rax => Register::RAX,
        _ => return Option::None,
    })
}

/// The kind of an immediate, and its size in the code.
fn immediate(kind: Kind, nth: u32, instruction: &Instruction) -> Option<(OpKind, usize)> {
    let follows_another = nth > 0 && instruction.try_immediate(nth - 1).is_ok();
    Some(match kind {
        Kind::imm8 if follows_another => (OpKind::Immediate8_2nd, 1),
        Kind::imm8 | Kind::imm8_const_1 => (OpKind::Immediate8, 1),
        Kind::imm8sex16 => (OpKind::Immediate8to16, 1),
        Kind::imm8sex32 => (OpKind::Immediate8to32, 1),
        Kind::imm8sex64 => (OpKind::Immediate8to64, 1),
        Kind::imm16 => (OpKind::Immediate16, 2),
        Kind::imm32 => (OpKind::Immediate32, 4),
        Kind::imm32sex64 => (OpKind::Immediate32to64, 4),
        Kind::imm64 => (OpKind::Immediate64, 8),
        _ => return None,
    })
}

fn other(kind: Kind, has_short_address: bool) -> Option<OpKind> {
    use Kind::*;
    let sized = |long, short| if has_short_address { short } else { long };
    Some(match kind {
        mem | mem_offs | mem_vsib32x | mem_vsib64x | mem_vsib32y | mem_vsib64y | seg_rBX_al => {
            OpKind::Memory
        }
        _ if may_be_memory(kind) => OpKind::Memory,
        seg_rSI => sized(OpKind::MemorySegRSI, OpKind::MemorySegESI),
        seg_rDI => sized(OpKind::MemorySegRDI, OpKind::MemorySegEDI),
        es_rDI => sized(OpKind::MemoryESRDI, OpKind::MemoryESEDI),
        br64_1 | br64_4 | xbegin_2 | xbegin_4 => OpKind::NearBranch64,
        _ => return Option::None,
    })
}
