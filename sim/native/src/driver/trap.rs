//! The ways in which a process ends before its call returns.

use super::image::{GLOBALS, Image, LOWEST};
use super::space::{STACK_BYTES, owner_of};
use crashbed_memory::ProcessId;
use crashbed_x86::{Fault, Use};
use iced_x86::Mnemonic;

/// An abnormal end of a process, such as an abort or a segmentation fault.
#[derive(Clone, Debug)]
pub struct Trap {
    /// What kind of end it is.
    pub kind: TrapKind,
    /// What the process did, and where.
    pub why: String,
}

/// The kinds of [`Trap`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrapKind {
    /// It calls `abort` or `exit`, or traps.
    Abort,
    /// It uses a wild pointer.
    Segfault,
    /// It computes for ever.
    Hang,
    /// It asks for more memory than is simulated.
    HeapFull,
    /// It does what is not modelled.
    Refusal,
}

impl Trap {
    pub(crate) fn new(kind: TrapKind, why: impl Into<String>) -> Self {
        Self { kind, why: why.into() }
    }

    /// The trap for a fault of the instruction with this mnemonic.
    pub(crate) fn of_fault(
        fault: Fault,
        mnemonic: Mnemonic,
        image: &Image,
        process: ProcessId,
    ) -> Self {
        use TrapKind::{Abort, Refusal, Segfault};
        let name = format!("{mnemonic:?}").to_lowercase();
        match fault {
            Fault::Page(address, Use::Read) | Fault::Guarded(address, Use::Read) => {
                Self::at(address, "reads", image, process)
            }
            Fault::Page(address, Use::Write) | Fault::Guarded(address, Use::Write) => {
                Self::at(address, "writes", image, process)
            }
            Fault::Page(address, Use::Execute) | Fault::Guarded(address, Use::Execute) => {
                Self::at(address, "jumps", image, process)
            }
            Fault::Misaligned(address, bytes) => Self::new(
                Segfault,
                format!(
                    "runs `{name}`, which needs a multiple of {bytes}, on the address {address:#x}"
                ),
            ),
            Fault::Protection => {
                Self::new(Segfault, format!("runs `{name}`, which the processor forbids,"))
            }
            Fault::Divide => Self::new(Abort, "divides by zero, or overflows a division"),
            Fault::Float => {
                Self::new(Abort, format!("raises a floating-point exception in `{name}`"))
            }
            Fault::Undefined | Fault::Breakpoint => Self::new(Abort, format!("traps (`{name}`)")),
            Fault::Unsupported(Mnemonic::INVALID) => Self::new(
                Refusal,
                "runs an instruction of AVX-512, or bytes that are no instruction,",
            ),
            Fault::Unsupported(_) => Self::new(Refusal, format!("runs the instruction `{name}`")),
            Fault::SplitLock => {
                Self::new(Refusal, format!("runs `lock {name}` across two cache lines"))
            }
            Fault::OutOfMemory => Self::new(Refusal, "uses more than 4 GiB of private memory"),
        }
    }

    /// The trap for a bad address. `verb` says what the process tried, such as "reads".
    pub(crate) fn at(address: u64, verb: &str, image: &Image, process: ProcessId) -> Self {
        if let Some(name) = image.import_at(address) {
            let why = format!("uses `{name}`, which is neither in the target nor simulated,");
            return Self::new(TrapKind::Refusal, why);
        }
        let through = match (owner_of(address), address) {
            (Some((owner, depth)), _) if owner == process && depth > STACK_BYTES as i64 => {
                return Self::new(TrapKind::Segfault, "overflows its stack of 8 MiB");
            }
            (Some((owner, _)), _) if owner != process => {
                let why =
                    format!("{verb} the stack or a thread-local of {owner}, which are private,");
                return Self::new(TrapKind::Refusal, why);
            }
            (_, ..LOWEST) => "a null pointer",
            _ if (image.base..GLOBALS).contains(&address) => "a pointer to a constant",
            _ if address >> 16 == 0xa5a5_a5a5_a5a5 => {
                "a pointer that was never written, or never persisted"
            }
            _ => "a wild pointer",
        };
        Self::new(TrapKind::Segfault, format!("{verb} through {through} ({address:#x})"))
    }
}
