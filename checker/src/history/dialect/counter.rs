//! Counters, whose amounts are signed.

use super::{Call, Dialect, Id, ModelName, Reply, Values};
use crate::models::{Answer, Counter, CounterOp};

/// The model counts from 0, so results are moved by the file's first count.
pub(super) struct CountingFrom(pub i64);

fn integer(call: &Call, value: Id) -> Result<i64, String> {
    let integer = call.values.integer(value).and_then(|integer| i64::try_from(integer).ok());
    integer.ok_or_else(|| call.needs("a signed 64-bit integer", value))
}

impl Dialect<Counter> for CountingFrom {
    fn op(&self, call: &Call) -> Result<CounterOp, String> {
        let amount = || integer(call, call.argument()?).map(i64::cast_unsigned);
        match call.name {
            "add" => amount().map(CounterOp::Add),
            "fetch-add" => amount().map(CounterOp::FetchAdd),
            "read" => Ok(CounterOp::Read),
            _ => Err(call.unknown(ModelName::Counter)),
        }
    }

    fn output(&self, op: &CounterOp, reply: &Reply) -> Result<Answer, String> {
        if let CounterOp::Add(_) = op {
            return reply.done();
        }
        let count = integer(&reply.call, reply.result()?)?;
        Ok(Answer::Value(count.wrapping_sub(self.0).cast_unsigned()))
    }

    fn show(&self, _: &Counter, _: &CounterOp, output: &Answer, _: &Values) -> String {
        match *output {
            Answer::Value(count) => count.cast_signed().wrapping_add(self.0).to_string(),
            other => other.to_string(),
        }
    }
}
