//! How each model's operations and results are spelled in a file.

mod collections;
mod counter;
mod kv;
mod mutex;
mod registers;
mod sets;
mod transactions;

use std::fmt;

use serde_json::json;

use self::registers::NilReads;
use super::judge::Trial;
use super::models::{Lenient, MultiRegister, WholeSet};
use super::records::{Kind, Record};
use super::values::{Id, Values, shorten};
use super::{History, HistoryError, Judgement, ModelName, Rules};
use crate::models::{Answer, CasRegister, Counter, Queue, RecoverableCas, Set, Stack};
use crate::{Limits, Model};

/// Translates between a file and the model `M`. An error is the cause, without a place.
pub(super) trait Dialect<M: Model> {
    fn op(&self, call: &Call) -> Result<M::Op, String>;

    fn output(&self, op: &M::Op, reply: &Reply) -> Result<M::Output, String>;

    fn show(&self, model: &M, op: &M::Op, output: &M::Output, values: &Values) -> String;

    /// Words a result that `op` could have given instead of `_observed`.
    fn show_allowed(
        &self,
        model: &M,
        op: &M::Op,
        allowed: &M::Output,
        _observed: &M::Output,
        values: &Values,
    ) -> String {
        self.show(model, op, allowed, values)
    }

    /// Whether the model, to be quick, leaves out other results that would do as well.
    fn hides_others(&self, _allowed: &M::Output) -> bool {
        false
    }
}

/// The dialect of the built-in models that need no settings.
struct BuiltIn;

pub(super) fn check(
    history: &History,
    rules: &Rules,
    initial: Id,
    limits: Limits,
) -> Result<Judgement, HistoryError> {
    let trial = Trial { history, property: rules.property, limits };
    let nil = NilReads { any: rules.any_nil_reads };
    match rules.model {
        ModelName::CasRegister => {
            trial.judge(Lenient(CasRegister::starting_at(initial.code())), &nil)
        }
        ModelName::RecoverableCas => {
            trial.judge(Lenient(RecoverableCas::starting_at(initial.code())), &nil)
        }
        ModelName::Queue => trial.judge(Queue, &BuiltIn),
        ModelName::Stack => trial.judge(Stack, &BuiltIn),
        ModelName::Set => match WholeSet::if_needed(history) {
            Some(whole) => trial.judge(&whole, &whole),
            None => trial.judge(Set, &BuiltIn),
        },
        ModelName::Counter => {
            let start = history.values.integer(initial).unwrap_or(0) as i64;
            trial.judge(Counter, &counter::CountingFrom(start))
        }
        ModelName::Kv => {
            let kv = kv::Kv::new(history);
            trial.judge(&kv, &kv)
        }
        ModelName::MultiRegister => trial.judge(MultiRegister::of(history, initial), &nil),
        ModelName::Mutex => trial.judge(mutex::Mutex, &BuiltIn),
    }
}

/// An invocation.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    name: &'a str,
    record: &'a Record,
    values: &'a Values,
}

impl<'a> Call<'a> {
    pub fn new(record: &'a Record, values: &'a Values) -> Self {
        Call { name: record.f.and_then(|f| values.word(f)).unwrap_or_default(), record, values }
    }

    fn argument(&self) -> Result<Id, String> {
        self.record.value.ok_or_else(|| format!("`{}` has no `value`", self.name))
    }

    /// The cause for a value that is not `wanted`.
    fn needs(&self, wanted: &str, found: Id) -> String {
        format!("`{}` needs {wanted}, not {}", self.name, self.values.show(found))
    }

    /// The cause for an operation that `model` lacks.
    fn unknown(&self, model: ModelName) -> String {
        let name = self.values.show_bare(self.record.f.unwrap_or(Id::NULL));
        let mut owners = ModelName::ALL.iter().filter(|it| it.operations().contains(&self.name));
        let hint = owners.next().map(|owner| format!(" (the model `{owner}` has it)"));
        let (hint, known) = (hint.unwrap_or_default(), model.operations().join(", "));
        format!("the model `{model}` has no operation `{name}`{hint}; it has {known}")
    }
}

