//! One drawn workload of an entry of any model, shared out among processes of the operating system.
//!
//! Each draws it from the same seed, and they tell each other what has happened in [`Record`]s.

use super::serve::{parts, serve, settings};
use crate::subject::{Failure, Parts};
use crate::{Draw, Entry, Error};
use crashbed_checker::{Limits, Spent};
use crashbed_engine::execution::{Completion, Event, Invocation, OpId, Processes, ResultId, Task};
use crashbed_engine::schedule::Dice;
use crashbed_memory::{Fate, Layout, Memory, ProcessId, Sequence};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An event of a history, apart from any process's numbering.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "the fields are those of the checker's events")]
pub enum Record {
    Invoke { process: usize, seq: u64, op: Value },
    Ok { process: usize, output: Value },
    Crash { process: Option<usize> },
    TookEffect { process: usize, output: Value },
    NoEffect { process: usize },
    Unknown { process: usize },
}

/// One process's copy of the entry and its workload.
pub struct HostedRun {
    parts: Parts,
    script: Vec<Vec<OpId>>,
}

type Log<'a> = &'a dyn Fn(Record);

impl HostedRun {
    /// Draws a workload for so many processes. With kills there is one more, which has no operations.
    ///
    /// # Errors
    /// If the settings do not fit together.
    pub fn new(entry: &Entry, processes: usize, seed: u64) -> Result<Self, Error> {
        let settings = settings(entry, processes);
        settings.validate().and(settings.validate_width())?;
        let mut parts = parts(entry, &settings)?;
        let (mut dice, mut script) = (Dice::new(seed), vec![Vec::new(); processes]);
        parts.spec.draw(&mut Draw::new(Some(&mut dice), &settings), settings.ops, &mut script);
        Ok(Self { parts, script })
    }

    /// Its fixed cells.
    pub fn layout(&self) -> &Layout {
        &self.parts.layout
    }

    /// The processes whose roles let them make the final observation, a bit each.
    pub fn observers(&mut self) -> u64 {
        self.parts.spec.observers(&self.script, self.parts.layout.processes())
    }

    /// Runs the constructor, or else the repair and the invariant.
    pub async fn open(&mut self, memory: &impl Memory, is_new: bool) {
        let task = if is_new { Task::Initialize } else { Task::Repair };
        serve(&mut self.parts.live, memory, task).await;
    }

    /// Recovers if the `past` has a crash of the memory's process, and makes its remaining calls.
    pub async fn work(&mut self, memory: &impl Memory, past: &[Record], log: Log<'_>) {
        let (process, done) = (memory.process().index(), invoked(past, memory.process()));
        let own = self.script.get(process).cloned().unwrap_or_default();
        let call = |number: usize| Invocation {
            op: own[number - 1],
            sequence: Sequence::new(number as u64),
        };
        let hits = |it: &_| matches!(it, Record::Crash { process: it } if it.is_none_or(|it| it == process));
        if past.iter().any(hits) {
            self.parts.live.crash(memory.process());
            let last = (done > 0 && self.parts.recovery.is_none()).then(|| call(done));
            if let Completion::Recovered(fate) =
                serve(&mut self.parts.live, memory, Task::Restart(last)).await
            {
                log(match fate {
                    Fate::TookEffect(it) => Record::TookEffect { process, output: self.output(it) },
                    Fate::NoEffect => Record::NoEffect { process },
                    Fate::Unknown => Record::Unknown { process },
                });
            }
            if let Some(op) = self.parts.recovery.filter(|_| done > 0) {
                self.apply(memory, Invocation { op, ..call(done) }, log).await;
            }
        }
        for number in done + 1..=own.len() {
            self.apply(memory, call(number), log).await;
        }
    }

    /// Checks the invariant, and if the process's role allows, observes and checks again.
    pub async fn observe(&mut self, memory: &impl Memory, past: &[Record], log: Log<'_>) {
        serve(&mut self.parts.live, memory, Task::Check).await;
        if self.observers() >> memory.process().index() & 1 == 0 {
            return;
        }
        let (done, mut index, mut last) = (invoked(past, memory.process()), 0, None);
        while let Some(op) = self.parts.live.observation(index, last) {
            index += 1;
            let sequence = Sequence::new((done + index) as u64);
            last = Some(self.apply(memory, Invocation { op, sequence }, log).await);
        }
        if last.is_some() {
            serve(&mut self.parts.live, memory, Task::Check).await;
        }
    }

    /// Says what is wrong with a history, if anything.
    ///
    /// # Errors
    /// If a limit is reached first.
    pub fn fault(&mut self, history: &[Record], limits: &Limits) -> Result<Option<String>, Spent> {
        let events: Option<Vec<_>> = history.iter().map(|it| self.event(it)).collect();
        let Some(events) = events else {
            return Ok(Some("an operation or a result cannot be read back from its JSON".into()));
        };
        let spec = &mut self.parts.spec;
        Ok(spec.judge(&events, limits)?.err().map(|failure| match failure {
            Failure::Undetected(_) => "recovery could not tell the fate of a call".into(),
            other => spec.explain(&events, limits).map_or(format!("{other:?}"), |it| it.sentence),
        }))
    }

    async fn apply(&mut self, memory: &impl Memory, call: Invocation, log: Log<'_>) -> ResultId {
        let (process, op) = (memory.process().index(), self.parts.spec.op_json(call.op));
        log(Record::Invoke { process, seq: call.sequence.get(), op });
        let Completion::Returned(result) =
            serve(&mut self.parts.live, memory, Task::Apply(call)).await
        else {
            unreachable!("an operation ends with its result")
        };
        log(Record::Ok { process, output: self.output(result) });
        result
    }

    fn output(&self, result: ResultId) -> Value {
        self.parts.spec.result_json(result)
    }

    fn event(&self, record: &Record) -> Option<Event> {
        let (spec, id) = (&self.parts.spec, |process: &usize| ProcessId::new(*process));
        Some(match record {
            Record::Invoke { process, seq, op } => {
                let (op, sequence) = (spec.read_op(&op.to_string())?, Sequence::new(*seq));
                Event::Invoke(id(process), Invocation { op, sequence })
            }
            Record::Ok { process, output } => {
                Event::Return(id(process), spec.read_result(&output.to_string())?)
            }
            Record::Crash { process } => Event::Crash(process.as_ref().map(id)),
            Record::TookEffect { process, output } => Event::Recover(
                id(process),
                Fate::TookEffect(spec.read_result(&output.to_string())?),
            ),
            Record::NoEffect { process } => Event::Recover(id(process), Fate::NoEffect),
            Record::Unknown { process } => Event::Recover(id(process), Fate::Unknown),
        })
    }
}

/// The number of a process's last operation.
fn invoked(past: &[Record], caller: ProcessId) -> usize {
    let number = |record: &Record| match *record {
        Record::Invoke { process, seq, .. } if process == caller.index() => Some(seq as usize),
        _ => None,
    };
    past.iter().rev().find_map(number).unwrap_or(0)
}
