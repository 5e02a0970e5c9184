//! Sleeping on a cell of a pool.
//!
//! The kernel compares 4 bytes, which may be half of the cell or hold its neighbours too. So a
//! sleeper also looks at the whole word now and then, and returns if that has changed.

use crate::host;
use crashbed_memory::Address;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// The longest that a wake can go unnoticed in this way.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// The 4 bytes of a word in which a cell begins.
#[derive(Clone, Copy)]
pub(super) struct Futex<'a> {
    pub word: &'a AtomicU64,
    pub is_high: bool,
}

impl Futex<'_> {
    /// Where the word that holds a cell is, and whether the cell begins in its high half.
    pub fn locate(cell: Address) -> (Address, bool) {
        (Address::new(cell.get() & !7), cell.get() & 4 != 0)
    }

    /// Sleeps while the word holds `seen` and nobody wakes it, and says whether the time ran out.
    pub fn sleep(self, seen: u64, timeout: Option<Duration>) -> bool {
        let (half, start) = ((seen >> if self.is_high { 32 } else { 0 }) as u32, Instant::now());
        while self.word.load(SeqCst) == seen {
            let left =
                timeout.map_or(LOOK_EVERY, |timeout| timeout.saturating_sub(start.elapsed()));
            if left.is_zero() {
                return true;
            } else if !host::futex_wait(self.word, self.is_high, half, left.min(LOOK_EVERY)) {
                break;
            }
        }
        false
    }

    pub fn wake(self, count: u128) -> u128 {
        host::futex_wake(self.word, self.is_high, count.try_into().unwrap_or(i32::MAX)).into()
    }
}
