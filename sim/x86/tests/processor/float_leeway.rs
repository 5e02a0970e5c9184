//! The floating-point results that Intel's manual leaves open or approximate, and the
//! floating-point cases that the interpreter refuses.

use crate::forms::Refusal;
use crate::leeway::{Leeway, copy_memory, is_any};
use crate::state::{Case, Ending, Outcome, number};
use iced_x86::{Instruction, Mnemonic, Mnemonic::*, Register, RflagsBits};

const SIGN: u128 = 1 << 79;
const STACK_FAULT: u16 = 1 << 6;
const INEXACT: u16 = 1 << 5;
const UNDERFLOW: u16 = 1 << 4;
const C1: u16 = 1 << 9;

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
            copy_status(undefined.map(|it| 1 << it.1).sum(), ours, real);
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
    Leeway {
        reason: "So do the same pointers and their selectors in the x87's environment.",
        applies: |it| is_any(it, &[Fnstenv, Fnsave]),
        excuse: |case, ours, real| {
            let field =
                if matches!(case.instruction.memory_size().size(), 14 | 94) { 2 } else { 4 };
            copy_memory(case, 3 * field as u64, 4 * field, ours, real);
        },
    },
    Leeway {
        reason: "A processor may have saved or restored a part of its state before a page fault.",
        applies: |it| is_extended_image(it) || is_any(it, LEGACY_IMAGES),
        excuse: |_, ours, real| {
            if matches!((ours.ending, real.ending), (Ending::Page(_), Ending::Page(_))) {
                real.clone_from(ours);
            }
        },
    },
    Leeway {
        reason: "The manual does not say whether the parts of an area that are left out can fault.",
        applies: is_extended_image,
        excuse: |case, ours, real| {
            let is_partial = case.state[Register::RAX] & 7 != 7;
            let is_fault = |it: &Outcome| matches!(it.ending, Ending::Page(_));
            if is_partial && is_fault(real) && !is_fault(ours) {
                real.clone_from(ours);
            }
        },
    },
    Leeway {
        reason: "Nor does it say whether a reserved bit or a missing page is found first.",
        applies: |it| is_any(it, &[Xrstor, Xrstor64]),
        excuse: |case, ours, real| {
            use Ending::{Page, Protection};
            let is_aligned = case.address.is_some_and(|it| it.is_multiple_of(64));
            let endings = (ours.ending, real.ending);
            if is_aligned && matches!(endings, (Page(_), Protection) | (Protection, Page(_))) {
                real.ending = ours.ending;
            }
        },
    },
    Leeway {
        reason: "Intel's manual says that these clear C1, but AMD's processors keep it.",
        applies: |it| is_any(it, &[Fcomi, Fcomip, Fucomi, Fucomip]),
        excuse: |_, ours, real| copy_status(C1, ours, real),
    },
    Leeway {
        reason: "A transcendental result may be off by one unit, and so be rounded the other way.",
        applies: |it| is_any(it, &[F2xm1, Fyl2x, Fyl2xp1, Fpatan, Fsin, Fcos, Fsincos, Fptan]),
        excuse: excuse_last_place,
    },
    Leeway {
        reason: "A reciprocal has a relative error of up to 1.5 * 2^-12, and may then be flushed.",
        applies: |it| {
            is_any(it, &[Rcpss, Rcpps, Rsqrtss, Rsqrtps, Vrcpss, Vrcpps, Vrsqrtss, Vrsqrtps])
        },
        excuse: |case, ours, real| {
            let is_packed = case.instruction.op_code().memory_size().is_packed();
            let bytes = if is_packed { case.instruction.op0_register().size() } else { 4 };
            copy_lanes(case, (bytes, 4), ours, real, |ours, real| {
                is_near(f32::from_bits(ours as u32), f32::from_bits(real as u32))
            });
        },
    },
    Leeway {
        reason: "Which NaN reaches each lane of a dot product depends on the processor.",
        applies: |it| is_any(it, &[Dpps, Dppd, Vdpps, Vdppd]),
        excuse: |case, ours, real| {
            let is_single = is_any(&case.instruction, &[Dpps, Vdpps]);
            let (lane_bytes, quiet) = if is_single { (4, 0x7fc << 20) } else { (8, 0x7ff8 << 48) };
            let sizes = (case.instruction.op0_register().size(), lane_bytes);
            copy_lanes(case, sizes, ours, real, |ours, real| ours & real & quiet == quiet);
        },
    },
];

