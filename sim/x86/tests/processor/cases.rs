//! Makes cases of one instruction.

use crate::addresses::{self, Area};
use crate::dice::Dice;
use crate::layout::{CODE, DATA, INT3, START};
use crate::state::{ARITHMETIC, Case, DIRECTION, State};
use crate::values::{Lanes, Values};
use crate::{floats, operands};
use crashbed_x86::PAGE_BYTES;
use iced_x86::Register::{RAX, RBP, RCX, RDI, RDX, RSI, RSP};
use iced_x86::{Code, CpuidFeature, FlowControl, Instruction, Mnemonic::*, OpKind, Register};

/// How often operands are drawn again when they do not go together.
const ATTEMPTS_MAX: usize = 200;

/// `cmp rax, rax`. An instruction before it has dead flags, and so may get another handler.
const OVERWRITE_FLAGS: [u8; 3] = [0x48, 0x39, 0xc0];

/// The instructions that can be fused with a conditional jump after them.
pub const FUSED: &[iced_x86::Mnemonic] = &[Cmp, Test, Add, Sub, And, Inc, Dec];

/// The most bytes that an instruction saves or restores.
const IMAGE_BYTES: u64 = 832;

/// A case of a form, unless no bytes decode as that form.
pub fn draw(code: Code, dice: &mut Dice) -> Option<Case> {
    for _ in 0..ATTEMPTS_MAX {
        let instruction = operands::draw(code, dice)?;
        if let Some(case) = Draft::new(instruction, dice).finish() {
            return Some(case);
        }
    }
    None
}

/// Random registers and memory, with a window on an area.
pub fn background(area: Area, dice: &mut Dice) -> State {
    let mut state = State::new(area.window());
    state.general = std::array::from_fn(|_| dice.bits());
    state.flags = dice.bits() & ARITHMETIC | if dice.one_in(3) { DIRECTION } else { 0 };
    state.vectors.iter_mut().for_each(|vector| dice.fill(&mut vector.0));
    state.mxcsr = floats::mxcsr(dice);
    dice.fill(&mut state.memory);
    state
}

fn uses_x87(instruction: &Instruction) -> bool {
    use CpuidFeature::*;
    instruction.cpuid_features().iter().any(|it| [FPU, FPU287, FPU387, MMX].contains(it))
        || instruction.is_save_restore_instruction()
        || matches!(instruction.mnemonic(), Wait | Fxsave | Fxsave64 | Fxrstor | Fxrstor64)
}

fn is_text_comparison(instruction: &Instruction) -> bool {
    let explicit = [Pcmpestri, Pcmpestri64, Pcmpestrm, Pcmpestrm64];
    let explicit_vex = [Vpcmpestri, Vpcmpestri64, Vpcmpestrm, Vpcmpestrm64];
    let implicit = [Pcmpistri, Pcmpistrm, Vpcmpistri, Vpcmpistrm];
    [explicit, explicit_vex, implicit].as_flattened().contains(&instruction.mnemonic())
}

/// A case in the making.
struct Draft<'a> {
    instruction: Instruction,
    state: State,
    area: Area,
    values: Values,
    /// The registers that the choice of an address must leave alone.
    fixed: Vec<Register>,
    dice: &'a mut Dice,
}

impl<'a> Draft<'a> {
    fn new(instruction: Instruction, dice: &'a mut Dice) -> Self {
        let size = instruction.op_code().memory_size();
        let reach = match size.size() {
            _ if instruction.is_string_instruction() && dice.one_in(4) => PAGE_BYTES,
            _ if instruction.is_save_restore_instruction() => 1024,
            33.. => 1024,
            _ => 128,
        };
        let lanes = match is_text_comparison(&instruction) {
            true => Lanes::Text(1 + usize::from(instruction.immediate8() & 1)),
            false => Lanes::draw(size, dice),
        };
        let area = Area::draw(reach, dice);
        let mut state = background(area, dice);
        state.x87 = uses_x87(&instruction).then(|| floats::x87(dice));
        Self { instruction, state, area, values: Values::new(lanes), fixed: Vec::new(), dice }
    }

