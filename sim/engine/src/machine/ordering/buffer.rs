//! One process's store buffer on the `x86` machine.

use super::newest::Newest;
use crashbed_memory::{Address, Instruction};
use std::collections::VecDeque;

/// A load looks through a buffer of up to so many entries. A longer one has an index.
const SCANNED_MAX: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::machine) enum Entry {
    Store {
        address: Address,
        bytes: u8,
        non_temporal: bool,
        bits: u128,
        tag: u32,
    },
    Flush {
        line: Address,
        ordered: bool,
    },
    Fence,
    /// Marks where a task ended late, with entries still in the buffer. `answered` says whether the
    /// task was an operation. The mark leaves the buffer with the last of those entries.
    End {
        answered: bool,
    },
}

impl Entry {
    /// The instruction, its address and a store's tag.
    pub fn issued(self) -> Option<(Instruction, Address, u32)> {
        Some(match self {
            Self::Store { address, tag, non_temporal: false, .. } => {
                (Instruction::Store, address, tag)
            }
            Self::Store { address, tag, .. } => (Instruction::NonTemporalStore, address, tag),
            Self::Flush { line, ordered: false } => (Instruction::Flush, line, 0),
            Self::Flush { line, ordered: true } => (Instruction::OrderedFlush, line, 0),
            Self::Fence => (Instruction::Fence, Address::NULL, 0),
            Self::End { .. } => return None,
        })
    }

    fn is_non_temporal(&self) -> bool {
        matches!(self, Self::Store { non_temporal: true, .. })
    }

    /// Whether this entry may take effect before an older one.
    fn may_pass(self, older: Self) -> bool {
        match (self, older) {
            (Self::Flush { line, ordered: false }, _) => match older {
                Self::Store { address, .. } => address.line() != line,
                Self::Flush { line: other, .. } => other != line,
                Self::Fence => false,
                Self::End { .. } => true,
            },
            (Self::Store { address, bytes, .. }, Self::Store { address: at, bytes: size, .. }) => {
                (self.is_non_temporal() || older.is_non_temporal())
                    && (address.offset(bytes.into()) <= at || at.offset(size.into()) <= address)
            }
            (Self::Store { .. }, Self::Flush { ordered: false, .. } | Self::End { .. }) => true,
            _ => false,
        }
    }
}

/// Some bytes of a cell, from the stores in a buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::machine) struct Forwarded {
    pub bits: u128,
    /// All the bits of those bytes.
    pub mask: u128,
}

/// All the bits of so many bytes.
#[inline(always)]
pub(in crate::machine) fn ones(bytes: u8) -> u128 {
    u128::MAX >> (128 - 8 * u32::from(bytes))
}

/// Instructions that have been issued and have not taken effect, oldest first.
#[derive(Clone, Debug, Default)]
pub(in crate::machine) struct Buffer {
    entries: VecDeque<Entry>,
    stores: usize,
    non_temporal: usize,
    /// How many entries, from the oldest, belong to tasks that have ended.
    ended: usize,
    /// The stores, from when the buffer grows long until it is empty.
    index: Newest,
    is_indexed: bool,
}

impl Buffer {
    #[inline(always)]
    pub fn entries(&self) -> &VecDeque<Entry> {
        &self.entries
    }

    pub fn bytes(&self) -> usize {
        self.entries.len() * size_of::<Entry>() + self.index.bytes()
    }

    #[inline(always)]
    pub fn push(&mut self, entry: Entry) {
        self.entries.push_back(entry);
        match entry {
            Entry::Store { address, bytes, non_temporal, bits, .. } => {
                self.stores += 1;
                self.non_temporal += usize::from(non_temporal);
                if self.is_indexed {
                    self.index.add(address, bytes, bits);
                }
            }
            Entry::End { .. } => self.ended = self.entries.len(),
            _ => {}
        }
        if self.entries.len() == SCANNED_MAX + 1 && !self.is_indexed {
            self.build_index();
        }
    }

    #[cold]
    fn build_index(&mut self) {
        self.is_indexed = true;
        for &entry in &self.entries {
            if let Entry::Store { address, bytes, bits, .. } = entry {
                self.index.add(address, bytes, bits);
            }
        }
    }

    #[inline]
    pub fn remove(&mut self, position: usize) -> Entry {
        let entry =
            if position == 0 { self.entries.pop_front() } else { self.entries.remove(position) };
        let entry = entry.expect("the buffer has that entry");
        self.ended -= usize::from(position < self.ended);
        if let Entry::Store { address, bytes, non_temporal, .. } = entry {
            self.stores -= 1;
            self.non_temporal -= usize::from(non_temporal);
            if self.is_indexed {
                self.index.remove(address, bytes);
            }
        }
        self.is_indexed &= !self.entries.is_empty();
        entry
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.clear();
        (self.stores, self.non_temporal, self.ended) = (0, 0, 0);
        if std::mem::take(&mut self.is_indexed) {
            self.index.clear();
        }
    }

