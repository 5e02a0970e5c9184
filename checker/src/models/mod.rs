//! The built-in models.
//!
//! Their values are plain `u64`s. The history reader maps any other JSON value to a number of its own.

mod bounded;
mod collections;
mod counter;
mod map;
mod recoverable_cas;
mod registers;
mod synced;
mod unit;

pub use bounded::BoundedQueue;
pub use collections::{Queue, QueueOp, Set, SetOp, Stack, StackOp};
pub use counter::{Counter, CounterOp};
pub use map::{Map, MapAnswer, MapOp};
pub use recoverable_cas::{RecoverableCas, RecoverableCasOp, RecoverableCasState};
pub use registers::{CasArray, CasArrayOp, CasRegister, RegisterOp};
pub use synced::{Synced, SyncedOp};
pub use unit::{Unit, UnitOp};

pub use crate::answer::Answer;

/// Updates one entry of a sorted map that leaves out entries equal to `absent`, so that equal maps
/// are equal lists.
pub(crate) fn update_sparse<Key: Ord, Held: Copy + Eq, Result, const INLINE: usize>(
    entries: &mut smallvec::SmallVec<[(Key, Held); INLINE]>,
    key: Key,
    absent: Held,
    update: impl FnOnce(&mut Held) -> Result,
) -> Result
where
    [(Key, Held); INLINE]: smallvec::Array<Item = (Key, Held)>,
{
    let found = entries.binary_search_by(|(other, _)| other.cmp(&key));
    let mut held = found.map_or(absent, |place| entries[place].1);
    let result = update(&mut held);
    match found {
        Ok(place) if held == absent => drop(entries.remove(place)),
        Ok(place) => entries[place].1 = held,
        Err(_) if held == absent => {}
        Err(place) => entries.insert(place, (key, held)),
    }
    result
}