impl fmt::Display for Call<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Call { name, record, values } = *self;
        // Some tools copy a result into its call, where it would read as an argument.
        let takes_none = matches!(name, "read" | "get" | "dequeue" | "pop");
        let arguments = match record.value.filter(|_| !takes_none) {
            None => String::new(),
            Some(Id::NULL) if name != "write" => String::new(),
            Some(value) => match values.list(value).filter(|_| matches!(name, "cas" | "txn")) {
                Some(items) => values.show_all(items),
                None => values.show(value),
            },
        };
        write!(formatter, "{}({arguments})", shorten(name.to_owned()))?;
        record.key.map_or(Ok(()), |key| write!(formatter, " on key {}", values.show(key)))
    }
}

/// An `ok`, or a recovery that gives a result.
pub(super) struct Reply<'a> {
    call: Call<'a>,
    record: &'a Record,
}

impl<'a> Reply<'a> {
    pub fn new(call: &'a Record, record: &'a Record, values: &'a Values) -> Self {
        Reply { call: Call::new(call, values), record }
    }

    fn cannot_fail(&self) -> Result<(), String> {
        if self.record.success != Some(false) {
            return Ok(());
        }
        let name = self.call.name;
        Err(format!("`{name}` cannot answer `success: false`; use `fail` if it did not happen"))
    }

    /// The value, unless it only repeats the call's or is null.
    fn news(&self) -> Option<Id> {
        self.record.value.filter(|&it| it != Id::NULL && Some(it) != self.call.record.value)
    }

    fn differs(&self, value: Id) -> String {
        let Call { record, values, .. } = self.call;
        let (ours, its) = (values.show(value), values.show(record.value.unwrap_or(Id::NULL)));
        format!("the answer has the value {ours}, but its call on line {} has {its}", record.line)
    }

    /// The answer of an operation that has no result.
    fn done(&self) -> Result<Answer, String> {
        self.cannot_fail()?;
        let agrees = |&value: &Id| value == Id::TRUE || self.call.values.word(value) == Some("ok");
        self.news().filter(|it| !agrees(it)).map_or(Ok(Answer::Done), |it| Err(self.differs(it)))
    }

    /// What `success` says, or a value that is true or false.
    fn flag(&self) -> Result<Option<bool>, String> {
        let Some(value) = self.news() else { return Ok(self.record.success) };
        match (value.as_bool(), self.record.success) {
            (None, _) => Err(self.differs(value)),
            (Some(flag), Some(success)) if flag != success => {
                Err("`value` and `success` contradict each other".into())
            }
            (flag, _) => Ok(flag),
        }
    }

    /// The value that was read or taken.
    fn result(&self) -> Result<Id, String> {
        self.cannot_fail()?;
        let missing =
            || format!("the answer to `{}` has no `value`; null means none", self.call.name);
        self.record.value.ok_or_else(missing)
    }
}

/// Every call of a history.
fn calls(history: &History) -> impl Iterator<Item = Call<'_>> {
    let calls = history.records.iter().filter(|record| record.kind == Kind::Invoke);
    calls.map(|call| Call::new(call, &history.values))
}

/// Every reply of a history.
fn replies(history: &History) -> impl Iterator<Item = Reply<'_>> {
    let replies =
        history.records.iter().filter(|it| matches!(it.kind, Kind::Ok | Kind::Recover(true)));
    replies
        .filter_map(|it| Some(Reply::new(&history.records[it.last_call()?], it, &history.values)))
}

fn show_answer(answer: &Answer, values: &Values) -> String {
    match *answer {
        Answer::Value(code) => values.show(Id::from_code(code)),
        other => other.to_string(),
    }
}

/// The dialect of users' models, which is whatever their types deserialize from.
pub(super) struct Deserialized;

impl<M: Model> Dialect<M> for Deserialized {
    fn op(&self, call: &Call) -> Result<M::Op, String> {
        let value = call.values.json(call.record.value.unwrap_or(Id::NULL));
        serde_json::from_value(json!({ "f": call.name, "value": value }))
            .map_err(|error| format!("the model has no operation {call}: {error}"))
    }

    fn output(&self, _: &M::Op, reply: &Reply) -> Result<M::Output, String> {
        reply.cannot_fail()?;
        serde_json::from_value(reply.call.values.json(reply.record.value.unwrap_or(Id::NULL)))
            .map_err(|error| format!("the model has no such result of {}: {error}", reply.call))
    }

    fn show(&self, model: &M, _: &M::Op, output: &M::Output, _: &Values) -> String {
        model.describe_output(output)
    }

    fn show_allowed(
        &self,
        model: &M,
        _: &M::Op,
        allowed: &M::Output,
        _: &M::Output,
        _: &Values,
    ) -> String {
        model.describe_allowed(allowed)
    }
}
