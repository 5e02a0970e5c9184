//! The ways in which a system call can end, and what it can affect.
//!
//! A call that waits is made again from its start when its thread is woken, and so is one that
//! needs bytes of a [device](crate::Device). So a call reads all its input before it changes anything,
//! and keeps what it has done so far in its thread's [`Progress`](crate::waits::Progress).

use crate::memory::Need;
use crate::waits::Restart;
use crashbed_x86::Use;

/// What is not simulated, as the end of a sentence: "makes the system call `ptrace`".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal(pub String);

/// Why a call does not return a result now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// It fails with this error number.
    Error(u32),
    /// It is to be made again: at once, or when its thread has been woken.
    Again,
    /// A signal has ended its wait.
    Interrupted(Restart),
    /// It has ended its thread, or has set all the registers itself.
    Diverted,
    /// It cannot go on without this.
    Need(Need),
    /// It has been given a buffer that a [guard](crate::Guard) forbids at this address.
    Guarded(u64, Use),
    Refused(Refusal),
}

pub(crate) type Reply<T = u64> = Result<T, Stop>;

/// Fails with an error number.
pub(crate) fn fail<T>(error: u32) -> Reply<T> {
    Err(Stop::Error(error))
}

/// Fails with an error number unless a condition holds.
pub(crate) fn require(holds: bool, error: u32) -> Reply<()> {
    if holds { Ok(()) } else { fail(error) }
}

/// Refuses what is not simulated, such as "makes `fcntl` with F_NOTIFY".
pub(crate) fn refuse<T>(what: impl Into<String>) -> Reply<T> {
    Err(Stop::Refused(Refusal(what.into())))
}

/// What has come of a system call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It has returned this, which for an error is the negated number.
    Returned(u64),
    /// The thread goes on elsewhere, or has ended.
    Diverted,
    /// It has not ended, and the registers are as before. It is to be made again, once the thread
    /// does not [sleep](crate::Kernel::sleeps).
    Again,
    /// It has done nothing, and is to be made again once it has this.
    Need(Need),
    /// It has been given a buffer that a [guard](crate::Guard) forbids at this address.
    Guarded(u64, Use),
}

/// Who can tell when a system call was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Nobody: it concerns only its own thread.
    Thread,
    /// Whoever sends a signal.
    Signals,
    /// Whoever uses the pages that it maps, unmaps or protects.
    Mappings,
    /// Any thread, though the call changes nothing unless it says so.
    Query,
    /// Any thread. If the call succeeds, it has changed something.
    Change,
    /// Also a recovery after every process has been killed, since the change outlasts them.
    Lasting,
}
