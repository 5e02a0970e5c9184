//! What `cpuid` says: a Cascade Lake with one core, cut down to x86-64-v3 and the flushes.
//!
//! It has Intel's name because glibc's loader reads no features from a vendor that it does not
//! know. It claims MMX, whose registers the interpreter lacks, because the loader demands that too.

/// `eax`, `ebx`, `ecx` and `edx`.
type Answer = [u32; 4];

/// The components of the state that are enabled: x87, SSE and AVX.
pub(super) const XCR0: u32 = 0b111;

const BASIC_MAX: u32 = 0xd;
const EXTENDED: u32 = 0x8000_0000;
const EXTENDED_MAX: u32 = 0x8000_0008;

/// Family 6, model 0x55, stepping 7.
const SIGNATURE: u32 = 0x5_0657;
const BRAND: &[u8] = b"crashbed x86-64-v3 processor";
const LINE_BYTES: u32 = crate::bus::LINE_BYTES as u32;

/// A word with a bit for each feature. The names are there for the reader.
macro_rules! features {
    ($($name:ident = $bit:literal),+) => { $(1 << $bit)|+ };
}

#[rustfmt::skip]
mod features {
    pub const BASIC_ECX: u32 = features!(SSE3 = 0, SSSE3 = 9, FMA = 12, CX16 = 13, SSE4_1 = 19,
        SSE4_2 = 20, MOVBE = 22, POPCNT = 23, XSAVE = 26, OSXSAVE = 27, AVX = 28, F16C = 29);
    pub const BASIC_EDX: u32 = features!(FPU = 0, TSC = 4, CX8 = 8, CMOV = 15, CLFSH = 19, MMX = 23,
        FXSR = 24, SSE = 25, SSE2 = 26);
    pub const STRUCTURED_EBX: u32 = features!(BMI1 = 3, AVX2 = 5, FDP_EXCPTN_ONLY = 6, BMI2 = 8,
        ZERO_FCS_FDS = 13, ADX = 19, CLFLUSHOPT = 23, CLWB = 24);
    pub const EXTENDED_ECX: u32 = features!(LAHF = 0, LZCNT = 5, PREFETCHW = 8);
    pub const EXTENDED_EDX: u32 = features!(SYSCALL = 11, NX = 20, RDTSCP = 27, LM = 29);
    pub const POWER_EDX: u32 = features!(INVARIANT_TSC = 8);
}

/// A cache, as leaf 4 describes it. From the size of the last one, glibc works out how large a copy
/// must be to use non-temporal stores.
struct Cache {
    kind: u32,
    level: u32,
    ways: u32,
    kibibytes: u32,
}

const DATA: u32 = 1;
const INSTRUCTIONS: u32 = 2;
const UNIFIED: u32 = 3;

const LEVEL_2: Cache = Cache { kind: UNIFIED, level: 2, ways: 16, kibibytes: 1024 };
const CACHES: [Cache; 4] = [
    Cache { kind: DATA, level: 1, ways: 8, kibibytes: 32 },
    Cache { kind: INSTRUCTIONS, level: 1, ways: 8, kibibytes: 32 },
    LEVEL_2,
    Cache { kind: UNIFIED, level: 3, ways: 11, kibibytes: 36_608 },
];

impl Cache {
    fn describe(&self) -> Answer {
        const SELF_INITIALIZING: u32 = 1 << 8;
        let sets = self.kibibytes * 1024 / (self.ways * LINE_BYTES);
        let geometry = (self.ways - 1) << 22 | (LINE_BYTES - 1);
        [self.kind | self.level << 5 | SELF_INITIALIZING, geometry, sets - 1, 0]
    }
}

/// The word of a text at a place. Zeros follow the text.
fn word(text: &[u8], nth: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| *text.get(4 * nth + byte).unwrap_or(&0)))
}

/// The answer for a leaf and a subleaf.
pub(super) fn answer(leaf: u32, subleaf: u32) -> Answer {
    const SAVED_BYTES: u32 = 832;
    const UPPER_HALVES_BYTES: u32 = 256;
    /// Leaf 2's descriptors for "the caches are in leaf 4" and for prefetching of 64 bytes.
    const DESCRIPTORS: u32 = 0xf0ff;
    const SIXTEEN_WAYS: u32 = 8;
    const PHYSICAL_BITS: u32 = 46;
    const VIRTUAL_BITS: u32 = 48;
    let vendor = |nth| word(b"GenuineIntel", nth);
    match (leaf, subleaf) {
        (0, _) => [BASIC_MAX, vendor(0), vendor(2), vendor(1)],
        (1, _) => [SIGNATURE, (LINE_BYTES / 8) << 8, features::BASIC_ECX, features::BASIC_EDX],
        (2, _) => [1, DESCRIPTORS, 0, 0],
        (4, _) => CACHES.get(subleaf as usize).map_or([0; 4], Cache::describe),
        (7, 0) => [0, features::STRUCTURED_EBX, 0, 0],
        (0xd, 0) => [XCR0, SAVED_BYTES, SAVED_BYTES, 0],
        (0xd, 2) => [UPPER_HALVES_BYTES, SAVED_BYTES - UPPER_HALVES_BYTES, 0, 0],
        (EXTENDED, _) => [EXTENDED_MAX, 0, 0, 0],
        (0x8000_0001, _) => [0, 0, features::EXTENDED_ECX, features::EXTENDED_EDX],
        (0x8000_0002..=0x8000_0004, _) => {
            std::array::from_fn(|nth| word(BRAND, 4 * (leaf - 0x8000_0002) as usize + nth))
        }
        (0x8000_0006, _) => [0, 0, LEVEL_2.kibibytes << 16 | SIXTEEN_WAYS << 12 | LINE_BYTES, 0],
        (0x8000_0007, _) => [0, 0, 0, features::POWER_EDX],
        (EXTENDED_MAX, _) => [VIRTUAL_BITS << 8 | PHYSICAL_BITS, 0, 0, 0],
        (..=BASIC_MAX | EXTENDED..=EXTENDED_MAX, _) => [0; 4],
        // Intel's processors take a leaf that is out of range for the last basic one.
        _ => answer(BASIC_MAX, subleaf),
    }
}