pub const REFUSALS: &[Refusal] = &[
    Refusal {
        reason: "The x87's responses to unmasked exceptions are not modelled.",
        applies: |case| case.state.x87.is_some_and(|it| it.control & 0x3f != 0x3f),
    },
    Refusal {
        reason: "No compiler uses packed decimals, or the undocumented alias of `fstp`.",
        applies: |case| is_any(&case.instruction, &[Fbld, Fbstp, Fstpnce]),
    },
    Refusal {
        reason: "These belong to MMX, even with an operand in memory.",
        applies: |case| is_any(&case.instruction, &[Cvtpi2ps, Cvtpi2pd]),
    },
    Refusal {
        reason: "The result is undefined for a magnitude above 1, or above 1 - √2/2.",
        applies: |case| {
            let magnitude = case.state.x87.map_or(0, |it| it.stack[0] & !SIGN);
            match case.instruction.mnemonic() {
                F2xm1 => magnitude > 0x3fff_8000_0000_0000_0000,
                Fyl2xp1 => magnitude > 0x3ffd_95f6_1998_0c43_36f7,
                _ => false,
            }
        },
    },
];

const LEGACY_IMAGES: &[Mnemonic] =
    &[Fxsave, Fxsave64, Fxrstor, Fxrstor64, Fnsave, Frstor, Fnstenv, Fldenv];

fn is_extended_image(instruction: &Instruction) -> bool {
    is_any(instruction, &[Xsave, Xsave64, Xrstor, Xrstor64])
}

/// Excuses some bits of the x87's status word.
fn copy_status(mask: u16, ours: &Outcome, real: &mut Outcome) {
    if let (Some(ours), Some(real)) = (ours.state.x87, &mut real.state.x87) {
        real.status = real.status & !mask | ours.status & mask;
    }
}

/// Excuses the lanes that are `alike` among the first bytes of the target.
fn copy_lanes(
    case: &Case,
    (bytes, lane_bytes): (usize, usize),
    ours: &Outcome,
    real: &mut Outcome,
    alike: impl Fn(u128, u128) -> bool,
) {
    let target = case.instruction.op0_register().number();
    let lanes = real.state.vectors[target].0[..bytes].chunks_mut(lane_bytes);
    for (real, ours) in lanes.zip(ours.state.vectors[target].0.chunks(lane_bytes)) {
        if alike(number(ours), number(real)) {
            real.copy_from_slice(ours);
        }
    }
}

/// Whether two approximations of a reciprocal agree. A zero may have been just below normal.
fn is_near(ours: f32, real: f32) -> bool {
    const ERROR_MAX: f64 = 1.5 / 4096.0 + f32::EPSILON as f64;
    let unflushed =
        |it: f32| f64::from(if it == 0.0 { f32::MIN_POSITIVE.copysign(it) } else { it });
    (unflushed(real) / unflushed(ours) - 1.0).abs() <= ERROR_MAX
}

/// Excuses C1 and one unit in the last place of each result, if the results are inexact.
fn excuse_last_place(case: &Case, ours: &Outcome, real: &mut Outcome) {
    let (Some(ours), Some(real)) = (ours.state.x87, &mut real.state.x87) else { return };
    if real.status & (INEXACT | STACK_FAULT) != INEXACT {
        return;
    }
    real.status = real.status & !C1 | ours.status & C1;
    let results = match case.instruction.mnemonic() {
        Fsincos => 0..2,
        Fptan => 1..2,
        _ => 0..1,
    };
    // Without the integer bit, neighbouring numbers have consecutive encodings.
    let rank = |bits: u128| bits >> 64 << 63 | bits & ((1 << 63) - 1);
    for nth in results {
        if rank(ours.stack[nth]).abs_diff(rank(real.stack[nth])) == 1 {
            real.stack[nth] = ours.stack[nth];
        }
        // One unit less than the least normal number is an underflow, whose response may be
        // unmasked.
        let is_least_normal = ours.stack[nth] & !SIGN == 0x0001_8000_0000_0000_0000;
        if is_least_normal && real.status & !ours.status & UNDERFLOW != 0 {
            *real = ours;
        }
    }
}
