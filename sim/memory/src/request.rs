//! One instruction, as an algorithm hands it to a memory.

use crate::word::{cell_bytes, check_fits};
use crate::{Address, Cell, Site, Word};
use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

/// What a [`Request`] does. Each is described at its method of [`Memory`](crate::Memory).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Instruction {
    /// A read.
    Load,
    /// A write.
    Store,
    /// A compare-and-swap.
    Cas,
    /// A fetch-and-add.
    FetchAdd,
    /// `clflushopt` or `clwb`.
    Flush,
    /// `clflush`.
    OrderedFlush,
    /// `sfence`.
    Fence,
    /// `mfence`.
    FullFence,
    /// A wait for memory to change.
    Spin,
    /// A random number below the operand.
    Random,
    /// Reads 1 if the process that the operand names has been killed.
    IsDead,
    /// A read that begins a futex wait.
    Wait,
    /// The sleep that follows a [`Wait`](Self::Wait). The operand is zero for no timeout, and
    /// otherwise the timeout in nanoseconds plus one. Reads 1 if the sleep timed out.
    Sleep,
    /// Wakes up to as many sleepers as the operand says, and reads the number that it woke.
    Wake,
    /// An exchange.
    Swap,
    /// A locked bitwise and.
    FetchAnd,
    /// A locked bitwise or.
    FetchOr,
    /// A locked bitwise exclusive or.
    FetchXor,
    /// A write that bypasses the cache, such as `movnti`.
    NonTemporalStore,
    /// An allocation of as many bytes as the operand says. Algorithms never request it. The memory
    /// itself adds this step to each allocation of an algorithm that frees records.
    Allocate,
    /// Frees the allocation at the address, which has as many bytes as the operand says. If the
    /// operand is `u64::MAX`, it frees whichever allocation contains the address, since C's `free`
    /// is given no size.
    Free,
    /// Reads how many bytes of its allocation lie at and after the address, and in the upper half how
    /// many lie before it. Only compiled code uses it.
    Measure,
    /// Advances the simulated clock at the address by one, or up to the operand, and reads it. It
    /// is not a fence, and it wakes spinning processes only if `expected` is set. Only compiled code
    /// uses it.
    Tick,
    /// A system call, or other work of an operating system. Only compiled code uses it.
    Call,
    /// A [`Call`](Self::Call) that asks for others to run.
    Yield,
}

impl Instruction {
    /// Every instruction.
    pub const ALL: &'static [Self] = &[
        Self::Load,
        Self::Store,
        Self::Cas,
        Self::FetchAdd,
        Self::Flush,
        Self::OrderedFlush,
        Self::Fence,
        Self::FullFence,
        Self::Spin,
        Self::Random,
        Self::IsDead,
        Self::Wait,
        Self::Sleep,
        Self::Wake,
        Self::Swap,
        Self::FetchAnd,
        Self::FetchOr,
        Self::FetchXor,
        Self::NonTemporalStore,
        Self::Allocate,
        Self::Free,
        Self::Measure,
        Self::Tick,
        Self::Call,
        Self::Yield,
    ];

    /// The name that traces and scenario files use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Load => "load",
            Self::Store => "store",
            Self::Cas => "cas",
            Self::FetchAdd => "fetch-add",
            Self::Flush => "flush",
            Self::OrderedFlush => "clflush",
            Self::Fence => "fence",
            Self::FullFence => "mfence",
            Self::Spin => "spin",
            Self::Random => "random",
            Self::IsDead => "is-dead",
            Self::Wait => "wait",
            Self::Sleep => "sleep",
            Self::Wake => "wake",
            Self::Swap => "swap",
            Self::FetchAnd => "fetch-and",
            Self::FetchOr => "fetch-or",
            Self::FetchXor => "fetch-xor",
            Self::NonTemporalStore => "nt-store",
            Self::Allocate => "allocate",
            Self::Free => "free",
            Self::Measure => "measure",
            Self::Tick => "clock",
            Self::Call => "call",
            Self::Yield => "yield",
        }
    }

    /// Whether it may change a cell.
    #[inline(always)]
    pub const fn writes(self) -> bool {
        self.stores() || self.is_locked()
    }

    /// Whether it reads or writes a cell.
    #[inline(always)]
    pub const fn accesses(self) -> bool {
        self.writes() || matches!(self, Self::Load)
    }

    /// Whether it writes a cell without reading it.
    #[inline(always)]
    pub const fn stores(self) -> bool {
        matches!(self, Self::Store | Self::NonTemporalStore)
    }

    /// Whether it reads and writes a cell in one step, which also makes it a full fence.
    #[inline(always)]
    pub const fn is_locked(self) -> bool {
        use Instruction::{Cas, FetchAdd, FetchAnd, FetchOr, FetchXor, Swap};
        matches!(self, Cas | FetchAdd | Swap | FetchAnd | FetchOr | FetchXor)
    }

    /// Whether it serves persistence alone: a flush or an `sfence`.
    #[inline(always)]
    pub const fn persists(self) -> bool {
        matches!(self, Self::Flush | Self::OrderedFlush | Self::Fence)
    }
}

