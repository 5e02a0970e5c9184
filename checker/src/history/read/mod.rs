//! From bytes to a history. The content tells the format.

mod answers;
mod columns;
mod edn;
mod entry;
mod events;
mod json;
mod literals;
mod porcupine;
mod recorder;
pub(super) mod source;
pub(super) mod store;
mod vocabulary;

use self::columns::Columns;
use self::edn::Edn;
use self::entry::{Entries, Fields};
use self::events::Events;
use self::json::Json;
use self::porcupine::Porcupine;
use self::recorder::Recorder;
use super::bounds::FORMAT_VERSION;
use super::error::HistoryError;
use super::records::History;
use super::values::{Id, Values};
use crate::{Limits, text};

pub(super) fn history(bytes: Vec<u8>, limits: Limits) -> Result<History, HistoryError> {
    let text = &source::text(bytes, limits)?;
    let entries = &mut *entries(text, limits)?;
    let mut recorder = Recorder::new(text, limits);
    let (mut events, mut porcupine, mut is_first) = (Events::default(), None, true);
    while let Some((offset, fields)) = entries.next(&mut recorder.history.values)? {
        let values = &mut recorder.history.values;
        if is_version(&fields, values).map_err(|cause| HistoryError::at(text, offset, cause))? {
            continue;
        } else if std::mem::take(&mut is_first) && fields.f.is_none() {
            porcupine = Porcupine::recognise(&entries.again(values, porcupine::is_wanted)?);
        }
        recorder.move_to(offset);
        match &mut porcupine {
            None => events.add(fields, entries, &mut recorder)?,
            Some(porcupine) => porcupine.add(entries, &mut recorder)?,
        }
    }
    porcupine.map_or(Ok(()), |porcupine| porcupine.finish(&mut recorder))?;
    let mut history = recorder.history;
    history.values_end = history.values.end();
    // A Jepsen run in which only the nemesis got to act is a whole history, which Knossos passes.
    let is_run = history.operations > 0 || events.has_nemesis;
    if is_run { Ok(history) } else { Err(HistoryError::NoOperations) }
}

/// A reader for the format that `text` is in, which shows at its first field.
fn entries<'a>(text: &'a str, limits: Limits<'a>) -> Result<Box<dyn Entries + 'a>, HistoryError> {
    let start = text.trim_start_matches(|it: char| it.is_ascii_whitespace() || "[{,".contains(it));
    let opens_map = text[..text.len() - start.len()].contains('{');
    let is_edn = match start.as_bytes() {
        [b';' | b'(' | b'^', ..] | [b'#', b'_' | b':' | b'a'..=b'z' | b'A'..=b'Z', ..] => true,
        [b':', ..] => opens_map,
        _ => false,
    };
    if is_edn {
        return Ok(Box::new(Edn::new(text, limits)));
    } else if !opens_map && let Some(columns) = Columns::new(text, limits) {
        return Ok(Box::new(columns));
    }
    text::zero_byte(text).map_or(Ok(Box::new(Json::new(text, limits))), |error| Err(error.into()))
}

/// Whether an entry gives the version of the format, and is no event.
fn is_version(fields: &Fields, values: &Values) -> Result<bool, String> {
    let &Fields { version: Some(version), kind: None, process: None, f: None, .. } = fields else {
        return Ok(false);
    };
    if values.integer(version) == Some(FORMAT_VERSION.into()) {
        return Ok(true);
    }
    let version = values.show(version);
    Err(format!("format version {version}, but this crashbed reads {FORMAT_VERSION}"))
}

/// Reads a text that is one value: JSON, or else EDN that is no bare word.
pub(super) fn value(text: &str, values: &mut Values) -> Result<Id, String> {
    let (text, limits) = (text.trim(), Limits::default());
    Json::new(text, limits).only_value(values).or_else(|cause| {
        let is_json = serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        let is_edn = !is_json && (text == "nil" || text.starts_with([':', '#', '(', '[', '{']));
        match Edn::new(text, limits).value_at(text, 0, values) {
            // Broken JSON, such as `{a: 1}` or `{"a":1,}`, may be EDN with another meaning.
            Ok((id, None, end)) if is_edn && end == text.len() && !has_json_colon(text) => Ok(id),
            _ => Err(cause),
        }
    })
}

fn has_json_colon(text: &str) -> bool {
    text.as_bytes().windows(2).any(|pair| pair[1] == b':' && !b" ,{[(#".contains(&pair[0]))
}
