//! Reading stored results.

use crate::{BenchRow, DelayRow, FileError, RunResult};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Deserializer;
use std::collections::BTreeMap;
use std::path::Path;

/// Results of any kind, gathered for a [`Report`](crate::Report).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Results {
    /// Results of `fuzz`, `explore`, `replay` and `torture`.
    pub runs: Vec<RunResult>,
    /// Results of `delays`.
    pub delays: Vec<DelayRow>,
    /// Results of `bench`.
    pub benchmarks: Vec<BenchRow>,
}

#[derive(Clone, Copy)]
enum Kind {
    Run,
    Delay,
    Bench,
}

/// An object's keys.
type Keys = BTreeMap<String, IgnoredAny>;

impl Kind {
    fn of(keys: &Keys) -> Option<Self> {
        let marks = [
            ("executions", Self::Run),
            ("computation_delay", Self::Delay),
            ("ops_per_second", Self::Bench),
        ];
        let marked = marks.into_iter().find(|(mark, _)| keys.contains_key(*mark));
        marked.filter(|_| keys.contains_key("target")).map(|(_, kind)| kind)
    }
}

impl Results {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.delays.is_empty() && self.benchmarks.is_empty()
    }

    /// Whether `text` is sound JSON of some other kind, such as a scenario or a history.
    pub fn is_foreign(text: &str) -> bool {
        match Deserializer::from_str(text).into_iter::<Keys>().next() {
            Some(Ok(keys)) => Kind::of(&keys).is_none(),
            Some(Err(error)) => error.is_data(),
            None => false,
        }
    }

    /// Adds the results in `text`: JSON objects one after another, as `--json` prints them.
    ///
    /// `path` names the text in errors. After an error, nothing has been added.
    pub fn read(&mut self, path: &Path, text: &str) -> Result<(), FileError> {
        let mut found = Self::default();
        let mut objects = Deserializer::from_str(text).into_iter::<Keys>();
        let mut start = 0;
        while let Some(keys) = objects.next() {
            let keys = keys.map_err(|error| FileError::new(path, error))?;
            let object = text[start..objects.byte_offset()].trim_start();
            start = objects.byte_offset();
            found.add(Kind::of(&keys), object).map_err(|cause| {
                let line = text[..start - object.len()].matches('\n').count() + 1;
                FileError::new(path, format!("line {line}: {cause}"))
            })?;
        }
        if found.is_empty() {
            return Err(FileError::new(path, "it is empty"));
        }
        self.runs.append(&mut found.runs);
        self.delays.append(&mut found.delays);
        self.benchmarks.append(&mut found.benchmarks);
        Ok(())
    }

    fn add(&mut self, kind: Option<Kind>, object: &str) -> Result<(), String> {
        match kind.ok_or("not a result of fuzz, explore, replay, torture, delays or bench")? {
            Kind::Run => self.runs.push(parse(object).and_then(consistent)?),
            Kind::Delay => self.delays.push(parse(object)?),
            Kind::Bench => self.benchmarks.push(parse(object)?),
        }
        Ok(())
    }
}

fn parse<T: DeserializeOwned>(object: &str) -> Result<T, String> {
    serde_path_to_error::deserialize(&mut Deserializer::from_str(object)).map_err(|error| {
        // The parser counts lines from the start of the object, which would mislead.
        let cause = error.to_string();
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
        crate::safe::clipped(cause, 300)
    })
}

fn consistent(result: RunResult) -> Result<RunResult, String> {
    if !(0.0..1e12).contains(&result.seconds) {
        return Err(format!("seconds: {:e} is not a time", result.seconds));
    }
    if result.failing_run.is_some() && result.verdict != crate::Verdict::Violation {
        return Err("it has a failing_run, but its verdict is not violation".to_owned());
    }
    Ok(result)
}
