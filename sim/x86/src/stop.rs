//! The ways in which a processor stops.

use iced_x86::Mnemonic;

/// Why [`Code::run`](crate::Code::run) has returned. Running again goes on from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The instruction at `rip` waits for the answer to an access.
    Suspended,
    /// It has just jumped backwards, for the first time since it used the bus. So it may be in a
    /// loop that waits for another processor.
    Looped,
    /// It has used up [`Cpu::jumps_left`](crate::Cpu::jumps_left).
    OutOfJumps,
    /// It has run the `syscall` before `rip`.
    SystemCall,
    /// The instruction at `rip` cannot be completed.
    Fault(Fault),
}

/// What an instruction wanted of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// To read it.
    Read,
    /// To write it.
    Write,
    /// To run it.
    Execute,
}

/// An exception, or a limit of the interpreter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This address is not mapped, or its protection forbids that use.
    Page(u64, Use),
    /// The instruction needs its operand aligned to so many bytes, and this address is not.
    Misaligned(u64, u8),
    /// Any other general protection fault, such as a privileged instruction or a reserved bit.
    Protection,
    /// A division by zero, or a quotient that does not fit.
    Divide,
    /// A floating-point exception that is not masked.
    Float,
    /// `ud0`, `ud1` or `ud2`.
    Undefined,
    /// `int3`.
    Breakpoint,
    /// A real processor would run the instruction, but the interpreter lacks it. Bytes that it
    /// cannot decode are `INVALID`, since they may be AVX-512.
    Unsupported(Mnemonic),
    /// A locked instruction on the bus crosses a cache line, which the interpreter lacks too.
    SplitLock,
    /// The page allows that use, but the bus does not allow it of the byte at this address.
    Guarded(u64, Use),
    /// The frames in use would pass 4 GiB.
    OutOfMemory,
}

/// Says that an instruction has not been completed. [`Cpu::stop`](crate::Cpu::stop) says why.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopped;

/// The result of a part of an instruction.
pub(crate) type Step<T = ()> = Result<T, Stopped>;
