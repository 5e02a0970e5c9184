//! What can go wrong with a pool.

use crate::FlushInstruction;
use crashbed_memory::ProcessId;
use std::path::{Path, PathBuf};
use std::{fmt, io};

/// A failure to create, open or use a pool. Its text names the file and the cause.
#[derive(Debug)]
pub struct PoolError(Box<(PathBuf, PoolErrorKind)>);

impl PoolError {
    #[cold]
    #[doc(hidden)]
    pub fn new(path: &Path, kind: PoolErrorKind) -> Self {
        Self(Box::new((path.to_owned(), kind)))
    }

    /// The pool's file.
    pub fn path(&self) -> &Path {
        &self.0.0
    }

    /// The cause.
    pub fn kind(&self) -> &PoolErrorKind {
        &self.0.1
    }
}

impl fmt::Display for PoolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pool {:?}: {}", self.path(), self.kind())
    }
}

impl std::error::Error for PoolError {}

/// The cause of a [`PoolError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PoolErrorKind {
    /// This machine cannot map pools.
    #[error("pools need Linux on an x86-64 processor with a 16-byte CAS")]
    UnsupportedHost,
    /// CPUID does not list the chosen flush instruction.
    #[error("this processor has no {0} instruction; choose another, such as clflush")]
    UnsupportedInstruction(FlushInstruction),
    /// The operating system refused, for instance because the file is missing or the disk is full.
    #[error("{0}")]
    Io(io::Error),
    /// An option is out of range.
    #[error("{0}")]
    Invalid(String),
    /// The file is something else.
    #[error("the file is not a crashbed pool")]
    Foreign,
    /// The file has a format version that this release cannot read.
    #[error("the file has format version {0}, which this release of crashbed cannot read")]
    Version(u32),
    /// The file fails a check, which is named.
    #[error("the file is damaged: {0}")]
    Damaged(&'static str),
    /// The file has lost its end.
    #[error("the file is truncated: it has {found} bytes and needs {expected}")]
    Truncated {
        /// The file's length.
        found: u64,
        /// The least that it should be.
        expected: u64,
    },
    /// The pool was not closed before the machine went down, and could not survive a power loss.
    #[error(
        "it was not closed before the machine last went down, so only some of its pages may have \
         reached the disk; restore a backup, or open it with `Options::salvage` to take what is left"
    )]
    Torn,
    /// The file is on a file system, which is named, that other machines may share.
    #[error(
        "it is on a network file system ({0}), where atomics and locks do not hold; use a local one"
    )]
    Remote(String),
    /// The pool or handle was inherited through `fork`, and is still the parent's.
    #[error(
        "it was opened before this process was forked; drop it and its handles, and open it again"
    )]
    Forked,
    /// The pool was made with another name, number of processes or layout.
    #[error("{0}")]
    Mismatch(String),
    /// Another live thread or process holds this id.
    #[error("{0} is held by a live process")]
    InUse(ProcessId),
    /// The structure survives only crashes of all processes together, and this one stopped alone.
    #[error(
        "{0} has stopped, and this structure survives only crashes of all processes together; \
         close the pool in every process, then open it again"
    )]
    NeedsRestart(ProcessId),
    /// There is no room for the operation, which has not been started.
    #[error("the pool is full; remove something, or open it alone with a larger size")]
    Full,
    /// An operation or a recovery ran out of room halfway, and was cut off as if by a crash.
    #[error(
        "the pool ran out of room in mid-operation; open it alone with a larger size to recover"
    )]
    Exhausted,
    /// An earlier operation through this handle was cut off.
    #[error("an operation of {0} was cut off; drop its handle and join again to recover")]
    NeedsRecovery(ProcessId),
    /// The process has used its last sequence number. Numbers never wrap round.
    #[error("{0} has used all its sequence numbers; go on under another process id")]
    SequenceExhausted(ProcessId),
}

impl From<io::Error> for PoolErrorKind {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