    /// How many entries, from the oldest, belong to tasks that have ended.
    pub fn ended(&self) -> usize {
        self.ended
    }

    pub fn holds_store(&self) -> bool {
        self.stores > 0
    }

    pub fn holds_non_temporal(&self) -> bool {
        self.non_temporal > 0
    }

    /// What the buffer's owner reads from a cell in which others see `visible`.
    #[inline(always)]
    pub fn read_through(&self, address: Address, bytes: u8, visible: u128) -> u128 {
        let may_hold = self.stores > 0 && (!self.is_indexed || self.index.may_hold(address));
        if may_hold { self.overlay(address, bytes, visible) } else { visible }
    }

    #[inline(never)]
    fn overlay(&self, address: Address, bytes: u8, visible: u128) -> u128 {
        let own = self.forward(address, bytes);
        visible & !own.mask | own.bits
    }

    /// The bytes of a cell that the buffer's owner reads from it: each from the newest store to it.
    #[inline]
    pub fn forward(&self, address: Address, bytes: u8) -> Forwarded {
        if self.is_indexed { self.index.forward(address, bytes) } else { self.scan(address, bytes) }
    }

    #[inline]
    fn scan(&self, address: Address, bytes: u8) -> Forwarded {
        let mut found = Forwarded::default();
        for entry in &self.entries {
            if let Entry::Store { address: at, bytes: size, bits, .. } = *entry
                && at < address.offset(bytes.into())
                && address < at.offset(size.into())
            {
                let placed = |bits: u128| match at.get().checked_sub(address.get()) {
                    Some(later) => bits << (8 * later) & ones(bytes),
                    None => bits >> (8 * (address.get() - at.get())) & ones(bytes),
                };
                let mask = placed(ones(size));
                found =
                    Forwarded { bits: found.bits & !mask | placed(bits), mask: found.mask | mask };
            }
        }
        found
    }

    pub fn drainable(&self) -> impl Iterator<Item = usize> {
        // Only flushes and non-temporal stores let anything overtake, and nothing passes a fence.
        let is_in_order = self.stores == self.entries.len() && self.non_temporal == 0;
        let entries = self.entries.iter().enumerate();
        let open = entries.take_while(move |it| it.0 == 0 || !is_in_order && *it.1 != Entry::Fence);
        open.map(|it| it.0).filter(|&position| self.is_drainable(position))
    }

    /// Whether there is an entry at a position, and it may leave now.
    #[inline(always)]
    pub fn is_drainable(&self, position: usize) -> bool {
        self.entries.get(position).is_some_and(|&entry| {
            // The entry that holds it up is most often a near one.
            self.entries.range(..position).rev().all(|&older| entry.may_pass(older))
                // Flushes that no non-temporal store holds up can leave first, to the same effect.
                && (position == 0
                    || matches!(entry, Entry::Flush { .. })
                    || self.entries.range(..=position).any(Entry::is_non_temporal))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::Dice;

    #[test]
    fn the_index_forwards_what_a_scan_finds() {
        let (mut buffer, mut dice, mut indexed) = (Buffer::default(), Dice::new(1), 0);
        let cell = |dice: &mut Dice| {
            let first = dice.below(64);
            (
                Address::new((64 * dice.below(3) + first) as u64),
                1 + dice.below(16.min(64 - first)) as u8,
            )
        };
        for round in 0..20_000 {
            let fills = round / 200 % 2 == 0;
            if dice.one_in(4) != fills {
                let ((address, bytes), non_temporal) = (cell(&mut dice), dice.coin());
                let bits = u128::from(dice.below_any(u64::MAX)).pow(2) & ones(bytes);
                buffer.push(Entry::Store { address, bytes, non_temporal, bits, tag: 0 });
            } else if let drainable @ [_, ..] = &Vec::from_iter(buffer.drainable())[..] {
                buffer.remove(dice.pick(drainable));
            }
            let (address, bytes) = cell(&mut dice);
            assert_eq!(buffer.forward(address, bytes), buffer.scan(address, bytes));
            assert_eq!(buffer.read_through(address, bytes, 0), buffer.scan(address, bytes).bits);
            indexed += usize::from(buffer.is_indexed);
        }
        assert!((5_000..20_000).contains(&indexed), "{indexed}");
    }
}
