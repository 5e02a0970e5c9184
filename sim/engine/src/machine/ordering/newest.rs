//! The index of a long store buffer: for each byte, the newest store to it.

use super::buffer::Forwarded;
use crate::machine::store::word_pieces;
use crashbed_memory::{Address, LINE_BYTES};
use rustc_hash::FxBuildHasher;
use std::collections::hash_map::{Entry, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, Hasher};

/// What the buffer holds for one aligned word.
#[derive(Clone, Copy, Debug, Default)]
struct Word {
    bits: u64,
    /// All the bits of the bytes that have stores.
    mask: u64,
    /// How many stores each byte has. They leave in order, so the newest is the last to go.
    stores: [u32; 8],
}

impl Word {
    /// Changes the counts of the bytes in a mask. Loops of a fixed length are vectorized.
    #[inline(always)]
    fn count(&mut self, mask: u64, change: i32) {
        for (stores, byte) in self.stores.iter_mut().zip(mask.to_le_bytes()) {
            *stores = stores.wrapping_add_signed(i32::from(byte as i8) & change);
        }
        self.mask = u64::from_le_bytes(self.stores.map(|stores| if stores > 0 { 0xff } else { 0 }));
    }
}

/// The bits of its word that so many bytes at an address have.
#[inline(always)]
fn mask_of(address: Address, bytes: usize) -> u64 {
    u64::MAX >> (64 - 8 * bytes) << (8 * (address.get() % 8))
}

/// Hashes the number of a word so that the words of a line lie side by side in the table. A long
/// series of stores then misses the host's caches only once for each line.
#[derive(Default)]
struct ByLine(u64);

impl Hasher for ByLine {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only numbers are hashed")
    }

    #[inline(always)]
    fn write_u64(&mut self, word: u64) {
        // The table takes an entry's place from the low bits, and its tag from the high ones.
        self.0 = FxBuildHasher.hash_one(word / 8).wrapping_add((word % 8) << 61 | (word % 8));
    }

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Newest {
    words: HashMap<u64, Word, BuildHasherDefault<ByLine>>,
    /// How many stores there are to each class of lines. Most loads find that theirs has none.
    classes: Vec<u32>,
}

const CLASSES: usize = 2_048;

/// A larger table shrinks once it is nearly empty, since it would only miss the host's caches.
const CAPACITY_KEPT: usize = 4_096;

#[inline(always)]
fn class(address: Address) -> usize {
    (address.get() / LINE_BYTES) as usize % CLASSES
}

impl Newest {
    pub fn bytes(&self) -> usize {
        // A table that is growing holds its old and its new places at once, many of them empty.
        4 * self.words.len() * size_of::<(u64, Word)>()
    }

    pub fn clear(&mut self) {
        self.words.drain().for_each(|(word, _)| self.classes[class(Address::new(8 * word))] = 0);
        self.words.shrink_to(CAPACITY_KEPT / 2);
    }

    pub fn add(&mut self, address: Address, bytes: u8, bits: u128) {
        self.classes.resize(CLASSES, 0);
        self.classes[class(address)] += 1;
        for (at, piece) in word_pieces(address, bytes) {
            let (word, mask) =
                (self.words.entry(at.get() / 8).or_default(), mask_of(at, piece.len()));
            let bits = ((bits >> (8 * piece.start)) as u64) << (8 * (at.get() % 8));
            word.bits = word.bits & !mask | bits & mask;
            word.count(mask, 1);
        }
    }

    pub fn remove(&mut self, address: Address, bytes: u8) {
        self.classes[class(address)] -= 1;
        for (at, piece) in word_pieces(address, bytes) {
            let Entry::Occupied(mut word) = self.words.entry(at.get() / 8) else {
                unreachable!("the store was added")
            };
            word.get_mut().count(mask_of(at, piece.len()), -1);
            if word.get().mask == 0 {
                word.remove();
            }
        }
        if self.words.capacity() > CAPACITY_KEPT.max(16 * self.words.len()) {
            self.words.shrink_to(CAPACITY_KEPT / 2);
        }
    }

    /// Whether there may be a store to this line.
    #[inline(always)]
    pub fn may_hold(&self, address: Address) -> bool {
        self.classes.get(class(address)).is_some_and(|&stores| stores > 0)
    }

    #[inline]
    pub fn forward(&self, address: Address, bytes: u8) -> Forwarded {
        let mut found = Forwarded::default();
        for (at, piece) in word_pieces(address, bytes) {
            if let Some(word) = self.words.get(&(at.get() / 8)) {
                let shift = 8 * (at.get() % 8);
                let mask = word.mask >> shift & u64::MAX >> (64 - 8 * piece.len());
                found.bits |= u128::from(word.bits >> shift & mask) << (8 * piece.start);
                found.mask |= u128::from(mask) << (8 * piece.start);
            }
        }
        found
    }
}
