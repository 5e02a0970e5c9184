//! A lock that starts free, and that anyone may release.

use serde::{Deserialize, Serialize};

use crate::Model;
use crate::models::Answer;

pub(in crate::history) struct Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) enum MutexOp {
    Acquire,
    Release,
}

impl Model for Mutex {
    /// Whether it is held.
    type State = bool;
    type Op = MutexOp;
    type Output = Answer;

    fn name(&self) -> &'static str {
        "mutex"
    }

    fn initial(&self) -> bool {
        false
    }

    fn choices(&self, &held: &bool, &op: &MutexOp) -> usize {
        usize::from(held == (op == MutexOp::Release))
    }

    fn apply(&self, held: &mut bool, &op: &MutexOp) -> Answer {
        *held = op == MutexOp::Acquire;
        Answer::Done
    }
}
