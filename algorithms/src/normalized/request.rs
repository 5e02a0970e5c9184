//! The operations that the queue and the stack share.

use super::{Variables, WordReader, WordWriter};

/// An operation of a queue or a stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// An enqueue or a push.
    Add(u64),
    /// A dequeue or a pop.
    Take,
}

impl Variables for Request {
    #[inline]
    fn save(self, words: &mut WordWriter) {
        words.put(match self {
            Self::Add(value) => (true, value),
            Self::Take => (false, 0),
        });
    }

    fn restore(words: &mut WordReader<'_>) -> Self {
        match words.take() {
            (true, value) => Self::Add(value),
            (false, _) => Self::Take,
        }
    }
}
