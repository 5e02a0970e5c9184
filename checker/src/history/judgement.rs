//! What the check of a file found, in the file's own words.

use super::error::Place;
use crate::{Inconclusive, Spent};

/// A verdict, and the part of the history that shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Judgement {
    /// The verdict.
    pub outcome: Outcome,
    /// Up to about 120 operations, in order: those that matter to a violation and their neighbours,
    /// or else those around the place that the search reached.
    pub excerpt: Vec<Operation>,
    /// The crashes that cut off those operations, and the last few others among them, in order.
    pub crashes: Vec<Crash>,
    /// Whether the history passes only because no operation is known to have taken effect.
    pub vacuous: bool,
    /// Whether the values were found to be pairs `[key, value]`, and each key was judged apart.
    pub found_keys: bool,
}

/// The verdict on a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The history has the property.
    Pass,
    /// It does not. The fault is missing if a limit was reached while looking for it.
    Violation(Result<Fault, Spent>),
    /// A limit was reached. The place is that of the first event not yet explained.
    Inconclusive(Inconclusive, Place),
}

/// The first answer that cannot be explained.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The `ok` or `recover` event.
    pub place: Place,
    /// The result that it gave.
    pub observed: String,
    /// Results that it could have given.
    pub allowed: Vec<String>,
    /// One sentence with both, without a full stop.
    pub sentence: String,
}

/// An operation of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation {
    /// Its invocation.
    pub place: Place,
    /// The name of its process.
    pub process: String,
    /// The call, such as `enqueue(7)`.
    pub text: String,
    /// Its part in a violation.
    pub role: Role,
    /// What became of it, in order. Empty if the file never says.
    pub sequels: Vec<(Place, Sequel)>,
}

/// What an operation has to do with a violation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Its result cannot be explained.
    AtFault,
    /// It is one of the few that matter.
    Related,
    /// It merely ran at about that time.
    Bystander,
}

/// Something that became of an operation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sequel {
    /// It answered with this result.
    Returned(String),
    /// It did not happen.
    Failed,
    /// Its process stopped waiting.
    Abandoned,
    /// A crash cut it off.
    CutOff,
    /// Recovery gave it this result, or said that it had no effect.
    Recovered(Option<String>),
}

/// A crash in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Crash {
    /// Its event.
    pub place: Place,
    /// The name of its victim; `None` for a crash of all.
    pub process: Option<String>,
}
