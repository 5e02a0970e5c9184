//! The address space in which cases run, on both sides.

use crashbed_x86::PAGE_BYTES;
use iced_x86::Register;
use std::ops::Range;

/// A page of `int3`, so that a case ends wherever it goes on.
pub const CODE: u64 = 0x1000_0000;
/// Where a case's code lies. There is room before it for jumps backwards.
pub const START: u64 = CODE + 0x100;
pub const INT3: u8 = 0xcc;

/// Two writable pages, one that is read-only and holds zeros, and another writable one. The pages
/// around them are missing.
pub const DATA: u64 = 0x2000_0000;
pub const READ_ONLY: u64 = DATA + 2 * PAGE_BYTES;
pub const DATA_BYTES: u64 = 4 * PAGE_BYTES;
pub const WRITABLE: [Range<u64>; 2] = [DATA..READ_ONLY, READ_ONLY + PAGE_BYTES..DATA + DATA_BYTES];

/// The bases are not aligned, since alignment is asked of the sum.
pub const FS_BASE: u64 = 0x12_3408;
pub const GS_BASE: u64 = 0x65_4321;

pub const LINE_BYTES: u64 = 64;

pub fn segment_base(segment: Register) -> u64 {
    match segment {
        Register::FS => FS_BASE,
        Register::GS => GS_BASE,
        _ => 0,
    }
}
