//! From the entries of a file to events, each answer paired with its call.

use rustc_hash::FxHashMap;

use super::syntax::{self, Fields};
use super::values::{Id, Node, Values};
use super::{EVENTS_MAX, FORMAT_VERSION, History, HistoryError, PROCESSES_MAX, json};
use crate::projection::{NEVER, Phase, Time};
use crate::{Event, Flaw, Limits, Process, Property, Seq};

/// Stands for all processes, in a crash.
const EVERYONE: Process = Process(u32::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Invoke,
    Ok,
    Fail,
    Info,
    Crash,
    /// With whether the operation took effect.
    Recover(bool),
}

/// An event as the file has it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub kind: Kind,
    pub f: Option<Id>,
    pub value: Option<Id>,
    pub key: Option<Id>,
    pub seq: Option<Id>,
    pub success: Option<bool>,
    pub line: u32,
    pub column: u32,
    process: Process,
    call: Time,
}

impl Record {
    /// `None` for a crash of all.
    pub fn process(&self) -> Option<Process> {
        Some(self.process).filter(|&process| process != EVERYONE)
    }

    /// The last invocation of its process before this event.
    pub fn last_call(&self) -> Option<usize> {
        (self.call != NEVER).then_some(self.call as usize)
    }

    /// The event, with `op` if it is a call and `output` if it reports a result.
    pub fn event<Op, Output, Error>(
        &self,
        op: impl FnOnce() -> Result<(Seq, Op), Error>,
        output: impl FnOnce() -> Result<Output, Error>,
    ) -> Result<Event<Op, Output>, Error> {
        let process = self.process;
        Ok(match self.kind {
            Kind::Invoke => op().map(|(seq, op)| Event::Invoke { process, seq, op })?,
            Kind::Ok => Event::Ok { process, output: output()? },
            Kind::Fail => Event::Fail { process },
            Kind::Info => Event::Info { process },
            Kind::Crash => Event::Crash { process: self.process() },
            Kind::Recover(took_effect) => {
                Event::Recover { process, took_effect: took_effect.then(output).transpose()? }
            }
        })
    }
}

impl History {
    /// The error for an event that no run can have.
    pub(super) fn inadmissible(&self, event: usize, flaw: Flaw) -> HistoryError {
        let process = self.process_name(event).unwrap_or_default();
        let call = self.records[event].last_call().map(|call| self.place(call));
        let call = call.map(|place| format!(" (its last call is on {place})")).unwrap_or_default();
        self.error(event, format!("process {process} {flaw}{call}"))
    }
}

/// Finds the lines and columns of rising offsets.
#[derive(Default)]
struct Cursor {
    offset: usize,
    /// Both from 0.
    line: u32,
    column: u32,
}

impl Cursor {
    fn advance(&mut self, text: &str, offset: usize) {
        let mut passed = &text[self.offset..offset];
        if let Some(last_break) = passed.rfind('\n') {
            self.line += passed.bytes().filter(|&byte| byte == b'\n').count() as u32;
            (self.column, passed) = (0, &passed[last_break + 1..]);
        }
        self.column += passed.chars().count() as u32;
        self.offset = offset;
    }
}

pub(super) struct Recorder {
    history: History,
    numbers: FxHashMap<Id, Process>,
    /// For each process, its last call and where that stands.
    latest: Vec<(Time, Phase)>,
    /// How many events there were up to the last crash of all.
    crashed_before: Time,
    has_nemesis: bool,
    cursor: Cursor,
}

impl Recorder {
    pub fn record(text: &str, limits: Limits) -> Result<History, HistoryError> {
        let (records, processes, numbers, latest, cursor) = Default::default();
        let history =
            History { records, values: Values::new(), processes, operations: 0, crowded: false };
        let mut recorder =
            Recorder { history, numbers, latest, crashed_before: 0, has_nemesis: false, cursor };
        let mut entries = syntax::entries(text);
        let mut count = 0u32;
        while let Some((offset, fields)) = entries.next(&mut recorder.history.values)? {
            count += 1;
            if count.is_multiple_of(4096) {
                limits.check().map_err(HistoryError::Spent)?;
            }
            recorder.cursor.advance(text, offset);
            let record = recorder.interpret(fields);
            if let Some(record) = record.map_err(|cause| HistoryError::at(text, offset, cause))? {
                recorder.push(record)?;
            }
        }
        // A Jepsen run in which only the nemesis got to act is a whole history, which Knossos passes.
        let is_run = recorder.history.operations > 0 || recorder.has_nemesis;
        if is_run { Ok(recorder.history) } else { Err(HistoryError::NoOperations) }
    }

