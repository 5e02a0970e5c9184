//! History files: JSON Lines, a JSON array or Jepsen's EDN, told apart by their content.
//!
//! ```
//! use crashbed_checker::Limits;
//! use crashbed_checker::history::{History, ModelName, Outcome, Rules};
//!
//! let mut history = History::parse(
//!     "{:process 0, :type :invoke, :f :write, :value 1}
//!      {:process 0, :type :ok, :f :write, :value 1}
//!      {:process 1, :type :invoke, :f :read, :value nil}
//!      {:process 1, :type :ok, :f :read, :value 2}",
//! )?;
//! let judgement = history.check(&Rules::new(ModelName::CasRegister), Limits::default())?;
//! let Outcome::Violation(Ok(fault)) = judgement.outcome else { panic!("the read is wrong") };
//! assert_eq!(fault.place.line, 4);
//! assert_eq!(fault.sentence, "read() by process 1 returned 2, but could only have returned 1");
//! # Ok::<(), crashbed_checker::history::HistoryError>(())
//! ```

mod dialect;
mod edn;
mod error;
mod excerpt;
mod json;
mod judge;
mod judgement;
mod models;
mod records;
mod rules;
mod syntax;
mod values;

use std::io::Read;
use std::path::Path;

use self::records::{Kind, Record, Recorder};
use self::values::{Id, Values};
use crate::{Limits, Model, Property, text};

pub use error::{HistoryError, Place};
pub use judgement::{Crash, Fault, Judgement, Operation, Outcome, Role, Sequel};
pub use rules::{ModelName, Rules};

/// The version of the format. A file may begin with the entry `{"version":1}`.
pub const FORMAT_VERSION: u32 = 1;
/// The size of the largest file.
pub const BYTES_MAX: u64 = 1 << 30;
/// The most events in a file.
pub const EVENTS_MAX: usize = 20_000_000;
/// The most processes in a file.
pub const PROCESSES_MAX: usize = 1_000_000;
/// How deep lists and maps may lie within each other in a value.
pub const NESTING_MAX: usize = 100;
/// The most items in one list, set or map.
pub const ITEMS_MAX: usize = 1_000_000;

/// A recorded history in which every answer has its call. It belongs to no model yet.
#[derive(Debug)]
pub struct History {
    records: Vec<Record>,
    values: Values,
    /// The name of each process, by its number in the records.
    processes: Vec<Id>,
    operations: usize,
    /// Whether two events share a line, so that a place needs its column.
    crowded: bool,
}

impl History {
    /// Reads a file, heeding the deadline and the stop flag of `limits`.
    pub fn read_file(path: impl AsRef<Path>, limits: Limits) -> Result<Self, HistoryError> {
        Recorder::record(&text::read_file(path.as_ref(), BYTES_MAX)?, limits)
    }

    /// Like [`read_file`](Self::read_file), for a stream.
    pub fn read(source: impl Read, limits: Limits) -> Result<Self, HistoryError> {
        Recorder::record(&text::read(source, BYTES_MAX)?, limits)
    }

    /// Reads the contents of a file.
    pub fn parse(contents: &str) -> Result<Self, HistoryError> {
        Self::read(contents.as_bytes(), Limits::default())
    }

    /// Takes every value as a pair `[key, value]`, as `jepsen.independent` writes them.
    pub fn independent(mut self) -> Result<Self, HistoryError> {
        for index in 0..self.records.len() {
            let record = &mut self.records[index];
            match (record.value.and_then(|value| self.values.list(value)), record.kind) {
                (Some(&[key, value]), _) if record.key.is_none_or(|given| given == key) => {
                    (record.key, record.value) = (Some(key), Some(value));
                }
                (_, Kind::Fail | Kind::Info | Kind::Crash | Kind::Recover(false)) => {}
                (_, Kind::Ok | Kind::Recover(_)) if record.value.is_none() => {}
                _ => return Err(self.error(index, "the value must be a pair [key, value]")),
            }
        }
        Ok(self)
    }

    /// How many operations were invoked.
    pub fn operations(&self) -> usize {
        self.operations
    }

    /// Judges the history by a built-in model.
    pub fn check(&mut self, rules: &Rules, limits: Limits) -> Result<Judgement, HistoryError> {
        let initial = rules.initial_in(&mut self.values)?;
        dialect::check(self, rules, initial, limits)
    }

    /// Judges the history by a model of your own. An operation is deserialized from the `f` and
    /// `value` of its call, and a result from the `value` of its answer.
    pub fn check_with<M: Model>(
        &self,
        model: M,
        property: Property,
        limits: Limits,
    ) -> Result<Judgement, HistoryError> {
        judge::Trial { history: self, property, limits }.judge(model, &dialect::Deserialized)
    }

    fn place(&self, event: usize) -> Place {
        let Record { line, column, .. } = self.records[event];
        Place { line: line as usize, column: self.crowded.then_some(column as usize) }
    }

    fn error(&self, event: usize, cause: impl Into<String>) -> HistoryError {
        HistoryError::Malformed { place: self.place(event), cause: cause.into() }
    }

    /// The name of the process of an event; `None` for a crash of all.
    fn process_name(&self, event: usize) -> Option<String> {
        let process = self.records[event].process()?;
        Some(self.values.show_bare(self.processes[process.index()]))
    }
}
