//! Reading JSON so that mistakes are easy to find, and writing it so that it is easy to read.

use crate::{Error, Named, nearest_hint};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::path::Path;

/// The largest scenario or litmus file.
const FILE_BYTES_MAX: u64 = 64 << 20;

/// A [`Named`] value, stored as its name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ByName<T>(pub T);

impl<T: Named> Serialize for ByName<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.spelling())
    }
}

impl<'de, T: Named> Deserialize<'de> for ByName<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::from_spelling(&String::deserialize(deserializer)?)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}

#[cfg(feature = "schema")]
impl<T: Named> schemars::JsonSchema for ByName<T> {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        T::WHAT.replace(' ', "-").into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let aliases = T::ALIASES.iter().map(|alias| alias.0);
        let names: Vec<&str> =
            T::VALUES.iter().map(|value| value.spelling()).chain(aliases).collect();
        schemars::json_schema!({ "type": "string", "enum": names })
    }
}

/// A file's text, in whichever encoding it was saved.
pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    crashbed_checker::text::read_file(path, FILE_BYTES_MAX)
        .map_err(|error| Error::new(error).at(path.display()))
}

/// Reads a value. An error gives the line, the column, the field and the cause.
pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    let describe = |error: &serde_json::Error, field: String| {
        let field =
            if field == "." || field == "?" { String::new() } else { format!(" ({field})") };
        Error::new(describe_json_error(error)).at(format!(
            "line {}, column {}{field}",
            error.line(),
            error.column()
        ))
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| describe(error.inner(), error.path().to_string()))?;
    reader.end().map_err(|error| describe(&error, ".".into()))?;
    Ok(value)
}

/// The cause alone, with a list of valid names cut down to the nearest.
pub(crate) fn describe_json_error(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let place = format!(" at line {} column {}", error.line(), error.column());
    let cause = message.strip_suffix(&place).unwrap_or(&message);
    for (start, what) in [("unknown field `", "field"), ("unknown variant `", "name")] {
        if let Some((name, valid)) =
            cause.strip_prefix(start).and_then(|rest| rest.rsplit_once("`, expected "))
        {
            return format!(
                "unknown {what} `{name}`{}",
                nearest_hint(name, valid.split('`').skip(1).step_by(2))
            );
        }
    }
    cause.to_owned()
}

/// Indented JSON in which anything nested two deep stays on one line, such as one process's
/// operations.
pub(crate) fn to_text(value: &impl Serialize) -> String {
    let pretty = serde_json::to_string_pretty(value).expect("scenarios hold only JSON values");
    let mut text = String::new();
    for line in pretty.lines() {
        let (content, depth) = (line.trim_start(), (line.len() - line.trim_start().len()) / 2);
        let closes = content.starts_with([']', '}']);
        if depth > 2 || depth == 2 && closes {
            text.extend(text.ends_with(',').then_some(' '));
            text += content;
        } else {
            text.extend((!text.is_empty()).then_some('\n'));
            text += line;
        }
    }
    text + "\n"
}
