//! Counters, whose amounts are signed.

use super::{Call, Dialect, Id, Initial, ModelName, Reply};
use crate::models::{Answer, Counter, CounterOp};

/// The model counts from 0, so results are moved by the file's first count.
pub(in crate::history) struct Counters<'a>(pub &'a Initial<'a>);

impl Counters<'_> {
    fn start(&self, call: &Call) -> i64 {
        call.values.integer(self.0.of(call.record.key)).unwrap_or(0) as i64
    }
}

fn integer(call: &Call, value: Id) -> Result<i64, String> {
    let integer = call.values.integer(value).and_then(|integer| i64::try_from(integer).ok());
    integer.ok_or_else(|| call.needs("a signed 64-bit integer", value))
}

impl Dialect<Counter> for Counters<'_> {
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
        // A store has no value for a counter that nobody has added to.
        let (result, start) = (reply.result()?, self.start(&reply.call));
        let count = if result == Id::NULL { start } else { integer(&reply.call, result)? };
        Ok(Answer::Value(count.wrapping_sub(start).cast_unsigned()))
    }

    fn show(&self, _: &Counter, _: &CounterOp, output: &Answer, reply: &Reply) -> String {
        match *output {
            Answer::Value(count) => {
                count.cast_signed().wrapping_add(self.start(&reply.call)).to_string()
            }
            other => other.to_string(),
        }
    }
}
