//! Locks.

use super::{BuiltIn, Call, Dialect, ModelName, Reply};
use crate::history::models::{Mutex, MutexOp};
use crate::models::Answer;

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

    fn show(&self, _: &Mutex, _: &MutexOp, output: &Answer, _: &Reply) -> String {
        output.to_string()
    }
}
