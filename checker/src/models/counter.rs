//! A counter.

use serde::{Deserialize, Serialize};

use super::Answer;
use crate::Model;

/// A counter that starts at 0 and wraps around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Counter;

/// An operation of a [`Counter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", content = "value", rename_all = "kebab-case", deny_unknown_fields)]
pub enum CounterOp {
    /// Adds to the count. Answers [`Answer::Done`].
    Add(u64),
    /// Adds to the count. Answers the [`Answer::Value`] before.
    FetchAdd(u64),
    /// Answers the [`Answer::Value`] of the count.
    Read,
}

impl Model for Counter {
    type State = u64;
    type Op = CounterOp;
    type Output = Answer;

    fn name(&self) -> &'static str {
        "counter"
    }

    fn initial(&self) -> u64 {
        0
    }

    fn apply(&self, count: &mut u64, op: &CounterOp) -> Answer {
        let before = *count;
        if let CounterOp::Add(amount) | CounterOp::FetchAdd(amount) = *op {
            *count = before.wrapping_add(amount);
        }
        if matches!(op, CounterOp::Add(_)) { Answer::Done } else { Answer::Value(before) }
    }

    fn is_read_only(&self, op: &CounterOp, _: Option<&Answer>) -> bool {
        *op == CounterOp::Read
    }
}
