//! The modes and the sticky exceptions of the vector unit.

use super::context::{Context, DENORMAL, DIVIDE_BY_ZERO, INEXACT, INVALID, Propagation, rounding};
use crate::cpu::Cpu;
use crate::stop::{Fault, Step};

const EXCEPTIONS: u32 = 0x3f;
const DENORMALS_ARE_ZERO: u32 = 1 << 6;
const MASKS_SHIFT: u32 = 7;
const ROUNDING_SHIFT: u32 = 13;
const FLUSH_TO_ZERO: u32 = 1 << 15;

const MASKS: u32 = EXCEPTIONS << MASKS_SHIFT;
const ROUNDING: u32 = 3 << ROUNDING_SHIFT;

/// A value of MXCSR.
#[derive(Clone, Copy)]
pub(super) struct Mxcsr(pub u32);

impl Mxcsr {
    /// Whether it rounds to nearest and masks every exception, as the host does.
    #[inline(always)]
    pub fn is_like_host(self) -> bool {
        self.0 & (ROUNDING | MASKS) == MASKS
    }

    /// Whether the flag for an inexact result is set already, as it nearly always is.
    #[inline(always)]
    pub fn has_inexact(self) -> bool {
        self.0 & u32::from(INEXACT) != 0
    }

    /// The context in which an instruction starts.
    #[inline(always)]
    pub fn context(self) -> Context {
        let masks = (self.0 >> MASKS_SHIFT & EXCEPTIONS) as u8;
        Context {
            denormals_are_zero: self.0 & DENORMALS_ARE_ZERO != 0,
            flushes_to_zero: self.0 & FLUSH_TO_ZERO != 0,
            ..Context::new(rounding(self.0 >> ROUNDING_SHIFT), masks, Propagation::First)
        }
    }
}

/// Sets the flags of the exceptions that have been raised, and faults if any is unmasked.
pub(super) fn report(cpu: &mut Cpu, context: &Context) -> Step {
    // If one of these is unmasked in any lane, no lane is computed.
    const OF_OPERANDS: u8 = INVALID | DENORMAL | DIVIDE_BY_ZERO;
    let seen = if context.unmasked() & OF_OPERANDS != 0 { OF_OPERANDS } else { u8::MAX };
    cpu.registers.mxcsr |= u32::from(context.raised & seen);
    if context.unmasked() == 0 { Ok(()) } else { Err(cpu.fault(Fault::Float)) }
}
