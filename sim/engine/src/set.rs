//! Sets of processes.

use crashbed_memory::ProcessId;
use std::ops::{BitAnd, BitOr, BitOrAssign};
use std::{array, fmt};

const WORD_BITS: usize = u64::BITS as usize;

/// The words that it takes to have a bit for every [`ProcessId`].
pub(crate) const ALL_WORDS: usize = 4;

/// A set of any processes, threads included.
pub type ProcessSet = Set<ALL_WORDS>;

/// A set of processes below 64, which fits in a register. It is for hot code that knows that there
/// are no others.
pub type SmallSet = Set<1>;

/// A set of processes with numbers below [`CAPACITY`](Self::CAPACITY). Only debug builds check that
/// bound, which no process can exceed in a [`ProcessSet`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Set<const WORDS: usize>([u64; WORDS]);

/// For each set of processes below 4, its size and its members. A loop would find them with
/// branches that are hard to predict.
const TINY_SETS: [(u8, [u8; 4]); 16] = {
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

/// The first `count` processes, in order. Unlike [`ProcessId::all`], it goes on to threads.
#[inline]
pub(crate) fn first_processes(count: usize) -> impl Iterator<Item = ProcessId> + Clone {
    debug_assert!(count <= ProcessSet::CAPACITY, "there cannot be {count} processes");
    (0..count).map(|index| ProcessId::thread(index as u8))
}

impl<const WORDS: usize> Set<WORDS> {
    /// How many processes it can hold.
    pub const CAPACITY: usize = WORDS * WORD_BITS;

    /// No process.
    pub const EMPTY: Self = Self([0; WORDS]);

    /// Every process that it can hold.
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    /// The word that has a process's bit, and the bit's place in it.
    #[inline(always)]
    fn place(process: ProcessId) -> (usize, usize) {
        debug_assert!(process.index() < Self::CAPACITY, "{process} does not fit in the set");
        (process.index() / WORD_BITS % WORDS, process.index() % WORD_BITS)
    }

    /// Just this process.
    #[inline(always)]
    pub fn of(process: ProcessId) -> Self {
        Self::EMPTY.with(process)
    }

    /// The processes with numbers below `count`.
    #[inline(always)]
    pub fn first(count: usize) -> Self {
        let word = |bits: usize| if bits < WORD_BITS { (1 << bits) - 1 } else { u64::MAX };
        if count <= WORD_BITS {
            return SmallSet::from_bits(word(count)).resized();
        }
        Self(array::from_fn(|nth| word(count.saturating_sub(nth * WORD_BITS))))
    }

    /// Whether the process is a member.
    #[inline(always)]
    pub fn contains(&self, process: ProcessId) -> bool {
        let (word, bit) = Self::place(process);
        self.0[word] >> bit & 1 != 0
    }

    /// Adds a process.
    #[inline(always)]
    pub fn insert(&mut self, process: ProcessId) {
        self.insert_if(process, true);
    }

    /// Takes a process out.
    #[inline(always)]
    pub fn remove(&mut self, process: ProcessId) {
        self.remove_if(process, true);
    }

    /// Adds a process if `condition` holds, without a branch.
    #[inline(always)]
    pub fn insert_if(&mut self, process: ProcessId, condition: bool) {
        let (word, bit) = Self::place(process);
        self.0[word] |= u64::from(condition) << bit;
    }

    /// Takes a process out if `condition` holds, without a branch.
    #[inline(always)]
    pub fn remove_if(&mut self, process: ProcessId, condition: bool) {
        let (word, bit) = Self::place(process);
        self.0[word] &= !(u64::from(condition) << bit);
    }

    /// Adds a process or takes it out, without a branch.
    #[inline(always)]
    pub fn set(&mut self, process: ProcessId, is_member: bool) {
        self.remove(process);
        self.insert_if(process, is_member);
    }

    /// Takes every process out if `condition` holds, without a branch.
    #[inline(always)]
    pub fn clear_if(&mut self, condition: bool) {
        *self = *self & Self([u64::from(condition).wrapping_sub(1); WORDS]);
    }

    /// The members, and this process too.
    #[inline(always)]
    #[must_use]
    pub fn with(mut self, process: ProcessId) -> Self {
        self.insert(process);
        self
    }

    /// The members that are not among `others`.
    #[inline(always)]
    #[must_use]
    pub fn without(self, others: Self) -> Self {
        Self(array::from_fn(|nth| self.0[nth] & !others.0[nth]))
    }

    /// Whether it has no member.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// How many members it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The members, in order.
    #[inline(always)]
    pub fn iter(self) -> Members<WORDS> {
        Members(self)
    }

    /// The member with the lowest number.
    #[inline(always)]
    pub fn lowest(self) -> Option<ProcessId> {
        self.iter().next()
    }

    /// The member whose place in the order `nth` picks, given how many there are.
    ///
    /// # Panics
    /// It may, if there is no such member.
    #[inline(always)]
    pub fn pick(self, nth: impl FnOnce(usize) -> usize) -> ProcessId {
        let is_small = self.0[1..].iter().all(|&word| word == 0);
        if is_small && self.0[0] < TINY_SETS.len() as u64 {
            let (count, members) = TINY_SETS[self.0[0] as usize];
            let member = u32::from_le_bytes(members) >> (nth(count.into()) % 4 * 8);
            return ProcessId::thread(member as u8);
        }
        self.iter().nth(nth(self.len())).expect("the set has such a member")
    }

    /// The same set with another capacity, which its members must fit.
    #[inline(always)]
    pub fn resized<const OTHER: usize>(self) -> Set<OTHER> {
        debug_assert!(self.0.iter().skip(OTHER).all(|&word| word == 0), "{self:?} does not fit");
        Set(array::from_fn(|nth| if nth < WORDS { self.0[nth] } else { 0 }))
    }

    /// The same set, whose members must all be below 64. Once this is inlined, the work that would
    /// have gone into the other words is left out.
    #[inline(always)]
    pub fn small(self) -> SmallSet {
        self.resized()
    }
}

impl SmallSet {
    /// The set that has process `n` if bit `n` is set.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self([bits])
    }

    /// The inverse of [`from_bits`](Self::from_bits), for packing.
    #[inline(always)]
    pub const fn bits(self) -> u64 {
        self.0[0]
    }
}

