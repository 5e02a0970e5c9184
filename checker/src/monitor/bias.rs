//! How a sweep bounds a verdict from both sides.

/// To which side a monitor leans where it cannot tell the best use of an unanswered operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Bias {
    /// It builds a linearization, so a pass is certain.
    #[default]
    Cautious,
    /// It allows more than the history does, so a failure is certain.
    Generous,
}
