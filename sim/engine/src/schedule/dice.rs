//! Small random numbers, the same on every platform.

use crate::compact::split_mix;
use crate::set::Set;
use crashbed_memory::ProcessId;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use std::ops::RangeInclusive;

/// The constants of wyrand: what its state advances by, and what it is mixed with.
const WYRAND_STEP: u64 = 0xa076_1d64_78bd_642f;
const WYRAND_MIX: u64 = 0xe703_7ed1_a0b4_28db;

/// A number below a bound of up to `SMALL_BOUND_MAX` takes only `SMALL_BITS` of ChaCha's bits, so
/// that five come from the `SPARE_BITS` that are used of each of its words.
const SMALL_BOUND_MAX: u64 = 256;
const SMALL_BITS: u32 = 12;
const SPARE_BITS: u32 = 5 * SMALL_BITS;

/// A probability: so many times out of so many.
#[derive(Clone, Copy)]
pub(super) struct Chance(pub usize, pub usize);

/// The randomness of one run. Each run of a seed has a stream of its own, so no run depends on which
/// others were made, or by which thread.
#[derive(Clone, Debug)]
pub struct Dice {
    /// The state of wyrand, a generator whose draws take no branch.
    state: u64,
    /// If there is one, [`below`](Self::below) draws from it instead.
    chacha: Option<Box<ChaCha>>,
}

#[derive(Clone, Debug)]
struct ChaCha {
    stream: ChaCha8Rng,
    /// Unused random bits, below a marker bit.
    spare: u64,
}

impl ChaCha {
    #[cold]
    fn below(&mut self, bound: u64) -> usize {
        if bound > SMALL_BOUND_MAX {
            return ((u64::from(self.stream.next_u32()) * bound.min(u32::MAX.into())) >> 32)
                as usize;
        } else if self.spare == 1 {
            self.spare = self.stream.next_u64() >> (u64::BITS - SPARE_BITS) | 1 << SPARE_BITS;
        }
        let bits = self.spare % (1 << SMALL_BITS);
        self.spare >>= SMALL_BITS;
        ((bits * bound) >> SMALL_BITS) as usize
    }
}

impl Dice {
    /// The dice for run 0 of a seed, which are the same in every release.
    pub fn new(seed: u64) -> Self {
        Self::chacha(seed, 0)
    }

    /// The dice for a run of a seed.
    #[inline]
    pub(super) fn wyrand(seed: u64, run: u64) -> Self {
        Self { state: split_mix(split_mix(seed).wrapping_add(run)), chacha: None }
    }

    /// The dice for a run of a seed, with small numbers drawn from ChaCha8, which is slower.
    pub fn chacha(seed: u64, run: u64) -> Self {
        let mut stream = ChaCha8Rng::seed_from_u64(seed);
        stream.set_stream(run);
        Self { chacha: Some(Box::new(ChaCha { stream, spare: 1 })), ..Self::wyrand(seed, run) }
    }

    /// A number below `bound`, or 0 if that is 0.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        match &mut self.chacha {
            None => self.below_any(bound as u64) as usize,
            Some(chacha) => chacha.below(bound as u64),
        }
    }

    /// A number below `bound`, however large that is.
    #[inline]
    pub fn below_any(&mut self, bound: u64) -> u64 {
        ((u128::from(self.bits()) * u128::from(bound)) >> 64) as u64
    }

    /// The next number of Wang Yi's wyrand.
    #[inline(always)]
    fn bits(&mut self) -> u64 {
        self.state = self.state.wrapping_add(WYRAND_STEP);
        let product = u128::from(self.state) * u128::from(self.state ^ WYRAND_MIX);
        (product >> 64) as u64 ^ product as u64
    }

    /// Makes both draws for a turn from one random number: a member of a set that is not empty, and
    /// a fraction.
    #[inline(always)]
    pub(super) fn member_and_fraction<const WORDS: usize>(
        &mut self,
        set: Set<WORDS>,
    ) -> (ProcessId, Fraction) {
        let mut fraction = Fraction(self.bits());
        (set.pick(|count| fraction.below(count)), fraction)
    }

    /// True once in `times`.
    #[inline]
    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    /// True half of the time.
    #[inline]
    pub fn coin(&mut self) -> bool {
        self.one_in(2)
    }

    /// True with this probability.
    #[inline]
    pub(super) fn hits(&mut self, Chance(times, out_of): Chance) -> bool {
        self.below(out_of) < times
    }

    /// A number in a range that is not empty.
    #[inline]
    pub(super) fn within(&mut self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.below(range.end() - range.start() + 1)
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

    /// A member of a set that is not empty.
    #[inline]
    pub fn member_of<const WORDS: usize>(&mut self, set: Set<WORDS>) -> ProcessId {
        set.pick(
            #[inline(always)]
            |count| self.below(count),
        )
    }
}

/// A random number below 1, of which several small numbers can be made.
pub(super) struct Fraction(u64);

impl Fraction {
    /// Takes a number below `bound` from the fraction. What remains is still uniform, but has fewer
    /// random bits.
    #[inline(always)]
    pub fn below(&mut self, bound: usize) -> usize {
        let product = u128::from(self.0) * bound as u128;
        self.0 = product as u64;
        (product >> 64) as usize
    }
}
