//! JSON Lines and JSON arrays, one event at a time.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::syntax::{self, CUT_SHORT, Entries, Fields, Framing};
use super::values::{EXACT_MAX, Id, Node, Values};
use super::{HistoryError, ITEMS_MAX, NESTING_MAX};

pub(super) struct Json<'a> {
    text: &'a str,
    offset: usize,
    framing: Framing,
}

impl<'a> Json<'a> {
    pub fn new(text: &'a str) -> Self {
        Json { text, offset: 0, framing: Framing::Start }
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        let rest = self.text[self.offset..].trim_ascii_start();
        self.offset = self.text.len() - rest.len();
        rest.bytes().next()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.offset += usize::from(found);
        found
    }

    /// Moves to the next event, and tells whether there is one.
    fn seek(&mut self) -> Result<bool, HistoryError> {
        let first = self.framing == Framing::Start;
        if first {
            self.framing = if self.eat(b'[') { Framing::Listed(b']') } else { Framing::Bare };
        }
        let Framing::Listed(close) = self.framing else { return Ok(self.peek().is_some()) };
        if self.eat(close) {
            return self
                .peek()
                .map_or(Ok(false), |_| Err(syntax::trailing(self.text, self.offset)));
        }
        let separated = first || self.eat(b',');
        match self.peek() {
            None => Err(syntax::unclosed(self.text)),
            Some(b']') => Err(HistoryError::at(self.text, self.offset, "bad JSON: trailing comma")),
            Some(_) if separated => Ok(true),
            Some(_) => Err(HistoryError::at(self.text, self.offset, "expected `,` or `]`")),
        }
    }

    fn explain(&self, error: &serde_json::Error) -> HistoryError {
        let mut lines = self.text[self.offset..].split_inclusive('\n');
        let before: usize = lines.by_ref().take(error.line().max(1) - 1).map(str::len).sum();
        // A line that breaks off is noticed only on the next one.
        let ran_on = before > 0 && lines.next().is_none_or(|line| line.starts_with('{'));
        if error.is_eof() || ran_on {
            return HistoryError::at(self.text, self.offset, CUT_SHORT);
        }
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let prefix = if error.is_syntax() { "bad JSON: " } else { "" };
        let offset = self.offset + before + error.column().max(1) - 1;
        HistoryError::at(self.text, offset, format!("{prefix}{cause}"))
    }
}

impl Entries for Json<'_> {
    fn next(&mut self, values: &mut Values) -> Result<Option<(usize, Fields)>, HistoryError> {
        if !self.seek()? {
            return Ok(None);
        }
        let start = self.offset;
        if self.peek() != Some(b'{') {
            let cause = "expected an event: a JSON object or an EDN map, which begins with `{`";
            return Err(HistoryError::at(self.text, start, cause));
        }
        let mut source = serde_json::Deserializer::from_str(&self.text[start..]);
        let fields = source.deserialize_map(Entry(values)).map_err(|error| self.explain(&error))?;
        self.offset += source.into_iter::<IgnoredAny>().byte_offset();
        Ok(Some((start, fields)))
    }
}

pub(super) const ROUNDED: &str = "a number is too large to be compared exactly; make it a string";

/// Reads a text that is one JSON value.
pub(super) fn value(text: &str, values: &mut Values) -> Result<Id, String> {
    let (mut source, mut rounded) = (serde_json::Deserializer::from_str(text), false);
    let id = Stored { values, rounded: &mut rounded, depth: 0 }.deserialize(&mut source);
    let id = id.and_then(|id| source.end().map(|()| id)).map_err(|error| error.to_string())?;
    if rounded { Err(ROUNDED.into()) } else { Ok(id) }
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Entry<'a>(&'a mut Values);

impl<'de> Visitor<'de> for Entry<'_> {
    type Value = Fields;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an event")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields, A::Error> {
        let (mut fields, mut rounded) = (Fields::default(), false);
        while let Some(Name(name)) = map.next_key()? {
            let stored = Stored { values: self.0, rounded: &mut rounded, depth: 0 };
            match fields.slot(&name).map_err(de::Error::custom)? {
                Some(slot) => *slot = Some(map.next_value_seed(stored)?),
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(Fields { rounded, ..fields })
    }
}

/// Reads any value straight into the table.
struct Stored<'a> {
    values: &'a mut Values,
    rounded: &'a mut bool,
    depth: usize,
}

impl Stored<'_> {
    /// The reader for an item that has `earlier` ones before it.
    fn item<E: de::Error>(&mut self, earlier: usize) -> Result<Stored<'_>, E> {
        if self.depth == NESTING_MAX {
            Err(E::custom(syntax::too_deep()))
        } else if earlier > ITEMS_MAX {
            Err(E::custom(syntax::too_long()))
        } else {
            Ok(Stored { values: self.values, rounded: self.rounded, depth: self.depth + 1 })
        }
    }
}

impl<'de> DeserializeSeed<'de> for Stored<'_> {
    type Value = Id;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Id, D::Error> {
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Stored<'_> {
    type Value = Id;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Id, E> {
        Ok(Id::NULL)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Id, E> {
        Ok(if flag { Id::TRUE } else { Id::FALSE })
    }

    fn visit_i64<E>(self, number: i64) -> Result<Id, E> {
        Ok(self.values.add(Node::Integer(number.into())))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Id, E> {
        Ok(self.values.add(Node::Integer(number.into())))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Id, E> {
        *self.rounded |= number.abs() >= EXACT_MAX;
        Ok(self.values.add_float(number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Id, E> {
        Ok(self.values.add(Node::Text(text.into())))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Id, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.item(items.len())?)? {
            items.push(item);
        }
        Ok(self.values.add(Node::List(items)))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Id, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(self.item(2 * entries.len())?)? {
            entries.push((key, map.next_value_seed(self.item(0)?)?));
        }
        Ok(self.values.add(Node::Map(entries)))
    }
}
