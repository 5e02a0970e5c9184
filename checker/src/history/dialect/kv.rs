//! Stores of strings.

use super::{Call, Dialect, History, Id, ModelName, Reply, replies};
use crate::history::models::{Kv, KvOp, Prefix};
use crate::history::values::shorten;

impl<'a> Kv<'a> {
    pub fn of(history: &'a History) -> Self {
        let gets = replies(history).filter(|reply| reply.call.name == "get");
        Kv::new(gets.filter_map(|reply| reply.result().ok()).collect(), &history.values)
    }
}

fn string(call: &Call, value: Id) -> Result<Id, String> {
    call.values.text(value).map(|_| value).ok_or_else(|| call.needs("a string", value))
}

impl<'a> Dialect<&Kv<'a>> for Kv<'a> {
    fn op(&self, call: &Call) -> Result<KvOp, String> {
        match call.name {
            "get" => Ok(KvOp::Get),
            "put" => string(call, call.argument()?).map(KvOp::Put),
            "append" => string(call, call.argument()?).map(KvOp::Append),
            _ => Err(call.unknown(ModelName::Kv)),
        }
    }

    fn output(&self, op: &KvOp, reply: &Reply) -> Result<Option<Prefix>, String> {
        if *op != KvOp::Get {
            return reply.done().map(|_| None);
        }
        Ok(Some(match reply.result()? {
            Id::NULL => self.strings.empty(),
            value => self.append(self.strings.empty(), string(&reply.call, value)?),
        }))
    }

    fn show(&self, _: &&Kv<'a>, _: &KvOp, output: &Option<Prefix>, reply: &Reply) -> String {
        let Some(text) = output else { return "ok".to_owned() };
        let mut spelled = String::from_utf8_lossy(self.strings.known(text)).into_owned();
        let (has_gap, last) = text.last_appends();
        spelled.extend(has_gap.then_some("..."));
        spelled.extend(last.filter_map(|piece| reply.call.values.text(piece)));
        shorten(serde_json::Value::from(shorten(spelled)).to_string())
    }

    fn hides_others(&self, allowed: &Option<Prefix>) -> bool {
        allowed.is_some_and(|text| text.is_unseen())
    }
}
