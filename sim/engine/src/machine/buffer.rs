//! One process's store buffer on the `x86` machine.

use crashbed_memory::{Address, Instruction};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Entry {
    Store {
        address: Address,
        wide: bool,
        bits: u128,
        tag: u32,
    },
    Flush {
        line: Address,
        ordered: bool,
    },
    Fence,
    /// Here the process went on from a task, an operation if `answered`, whose entries lie ahead. It
    /// leaves with the last of them.
    End {
        answered: bool,
    },
}

impl Entry {
    /// The instruction, its address and a store's tag.
    pub fn issued(self) -> Option<(Instruction, Address, u32)> {
        Some(match self {
            Self::Store { address, tag, .. } => (Instruction::Store, address, tag),
            Self::Flush { line, ordered: false } => (Instruction::Flush, line, 0),
            Self::Flush { line, ordered: true } => (Instruction::OrderedFlush, line, 0),
            Self::Fence => (Instruction::Fence, Address::NULL, 0),
            Self::End { .. } => return None,
        })
    }
}

/// Instructions that have been issued and have not taken effect, oldest first.
#[derive(Clone, Debug, Default)]
pub(super) struct Buffer(Vec<Entry>);

impl Buffer {
    pub fn entries(&self) -> &[Entry] {
        &self.0
    }

    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.0.push(entry);
    }

    pub fn remove(&mut self, position: usize) -> Entry {
        self.0.remove(position)
    }

    /// How many entries, from the oldest, belong to tasks that have ended.
    pub fn ended(&self) -> usize {
        self.0
            .iter()
            .rposition(|entry| matches!(entry, Entry::End { .. }))
            .map_or(0, |last| last + 1)
    }

    pub fn holds_store(&self) -> bool {
        self.0.iter().any(|entry| matches!(entry, Entry::Store { .. }))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// What the buffer's owner reads from a cell in which others see `visible`.
    pub fn forward(&self, address: Address, wide: bool, visible: u128) -> u128 {
        let newest = |word: Address| {
            self.0.iter().rev().find_map(|entry| match *entry {
                Entry::Store { address, bits, .. } if address == word => Some(bits as u64),
                Entry::Store { address, wide: true, bits, .. } if address.offset(8) == word => {
                    Some((bits >> 64) as u64)
                }
                _ => None,
            })
        };
        let low = newest(address).unwrap_or(visible as u64);
        let high =
            if wide { newest(address.offset(8)).unwrap_or((visible >> 64) as u64) } else { 0 };
        u128::from(low) | u128::from(high) << 64
    }

    pub fn drainable(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|&position| position == 0 || self.may_overtake(position))
    }

    /// Only a `clflushopt` may leave early, and not past a fence or anything on its own line.
    fn may_overtake(&self, position: usize) -> bool {
        let Entry::Flush { line, ordered: false } = self.0[position] else { return false };
        self.0[..position].iter().all(|older| match *older {
            Entry::Store { address, .. } => address.line() != line,
            Entry::Flush { line: other, .. } => other != line,
            Entry::Fence => false,
            Entry::End { .. } => true,
        })
    }
}
