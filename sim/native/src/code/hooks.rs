//! The library functions that crashbed serves itself: glibc's allocator.
//!
//! The first instructions of each are replaced by a system call that Linux lacks. That reaches every
//! caller, glibc's own too, and works in a static program that has its symbols. Any other allocator
//! runs as it is, since it may be the code under test.

use super::symbols::Symbols;
use std::collections::BTreeMap;

/// A function that has been replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    Malloc,
    Calloc,
    Realloc,
    Memalign,
    PosixMemalign,
    Valloc,
    Pvalloc,
    Free,
    UsableSize,
}

const HOOKS: [(Hook, &str); 10] = [
    (Hook::Malloc, "malloc"),
    (Hook::Calloc, "calloc"),
    (Hook::Realloc, "realloc"),
    (Hook::Memalign, "memalign"),
    (Hook::Memalign, "aligned_alloc"),
    (Hook::PosixMemalign, "posix_memalign"),
    (Hook::Valloc, "valloc"),
    (Hook::Pvalloc, "pvalloc"),
    (Hook::Free, "free"),
    (Hook::UsableSize, "malloc_usable_size"),
];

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
}

/// `mov eax, number; syscall; ret`.
fn calling(number: u32) -> Vec<u8> {
    [&[0xb8][..], &number.to_le_bytes(), &[0x0f, 0x05, 0xc3]].concat()
}

/// The code that stands in the place of a module's, by address.
pub(super) fn patches(symbols: &Symbols) -> BTreeMap<u64, Vec<u8>> {
    let Some(malloc) = symbols.address_of("__libc_malloc") else { return BTreeMap::new() };
    let calls = (FIRST..)
        .zip(HOOKS)
        .filter_map(|(number, it)| Some((symbols.address_of(it.1)?, calling(number))));
    calls.chain([(malloc + FAILURE_OFFSET, FAILURE.to_vec())]).collect()
}
