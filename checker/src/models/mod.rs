//! The built-in models.
//!
//! Their values are plain `u64`s. The history reader maps any other JSON value to a number of its own.

mod collections;
mod counter;
mod recoverable_cas;
mod registers;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use collections::{Queue, QueueOp, Set, SetOp, Stack, StackOp};
pub use counter::{Counter, CounterOp};
pub use recoverable_cas::{RecoverableCas, RecoverableCasOp, RecoverableCasState};
pub use registers::{CasArray, CasArrayOp, CasRegister, RegisterOp};

use crate::Seq;

/// The result of an operation of a built-in model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Answer {
    /// The operation has no result to give. Stored as `"ok"`.
    #[serde(rename = "ok")]
    Done,
    /// There was nothing to take. Stored as `null`.
    #[serde(untagged)]
    Empty,
    /// A value that was read or taken.
    #[serde(untagged)]
    Value(u64),
    /// Whether the operation succeeded, or found what it looked for.
    #[serde(untagged)]
    Flag(bool),
    /// What the `recover` operation of a [`RecoverableCas`] returns.
    #[serde(untagged)]
    Recovered {
        /// The number of a CAS of the caller.
        seq: Seq,
        /// Whether that CAS succeeded.
        flag: bool,
    },
}

impl From<Option<u64>> for Answer {
    fn from(taken: Option<u64>) -> Self {
        taken.map_or(Answer::Empty, Answer::Value)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Answer::Done => formatter.write_str("ok"),
            Answer::Empty => formatter.write_str("empty"),
            Answer::Value(value) => value.fmt(formatter),
            Answer::Flag(flag) => flag.fmt(formatter),
            Answer::Recovered { seq, flag } => write!(formatter, "({}, {flag})", seq.0),
        }
    }
}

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
