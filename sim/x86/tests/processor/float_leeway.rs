//! The floating-point results that Intel's manual leaves open or approximate, and the floating-point
//! cases that the interpreter refuses.

use crate::forms::Refusal;
use crate::leeway::{Leeway, copy_memory, is_any};
use iced_x86::Mnemonic::*;
use iced_x86::RflagsBits;

pub const ROWS: &[Leeway] = &[
    Leeway {
        reason: "The manual leaves some of the x87's condition codes undefined.",
        applies: |_| true,
        excuse: |case, ours, real| {
            let codes = [
                (RflagsBits::C0, 8),
                (RflagsBits::C1, 9),
                (RflagsBits::C2, 10),
                (RflagsBits::C3, 14),
            ];
            let undefined =
                codes.iter().filter(|it| case.instruction.rflags_undefined() & it.0 != 0);
            let mask: u16 = undefined.map(|it| 1 << it.1).sum();
            if let (Some(ours), Some(real)) = (ours.state.x87, &mut real.state.x87) {
                real.status = real.status & !mask | ours.status & mask;
            }
        },
    },
    Leeway {
        reason: "FOP, FIP, FDP and MXCSR_MASK depend on the processor.",
        applies: |it| is_any(it, &[Fxsave, Fxsave64, Xsave, Xsave64]),
        excuse: |case, ours, real| {
            copy_memory(case, 6, 18, ours, real);
            copy_memory(case, 28, 4, ours, real);
        },
    },
];

pub const REFUSALS: &[Refusal] = &[];