impl<const WORDS: usize> Default for Set<WORDS> {
    #[inline(always)]
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<const WORDS: usize> BitAnd for Set<WORDS> {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(array::from_fn(|nth| self.0[nth] & other.0[nth]))
    }
}

impl<const WORDS: usize> BitOr for Set<WORDS> {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(array::from_fn(|nth| self.0[nth] | other.0[nth]))
    }
}

impl<const WORDS: usize> BitOrAssign for Set<WORDS> {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl<const WORDS: usize> FromIterator<ProcessId> for Set<WORDS> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = ProcessId>>(processes: I) -> Self {
        processes.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl<const WORDS: usize> IntoIterator for Set<WORDS> {
    type Item = ProcessId;
    type IntoIter = Members<WORDS>;

    #[inline(always)]
    fn into_iter(self) -> Members<WORDS> {
        self.iter()
    }
}

impl<const WORDS: usize> fmt::Debug for Set<WORDS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(ProcessId::index)).finish()
    }
}

/// The members of a [`Set`], in order.
#[derive(Clone, Debug)]
pub struct Members<const WORDS: usize>(Set<WORDS>);

impl<const WORDS: usize> Iterator for Members<WORDS> {
    type Item = ProcessId;

    #[inline(always)]
    fn next(&mut self) -> Option<ProcessId> {
        let (nth, word) = self.0.0.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
        let index = nth * WORD_BITS + word.trailing_zeros() as usize;
        *word &= *word - 1;
        Some(ProcessId::thread(index as u8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::Dice;
    use std::collections::BTreeSet;

    type Model = BTreeSet<ProcessId>;

    fn assert_same<const WORDS: usize>(set: Set<WORDS>, model: &Model) {
        assert!(set.iter().eq(model.iter().copied()), "{set:?} is not {model:?}");
        assert_eq!((set.len(), set.is_empty()), (model.len(), model.is_empty()));
        assert_eq!(set.lowest(), model.first().copied());
        assert_eq!(set, model.iter().copied().collect());
        assert_eq!(set, set.resized::<ALL_WORDS>().resized());
        for process in first_processes(Set::<WORDS>::CAPACITY) {
            assert_eq!(set.contains(process), model.contains(&process));
        }
        for (nth, &member) in model.iter().enumerate() {
            let picked = set.pick(|count| {
                assert_eq!(count, model.len());
                nth
            });
            assert_eq!(picked, member);
        }
    }

    /// Makes random changes, with processes below `bound`.
    fn compare<const WORDS: usize>(seed: u64, bound: usize) {
        let dice = &mut Dice::new(seed);
        let any = |dice: &mut Dice| ProcessId::thread(dice.below(bound) as u8);
        let (mut set, mut model) = (Set::<WORDS>::EMPTY, Model::new());
        for _ in 0..1_000 {
            let (process, condition, count) = (any(dice), dice.coin(), dice.below(bound + 1));
            let others: Model = (0..dice.any_scale(bound)).map(|_| any(dice)).collect();
            let other: Set<WORDS> = others.iter().copied().collect();
            let alone = Model::from([process]);
            let (added, removed) = (&model | &alone, &model - &alone);
            let mut changed = |change: &dyn Fn(&mut Set<WORDS>)| {
                change(&mut set);
                set
            };
            let either = |this, that| if condition { this } else { that };
            (set, model) = match dice.below(12) {
                0 => (changed(&|it| it.insert(process)), added),
                1 => (changed(&|it| it.remove(process)), removed),
                2 => (changed(&|it| it.insert_if(process, condition)), either(added, model)),
                3 => (changed(&|it| it.remove_if(process, condition)), either(removed, model)),
                4 => (changed(&|it| it.set(process, condition)), either(added, removed)),
                5 => (changed(&|it| it.clear_if(condition)), either(Model::new(), model)),
                6 => (changed(&|it| *it |= other), &model | &others),
                7 => (set & other, &model & &others),
                8 => (set.without(other), &model - &others),
                9 => (set.with(process), added),
                10 => (Set::of(process), alone),
                _ => (Set::first(count), first_processes(count).collect()),
            };
            assert_same(set, &model);
        }
    }

    #[test]
    fn sets_agree_with_a_b_tree() {
        for (seed, bound) in (0..).zip([4, 5, 64, 65, 130, 256]) {
            compare::<ALL_WORDS>(seed, bound);
            compare::<1>(seed, bound.min(SmallSet::CAPACITY));
        }
    }

    #[test]
    fn the_first_processes_end_at_any_number() {
        for count in 0..=ProcessSet::CAPACITY {
            assert_same(ProcessSet::first(count), &first_processes(count).collect());
        }
        assert_eq!(ProcessSet::first(256), ProcessSet::ALL);
    }
}
