//! The choice of flush instruction.

use std::fmt;

/// The instruction that writes a cache line back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FlushInstruction {
    /// Writes the line back and evicts it. It is the one that the paper measures.
    Clflushopt,
    /// Writes the line back and may keep it cached, which is faster if the line is used again.
    Clwb,
    /// Like `clflushopt`, but in order with stores and other flushes. Every x86-64 processor has it.
    Clflush,
}

impl FlushInstruction {
    /// Every instruction.
    pub const ALL: &'static [Self] = &[Self::Clflushopt, Self::Clwb, Self::Clflush];

    /// The instruction's mnemonic.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Clflushopt => "clflushopt",
            Self::Clwb => "clwb",
            Self::Clflush => "clflush",
        }
    }
}

impl fmt::Display for FlushInstruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
