//! The blocks that have been freed.

use super::Block;
use crashbed_memory::Address;

/// A chunk is cut in two when it grows longer than this.
const CHUNK_MAX: usize = 512;

/// A list that is sorted by size and then by address. It is kept in chunks, so that neither a change
/// nor a search by position takes time in proportion to its length.
#[derive(Debug, Default)]
pub(in crate::machine) struct Freed(Vec<Vec<Block>>);

fn key(block: &Block) -> (u64, Address) {
    (block.bytes, block.start)
}

impl Freed {
    pub fn iter(&self) -> impl Iterator<Item = Block> {
        self.0.iter().flatten().copied()
    }

    pub fn clear(&mut self) {
        self.0.truncate(1);
        self.0.iter_mut().for_each(Vec::clear);
    }

    /// The chunk in which a block belongs, and its place there. Only a lone chunk can be empty.
    fn locate(&self, block: Block) -> (usize, usize) {
        let before_last = &self.0[..self.0.len().saturating_sub(1)];
        let chunk = before_last.partition_point(|it| it.last().map(key) < Some(key(&block)));
        (chunk, self.0.get(chunk).map_or(0, |it| it.partition_point(|it| key(it) < key(&block))))
    }

    pub fn insert(&mut self, block: Block) {
        let (chunk, place) = self.locate(block);
        self.0.resize_with(self.0.len().max(1), Vec::new);
        self.0[chunk].insert(place, block);
        if self.0[chunk].len() > CHUNK_MAX {
            let half = self.0[chunk].split_off(CHUNK_MAX / 2);
            self.0.insert(chunk + 1, half);
        }
    }

    /// Takes out a block that it has.
    pub fn remove(&mut self, block: Block) {
        let (chunk, place) = self.locate(block);
        self.0[chunk].remove(place);
        if self.0[chunk].is_empty() && self.0.len() > 1 {
            self.0.remove(chunk);
        }
    }

    /// How many of its blocks are smaller than this.
    fn smaller_than(&self, bytes: u64) -> usize {
        let (chunk, place) = self.locate(Block { start: Address::NULL, bytes });
        self.0[..chunk].iter().map(Vec::len).sum::<usize>() + place
    }

    /// How many blocks of a size it has.
    pub fn count(&self, bytes: u64) -> usize {
        self.smaller_than(bytes.saturating_add(1)) - self.smaller_than(bytes)
    }

    /// The `nth` block of a size, by address and from 0.
    pub fn nth(&self, bytes: u64, nth: usize) -> Option<Block> {
        let (first, place) = self.locate(Block { start: Address::NULL, bytes });
        let mut place = place.checked_add(nth)?;
        for chunk in &self.0[first..] {
            match chunk.get(place) {
                Some(block) => return (block.bytes == bytes).then_some(*block),
                None => place -= chunk.len(),
            }
        }
        None
    }
}

impl Clone for Freed {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    /// Keeps the first chunk's allocation, since every run of an algorithm that frees needs it.
    fn clone_from(&mut self, source: &Self) {
        if source.0.is_empty() { self.clear() } else { self.0.clone_from(&source.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::Dice;

    #[test]
    fn it_agrees_with_a_plain_sorted_list() {
        let (mut freed, mut plain, mut dice) = (Freed::default(), Vec::new(), Dice::new(1));
        for round in 0..12_000 {
            let bytes = dice.pick(&[8, 24, 40]);
            let alike =
                Vec::from_iter(plain.iter().copied().filter(|it: &Block| it.bytes == bytes));
            let nth = dice.below(alike.len() + 1);
            assert_eq!(freed.count(bytes), alike.len());
            assert_eq!(freed.nth(bytes, nth), alike.get(nth).copied());
            if round < 5_000 && !dice.one_in(4) {
                let block =
                    Block { start: Address::new(dice.below_any(1 << 20) << 16 | round), bytes };
                freed.insert(block);
                plain.insert(plain.partition_point(|it| key(it) < key(&block)), block);
            } else if let Some(&block) = alike.get(nth) {
                freed.remove(block);
                plain.retain(|it| *it != block);
            }
        }
        assert!(freed.iter().eq(plain));
    }
}
