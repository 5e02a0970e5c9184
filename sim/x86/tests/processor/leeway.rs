//! The results that Intel's manual leaves open, or that describe the processor. Nothing else may
//! differ from the real processor. `float_leeway` has the rows for floating point.

use crate::bus::TIME;
use crate::float_leeway;
use crate::layout::{WRITABLE, segment_base};
use crate::state::*;
use iced_x86::Register::{RAX, RBX, RCX, RDI, RDX, RSP};
use iced_x86::{Instruction, Mnemonic, Mnemonic::*, OpKind, RflagsBits};

/// A way in which the processor may differ from the interpreter.
pub struct Leeway {
    #[expect(dead_code, reason = "it is there for the reader")]
    pub reason: &'static str,
    pub applies: fn(&Instruction) -> bool,
    /// Given the case and the interpreter's outcome, it makes the real outcome agree where it may.
    pub excuse: fn(&Case, &Outcome, &mut Outcome),
}

const ROWS: &[Leeway] = &[
    Leeway {
        reason: "The manual leaves some flags undefined.",
        applies: |_| true,
        excuse: |case, ours, real| {
            let count = shift_count(&case.instruction, case.state[RCX]);
            if ours.ending == Ending::Completed {
                copy_flags(undefined_flags(&case.instruction, count), ours, real);
            }
        },
    },
    Leeway {
        reason: "The target of a scan of zero is undefined.",
        applies: |it| is_any(it, &[Bsf, Bsr]),
        excuse: |case, ours, real| {
            let register = case.instruction.op0_register();
            // All processors leave it alone, but some clear the upper half for 32 bits.
            if register.is_gpr32() && real.state[register] == case.state[register] & 0xffff_ffff {
                let is_kept = ours.state[register] == case.state[register];
                real.state[register] =
                    if is_kept { case.state[register] } else { real.state[register] };
            }
        },
    },
    Leeway {
        reason: "A double shift of 16 bits by more than 16 has an undefined result.",
        applies: |it| is_any(it, &[Shld, Shrd]) && it.op1_register().is_gpr16(),
        excuse: |case, ours, real| {
            if shift_count(&case.instruction, case.state[RCX]) > Some(16) {
                copy_target(case, ours, real);
            }
        },
    },
    Leeway {
        reason: "Processors differ in how many lanes a gather has done when it faults.",
        applies: Instruction::is_vsib,
        excuse: |case, ours, real| {
            if matches!(real.ending, Ending::Page(_)) && ours.state.vectors == case.state.vectors {
                real.state.vectors = ours.state.vectors;
            }
        },
    },
    Leeway {
        reason: "Processors differ in whether the bytes that `maskmovdqu` leaves out can fault.",
        applies: |it| is_any(it, &[Maskmovdqu, Vmaskmovdqu]),
        excuse: |case, ours, real| {
            let first = case.state[RDI] + segment_base(case.instruction.segment_prefix());
            if !WRITABLE.iter().any(|range| range.start <= first && first + 16 <= range.end) {
                real.clone_from(ours);
            }
        },
    },
    Leeway {
        reason: "At a fault, AMD shows the flags of the last round, and Intel the old ones.",
        applies: |it| it.is_string_instruction() && it.rflags_modified() != 0,
        excuse: |case, ours, real| {
            if ours.ending != Ending::Completed && ours.state.flags == case.state.flags {
                copy_flags(ARITHMETIC, ours, real);
            }
        },
    },
    Leeway {
        reason: "When `enter` faults, it may have pushed below the stack pointer already.",
        applies: |it| is_any(it, &[Enter]),
        excuse: |case, ours, real| {
            let frame = case.state[RSP] - 8;
            if ours.ending != Ending::Completed {
                real.state.write(frame, &case.state.read(frame, 8));
            }
        },
    },
    Leeway {
        reason: "The interpreter is another processor, and its time comes from the bus.",
        applies: |it| is_any(it, &[Cpuid, Rdtsc, Rdtscp, Xgetbv]),
        excuse: |case, ours, real| {
            let (low, high) = (TIME & 0xffff_ffff, TIME >> 32);
            let expected: &[_] = match case.instruction.mnemonic() {
                _ if real.ending != Ending::Completed => &[],
                Rdtsc => &[(RAX, low), (RDX, high)],
                Rdtscp => &[(RAX, low), (RDX, high), (RCX, 0)],
                Xgetbv => &[(RAX, real.state[RAX] & 7), (RDX, 0)],
                _ => &[RAX, RBX, RCX, RDX].map(|it| (it, ours.state[it] & 0xffff_ffff)),
            };
            expected.iter().for_each(|&(register, value)| real.state[register] = value);
        },
    },
];

