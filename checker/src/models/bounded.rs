//! A queue that can be full.

use std::collections::VecDeque;

use super::QueueOp;
use crate::Model;
use crate::answer::Answer;

/// A first-in, first-out queue that holds at most `CAPACITY` values. An enqueue answers
/// [`Answer::Done`], or [`FULL`](Self::FULL) when it holds so many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct BoundedQueue<const CAPACITY: usize>;

impl<const CAPACITY: usize> BoundedQueue<CAPACITY> {
    /// The answer of an enqueue that found no room. It is shown as `full`.
    pub const FULL: Answer = Answer::Flag(false);
}

impl<const CAPACITY: usize> Model for BoundedQueue<CAPACITY> {
    type State = VecDeque<u64>;
    type Op = QueueOp;
    type Output = Answer;

    fn name(&self) -> &'static str {
        "bounded-queue"
    }

    fn initial(&self) -> VecDeque<u64> {
        VecDeque::new()
    }

    fn apply(&self, values: &mut VecDeque<u64>, op: &QueueOp) -> Answer {
        match *op {
            QueueOp::Enqueue(_) if values.len() >= CAPACITY => Self::FULL,
            QueueOp::Enqueue(value) => {
                values.push_back(value);
                Answer::Done
            }
            QueueOp::Dequeue => values.pop_front().into(),
        }
    }

    fn is_read_only(&self, _: &QueueOp, observed: Option<&Answer>) -> bool {
        observed.is_some_and(|&answer| answer == Self::FULL || answer == Answer::Empty)
    }

    fn describe_output(&self, answer: &Answer) -> String {
        if *answer == Self::FULL { "full".to_owned() } else { answer.to_string() }
    }
}