/// One instruction with its operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Request {
    /// What to do.
    pub instruction: Instruction,
    /// The cell, or null if the instruction names none.
    pub address: Address,
    /// Whether the cell has 16 bytes.
    pub wide: bool,
    /// The cell's size unless it is wide. A memory wrapper may set the public field `wide`, which
    /// then overrides this one.
    pub(crate) narrow_bytes: u8,
    /// Whether its bytes are no aligned cell, as only machine code may have it.
    pub(crate) is_irregular: bool,
    /// Whether it is a later part of one store of machine code, which no kill can split.
    pub(crate) is_continuation: bool,
    /// The bits that a CAS expects.
    pub expected: u128,
    /// The bits to write, the amount to add, the mask to apply, or the bound of a random number.
    pub operand: u128,
    /// Where the algorithm asked for it.
    pub site: Site,
}

impl Request {
    /// An instruction on a cell. Operands that it does not use are zero.
    ///
    /// # Panics
    /// If an operand does not fit the cell.
    #[track_caller]
    #[inline(always)]
    pub fn on<T: Word>(
        instruction: Instruction,
        cell: Cell<T>,
        expected: u128,
        operand: u128,
    ) -> Self {
        check_fits::<T>(expected | operand);
        let narrow_bytes = const { if T::WIDE { 8 } else { cell_bytes::<T>() as u8 } };
        let (address, site) = (cell.address(), Site::caller());
        Self { narrow_bytes, ..Self::raw(instruction, address, T::WIDE, expected, operand, site) }
    }

    /// An instruction on the `bytes` bytes at `address`, whatever cells they belong to. Operands
    /// are little-endian, and memory refuses an address that is not a multiple of `bytes`.
    ///
    /// # Panics
    /// Unless `bytes` is 1, 2, 4, 8 or 16, and the operands fit.
    #[track_caller]
    pub fn on_bytes(
        instruction: Instruction,
        address: Address,
        bytes: u64,
        expected: u128,
        operand: u128,
    ) -> Self {
        match bytes {
            1 => Self::on(instruction, Cell::<u8>::at(address), expected, operand),
            2 => Self::on(instruction, Cell::<u16>::at(address), expected, operand),
            4 => Self::on(instruction, Cell::<u32>::at(address), expected, operand),
            8 => Self::on(instruction, Cell::<u64>::at(address), expected, operand),
            16 => Self::on(instruction, Cell::<u128>::at(address), expected, operand),
            _ => panic!("an access has 1, 2, 4, 8 or 16 bytes, not {bytes}"),
        }
    }

    /// The size of the cell: 1, 2, 4, 8 or 16.
    #[inline(always)]
    pub const fn bytes(&self) -> u8 {
        if self.wide { 16 } else { self.narrow_bytes }
    }

