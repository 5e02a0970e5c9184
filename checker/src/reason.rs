//! Why a history is a violation.

use std::fmt;

/// The first thing in a history that cannot be explained. Numbers are indices of events.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reason<Output> {
    /// The `ok` or `recover` event at fault.
    pub event: usize,
    /// The invocation of its operation.
    pub invocation: usize,
    /// The result that the event gave.
    pub observed: Output,
    /// Results that it could have given. Empty if the operation could not take effect at all.
    pub allowed: Vec<Output>,
    /// The invocations of the few other operations that matter, in order.
    pub related: Vec<usize>,
    /// One sentence with the observed and the allowed result.
    pub sentence: String,
}

impl<Output> fmt::Display for Reason<Output> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.sentence)
    }
}
