//! The x87 while an instruction runs: its stack, its operands and its exceptions.

use super::extended::{self, INDEFINITE};
use crate::cpu::number;
use crate::exec::Exec;
use crate::flags::signed;
use crate::instructions::float::context::{Context, INVALID, Propagation, rounding};
use crate::instructions::float::format::{DOUBLE, EXTENDED, Format, Number, SINGLE, Wide, integer};
use crate::op::shape;
use crate::registers::X87;
use crate::stop::{Fault, Step};

/// The detail of an instruction is a combination of these.
pub(super) mod detail {
    pub const POP: u8 = 1;
    pub const POP_TWICE: u8 = 2;
    /// Its operand in memory is an integer.
    pub const INTEGER: u8 = 4;
}

const PRECISION_SHIFT: u32 = 8;
const ROUNDING_SHIFT: u32 = 10;

/// A copy of the x87, which replaces the real one only when the instruction is complete.
pub(super) struct Unit {
    pub state: X87,
    pub context: Context,
    has_stack_fault: bool,
}

/// Runs an instruction that is no control instruction, and then pops as its detail says.
#[inline(never)]
pub(super) fn run(x: &mut Exec, meaning: fn(&mut Exec, &mut Unit) -> Step) -> Step {
    x.wait()?;
    let mut unit = Unit::new(x.cpu.registers.x87);
    meaning(x, &mut unit)?;
    unit.refuse_unmasked(x)?;
    for _ in 0..x.op.detail & (detail::POP | detail::POP_TWICE) {
        unit.state.set_empty(0, true);
        unit.state.rotate(1);
    }
    let rounded_up = if unit.context.has_rounded_up { X87::C1 } else { 0 };
    unit.state.flags |= u16::from(unit.context.raised) | rounded_up;
    unit.state.last_instruction = x.op.address;
    x.cpu.registers.x87 = unit.state;
    Ok(())
}

/// The register that an instruction names last. If it names none, that is `st(1)`.
pub(super) fn named_register(x: &Exec) -> usize {
    let last = x.op.shapes.iter().rposition(|&it| it == shape::X87);
    last.map_or(1, |nth| x.op.registers[nth] as usize)
}

/// The format of an operand in memory that is neither an integer nor extended.
pub(super) fn format_in_memory(x: &Exec) -> Format {
    if x.shape(0) == shape::M32 { SINGLE } else { DOUBLE }
}

/// Whether the operand is in a register or has the same format, so that it is moved unchanged.
pub(super) fn is_extended(x: &Exec) -> bool {
    !matches!(x.shape(0), shape::M16 | shape::M32 | shape::M64)
}

impl Unit {
    fn new(mut state: X87) -> Self {
        let control = state.control();
        let (rounding, masks) =
            (rounding(u32::from(control) >> ROUNDING_SHIFT), (control & X87::EXCEPTIONS) as u8);
        let context = Context::new(rounding, masks, Propagation::LargestSignificand);
        state.flags &= !X87::C1;
        Self { state, context, has_stack_fault: false }
    }

    /// The interpreter lacks the responses to unmasked exceptions.
    pub fn refuse_unmasked(&self, x: &mut Exec) -> Step {
        match self.context.unmasked() {
            0 => Ok(()),
            _ => x.fault(Fault::Unsupported(x.op.code.mnemonic())),
        }
    }

    /// Sets some condition codes, and clears the others among `affected`.
    pub fn set_conditions(&mut self, affected: u16, set: u16) {
        self.state.flags = self.state.flags & !affected | set;
    }

    /// Only the first fault of an instruction counts.
    fn fault_stack(&mut self, is_overflow: bool) {
        if !std::mem::replace(&mut self.has_stack_fault, true) {
            self.context.raised |= INVALID;
            self.set_conditions(X87::C1, if is_overflow { X87::C1 } else { 0 });
            self.state.flags |= X87::STACK_FAULT;
        }
    }

    /// The bits of `st(nth)`. If it is empty, the stack underflows.
    pub fn bits(&mut self, nth: usize) -> Option<u128> {
        if self.state.is_empty(nth) {
            self.fault_stack(false);
            return None;
        }
        Some(self.state.bits(nth))
    }

    /// `st(nth)` as an operand.
    pub fn operand(&mut self, nth: usize) -> Number {
        self.bits(nth).map_or_else(extended::unsupported, extended::decode)
    }

    /// `st(0)` as the operand of an instruction that will push.
    pub fn operand_before_push(&mut self) -> Number {
        let operand = self.operand(0);
        if self.has_room() { operand } else { extended::unsupported() }
    }

    /// The bits of a source that [`is_extended`].
    pub fn source_bits(&mut self, x: &mut Exec) -> Step<Option<u128>> {
        if !x.is_memory(0) {
            return Ok(self.bits(named_register(x)));
        }
        let mut bytes = [0; extended::BYTES];
        x.load_bytes(x.address(), &mut bytes)?;
        Ok(Some(number(&bytes)))
    }

    /// The source of an instruction, of any kind.
    pub fn source(&mut self, x: &mut Exec) -> Step<Number> {
        Ok(if is_extended(x) {
            self.source_bits(x)?.map_or_else(extended::unsupported, extended::decode)
        } else if x.op.detail & detail::INTEGER != 0 {
            integer(signed(x.read(0)?, x.bytes(0))).into()
        } else {
            format_in_memory(x).decode(x.read(0)?.into())
        })
    }

    /// Puts bits in `st(nth)`.
    pub fn set_bits(&mut self, nth: usize, bits: u128) {
        self.state.set_bits(nth, bits);
        self.state.set_empty(nth, false);
    }

    /// Rounds a value to the full precision, and gives its bits.
    pub fn encode(&mut self, value: Wide) -> u128 {
        extended::encode(value, EXTENDED, &mut self.context)
    }

    /// Puts a value in `st(nth)`, with the full precision.
    pub fn set(&mut self, nth: usize, value: Wide) {
        let bits = self.encode(value);
        self.set_bits(nth, bits);
    }

    /// Puts a value in `st(nth)`, with the precision that the control word asks for.
    pub fn set_with_chosen_precision(&mut self, nth: usize, value: Wide) {
        let mut format = EXTENDED;
        format.precision = match self.state.control() >> PRECISION_SHIFT & 3 {
            0 => SINGLE.precision,
            2 => DOUBLE.precision,
            _ => EXTENDED.precision,
        };
        let bits = extended::encode(value, format, &mut self.context);
        self.set_bits(nth, bits);
    }

    /// Whether there is room to push. If not, the stack overflows.
    pub fn has_room(&mut self) -> bool {
        let has_room = self.state.is_empty(7);
        if !has_room {
            self.fault_stack(true);
        }
        has_room
    }

    /// Pushes bits, or the indefinite NaN if the stack overflows.
    pub fn push(&mut self, bits: u128) {
        let bits = if self.has_room() { bits } else { INDEFINITE };
        self.state.rotate(7);
        self.set_bits(0, bits);
    }
}
