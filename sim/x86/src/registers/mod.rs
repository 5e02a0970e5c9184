//! The registers of one thread.

mod x87;

pub use x87::X87;

use crate::flags::Flags;
use crate::vector::Vector;
use std::ops::{Index, IndexMut};

/// A general-purpose register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Gpr {
    Rax,
    Rcx,
    Rdx,
    Rbx,
    Rsp,
    Rbp,
    Rsi,
    Rdi,
    R8,
    R9,
    R10,
    R11,
    R12,
    R13,
    R14,
    R15,
    /// Always zero. It stands in for a base or an index that an address lacks.
    Zero,
}

impl Gpr {
    /// The real registers, in the order of their numbers.
    pub const ALL: [Self; 16] = {
        use Gpr::*;
        [Rax, Rcx, Rdx, Rbx, Rsp, Rbp, Rsi, Rdi, R8, R9, R10, R11, R12, R13, R14, R15]
    };
}

/// All of a thread's state in the processor. Index it with a [`Gpr`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registers {
    /// The next instruction. It is up to date only while the processor is stopped.
    pub rip: u64,
    general: [u64; 17],
    /// The arithmetic flags.
    pub flags: Flags,
    /// The direction flag: whether string instructions go downwards.
    pub direction: bool,
    /// The base of the segment `fs`, which is the thread pointer.
    pub fs_base: u64,
    /// The base of the segment `gs`.
    pub gs_base: u64,
    /// The modes and the sticky exceptions of vector arithmetic.
    pub mxcsr: u32,
    /// `ymm0` to `ymm15`.
    pub vectors: [Vector; 16],
    /// The x87 floating-point unit.
    pub x87: X87,
}

impl Registers {
    pub(crate) const DIRECTION: u64 = 1 << 10;

    /// Sets the flags that a program can change and that the interpreter has.
    pub fn set_rflags(&mut self, bits: u64) {
        (self.flags, self.direction) = (Flags::from_bits(bits), bits & Self::DIRECTION != 0);
    }

    /// The whole of `rflags`, as a program sees it.
    pub fn rflags(&self) -> u64 {
        const RESERVED_AND_INTERRUPTS: u64 = 0x202;
        self.flags.bits()
            | RESERVED_AND_INTERRUPTS
            | if self.direction { Self::DIRECTION } else { 0 }
    }
}

impl Default for Registers {
    /// The registers as Linux starts a program with them, but with no stack and no code.
    fn default() -> Self {
        const ALL_EXCEPTIONS_MASKED: u32 = 0x1f80;
        Self {
            rip: 0,
            general: [0; 17],
            flags: Flags::default(),
            direction: false,
            fs_base: 0,
            gs_base: 0,
            mxcsr: ALL_EXCEPTIONS_MASKED,
            vectors: Default::default(),
            x87: X87::default(),
        }
    }
}

impl Index<Gpr> for Registers {
    type Output = u64;

    #[inline(always)]
    fn index(&self, register: Gpr) -> &u64 {
        &self.general[register as usize]
    }
}

impl IndexMut<Gpr> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, register: Gpr) -> &mut u64 {
        &mut self.general[register as usize]
    }
}
