//! What the built-in models return.

use std::fmt;

use serde::{Deserialize, Serialize};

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
    /// What the `recover` operation of a [`RecoverableCas`](crate::models::RecoverableCas) returns.
    #[serde(untagged)]
    Recovered {
        /// The number of a CAS of the caller.
        seq: Seq,
        /// Whether that CAS succeeded.
        flag: bool,
    },
}

impl From<Option<u64>> for Answer {
    #[inline]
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
