//! The ways in which the interpreter stops.

/// Why a process cannot go on.
#[derive(Clone, Debug)]
pub struct Halt {
    /// What kind of end it is.
    pub kind: HaltKind,
    /// What the process did, and where.
    pub why: String,
}

/// The kinds of [`Halt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HaltKind {
    /// It gives up, or traps.
    Abort,
    /// It uses a wild pointer.
    Segfault,
    /// It computes for ever.
    Hang,
    /// It does what is not modelled.
    Refusal,
}

/// Why the interpreter has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The instruction needs a reply to its request.
    Access,
    /// The instruction is done, and is a system call.
    Kernel,
    /// The instruction is done, but for reading the time-stamp counter.
    Counter,
    /// The instruction is done, and has closed a loop that changes nothing.
    Wait,
    /// There is a [`Halt`].
    Halt,
}

pub(crate) type Step<T = ()> = Result<T, Stop>;
