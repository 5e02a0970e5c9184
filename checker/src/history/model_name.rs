//! The built-in models of history files, by name.

use std::fmt;

/// A built-in model of history files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ModelName {
    /// A register with compare-and-swap.
    CasRegister,
    /// A CAS object that tells a process about its last successful CAS.
    RecoverableCas,
    /// A first-in, first-out queue.
    Queue,
    /// A last-in, first-out stack.
    Stack,
    /// A set.
    Set,
    /// A counter.
    Counter,
    /// A string for each key.
    Kv,
    /// Registers that transactions read and write.
    MultiRegister,
    /// A lock that anyone may release.
    Mutex,
    /// A queue whose values leave in any order.
    UnorderedQueue,
    /// Lists that are appended to and read whole, one at a time or in transactions.
    ListAppend,
    /// Accounts between which money is moved, and which are read all at once.
    Bank,
}

impl ModelName {
    /// Every model.
    pub const ALL: &'static [ModelName] = &[
        Self::CasRegister,
        Self::RecoverableCas,
        Self::Queue,
        Self::Stack,
        Self::Set,
        Self::Counter,
        Self::Kv,
        Self::MultiRegister,
        Self::Mutex,
        Self::UnorderedQueue,
        Self::ListAppend,
        Self::Bank,
    ];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::CasRegister => "cas-register",
            Self::RecoverableCas => "recoverable-cas",
            Self::Queue => "queue",
            Self::Stack => "stack",
            Self::Set => "set",
            Self::Counter => "counter",
            Self::Kv => "kv",
            Self::MultiRegister => "multi-register",
            Self::Mutex => "mutex",
            Self::UnorderedQueue => "unordered-queue",
            Self::ListAppend => "list-append",
            Self::Bank => "bank",
        }
    }

    /// The names that `f` may have.
    pub fn operations(self) -> &'static [&'static str] {
        match self {
            Self::CasRegister => &["read", "write", "cas"],
            Self::RecoverableCas => &["read", "cas", "recover"],
            Self::Queue | Self::UnorderedQueue => &["enqueue", "dequeue", "drain"],
            Self::Stack => &["push", "pop"],
            Self::Set => &["insert", "remove", "contains", "add", "read"],
            Self::Counter => &["add", "fetch-add", "read"],
            Self::Kv => &["get", "put", "append"],
            Self::MultiRegister => &["txn", "read", "write"],
            Self::Mutex => &["acquire", "release"],
            Self::ListAppend => &["append", "read", "txn"],
            Self::Bank => &["transfer", "read"],
        }
    }

    pub(super) fn is_register(self) -> bool {
        matches!(self, Self::CasRegister | Self::RecoverableCas | Self::MultiRegister)
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
