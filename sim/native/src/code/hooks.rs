//! The library functions that crashbed serves itself.
//!
//! The first instructions of each are replaced by a system call that Linux lacks. That reaches every
//! caller, glibc's own too, and works in a static program that has its symbols.
//!
//! In a program only glibc's allocator is replaced, since another may be the code under test. A
//! shared space has a persistent heap, so there the well-known other allocators are replaced too.

use super::symbols::Symbols;
use std::collections::BTreeMap;

/// A function that has been replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    Malloc,
    Calloc,
    Realloc,
    Memalign,
    /// The same, with its arguments the other way round.
    AlignedNew,
    PosixMemalign,
    Valloc,
    Pvalloc,
    /// jemalloc's, whose flags give the alignment and ask for zeros.
    Mallocx,
    Free,
    UsableSize,
    Rand,
    Drand48,
    Abort,
    Assert,
    Exit,
}

/// Each with its names: in glibc's allocator, in the rest of glibc or in C++'s library, and in other
/// allocators.
#[rustfmt::skip]
const HOOKS: [(Hook, [&str; 3]); 16] = [
    (Hook::Malloc, ["malloc", "_Znwm _Znam _ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t", ""]),
    (Hook::Calloc, ["calloc", "", ""]),
    (Hook::Realloc, ["realloc", "", ""]),
    (Hook::Memalign, ["memalign aligned_alloc", "", ""]),
    (Hook::AlignedNew, ["", "_ZnwmSt11align_val_t _ZnamSt11align_val_t \
        _ZnwmSt11align_val_tRKSt9nothrow_t _ZnamSt11align_val_tRKSt9nothrow_t", "aligned_malloc"]),
    (Hook::PosixMemalign, ["posix_memalign", "", ""]),
    (Hook::Valloc, ["valloc", "", ""]),
    (Hook::Pvalloc, ["pvalloc", "", ""]),
    (Hook::Mallocx, ["", "", "mallocx"]),
    (Hook::Free, ["free", "", "aligned_free dallocx sdallocx free_sized _ZdlPv _ZdaPv _ZdlPvm _ZdaPvm \
        _ZdlPvRKSt9nothrow_t _ZdaPvRKSt9nothrow_t _ZdlPvSt11align_val_t _ZdaPvSt11align_val_t \
        _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t"]),
    (Hook::UsableSize, ["malloc_usable_size", "", "msize sallocx malloc_size"]),
    (Hook::Rand, ["", "rand random lrand48", ""]),
    (Hook::Drand48, ["", "drand48", ""]),
    (Hook::Abort, ["", "abort", ""]),
    (Hook::Assert, ["", "__assert_fail", ""]),
    (Hook::Exit, ["", "exit", ""]),
];

/// The starts of the names of libraries, and of their functions.
const CPP_LIBRARIES: [&str; 2] = ["libstdc++", "libc++"];
const OTHER_ALLOCATORS: [&str; 4] = ["libjemalloc", "libtcmalloc", "libtbbmalloc", "libvmmalloc"];
const PREFIXES: [&str; 4] = ["", "je_", "tc_", "scalable_"];

/// The number of the first hook's system call.
const FIRST: u32 = 0x2000;

/// `mov dword [rax], ENOMEM; xor eax, eax; ret`. A failed allocation returns here from
/// `__errno_location`.
const FAILURE: [u8; 9] = [0xc7, 0x00, 12, 0, 0, 0, 0x31, 0xc0, 0xc3];

/// Where that lies in glibc's `malloc`, whose own code never runs.
pub(crate) const FAILURE_OFFSET: u64 = 16;

impl Hook {
    pub fn of_call(number: u32) -> Option<Self> {
        HOOKS.get(number.checked_sub(FIRST)? as usize).map(|it| it.0)
    }

    /// Whether a call of it with these arguments asks for zeros.
    pub fn zeroes(self, arguments: [u64; 6]) -> bool {
        const MALLOCX_ZERO: u64 = 0x40;
        self == Self::Calloc || self == Self::Mallocx && arguments[1] & MALLOCX_ZERO != 0
    }

    /// Whether it is one of an allocator's functions.
    pub fn allocates(self) -> bool {
        !matches!(self, Self::Rand | Self::Drand48 | Self::Abort | Self::Assert | Self::Exit)
    }
}

/// `mov eax, number; syscall; ret`.
fn calling(number: u32) -> Vec<u8> {
    [&[0xb8][..], &number.to_le_bytes(), &[0x0f, 0x05, 0xc3]].concat()
}

/// The code that stands in the place of a module's, by address.
pub(super) fn patches(module: &str, symbols: &Symbols, is_shared: bool) -> BTreeMap<u64, Vec<u8>> {
    let is_among = |names: &[&str]| is_shared && names.iter().any(|it| module.starts_with(it));
    let malloc = symbols.address_of("__libc_malloc").filter(|_| !is_among(&OTHER_ALLOCATORS));
    let (columns, prefixes) = match malloc {
        _ if is_among(&OTHER_ALLOCATORS) => (0..3, &PREFIXES[..]),
        _ if is_among(&CPP_LIBRARIES) => (1..2, &PREFIXES[..1]),
        Some(_) => (0..1 + usize::from(is_shared), &PREFIXES[..1]),
        None => return BTreeMap::new(),
    };
    let mut patches = BTreeMap::from_iter(malloc.map(|it| (it + FAILURE_OFFSET, FAILURE.to_vec())));
    for (number, (_, names)) in (FIRST..).zip(HOOKS) {
        let names = names[columns.clone()].iter().flat_map(|it| it.split_whitespace());
        let names = names.flat_map(|name| prefixes.iter().map(move |it| format!("{it}{name}")));
        patches.extend(names.filter_map(|it| Some((symbols.address_of(&it)?, calling(number)))));
    }
    patches
}
