//! One cache line of simulated memory.

use crashbed_memory::{Address, LINE_BYTES, ProcessId};
use std::ops::Range;

/// What compiled code finds in a block that it has not written. No pointer looks like it.
pub(in crate::machine) const RUBBISH: u64 = 0xa5a5_a5a5_a5a5_a5a5;

/// Which list of the log a line is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::machine) enum Listing {
    /// On none, so it has no pending write.
    #[default]
    None,
    /// It has the pending writes that the constructor left, and no process has touched them.
    Inherited,
    /// It may have any.
    Own,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::machine) struct Line {
    pub words: [u64; 8],
    /// How many writes the line has had.
    pub written: u32,
    /// How many of them are known to be durable. The others are *pending*.
    pub floor: u32,
    /// Where the log has the newest pending write, if there is any.
    pub newest: u32,
    pub listing: Listing,
    /// How many bytes, from the first, belong to an allocation.
    pub allocated: u8,
    pub volatile: bool,
    /// On `cxl`, the host whose cache holds the pending writes.
    pub host: ProcessId,
    /// The explorer's number for what it has [laid over](super::Store::overlay) the line, or 0.
    pub image: u32,
    /// Whether it is listed in [`Store::beneath`](super::Store::beneath).
    pub(super) is_covered: bool,
    /// Whether the line needs no entry in [`Store::undo`](super::Store::undo): it has one already,
    /// or a reset will drop the line.
    pub(super) touched: bool,
}

#[inline(always)]
fn word_index(address: Address) -> usize {
    (address.get() / 8 % 8) as usize
}

/// Where a byte lies in its word, in bits.
#[inline(always)]
fn shift(address: Address) -> u64 {
    address.get() % 8 * 8
}

/// The bits of a cell of fewer than 8 bytes.
#[inline(always)]
fn mask(bytes: u8) -> u64 {
    (1 << (8 * bytes)) - 1
}

/// Whether some bytes lie in one aligned word.
#[inline(always)]
pub(in crate::machine) fn is_in_one_word(address: Address, bytes: u8) -> bool {
    address.get() % 8 + u64::from(bytes) <= 8
}

/// Cuts some bytes at the ends of words. It gives the address of each piece, and its place among
/// the bytes.
pub(in crate::machine) fn word_pieces(
    address: Address,
    bytes: u8,
) -> impl Iterator<Item = (Address, Range<u8>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, at) = (done, address.offset(done.into()));
        done = bytes.min(done + 8 - (at.get() % 8) as u8);
        (start < bytes).then_some((at, start..done))
    })
}

/// Some of the bytes of a value.
pub(in crate::machine) fn bytes_of(bits: u128, bytes: &Range<u8>) -> u128 {
    bits >> (8 * bytes.start) & u128::MAX >> (128 - 8 * bytes.len())
}

impl Line {
    /// A line in the midst of a fresh allocation.
    pub const fn blank(word: u64, volatile: bool) -> Self {
        Self {
            words: [word; 8],
            written: 0,
            floor: 0,
            newest: 0,
            listing: Listing::None,
            allocated: LINE_BYTES as u8,
            volatile,
            host: ProcessId::new(0),
            image: 0,
            is_covered: false,
            touched: false,
        }
    }

    /// Reads up to 16 bytes, which need not be aligned.
    #[inline(always)]
    pub fn read(&self, address: Address, bytes: u8) -> u128 {
        let word = word_index(address);
        let low = self.words[word];
        match bytes {
            8 if shift(address) == 0 => low.into(),
            16 if address.get().is_multiple_of(16) => {
                u128::from(low) | u128::from(self.words[word | 1]) << 64
            }
            ..8 if is_in_one_word(address, bytes) => (low >> shift(address) & mask(bytes)).into(),
            _ => self.read_pieces(address, bytes),
        }
    }

    #[inline(always)]
    pub fn write(&mut self, address: Address, bytes: u8, bits: u128) {
        let (word, low) = (word_index(address), bits as u64);
        match bytes {
            8 if shift(address) == 0 => self.words[word] = low,
            16 if address.get().is_multiple_of(16) => {
                (self.words[word], self.words[word | 1]) = (low, (bits >> 64) as u64);
            }
            ..8 if is_in_one_word(address, bytes) => {
                let changed = (self.words[word] >> shift(address) ^ low) & mask(bytes);
                self.words[word] ^= changed << shift(address);
            }
            _ => self.write_pieces(address, bytes, bits),
        }
    }

    #[cold]
    fn read_pieces(&self, address: Address, bytes: u8) -> u128 {
        let read =
            |(at, piece): (_, Range<u8>)| self.read(at, piece.len() as u8) << (8 * piece.start);
        word_pieces(address, bytes).map(read).sum()
    }

    #[cold]
    fn write_pieces(&mut self, address: Address, bytes: u8, bits: u128) {
        for (at, piece) in word_pieces(address, bytes) {
            self.write(at, piece.len() as u8, bytes_of(bits, &piece));
        }
    }

    /// Whether some bytes are allocated.
    #[inline(always)]
    pub(super) fn holds(&self, address: Address, bytes: u8) -> bool {
        (address.get() % LINE_BYTES) as u8 + bytes <= self.allocated
    }

    /// How many of its writes are pending.
    #[inline(always)]
    pub fn pending(&self) -> u32 {
        self.written - self.floor
    }

    #[inline(always)]
    pub fn is_clean(&self) -> bool {
        self.floor == self.written
    }
}