    /// Whether the cell has fewer than 8 bytes.
    #[doc(hidden)]
    #[inline(always)]
    pub const fn is_small(&self) -> bool {
        self.bytes() < 8
    }

    /// What it writes to a cell that holds `seen`, if anything.
    #[inline(always)]
    pub const fn written(&self, seen: u128) -> Option<u128> {
        Some(match self.instruction {
            Instruction::Cas if seen == self.expected => self.operand,
            Instruction::Store | Instruction::NonTemporalStore | Instruction::Swap => self.operand,
            Instruction::FetchAdd => {
                seen.wrapping_add(self.operand) & u128::MAX >> (128 - 8 * self.bytes())
            }
            Instruction::FetchAnd => seen & self.operand,
            Instruction::FetchOr => seen | self.operand,
            Instruction::FetchXor => seen ^ self.operand,
            _ => return None,
        })
    }

    #[doc(hidden)]
    #[inline(always)]
    pub const fn raw(
        instruction: Instruction,
        address: Address,
        wide: bool,
        expected: u128,
        operand: u128,
        site: Site,
    ) -> Self {
        let (narrow_bytes, is_irregular, is_continuation) = (8, false, false);
        Self {
            instruction,
            address,
            wide,
            narrow_bytes,
            is_irregular,
            is_continuation,
            expected,
            operand,
            site,
        }
    }

    /// An instruction on up to 16 bytes of one cache line, which need not be aligned.
    #[doc(hidden)]
    #[inline(always)]
    pub const fn of_machine_code(
        instruction: Instruction,
        address: Address,
        bytes: u8,
        [expected, operand]: [u128; 2],
    ) -> Self {
        let is_cell = (address.get() | bytes as u64) & (bytes as u64 - 1) == 0;
        let plain = Self::raw(instruction, address, bytes == 16, expected, operand, Site::caller());
        let is_irregular = !is_cell || matches!(instruction, Instruction::Load) && expected != 0;
        Self { narrow_bytes: if bytes == 16 { 8 } else { bytes }, is_irregular, ..plain }
    }

    /// As what a load expects, this lets it read past the end of a block, as string routines do.
    #[doc(hidden)]
    pub const MAY_OVERRUN: u128 = 1;

    /// This also lets it read freed memory.
    #[doc(hidden)]
    pub const MAY_STRAY: u128 = 2;

    /// The same request, as a later part of one store if `is_continuation`.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub const fn continuing(self, is_continuation: bool) -> Self {
        Self { is_continuation, ..self }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub const fn is_irregular(&self) -> bool {
        self.is_irregular
    }

    #[doc(hidden)]
    #[inline(always)]
    pub const fn is_continuation(&self) -> bool {
        self.is_continuation
    }

    /// An instruction that names no cell.
    #[track_caller]
    #[inline(always)]
    pub fn bare(instruction: Instruction) -> Self {
        Self::on(instruction, Cell::<u64>::at(Address::NULL), 0, 0)
    }

    /// The same request, attributed to another place in the source.
    #[inline(always)]
    #[must_use]
    pub fn at(self, site: Site) -> Self {
        Self { site, ..self }
    }
}

pin_project_lite::pin_project! {
    /// Converts a future's output. An `async` block would be larger and slower to compile, and there
    /// is one of these for every access of every algorithm.
    pub(crate) struct Decoded<F, D> {
        #[pin]
        future: F,
        decode: D,
    }
}

impl<F, D> Decoded<F, D> {
    #[inline(always)]
    pub(crate) fn new(future: F, decode: D) -> Self {
        Self { future, decode }
    }
}

impl<F: Future, T, D: Fn(F::Output) -> T> Future for Decoded<F, D> {
    type Output = T;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let this = self.project();
        match this.future.poll(context) {
            Poll::Ready(output) => Poll::Ready((this.decode)(output)),
            Poll::Pending => Poll::Pending,
        }
    }
}
