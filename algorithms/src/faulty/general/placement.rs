//! Rules for boundaries that each overlook one hazard.

use crate::general::{Hazard, Placement};

/// Lets a capsule hold two CASes. Recovery tells of one, so the other is skipped or repeated.
#[derive(Clone, Copy, Debug, Default)]
pub struct TwoCases;

impl Placement for TwoCases {
    fn cuts(&self, hazard: Option<Hazard>) -> bool {
        hazard.is_some_and(|hazard| hazard != Hazard::SecondCas)
    }
}

/// Lets a capsule write a private cell that it has read. A repeat reads the new value.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteAfterRead;

impl Placement for WriteAfterRead {
    fn cuts(&self, hazard: Option<Hazard>) -> bool {
        hazard.is_some_and(|hazard| hazard != Hazard::WriteAfterRead)
    }
}

/// The paper's rule to the letter: only a write-after-read conflict cuts before a private write.
///
/// It counts on a failed CAS failing again. Once a value returns, the repeated CAS wins, and
/// publishes what was written for the next attempt.
#[derive(Clone, Copy, Debug, Default)]
pub struct IgnoresSharedReads;

impl Placement for IgnoresSharedReads {
    fn cuts(&self, hazard: Option<Hazard>) -> bool {
        hazard.is_some_and(|hazard| hazard != Hazard::WriteAfterSharedRead)
    }
}
