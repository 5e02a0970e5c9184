//! What the JSON and EDN readers have in common.

use super::edn::Edn;
use super::json::Json;
use super::values::{Id, Values};
use super::{HistoryError, ITEMS_MAX, NESTING_MAX};

pub(super) const CUT_SHORT: &str = "the event that begins here is cut short";

pub(super) fn too_deep() -> String {
    format!("values are nested deeper than the limit of {NESTING_MAX}")
}

pub(super) fn too_long() -> String {
    format!("a value has more items than the limit of {ITEMS_MAX}")
}

/// The fields of an entry that mean something here. Any others are skipped.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fields {
    pub process: Option<Id>,
    pub kind: Option<Id>,
    pub f: Option<Id>,
    pub value: Option<Id>,
    pub key: Option<Id>,
    pub seq: Option<Id>,
    pub success: Option<Id>,
    pub took_effect: Option<Id>,
    pub version: Option<Id>,
    /// Whether a number lost digits, so that different values might seem equal.
    pub rounded: bool,
}

impl Fields {
    /// The place for the field `name`, if it is one of ours.
    pub fn slot(&mut self, name: &str) -> Result<Option<&mut Option<Id>>, String> {
        let slot = match name {
            "process" => &mut self.process,
            "type" => &mut self.kind,
            "f" => &mut self.f,
            "value" => &mut self.value,
            "key" => &mut self.key,
            "seq" => &mut self.seq,
            "success" | "success?" => &mut self.success,
            "took_effect" | "took-effect" | "took-effect?" => &mut self.took_effect,
            "version" => &mut self.version,
            _ => return Ok(None),
        };
        if slot.is_some() { Err(format!("the event has `{name}` twice")) } else { Ok(Some(slot)) }
    }
}

/// The entries of a file, one at a time.
pub(super) trait Entries {
    /// The next entry, and the byte at which it begins.
    fn next(&mut self, values: &mut Values) -> Result<Option<(usize, Fields)>, HistoryError>;
}

/// A reader for the format that `text` is in, which shows at its first field.
pub(super) fn entries(text: &str) -> Box<dyn Entries + '_> {
    let start = text.trim_start_matches(|it: char| it.is_ascii_whitespace() || "[{".contains(it));
    match start.as_bytes() {
        [b':' | b';' | b'(', ..] | [b'#', b'_' | b'a'..=b'z' | b'A'..=b'Z', ..] => {
            Box::new(Edn::new(text))
        }
        _ => Box::new(Json::new(text)),
    }
}

/// Where a reader is, with respect to the list that may hold the events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Start,
    /// The events follow each other with no list around them.
    Bare,
    /// Inside a list, which this byte closes.
    Listed(u8),
}

/// The error for a list of events that the end of `text` leaves open.
pub(super) fn unclosed(text: &str) -> HistoryError {
    let cause = "the file is cut short: the list of events is never closed";
    HistoryError::at(text, text.trim_end().len(), cause)
}

/// The error for what follows the list of events, at `offset`.
pub(super) fn trailing(text: &str, offset: usize) -> HistoryError {
    HistoryError::at(text, offset, "more text follows the list of events")
}
