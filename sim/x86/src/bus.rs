//! What a processor asks of the memory that it shares with others.

/// The size of a cache line.
pub(crate) const LINE_BYTES: u64 = 64;

/// The most bytes that one access reads or writes.
pub(crate) const ACCESS_BYTES_MAX: usize = 16;

/// How a locked instruction changes a value, given its operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    /// Replaces it.
    Swap,
    /// Adds to it, wrapping round.
    Add,
    /// Bitwise and.
    And,
    /// Bitwise or.
    Or,
    /// Bitwise exclusive or.
    Xor,
    /// Replaces it if it equals [`Access::expected`].
    CompareAndSwap,
}

impl Update {
    /// The value that it leaves in place of `old`. The caller cuts that to the right size.
    #[inline(always)]
    pub fn apply(self, old: u128, expected: u128, operand: u128) -> u128 {
        match self {
            Self::Add => old.wrapping_add(operand),
            Self::And => old & operand,
            Self::Or => old | operand,
            Self::Xor => old ^ operand,
            Self::CompareAndSwap if old != expected => old,
            Self::Swap | Self::CompareAndSwap => operand,
        }
    }
}

/// What an [`Access`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Reads.
    Load,
    /// Writes.
    Store,
    /// Writes, bypassing the cache.
    NonTemporalStore,
    /// Reads and writes at one stroke, and is a full fence.
    Locked(Update),
    /// `clflushopt` or `clwb`.
    Flush,
    /// `clflush`.
    OrderedFlush,
    /// `sfence`.
    Fence,
    /// `mfence`, a serializing instruction, or a locked one on private memory.
    FullFence,
    /// Reads the time-stamp counter.
    Time,
}

/// One indivisible part of an instruction's work on the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// What it does.
    pub operation: Operation,
    /// The first byte, if it names any. It need not be aligned.
    pub address: u64,
    /// How many bytes it reads or writes: at most 16, and all in one cache line.
    pub bytes: u8,
    /// Whether it is a later part of a store that was too wide for one access, or crossed a line.
    /// No signal can arrive between such parts.
    pub is_continuation: bool,
    /// What a compare-and-swap expects.
    pub expected: u128,
    /// What it writes, or the operand of its update.
    pub operand: u128,
}

impl Access {
    /// An access with no operands.
    #[inline(always)]
    pub(crate) const fn new(operation: Operation, address: u64, bytes: u8) -> Self {
        Self { operation, address, bytes, is_continuation: false, expected: 0, operand: 0 }
    }
}

/// The world outside a processor.
pub trait Bus {
    /// Makes an access for the instruction at `rip`, and gives the bytes that it read, in
    /// little-endian order. `landmark` is [`Cpu::landmark`](crate::Cpu::landmark).
    ///
    /// With `None` the processor stops as [`Suspended`](crate::Stop::Suspended), and waits for
    /// [`Cpu::answer`](crate::Cpu::answer). It never asks for the same access twice.
    fn perform(&mut self, access: &Access, rip: u64, landmark: u64) -> Option<u128>;

    /// Whether the jump, call or return at an address is a landmark. It is asked once, when the
    /// instruction is decoded.
    fn is_landmark(&mut self, _rip: u64) -> bool {
        false
    }
}