    fn finish(mut self) -> Option<Case> {
        self.fill_registers();
        self.prepare_registers();
        self.prepare_stack();
        self.prepare_strings();
        let has_memory = self.instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        let address = if has_memory { Some(self.place_operand()?) } else { None };
        self.prepare_jump(address)?;
        let (mut code, instruction) = operands::encode(&self.instruction, START)?;
        if FUSED.contains(&instruction.mnemonic()) && self.dice.one_in(3) {
            // Each way from the jump ends at an `int3` of its own.
            code.extend([0x70 + self.dice.below(16) as u8, OVERWRITE_FLAGS.len() as u8 + 1]);
            code.extend([&OVERWRITE_FLAGS[..], &[INT3], &OVERWRITE_FLAGS].concat());
        } else if instruction.rflags_modified() != 0 && self.dice.one_in(8) {
            code.extend(OVERWRITE_FLAGS);
        }
        Some(Case { instruction, code, state: self.state, address })
    }

    fn fix(&mut self, register: Register, value: u64) {
        self.state[register] = value;
        self.fixed.push(register.full_register());
    }

    /// Gives telling values to the operands, and to the registers that instructions use unnamed.
    fn fill_registers(&mut self) {
        let bytes = self.instruction.op_code().memory_size().size();
        let bytes = if (1..=8).contains(&bytes) { bytes } else { 8 };
        for register in [RAX, RCX, RDX] {
            self.state[register] = self.values.general(bytes, self.dice);
        }
        for nth in 0..self.instruction.op_count() {
            let register = self.instruction.op_register(nth);
            if (Register::AH..=Register::BH).contains(&register) {
                self.state[register] = self.values.general(1, self.dice).rotate_left(8);
            } else if register.is_gpr() {
                self.state[register] = self.values.general(register.size(), self.dice);
            } else if register.is_vector_register() {
                self.state.vectors[register.number()].0 = self.values.vector(self.dice);
            }
        }
    }

    /// Sets the registers that some instructions need in a narrow range.
    fn prepare_registers(&mut self) {
        const SCHED_YIELD: u64 = 24;
        let high_half = self.dice.bits() << 32;
        match self.instruction.mnemonic() {
            Syscall => self.fix(RAX, SCHED_YIELD),
            // Whether register 1 exists depends on the processor.
            Xgetbv => self.state[RCX] = self.dice.pick(&[0, 0, 0, 2, 1 << 31]) | high_half,
            Div | Idiv if self.dice.one_in(2) => self.state[RDX] = self.dice.pick(&[0, u64::MAX]),
            Loop | Loope | Loopne | Jrcxz | Jecxz => {
                self.state[RCX] = self.dice.below(3) | self.dice.pick(&[0, high_half]);
            }
            Enter if !self.dice.one_in(4) => self.instruction.set_immediate8_2nd(0),
            _ if is_text_comparison(&self.instruction) && !self.dice.one_in(4) => {
                for register in [RAX, RDX] {
                    let length = self.dice.around_zero(18) as u64;
                    self.state[register] = length ^ self.dice.pick(&[0, 0, 0, high_half]);
                }
            }
            _ => {
                let fixed =
                    floats::prepare_registers(&self.instruction, &mut self.state, self.dice);
                self.fixed.extend(fixed);
            }
        }
    }

    fn prepare_stack(&mut self) {
        if !self.instruction.is_stack_instruction() {
            return;
        }
        let [top, frame] = [(); 2].map(|()| self.area.place(8, self.dice));
        self.fix(RSP, top);
        match self.instruction.mnemonic() {
            Leave => self.fix(RBP, frame),
            Enter if !self.dice.one_in(4) => {
                self.instruction.set_immediate16(self.dice.below(99) as u16)
            }
            Popf | Popfq => {
                // These are the flags that a program cannot change, or that do no harm.
                const TAME: u64 = !0x24_4100;
                let flags = self.dice.bits() & if self.dice.one_in(8) { !0 } else { TAME };
                self.state.write(top, &flags.to_le_bytes());
            }
            _ => {}
        }
    }

