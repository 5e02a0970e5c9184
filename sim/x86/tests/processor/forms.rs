//! Which forms of instructions there are, which the interpreter must have, and which it may refuse.

use crate::float_leeway;
use crate::leeway::is_any;
use crate::real::host_has;
use crate::state::{Case, Ending, number};
use iced_x86::{Code, CpuidFeature, Instruction, Mnemonic::*, OpKind, Register};

/// The features of x86-64-v3, and the others that CPUID claims.
#[rustfmt::skip]
const REQUIRED: &[CpuidFeature] = {
    use CpuidFeature::*;
    &[
        INTEL8086, INTEL186, INTEL286, INTEL386, INTEL486, X64, CPUID, TSC, CMOV, CX8, SYSCALL,
        MULTIBYTENOP, PAUSE, FPU, FPU287, FPU387, MMX, FXSR, SSE, SSE2, SSE3, SSSE3, SSE4_1, SSE4_2,
        POPCNT, CMPXCHG16B, AVX, AVX2, BMI1, BMI2, F16C, FMA, LZCNT, MOVBE, XSAVE, CLFSH,
        CLFLUSHOPT, CLWB, PREFETCHW, RDTSCP, ADX,
    ]
};

/// Features that a host with x86-64-v3 may lack, with their names in `/proc/cpuinfo`.
const OPTIONAL: [(CpuidFeature, &str); 5] = [
    (CpuidFeature::ADX, "adx"),
    (CpuidFeature::CLFLUSHOPT, "clflushopt"),
    (CpuidFeature::CLWB, "clwb"),
    (CpuidFeature::RDTSCP, "rdtscp"),
    (CpuidFeature::SERIALIZE, "serialize"),
];

/// Some cases that the interpreter may refuse by name.
pub struct Refusal {
    #[expect(dead_code, reason = "it is there for the reader")]
    pub reason: &'static str,
    pub applies: fn(&Case) -> bool,
}

const REFUSALS: &[Refusal] = &[
    Refusal {
        reason: "Compilers for x86-64 do not use MMX.",
        applies: |case| has_register(case, Register::is_mm) || is_any(&case.instruction, &[Emms]),
    },
    Refusal {
        reason: "There are no segment selectors and no descriptor tables.",
        applies: |case| {
            let tables = [Lar, Lsl, Verr, Verw, Sgdt, Sidt, Sldt, Str, Smsw];
            has_register(case, Register::is_segment_register)
                || is_any(&case.instruction, &tables)
                || is_any(&case.instruction, &[Lfs, Lgs, Lss])
        },
    },
    Refusal {
        reason: "Far transfers and interrupts need segments too.",
        applies: |Case { instruction, .. }| {
            instruction.is_jmp_far_indirect()
                || instruction.is_call_far_indirect()
                || is_any(instruction, &[Retf, Iret, Iretd, Iretq, Int, Int1])
        },
    },
    Refusal {
        reason: "Ports and the interrupt flag need a privilege that Linux gives only on request.",
        applies: |case| {
            case.instruction.op_code().is_input_output() || is_any(&case.instruction, &[Cli, Sti])
        },
    },
    Refusal {
        reason: "Only the x32 ABI has strings with 32-bit addresses.",
        applies: |case| {
            let short = [OpKind::MemorySegESI, OpKind::MemoryESEDI];
            case.instruction.op_kinds().any(|kind| short.contains(&kind))
        },
    },
    Refusal {
        reason: "No compiler makes frames that are nested, or have a 16-bit pointer.",
        applies: |Case { instruction, .. }| match instruction.code() {
            Code::Enterq_imm16_imm8 => instruction.immediate8_2nd() != 0,
            code => matches!(code, Code::Enterw_imm16_imm8 | Code::Leavew),
        },
    },
    Refusal {
        reason: "The flags TF, NT, AC and ID are always clear.",
        applies: |Case { instruction, state, .. }| {
            is_any(instruction, &[Popf, Popfq])
                && number(&state.read(state[Register::RSP], 4)) & 0x24_4100 != 0
        },
    },
    Refusal {
        reason: "With a 16-bit target, Intel's processors read two bytes and AMD's four.",
        applies: |case| case.instruction.code() == Code::Movsxd_r16_rm16,
    },
    Refusal {
        reason: "Swapping the bytes of a 16-bit register has an undefined result.",
        applies: |case| case.instruction.code() == Code::Bswap_r16,
    },
];

fn has_register(case: &Case, is_of_kind: fn(Register) -> bool) -> bool {
    (0..case.instruction.op_count()).any(|nth| is_of_kind(case.instruction.op_register(nth)))
}

/// Every form that Intel's processors decode in 64-bit mode. Those that begin with `wait` are two
/// instructions.
pub fn all() -> impl Iterator<Item = Code> {
    Code::values().filter(|code| {
        let form = code.op_code();
        form.is_instruction() && form.mode64() && form.intel_decoder64() && !form.fwait()
    })
}

/// Whether the interpreter must have a form, but for the cases that it [may refuse](may_refuse).
pub fn is_required(code: Code) -> bool {
    let form = code.op_code();
    form.cpl3()
        && form.decoder_option() == 0
        && !form.is_reserved_nop()
        && code.cpuid_features().iter().all(|feature| REQUIRED.contains(feature))
}

pub fn may_refuse(case: &Case) -> bool {
    REFUSALS.iter().chain(float_leeway::REFUSALS).any(|row| (row.applies)(case))
}

/// Whether the host can tell what a form should do. Transactions abort at its whim, if it has them.
pub fn is_on_host(code: Code) -> bool {
    let features = code.cpuid_features();
    !matches!(code.mnemonic(), Xbegin | Xend | Xabort | Xtest)
        && OPTIONAL.iter().all(|(feature, name)| !features.contains(feature) || host_has(name))
}

/// How a case must end to have shown what its form does.
pub fn proper_ending(instruction: &Instruction) -> Ending {
    match instruction.mnemonic() {
        Ud0 | Ud1 | Ud2 => Ending::Undefined,
        Hlt => Ending::Protection,
        _ => Ending::Completed,
    }
}
