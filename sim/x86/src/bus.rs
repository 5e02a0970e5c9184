//! What a processor asks of the memory that it shares with others.

use crate::memory::Memory;
use crate::stop::{Fault, Use};
use iced_x86::Instruction;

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

/// Some bytes of one page that an instruction is about to use.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    /// The first of them.
    pub address: u64,
    /// How many they are. A flush uses none, and only needs its page to be readable.
    pub bytes: usize,
    /// Whether it reads or writes them.
    pub how: Use,
    /// Whether the instruction is locked.
    pub is_locked: bool,
    /// Whether it is locked or [watched](Bus::is_watched), and the processor watches.
    pub is_watched: bool,
    /// The instruction's address.
    pub rip: u64,
    /// [`Cpu::landmark`](crate::Cpu::landmark).
    pub landmark: u64,
}

/// What an address leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The byte at this place among the [frames](Memory::frames).
    Frame(usize),
    /// An [access](Bus::perform) on the bus.
    Bus,
}

/// The world outside a processor: its page table, and the memory that it shares.
pub trait Bus {
    /// Translates an address that the translation cache lacks, or that a watched instruction uses.
    /// It may be asked more than once for one access, and may [fill the cache](Memory::cache).
    ///
    /// # Errors
    /// With the fault that the instruction is to have.
    fn translate(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault>;

    /// Copies some code from one page.
    ///
    /// # Errors
    /// If it may not be run.
    fn fetch(&mut self, memory: &mut Memory, address: u64, into: &mut [u8]) -> Result<(), Fault>;

    /// Whether an instruction is to bypass the translation cache while the processor
    /// [watches](crate::Cpu::watches). It is asked once, when the instruction is decoded.
    fn is_watched(&mut self, _instruction: &Instruction) -> bool {
        false
    }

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
