//! A string with `get`, `put` and `append`. The `key` of the events makes a store of it.
//!
//! Overlapping appends give a different string in each of their orders. But a string that is not
//! the start of any that the history reads can never be seen, whatever is appended to it. So all
//! such strings are one state, and any other is a range of the sorted results.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::{Call, Dialect, History, Id, ModelName, Reply, Values, replies, shorten};
use crate::Model;

pub(super) struct Kv<'a> {
    /// The empty string and all that `get` returned, in order.
    results: Vec<&'a str>,
    values: &'a Values,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum KvOp {
    Get,
    Put(Id),
    Append(Id),
}

/// The first `length` bytes of the results `first..end`, and then `unseen`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Text {
    first: u32,
    end: u32,
    length: u32,
    /// The last appends since the string left all results behind, only to show it in a reason.
    unseen: [Option<Id>; 4],
}

impl Text {
    fn identity(&self) -> Option<(u32, u32)> {
        self.unseen.last()?.is_none().then_some((self.first, self.length))
    }
}

impl PartialEq for Text {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Text {}

impl Hash for Text {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

impl<'a> Kv<'a> {
    pub fn new(history: &'a History) -> Self {
        let values = &history.values;
        let gets = replies(history).filter(|reply| reply.call.name == "get");
        let mut read: Vec<Id> = gets.filter_map(|reply| reply.record.value).collect();
        read.sort_unstable();
        read.dedup();
        let mut results: Vec<&str> = read.iter().filter_map(|&it| values.text(it)).collect();
        results.push("");
        results.sort_unstable();
        results.dedup();
        Kv { results, values }
    }

    fn empty(&self) -> Text {
        Text { first: 0, end: self.results.len() as u32, length: 0, unseen: [None; 4] }
    }

    fn append(&self, mut text: Text, piece: Id) -> Text {
        if text.identity().is_some() {
            let bytes = self.values.text(piece).unwrap_or_default().as_bytes();
            let range = &self.results[text.first as usize..text.end as usize];
            let length = text.length as usize;
            let skipped = range.partition_point(|it| it.as_bytes()[length..] < *bytes);
            let kept =
                range[skipped..].partition_point(|it| it.as_bytes()[length..].starts_with(bytes));
            if kept > 0 {
                let first = text.first + skipped as u32;
                let length = (length + bytes.len()) as u32;
                return Text { first, end: first + kept as u32, length, ..text };
            }
        }
        let [_, older, old, last] = text.unseen;
        text.unseen = [older, old, last, Some(piece)];
        text
    }
}

impl Model for &Kv<'_> {
    type State = Text;
    type Op = KvOp;
    type Output = Option<Text>;

    fn name(&self) -> &'static str {
        ModelName::Kv.name()
    }

    fn initial(&self) -> Text {
        self.empty()
    }

    fn apply(&self, text: &mut Text, op: &KvOp) -> Option<Text> {
        *text = match *op {
            KvOp::Get => return Some(*text),
            KvOp::Put(piece) => self.append(self.empty(), piece),
            KvOp::Append(piece) => self.append(*text, piece),
        };
        None
    }

    fn is_read_only(&self, op: &KvOp, _: Option<&Option<Text>>) -> bool {
        *op == KvOp::Get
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

    fn output(&self, op: &KvOp, reply: &Reply) -> Result<Option<Text>, String> {
        if *op != KvOp::Get {
            return reply.done().map(|_| None);
        }
        Ok(Some(match reply.result()? {
            Id::NULL => self.empty(),
            value => self.append(self.empty(), string(&reply.call, value)?),
        }))
    }

    fn show(&self, _: &&Kv<'a>, _: &KvOp, output: &Option<Text>, values: &Values) -> String {
        let Some(text) = output else { return "ok".to_owned() };
        let mut spelled = self.results[text.first as usize][..text.length as usize].to_owned();
        // A full list may have lost earlier appends.
        let [oldest, recent @ ..] = text.unseen;
        spelled.extend(oldest.map(|_| "..."));
        spelled.extend(recent.iter().filter_map(|&piece| values.text(piece?)));
        shorten(serde_json::Value::from(spelled).to_string())
    }

    fn hides_others(&self, allowed: &Option<Text>) -> bool {
        allowed.is_some_and(|text| text.identity().is_none())
    }
}
