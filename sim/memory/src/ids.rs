//! Process ids, sequence numbers and addresses.

use std::fmt;

/// The size of a cache line.
pub const LINE_BYTES: u64 = 64;

/// The most processes that one algorithm instance can have.
pub const PROCESSES_MAX: usize = 64;

/// One of an instance's processes, numbered from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(u8);

impl ProcessId {
    /// The process with this number.
    ///
    /// # Panics
    /// If `index` is not below [`PROCESSES_MAX`].
    #[inline]
    pub const fn new(index: usize) -> Self {
        assert!(index < PROCESSES_MAX, "a process number must be below 64");
        Self(index as u8)
    }

    /// A process of the engine, which runs threads under numbers beyond [`PROCESSES_MAX`] too.
    #[doc(hidden)]
    #[inline]
    pub const fn thread(index: u8) -> Self {
        Self(index)
    }

    /// This process's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` processes, in order.
    #[inline]
    pub fn all(count: usize) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator + Clone {
        (0..count).map(Self::new)
    }
}

impl From<ProcessId> for usize {
    #[inline]
    fn from(process: ProcessId) -> usize {
        process.index()
    }
}

impl fmt::Display for ProcessId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}", self.0)
    }
}

/// A number that tells one process's operations apart.
///
/// The numbers given to a process's operations start at 1 or above and rise, perhaps with gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(u64);

impl Sequence {
    /// Comes before every operation.
    pub const ZERO: Self = Self(0);

    /// No operation is given a higher number, so 48 bits are enough to store one.
    pub const MAX: Self = Self((1 << 48) - 1);

    /// The sequence number with this value.
    #[inline]
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The number itself.
    #[inline]
    pub const fn get(self) -> u64 {
        self.0
    }

    /// The number after this one.
    #[inline]
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A byte's place in simulated or mapped memory. It is an offset, so it outlives a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(u64);

impl Address {
    /// The address of nothing.
    pub const NULL: Self = Self(0);

    /// Every allocated address fits in this many bits, which leaves room for tags beside it.
    pub const BITS: u32 = 40;

    /// The address with this value.
    #[inline]
    pub const fn new(offset: u64) -> Self {
        Self(offset)
    }

    /// The address as a number.
    #[inline]
    pub const fn get(self) -> u64 {
        self.0
    }

    /// Whether this is [`NULL`](Self::NULL).
    #[inline]
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }

    /// Whether it lies in the memory of an operating system, and not in the machine's.
    #[doc(hidden)]
    #[inline(always)]
    pub const fn is_external(self) -> bool {
        self.0 >> 63 != 0
    }

    /// The address `bytes` further on.
    #[inline]
    #[must_use]
    pub const fn offset(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    /// The start of the cache line that holds this address.
    #[inline]
    #[must_use]
    pub const fn line(self) -> Self {
        Self(self.0 & !(LINE_BYTES - 1))
    }

    /// The start of each line that the `bytes` bytes from here touch.
    #[inline]
    pub fn lines(self, bytes: u64) -> impl Iterator<Item = Self> {
        let end = if bytes == 0 { 0 } else { self.0.saturating_add(bytes).div_ceil(LINE_BYTES) };
        (self.0 / LINE_BYTES..end).map(|line| Self(line * LINE_BYTES))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}
