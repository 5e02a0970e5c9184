//! Remembers short histories that have passed, for as long as that pays.

use crashbed_engine::execution::Event;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

const SLOTS: usize = 1_024;
const EVENTS_MAX: usize = 48;

/// After so many misses, less four for each hit, the cache rests for `REST` histories.
const PATIENCE: u32 = 2_048;
const REST: u32 = 131_072;

/// A table of fixed size. Whole histories are compared, so no collision of hashes can pass one.
#[derive(Default)]
pub(super) struct Passed {
    slots: Vec<Vec<Event>>,
    /// Where the history last asked about belongs, if it may be kept.
    slot: Option<usize>,
    misses: u32,
    resting: u32,
}

impl Passed {
    #[inline]
    pub fn holds(&mut self, history: &[Event]) -> bool {
        self.slot = None;
        self.resting = self.resting.saturating_sub(1);
        if self.resting > 0 || history.is_empty() || history.len() > EVENTS_MAX {
            return false;
        }
        let slot = FxBuildHasher.hash_one(history) as usize % SLOTS;
        if self.slots.get(slot).is_some_and(|kept| kept == history) {
            self.misses = self.misses.saturating_sub(4);
            return true;
        }
        (self.slot, self.misses) = (Some(slot), self.misses + 1);
        if self.misses == PATIENCE {
            (self.misses, self.resting) = (0, REST);
        }
        false
    }

    /// Keeps the history last asked about, which has passed.
    #[inline]
    pub fn keep(&mut self, history: &[Event]) {
        if let Some(slot) = self.slot.take() {
            self.slots.resize_with(SLOTS, Vec::new);
            history.clone_into(&mut self.slots[slot]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crashbed_engine::execution::ResultId;
    use crashbed_memory::ProcessId;

    fn history(result: u32) -> [Event; 1] {
        [Event::Return(ProcessId::new(0), ResultId(result))]
    }

    #[test]
    fn only_what_was_kept_is_held_even_where_slots_are_shared() {
        let mut passed = Passed::default();
        for result in 0..3 * SLOTS as u32 {
            assert!(!passed.holds(&history(result)));
            let kept = result % 2 == 0;
            if kept {
                passed.keep(&history(result));
            }
            assert_eq!(passed.holds(&history(result)), kept);
        }
    }
}
