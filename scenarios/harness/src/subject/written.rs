//! Operations as scenario files write them.

use crate::input::json::describe_json_error;
use crate::{Error, nearest_hint};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

/// Each process's operations.
pub(crate) type Operations = Vec<Vec<Written>>;

/// The fields that the operations of the shipped models have.
const USUAL_FIELDS: [&str; 2] = ["f", "value"];

/// One operation as JSON text. A million of them as trees would take most of a gigabyte.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Value", into = "Value")]
pub(crate) struct Written {
    text: Arc<str>,
    has_usual_fields: bool,
}

fn fields(value: &Value) -> impl Iterator<Item = &str> {
    value.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str))
}

impl From<Value> for Written {
    fn from(value: Value) -> Self {
        let has_usual_fields = fields(&value).all(|field| USUAL_FIELDS.contains(&field));
        let text = serde_json::to_string(&value).expect("a value is JSON");
        Self { text: text.into(), has_usual_fields }
    }
}

impl From<Written> for Value {
    fn from(written: Written) -> Self {
        serde_json::from_str(&written.text).unwrap_or_default()
    }
}

impl Written {
    /// Reads the operation, and refuses fields that the model's type would silently pass over.
    pub fn read<Op: Serialize + DeserializeOwned>(&self) -> Result<Op, Error> {
        let op = serde_json::from_str(&self.text);
        if !self.has_usual_fields {
            self.check_fields(op.as_ref().ok().and_then(|op| serde_json::to_value(op).ok()))?;
        }
        op.map_err(|error| Error::new(describe_json_error(&error)))
    }

    /// `stored` is what the model's type has kept of it, if it could be read.
    fn check_fields(&self, stored: Option<Value>) -> Result<(), Error> {
        let known: Vec<_> =
            USUAL_FIELDS.into_iter().chain(stored.iter().flat_map(fields)).collect();
        // When reading failed, only a likely misspelling of the usual fields is worth blaming.
        let suspect = |field: &&str| {
            !known.contains(field)
                && (stored.is_some() || strsim::damerau_levenshtein(field, "value") <= 2)
        };
        let written = Value::from(self.clone());
        fields(&written).find(suspect).map_or(Ok(()), |field| {
            let hint = nearest_hint(field, known.iter().copied());
            Err(Error::new(format!("unknown field `{field}`{hint}")))
        })
    }
}