    fn prepare_strings(&mut self) {
        use OpKind::*;
        let bytes = self.instruction.op_code().memory_size().size() as u64;
        let mut has_strings = false;
        for kind in self.instruction.op_kinds() {
            let (register, has_segment) = match kind {
                MemorySegRSI | MemorySegESI => (RSI, true),
                MemorySegRDI | MemorySegEDI => (RDI, true),
                MemoryESRDI | MemoryESEDI => (RDI, false),
                _ => continue,
            };
            let mut address = self.area.place(bytes, self.dice);
            if has_segment {
                address -= addresses::draw_segment(&mut self.instruction, self.dice);
            }
            self.fix(register, address);
            has_strings = true;
        }
        if has_strings && self.instruction.is_string_instruction() {
            let most = self.dice.pick(&[3, self.area.reach / bytes, self.area.reach / bytes]);
            self.state[RCX] = self.dice.below(most);
            if matches!(self.instruction.mnemonic(), Movsb | Movsw | Movsd | Movsq) {
                return;
            }
            // Comparisons need long runs of equal elements, with a few others between them.
            let element = self.state[RAX] as u8;
            if self.dice.one_in(2) {
                self.state[RAX] = u64::from_le_bytes([element; 8]);
            }
            let rarity = self.dice.pick(&[2, 30, 1000]);
            for byte in &mut self.state.memory {
                *byte = if self.dice.one_in(rarity) { *byte } else { element };
            }
        }
    }

    /// Chooses the address and the contents of the memory operand.
    fn place_operand(&mut self) -> Option<u64> {
        let bytes = match self.instruction.op_code().memory_size().size() as u64 {
            0 if self.instruction.is_save_restore_instruction() => IMAGE_BYTES,
            bytes => bytes.max(1),
        };
        let address = self.area.place(bytes, self.dice);
        let named = address.wrapping_sub(self.draw_bit_offset());
        addresses::aim(&mut self.instruction, named, &mut self.state, &self.fixed, self.dice)?;
        let contents = floats::operand(&self.instruction, self.dice);
        self.state
            .write(address, &contents.unwrap_or_else(|| self.values.vector(self.dice).into()));
        if let Some((first, bytes)) = addresses::vector_index(&self.instruction) {
            self.draw_indices(first, bytes);
        }
        let (low, high) = (self.state[RAX].to_le_bytes(), self.state[RDX].to_le_bytes());
        let half = bytes as usize / 2;
        match self.instruction.mnemonic() {
            Cmpxchg if self.dice.one_in(2) => self.state.write(address, &low),
            Cmpxchg8b | Cmpxchg16b => {
                for (at, expected) in [(address, low), (address + half as u64, high)] {
                    if !self.dice.one_in(4) {
                        self.state.write(at, &expected[..half]);
                    }
                }
            }
            _ => {}
        }
        Some(address)
    }

    /// For a bit test with its offset in a register, how far that moves the address.
    fn draw_bit_offset(&mut self) -> u64 {
        let register = self.instruction.op1_register();
        if !matches!(self.instruction.mnemonic(), Bt | Bts | Btr | Btc) || !register.is_gpr() {
            return 0;
        }
        let (bytes, unused) = (register.size() as i64, 64 - 8 * register.size());
        let offset = (self.state[register] << unused) as i64 >> unused;
        self.fixed.push(register.full_register());
        (offset.div_euclid(8 * bytes) * bytes) as u64
    }

    fn draw_indices(&mut self, first: Register, bytes: usize) {
        let number = self.dice.below(16) as usize;
        self.instruction.set_memory_index(first + number as u32);
        for lane in self.state.vectors[number].0.chunks_mut(bytes) {
            let most = if self.dice.one_in(24) { 1 << 20 } else { 12 };
            lane.copy_from_slice(&self.dice.around_zero(most).to_le_bytes()[..bytes]);
        }
    }

    /// Aims a jump at an `int3` before or after it, or at a page that cannot be run.
    fn prepare_jump(&mut self, address: Option<u64>) -> Option<()> {
        let near = self.dice.pick(&[START - 100, START + 20]) + self.dice.below(90);
        let target =
            self.dice.pick(&[near, near, near, near, near + 0x800, DATA, CODE + PAGE_BYTES]);
        let is_indirect = matches!(
            self.instruction.flow_control(),
            FlowControl::IndirectBranch | FlowControl::IndirectCall
        );
        let place = match address {
            _ if self.instruction.op_kinds().any(|kind| kind == OpKind::NearBranch64) => {
                self.instruction.set_near_branch64(target);
                return Some(());
            }
            _ if self.instruction.flow_control() == FlowControl::Return => self.state[RSP],
            Some(address) if is_indirect => address,
            None if is_indirect => {
                let register = self.instruction.op0_register();
                return (register != RSP).then(|| self.state[register] = target);
            }
            _ => return Some(()),
        };
        // If the lower half were on the read-only page, the target could be anything.
        self.state.write(place, &target.to_le_bytes());
        let held = self.state.read(place, 8);
        (held == target.to_le_bytes() || held == [0; 8]).then_some(())
    }
}
