//! History files.

mod formats;
mod malformed;
mod models;
mod plain;

use serde_json::{Value, json};

use crate::Limits;
use crate::history::{Fault, History, HistoryError, Judgement, Outcome, Rules};

/// Frozen: every later version must read these as this one does.
const JSON_LINES: &str = include_str!("../../../samples/v1.jsonl");
const EDN: &str = include_str!("../../../samples/v1.edn");

fn json_array() -> String {
    format!("[{}]", JSON_LINES.trim_end().replace('\n', ",\n"))
}

fn check(bytes: impl AsRef<[u8]>, rules: &Rules) -> Result<Judgement, HistoryError> {
    History::read(bytes.as_ref(), Limits::default())?.check(rules, Limits::default())
}

/// `None` for a pass.
#[track_caller]
fn fault(text: &str, rules: &Rules) -> Option<Fault> {
    match check(text, rules).unwrap_or_else(|error| panic!("{error} in\n{text}")).outcome {
        Outcome::Pass => None,
        Outcome::Violation(Ok(fault)) => Some(fault),
        other => panic!("{other:?} without limits"),
    }
}

fn line(process: u32, kind: &str, f: &str, value: &Value) -> String {
    format!("{}\n", json!({ "process": process, "type": kind, "f": f, "value": value }))
}
