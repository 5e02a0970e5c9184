//! Interning, and a variable-length encoding of numbers.

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use std::hash::{BuildHasher, Hash};
use std::ops::Index;

/// How many recently used numbers an [`Interner`] remembers.
const RECENT: usize = 256;

/// Numbers distinct values from 0, in the order of their arrival.
pub struct Interner<T> {
    values: Vec<T>,
    numbers: HashTable<(u32, u32)>,
    /// By hash, the number that [`intern_ref`](Self::intern_ref) gave last.
    recent: [u32; RECENT],
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { values: Vec::new(), numbers: HashTable::new(), recent: [0; RECENT] }
    }
}

/// The hash that a table uses, from the half of a hash that its entries keep.
#[inline(always)]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
pub(crate) fn fold(hash: u64) -> u32 {
    (hash ^ hash >> 32) as u32
}

/// The number at a place in the random series of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).
#[inline(always)]
pub(crate) fn split_mix(place: u64) -> u64 {
    let bits = place.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

impl<T: Eq + Hash> Interner<T> {
    /// The value's number, if it has one.
    #[inline]
    pub fn find(&self, value: &T) -> Option<u32> {
        self.find_hashed(value, fold(FxBuildHasher.hash_one(value)))
    }

    #[inline]
    fn find_hashed(&self, value: &T, hash: u32) -> Option<u32> {
        let equal = |&(number, other): &(u32, u32)| other == hash && self[number] == *value;
        self.numbers.find(widen(hash), equal).map(|entry| entry.0)
    }

    /// The value's number, which is new if the value is.
    pub fn intern(&mut self, value: T) -> u32 {
        let hash = fold(FxBuildHasher.hash_one(&value));
        self.find_hashed(&value, hash).unwrap_or_else(|| {
            let number = self.count();
            self.values.push(value);
            self.numbers.insert_unique(widen(hash), (number, hash), |entry| widen(entry.1));
            number
        })
    }

    /// Like [`intern`](Self::intern), but clones the value if it is new. It is quicker where a
    /// few values come again and again, as the operations and results of runs do.
    #[inline(always)]
    pub fn intern_ref(&mut self, value: &T) -> u32
    where
        T: Clone,
    {
        let slot = FxBuildHasher.hash_one(value) as usize % RECENT;
        if self.get(self.recent[slot]) != Some(value) {
            self.recent[slot] = self.intern_clone(value);
        }
        self.recent[slot]
    }

    #[cold]
    fn intern_clone(&mut self, value: &T) -> u32
    where
        T: Clone,
    {
        self.find(value).unwrap_or_else(|| self.intern(value.clone()))
    }
}

impl<T> Interner<T> {
    /// How many values have a number.
    pub fn count(&self) -> u32 {
        self.values.len() as u32
    }

    /// The value with this number, if any.
    #[inline]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.values.get(number as usize)
    }

    /// The memory in use, apart from what the values own.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.values[..]) + self.numbers.allocation_size()
    }
}

impl<T> Index<u32> for Interner<T> {
    type Output = T;

    #[inline]
    fn index(&self, number: u32) -> &T {
        &self.values[number as usize]
    }
}

/// Writes numbers, seven bits to a byte.
#[derive(Clone, Default)]
pub(crate) struct Packer(pub Vec<u8>);

impl Packer {
    #[inline(always)]
    pub fn put(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    pub fn put_wide(&mut self, number: u64) {
        self.put((number >> 32) as u32);
        self.put(number as u32);
    }

    /// Writes how many numbers there are, and how much each exceeds the one before.
    #[inline]
    pub fn put_rising(&mut self, numbers: &[u32]) {
        self.put(numbers.len() as u32);
        // Two bytes hold most gaps. Both are written, and the second is kept if it is needed.
        let (start, mut previous) = (self.0.len(), 0);
        self.0.resize(start + 5 * numbers.len(), 0);
        let mut rest = &mut self.0[start..];
        for &number in numbers {
            let mut gap = number - std::mem::replace(&mut previous, number);
            while gap >= 1 << 14 {
                rest[0] = gap as u8 | 0x80;
                (gap, rest) = (gap >> 7, &mut rest[1..]);
            }
            let is_long = gap >= 0x80;
            rest[..2].copy_from_slice(&[gap as u8 | u8::from(is_long) << 7, (gap >> 7) as u8]);
            rest = &mut rest[1 + usize::from(is_long)..];
        }
        let unused = rest.len();
        self.0.truncate(self.0.len() - unused);
    }
}

/// Reads what a [`Packer`] wrote.
pub(crate) struct Unpacker<'a>(pub &'a [u8]);

impl Unpacker<'_> {
    #[inline(always)]
    pub fn take(&mut self) -> u32 {
        let (number, rest) = match *self.0 {
            [low @ ..0x80, ref rest @ ..] => (low.into(), rest),
            [low, high @ ..0x80, ref rest @ ..] => {
                (u32::from(low & 0x7f) | u32::from(high) << 7, rest)
            }
            _ => return self.take_long(),
        };
        self.0 = rest;
        number
    }

    pub fn take_wide(&mut self) -> u64 {
        u64::from(self.take()) << 32 | u64::from(self.take())
    }

    /// Reads what [`Packer::put_rising`] wrote.
    #[inline]
    pub fn take_rising(&mut self, numbers: &mut Vec<u32>) {
        numbers.resize(self.take() as usize, 0);
        let (mut input, mut previous) = (Self(self.0), 0);
        for number in numbers {
            previous += input.take();
            *number = previous;
        }
        *self = input;
    }

    #[inline(always)]
    fn take_long(&mut self) -> u32 {
        let (bytes, rest) =
            self.0.split_at(self.0.iter().take_while(|&&it| it >= 0x80).count() + 1);
        self.0 = rest;
        bytes.iter().rev().fold(0, |number, byte| number << 7 | u32::from(byte & 0x7f))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_come_back() {
        let numbers = Vec::from_iter((0..32).flat_map(|bits| [1 << bits, u32::MAX >> bits]));
        let mut packed = Packer::default();
        numbers.iter().for_each(|&number| packed.put(number));
        let mut input = Unpacker(&packed.0);
        assert!(numbers.iter().all(|&number| input.take() == number) && input.is_empty());
    }

    #[test]
    fn rising_numbers_with_gaps_of_every_length_come_back() {
        let rising = Vec::from_iter((0..32).flat_map(|bits| [(1 << bits) - 1, 1 << bits]));
        for numbers in [&rising[..], &[u32::MAX], &[]] {
            let (mut packed, mut read) = (Packer::default(), vec![7]);
            packed.put_rising(numbers);
            let mut input = Unpacker(&packed.0);
            input.take_rising(&mut read);
            assert!(read == numbers && input.is_empty());
        }
    }
}