    /// `None` for an entry that is no event: the version, or what Jepsen's nemesis did.
    fn interpret(&mut self, fields: Fields) -> Result<Option<Record>, String> {
        let values = &self.history.values;
        let given = |field: Option<Id>| field.filter(|&id| id != Id::NULL);
        if let Fields { version: Some(version), kind: None, process: None, f: None, .. } = fields {
            let known = values.integer(version) == Some(FORMAT_VERSION.into());
            let version = values.show(version);
            return known.then_some(None).ok_or_else(|| {
                format!("format version {version}, but this crashbed reads {FORMAT_VERSION}")
            });
        }
        let kind = kind(&fields, values)?;
        if fields.process.and_then(|name| values.word(name)) == Some("nemesis") {
            self.has_nemesis = true;
            let cause = "the nemesis cannot crash; leave out `process` for a crash of all";
            return if kind == Kind::Crash { Err(cause.into()) } else { Ok(None) };
        }
        if fields.rounded {
            return Err(json::ROUNDED.into());
        } else if self.history.records.len() == EVENTS_MAX {
            return Err(format!("there are more events than the limit of {EVENTS_MAX}"));
        } else if kind == Kind::Invoke && given(fields.f).is_none() {
            return Err("the call has no `f` to name its operation".into());
        }
        let success = given(fields.success).map(|it| flag(it, "success", values)).transpose()?;
        let process = match given(fields.process) {
            Some(name) => self.number(name)?,
            None if kind == Kind::Crash => EVERYONE,
            None => return Err("the event has no `process`".into()),
        };
        Ok(Some(Record {
            kind,
            f: given(fields.f),
            value: fields.value,
            key: given(fields.key),
            seq: given(fields.seq),
            success,
            line: self.cursor.line + 1,
            column: self.cursor.column + 1,
            process,
            call: self.latest.get(process.index()).map_or(NEVER, |latest| latest.0),
        }))
    }

    fn number(&mut self, name: Id) -> Result<Process, String> {
        if let Some(&known) = self.numbers.get(&name) {
            return Ok(known);
        }
        let History { values, processes, .. } = &mut self.history;
        // Messages could not tell "3" from 3, so they are one process.
        let number = values.text(name).and_then(|text| text.parse().ok());
        let process = if let Some(number) = number.map(|it| values.add(Node::Integer(it))) {
            self.number(number)?
        } else if values.integer(name).is_none() && values.word(name).is_none() {
            return Err(format!("a process is an integer or a name, not {}", values.show(name)));
        } else if processes.len() == PROCESSES_MAX {
            return Err(format!("there are more processes than the limit of {PROCESSES_MAX}"));
        } else {
            processes.push(name);
            self.latest.push((NEVER, Phase::Unused));
            Process(processes.len() as u32 - 1)
        };
        self.numbers.insert(name, process);
        Ok(process)
    }

    /// Adds an event, unless no property admits it.
    fn push(&mut self, record: Record) -> Result<(), HistoryError> {
        let history = &mut self.history;
        let now = history.records.len();
        history.crowded |= history.records.last().is_some_and(|last| last.line == record.line);
        history.records.push(record);
        let Some((call, phase)) = self.latest.get_mut(record.process.index()) else {
            self.crashed_before = now as Time;
            return Ok(());
        };
        if *phase == Phase::Running && *call < self.crashed_before {
            *phase = Phase::CutOff;
        }
        let event = record.event(|| Ok((Seq(0), ())), || Ok(()));
        let next = event.and_then(|event| phase.after(&event, Property::Durable));
        *phase = next.map_err(|flaw| history.inadmissible(now, flaw))?;
        if record.kind == Kind::Invoke {
            *call = now as Time;
            history.operations += 1;
        }
        Ok(())
    }
}

fn kind(fields: &Fields, values: &Values) -> Result<Kind, String> {
    let name = fields.kind.ok_or("the event has no `type`")?;
    Ok(match values.word(name) {
        Some("invoke") => Kind::Invoke,
        Some("ok") => Kind::Ok,
        Some("fail") => Kind::Fail,
        Some("info") => Kind::Info,
        Some("crash") => Kind::Crash,
        Some("recover") => {
            let took_effect = fields.took_effect.ok_or("the recovery has no `took_effect`")?;
            Kind::Recover(flag(took_effect, "took_effect", values)?)
        }
        _ => {
            let name = values.show_bare(name);
            return Err(format!(
                "unknown type `{name}`; use invoke, ok, fail, info, crash or recover"
            ));
        }
    })
}

fn flag(value: Id, field: &str, values: &Values) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| format!("`{field}` is true or false, not {}", values.show(value)))
}
