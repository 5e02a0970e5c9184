//! Registers with compare-and-swap, plain and recoverable.

use super::{Call, Dialect, Id, ModelName, Reply, Values, show_answer};
use crate::history::models::Lenient;
use crate::models::{Answer, CasRegister, RecoverableCas, RecoverableCasOp, RegisterOp};
use crate::{Model, Seq};

/// The dialect of registers.
#[derive(Clone, Copy)]
pub(super) struct NilReads {
    /// Whether a read of null says nothing. Otherwise null is a value like any other.
    pub any: bool,
}

impl NilReads {
    /// What a read of `value` says that the register holds.
    pub fn seen(self, value: Id) -> Option<Id> {
        Some(value).filter(|&value| !(self.any && value == Id::NULL))
    }

    fn read(self, reply: &Reply) -> Result<Answer, String> {
        Ok(self.seen(reply.result()?).map(Id::code).into())
    }
}

fn from_and_to(call: &Call) -> Result<(u64, u64), String> {
    let pair = call.argument()?;
    match call.values.list(pair) {
        Some(&[from, to]) => Ok((from.code(), to.code())),
        _ => Err(call.needs("the value [from, to]", pair)),
    }
}

fn swapped(reply: &Reply) -> Result<Answer, String> {
    Ok(Answer::Flag(reply.flag()?.unwrap_or(true)))
}

fn show_held(output: &Answer, values: &Values) -> String {
    if *output == Answer::Empty { values.show(Id::NULL) } else { show_answer(output, values) }
}

impl Dialect<Lenient<CasRegister>> for NilReads {
    fn op(&self, call: &Call) -> Result<RegisterOp, String> {
        match call.name {
            "read" => Ok(RegisterOp::Read),
            "write" => Ok(RegisterOp::Write(call.argument()?.code())),
            "cas" => from_and_to(call).map(|(from, to)| RegisterOp::Cas(from, to)),
            _ => Err(call.unknown(ModelName::CasRegister)),
        }
    }

    fn output(&self, op: &RegisterOp, reply: &Reply) -> Result<Answer, String> {
        match op {
            RegisterOp::Read => self.read(reply),
            RegisterOp::Write(_) => reply.done(),
            RegisterOp::Cas(..) => swapped(reply),
        }
    }

    fn show(
        &self,
        _: &Lenient<CasRegister>,
        _: &RegisterOp,
        it: &Answer,
        values: &Values,
    ) -> String {
        show_held(it, values)
    }
}

fn recovered(reply: &Reply) -> Result<Answer, String> {
    let (pair, values) = (reply.result()?, reply.call.values);
    if let Some(&[seq, flag]) = values.list(pair)
        && let Some(seq) = values.integer(seq).and_then(|seq| u64::try_from(seq).ok())
        && let Some(flag) = flag.as_bool()
    {
        return Ok(Answer::Recovered { seq: Seq(seq), flag });
    }
    Err(reply.call.needs("the answer [seq, true] or [seq, false]", pair))
}

impl Dialect<Lenient<RecoverableCas>> for NilReads {
    fn op(&self, call: &Call) -> Result<RecoverableCasOp, String> {
        match call.name {
            "read" => Ok(RecoverableCasOp::Read),
            "cas" => from_and_to(call).map(|(from, to)| RecoverableCasOp::Cas(from, to)),
            "recover" => Ok(RecoverableCasOp::Recover),
            _ => Err(call.unknown(ModelName::RecoverableCas)),
        }
    }

    fn output(&self, op: &RecoverableCasOp, reply: &Reply) -> Result<Answer, String> {
        match op {
            RecoverableCasOp::Read => self.read(reply),
            RecoverableCasOp::Cas(..) => swapped(reply),
            RecoverableCasOp::Recover => recovered(reply),
        }
    }

    fn show(
        &self,
        _: &Lenient<RecoverableCas>,
        _: &RecoverableCasOp,
        output: &Answer,
        values: &Values,
    ) -> String {
        show_held(output, values)
    }

    fn show_allowed(
        &self,
        model: &Lenient<RecoverableCas>,
        op: &RecoverableCasOp,
        allowed: &Answer,
        _: &Answer,
        values: &Values,
    ) -> String {
        match op {
            RecoverableCasOp::Recover => model.0.describe_allowed(allowed),
            _ => show_held(allowed, values),
        }
    }
}
