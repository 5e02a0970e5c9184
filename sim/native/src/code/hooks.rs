//! The library functions that crashbed serves itself.
//!
//! The first instructions of each are replaced by a system call that Linux lacks. That reaches every
//! caller, glibc's own too, and works in a static program that has its symbols.
//!
//! In a program only glibc's allocator is replaced, since another may be the code under test. A
//! shared space has a persistent heap, so there the well-known other allocators are replaced too.
//! Its waits on condition variables are wrapped, so that they can end spuriously as POSIX allows.

use super::module::Module;
use iced_x86::{Decoder, DecoderOptions, FlowControl};
use std::collections::BTreeMap;

/// A function that has been replaced. Those of allocators come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    /// The start and the end of a wait on a condition variable, whose own code runs between them.
    BeginWait,
    EndWait,
    /// Such a wait that could not be wrapped. It is refused, as it would never end spuriously.
    UnwrappedWait,
}

/// Each with its names: in glibc's allocator, in the rest of glibc or in C++'s library, and in other
/// allocators.
#[rustfmt::skip]
const HOOKS: [(Hook, [&str; 3]); 19] = [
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
    (Hook::BeginWait, [""; 3]),
    (Hook::EndWait, [""; 3]),
    (Hook::UnwrappedWait, [""; 3]),
];

/// The starts of the names of libraries, and of their functions.
const CPP_LIBRARIES: [&str; 2] = ["libstdc++", "libc++"];
const OTHER_ALLOCATORS: [&str; 4] = ["libjemalloc", "libtcmalloc", "libtbbmalloc", "libvmmalloc"];
const PREFIXES: [&str; 4] = ["", "je_", "tc_", "scalable_"];

/// The waits on a condition variable.
const WAITS: [&str; 3] = ["pthread_cond_wait", "pthread_cond_timedwait", "pthread_cond_clockwait"];

/// Parts of the symbols by which Rust aborts when a panic cannot unwind. It would first print a
/// backtrace, which takes seconds and hides the panic's own message.
const RUST_ABORTS: [&str; 2] = ["9panicking19panic_cannot_unwind", "9panicking16panic_in_cleanup"];

/// The number of the first hook's system call.
const FIRST: u32 = 0x2000;

/// `mov dword [rax], ENOMEM; xor eax, eax; ret`. A failed allocation returns here from
/// `__errno_location`.
const FAILURE: [u8; 9] = [0xc7, 0x00, 12, 0, 0, 0, 0x31, 0xc0, 0xc3];

/// Where that lies in glibc's `malloc`, whose own code never runs.
pub(crate) const FAILURE_OFFSET: u64 = 16;

/// The wrappers of the waits follow it, one in every so many bytes.
const WRAPPER_BYTES: u64 = 64;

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
        self <= Self::UsableSize
    }

    /// `mov eax, number; syscall`.
    fn call(self) -> Vec<u8> {
        let number = FIRST + HOOKS.iter().take_while(|it| it.0 != self).count() as u32;
        [&[0xb8][..], &number.to_le_bytes(), &[0x0f, 0x05]].concat()
    }

    /// The same, and then `ret`.
    fn body(self) -> Vec<u8> {
        [self.call(), vec![0xc3]].concat()
    }
}

/// `jmp`, to be put at `from`.
fn jump(from: u64, to: u64) -> Vec<u8> {
    [&[0xe9][..], &(to.wrapping_sub(from + 5) as u32).to_le_bytes()].concat()
}

/// The wrapper of a wait, to be put at `place`. A jump to it overwrites the first instructions of the
/// wait's `code`, so it has a copy of those. It is `None` if they cannot be moved.
fn wrapper(place: u64, start: u64, code: &[u8]) -> Option<Vec<u8>> {
    let mut moved = 0;
    let mut instructions = Decoder::new(64, code, DecoderOptions::NONE).into_iter();
    while moved < jump(start, place).len() {
        let next = instructions.next()?;
        (next.flow_control() == FlowControl::Next && !next.is_ip_rel_memory_operand())
            .then_some(())?;
        moved += next.len();
    }
    // `pop rcx; mov edi, eax`.
    let after = [vec![0x59, 0x89, 0xc7], Hook::EndWait.body()].concat();
    // `push rcx`, which a system call would lose. Then `mov rcx, [rsp]`, and a call of the copy.
    let before = [vec![0x51], Hook::BeginWait.call(), vec![0x48, 0x8b, 0x0c, 0x24, 0xe8]].concat();
    let mut all =
        [&before[..], &(after.len() as u32).to_le_bytes(), &after, &code[..moved]].concat();
    all.extend(jump(place + all.len() as u64, start + moved as u64));
    Some(all)
}

/// Wraps the waits of glibc, in the room that its `malloc` leaves.
fn wrap_waits(module: &Module, malloc: u64) -> Vec<(u64, Vec<u8>)> {
    let room = module.symbols.extent_at(malloc).unwrap_or_default();
    let mut places = (room.start..room.end.saturating_sub(WRAPPER_BYTES))
        .step_by(WRAPPER_BYTES as usize)
        .skip(1);
    let waits = module.symbols.functions().filter(|it| WAITS.contains(&it.1));
    let patches = waits.flat_map(|(start, _)| {
        let code = module.code(start, WRAPPER_BYTES);
        match places.next().and_then(|place| Some((place, wrapper(place, start, code)?))) {
            Some((place, wrapper)) => vec![(start, jump(start, place)), (place, wrapper)],
            None => vec![(start, Hook::UnwrappedWait.body())],
        }
    });
    patches.collect()
}

/// The code that stands in the place of a module's, by address.
pub(super) fn patches(module: &Module, is_shared: bool) -> BTreeMap<u64, Vec<u8>> {
    let is_among = |names: &[&str]| is_shared && names.iter().any(|it| module.name.starts_with(it));
    let symbols = &module.symbols;
    let malloc = symbols.address_of("__libc_malloc").filter(|_| !is_among(&OTHER_ALLOCATORS));
    let (columns, prefixes) = match malloc {
        _ if is_among(&OTHER_ALLOCATORS) => (0..3, &PREFIXES[..]),
        _ if is_among(&CPP_LIBRARIES) => (1..2, &PREFIXES[..1]),
        Some(_) => (0..1 + usize::from(is_shared), &PREFIXES[..1]),
        None => (0..0, &PREFIXES[..0]),
    };
    let mut patches = Vec::from_iter(malloc.map(|it| (it + FAILURE_OFFSET, FAILURE.to_vec())));
    for (hook, names) in HOOKS {
        let names = names[columns.clone()].iter().flat_map(|it| it.split_whitespace());
        let names = names.flat_map(|name| prefixes.iter().map(move |it| format!("{it}{name}")));
        patches.extend(names.filter_map(|it| Some((symbols.address_of(&it)?, hook.body()))));
    }
    if is_shared {
        let aborts =
            symbols.functions().filter(|it| RUST_ABORTS.iter().any(|part| it.1.contains(part)));
        patches.extend(aborts.map(|it| (it.0, Hook::Abort.body())));
        patches.extend(malloc.into_iter().flat_map(|it| wrap_waits(module, it)));
    }
    // A fetch looks for patches only so far back.
    let most = super::INSTRUCTION_BYTES_MAX as usize;
    let pieces = patches
        .iter()
        .flat_map(|(start, code)| (*start..).step_by(most).zip(code.chunks(most).map(Vec::from)));
    pieces.collect()
}
