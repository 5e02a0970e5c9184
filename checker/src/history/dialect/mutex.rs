//! A lock that starts free, and that anyone may release.

use serde::{Deserialize, Serialize};

use super::{BuiltIn, Call, Dialect, ModelName, Reply, Values};
use crate::Model;
use crate::models::Answer;

pub(super) struct Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum MutexOp {
    Acquire,
    Release,
}

impl Model for Mutex {
    /// Whether it is held.
    type State = bool;
    type Op = MutexOp;
    type Output = Answer;

    fn name(&self) -> &'static str {
        ModelName::Mutex.name()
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

impl Dialect<Mutex> for BuiltIn {
    fn op(&self, call: &Call) -> Result<MutexOp, String> {
        match call.name {
            "acquire" => Ok(MutexOp::Acquire),
            "release" => Ok(MutexOp::Release),
            _ => Err(call.unknown(ModelName::Mutex)),
        }
    }

    fn output(&self, _: &MutexOp, reply: &Reply) -> Result<Answer, String> {
        reply.done()
    }

    fn show(&self, _: &Mutex, _: &MutexOp, output: &Answer, _: &Values) -> String {
        output.to_string()
    }
}