/// Makes the real outcome agree with the interpreter's wherever they may differ.
pub fn excuse(case: &Case, ours: &Outcome, real: &mut Outcome) {
    for row in ROWS.iter().chain(float_leeway::ROWS) {
        if (row.applies)(&case.instruction) {
            (row.excuse)(case, ours, real);
        }
    }
}

pub fn is_any(instruction: &Instruction, mnemonics: &[Mnemonic]) -> bool {
    mnemonics.contains(&instruction.mnemonic())
}

pub fn copy_flags(flags: u64, ours: &Outcome, real: &mut Outcome) {
    real.state.flags = real.state.flags & !flags | ours.state.flags & flags;
}

/// Excuses so many bytes at an offset in the memory operand.
pub fn copy_memory(case: &Case, offset: u64, bytes: usize, ours: &Outcome, real: &mut Outcome) {
    let address = case.address.expect("it has a memory operand") + offset;
    real.state.write(address, &ours.state.read(address, bytes));
}

/// Excuses the first operand, which has 16 bits.
fn copy_target(case: &Case, ours: &Outcome, real: &mut Outcome) {
    if case.address.is_some() {
        return copy_memory(case, 0, 2, ours, real);
    }
    let register = case.instruction.op0_register();
    real.state[register] = real.state[register] & !0xffff | ours.state[register] & 0xffff;
}

fn target_bits(instruction: &Instruction) -> u64 {
    8 * instruction.op_code().memory_size().size() as u64
}

/// The masked count of a shift or rotation that sets flags.
pub fn shift_count(instruction: &Instruction, rcx: u64) -> Option<u64> {
    is_any(instruction, &[Shl, Sal, Shr, Sar, Rol, Ror, Rcl, Rcr, Shld, Shrd]).then(|| {
        let is_constant = instruction.op_kinds().any(|kind| kind == OpKind::Immediate8);
        let count = if is_constant { instruction.immediate8().into() } else { rcx };
        count % target_bits(instruction).max(32)
    })
}

/// Some of iced's bits for flags, at their places in `rflags`.
pub fn in_rflags(flags: u32) -> u64 {
    let places = [
        (RflagsBits::CF, CARRY),
        (RflagsBits::PF, PARITY),
        (RflagsBits::AF, AUXILIARY),
        (RflagsBits::ZF, ZERO),
        (RflagsBits::SF, SIGN),
        (RflagsBits::OF, OVERFLOW),
    ];
    places.iter().filter(|it| flags & it.0 != 0).map(|it| it.1).sum()
}

/// The flags that an instruction leaves undefined, given its [`shift_count`].
pub fn undefined_flags(instruction: &Instruction, count: Option<u64>) -> u64 {
    let Some(count) = count else { return in_rflags(instruction.rflags_undefined()) };
    let overflow = if count > 1 { OVERFLOW } else { 0 };
    match instruction.mnemonic() {
        _ if count == 0 => 0,
        Rol | Ror | Rcl | Rcr => overflow,
        Shld | Shrd if count > target_bits(instruction) => ARITHMETIC,
        Shl | Sal | Shr if count >= target_bits(instruction) => AUXILIARY | overflow | CARRY,
        _ => AUXILIARY | overflow,
    }
}
