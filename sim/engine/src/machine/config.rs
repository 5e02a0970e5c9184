//! Which machine to simulate.

use std::fmt;

/// A model of memory and of what a crash does to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum MachineKind {
    /// The paper's private-cache model: every shared write is durable at once.
    #[default]
    Ppm,
    /// Sequentially consistent memory behind volatile cache lines.
    SharedCache,
    /// `SharedCache` with TSO store buffers in front of the cache.
    X86,
    /// `X86` in which each process is a host with a cache of its own, which its crash loses.
    Cxl,
    /// For programs: accesses are ordered as on `X86`, and what lasts is in files.
    Disk,
}

impl MachineKind {
    /// The machines on which a process's crash loses no write. An entry claims these by default.
    pub const ALL: &'static [Self] = &[Self::Ppm, Self::SharedCache, Self::X86];

    /// Every machine that can be named.
    #[doc(hidden)]
    pub const KNOWN: &'static [Self] =
        &[Self::Ppm, Self::SharedCache, Self::X86, Self::Cxl, Self::Disk];

    /// Whether each process has a store buffer.
    #[inline]
    pub const fn has_store_buffers(self) -> bool {
        matches!(self, Self::X86 | Self::Cxl | Self::Disk)
    }

    /// The name that `--machine` and scenario files use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Ppm => "ppm",
            Self::SharedCache => "shared-cache",
            Self::X86 => "x86",
            Self::Cxl => "cxl",
            Self::Disk => "disk",
        }
    }
}

impl fmt::Display for MachineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A machine, with a choice for each point on which interpretations of x86 differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct MachineConfig {
    /// The machine.
    pub kind: MachineKind,
    /// Whether a CAS that fails completes the process's flushes all the same. True by default.
    pub failed_cas_fences: bool,
    /// Whether the writes to a line persist in order. If not, each aligned 8 bytes survive by
    /// themselves. True by default.
    pub lines_persist_in_order: bool,
    /// Whether a system crash can keep either half of a 16-byte write. False by default.
    pub wide_writes_tear: bool,
    /// Whether every return empties the store buffer. False by default.
    pub returns_drain: bool,
    /// Whether the end of a process's recovery empties the store buffer. False by default.
    pub recovery_drains: bool,
}

impl From<MachineKind> for MachineConfig {
    fn from(kind: MachineKind) -> Self {
        Self {
            kind,
            failed_cas_fences: true,
            lines_persist_in_order: true,
            wide_writes_tear: false,
            returns_drain: false,
            recovery_drains: false,
        }
    }
}
