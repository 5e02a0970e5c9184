//! Small random numbers from ChaCha, the same on every platform.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

/// For each small mask, how many bits are set and which. Finding one by a loop is hard to predict.
const SET_BITS: [(u8, [u8; 4]); 16] = {
    let (mut table, mut place) = ([(0, [0; 4]); 16], 0);
    while place < 64 {
        let (mask, bit) = (place / 4, place % 4);
        if mask >> bit & 1 != 0 {
            table[mask].1[table[mask].0 as usize] = bit as u8;
            table[mask].0 += 1;
        }
        place += 1;
    }
    table
};

/// The randomness of one run. Each run of a seed has a ChaCha stream of its own, so no run depends
/// on which others were made, or by which thread.
#[derive(Clone, Debug)]
pub struct Dice {
    chacha: ChaCha8Rng,
    /// Unused random bits, below a marker bit.
    spare: u64,
}

impl Dice {
    /// The dice for run 0 of a seed.
    pub fn new(seed: u64) -> Self {
        Self { chacha: ChaCha8Rng::seed_from_u64(seed), spare: 1 }
    }

    /// Moves to the start of a run's stream.
    pub fn start(&mut self, run: u64) {
        self.chacha = ChaCha8Rng::from_seed(self.chacha.get_seed());
        self.chacha.set_stream(run);
        self.spare = 1;
    }

    /// A number below `bound`, or 0 if that is 0.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        // Most draws are tiny, and making ChaCha blocks is a large part of a short run.
        if bound > 256 {
            return self.below_large(bound);
        }
        if self.spare == 1 {
            self.refill();
        }
        let bits = self.spare as usize & 0xfff;
        self.spare >>= 12;
        (bits * bound) >> 12
    }

    #[inline(never)]
    fn refill(&mut self) {
        self.spare = self.chacha.next_u64() >> 4 | 1 << 60;
    }

    #[inline(never)]
    fn below_large(&mut self, bound: usize) -> usize {
        ((u64::from(self.chacha.next_u32()) * bound.min(u32::MAX as usize) as u64) >> 32) as usize
    }

    /// A number below `bound`, however large that is.
    pub fn below_any(&mut self, bound: u64) -> u64 {
        ((u128::from(self.chacha.next_u64()) * u128::from(bound)) >> 64) as u64
    }

    /// True once in `times`.
    #[inline]
    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    /// One of some items.
    #[inline]
    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    /// A number from 1 to about `most`, with each order of magnitude as likely as any other.
    #[inline]
    pub fn any_scale(&mut self, most: usize) -> usize {
        let scale = self.below(most.max(1).ilog2() as usize + 2);
        1 + self.below(1 << scale)
    }

    /// The index of one of the set bits of a mask that is not zero.
    #[inline]
    pub(super) fn bit_of(&mut self, mut mask: u64) -> usize {
        if let Some(&(count, bits)) = SET_BITS.get(mask as usize).filter(|_| mask >> 32 == 0) {
            return bits[self.below(count.into()) % bits.len()].into();
        }
        for _ in 0..self.below(mask.count_ones() as usize) {
            mask &= mask - 1;
        }
        mask.trailing_zeros() as usize
    }
}
