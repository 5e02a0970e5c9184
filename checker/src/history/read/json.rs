//! JSON Lines and JSON arrays, one event at a time.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::entry::{self, CUT_SHORT, Defect, Entries, Field, Fields, Framing, Meter, Sink};
use crate::history::bounds::{ITEMS_MAX, NESTING_MAX};
use crate::history::error::HistoryError;
use crate::history::values::{EXACT_MAX, Id, Node, Values};
use crate::{Limits, Spent};

const ROUNDED: &str = "a number is too large to be compared exactly; make it a string";

pub(super) struct Json<'a> {
    text: &'a str,
    offset: usize,
    framing: Framing,
    /// Where the last event begins.
    event: usize,
    scratch: Scratch<'a>,
}

/// What the visitors of one text share.
struct Scratch<'a> {
    /// The items of the lists and maps that are open.
    items: Vec<Id>,
    defect: Defect,
    meter: Meter<'a>,
    spent: Option<Spent>,
}

impl<'a> Json<'a> {
    pub fn new(text: &'a str, limits: Limits<'a>) -> Self {
        let scratch =
            Scratch { items: Vec::new(), defect: None, meter: Meter::new(limits), spent: None };
        Json { text, offset: 0, framing: Framing::Start, event: 0, scratch }
    }

    /// Reads a text that is one value.
    pub fn only_value(mut self, values: &mut Values) -> Result<Id, String> {
        let mut source = serde_json::Deserializer::from_str(self.text);
        let id = Stored { values, scratch: &mut self.scratch, depth: 0 }.deserialize(&mut source);
        let id = id.and_then(|id| source.end().map(|()| id)).map_err(|error| error.to_string())?;
        self.scratch.defect.map_or(Ok(id), |defect| Err(defect.into()))
    }

    /// Reads the object that begins at `event`.
    fn object(&mut self, values: &mut Values, sink: Sink) -> Result<(), HistoryError> {
        self.offset = self.event;
        let mut source = serde_json::Deserializer::from_str(&self.text[self.offset..]);
        let entry = Entry { values, scratch: &mut self.scratch, sink };
        source.deserialize_map(entry).map_err(|error| self.explain(&error))?;
        self.offset += source.into_iter::<IgnoredAny>().byte_offset();
        Ok(())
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
            return self.peek().map_or(Ok(false), |_| Err(entry::trailing(self.text, self.offset)));
        }
        let separated = first || self.eat(b',');
        match self.peek() {
            None => Err(entry::unclosed(self.text)),
            Some(b']') => Err(HistoryError::at(self.text, self.offset, "bad JSON: trailing comma")),
            Some(_) if separated => Ok(true),
            Some(_) => Err(HistoryError::at(self.text, self.offset, "expected `,` or `]`")),
        }
    }

    fn explain(&self, error: &serde_json::Error) -> HistoryError {
        if let Some(spent) = self.scratch.spent {
            return HistoryError::Spent(spent);
        }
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
        self.event = self.offset;
        if self.peek() != Some(b'{') {
            let cause = "expected an event: a JSON object, an EDN map or a line of Jepsen's";
            return Err(HistoryError::at(self.text, self.event, cause));
        }
        self.scratch.meter.tick(values).map_err(HistoryError::Spent)?;
        let mut fields = Fields::default();
        self.object(values, Sink::Defined(&mut fields))?;
        Ok(Some((self.event, fields)))
    }

    fn again(
        &mut self,
        values: &mut Values,
        wanted: fn(&str) -> bool,
    ) -> Result<Vec<Field>, HistoryError> {
        let mut fields = Vec::new();
        self.object(values, Sink::Wanted(wanted, &mut fields))?;
        Ok(fields)
    }
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Entry<'a, 'limits> {
    values: &'a mut Values,
    scratch: &'a mut Scratch<'limits>,
    sink: Sink<'a>,
}

impl<'de> Visitor<'de> for Entry<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an event")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Entry { values, scratch, mut sink } = self;
        while let Some(Name(name)) = map.next_key()? {
            if let Some((value, defect)) = sink.place(&name).map_err(de::Error::custom)? {
                *value = Some(map.next_value_seed(Stored { values, scratch, depth: 0 })?);
                *defect = scratch.defect.take().or(*defect);
            } else {
                scratch.tick(values)?;
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }
}

impl Scratch<'_> {
    fn tick<E: de::Error>(&mut self, values: &Values) -> Result<(), E> {
        self.meter.tick(values).map_err(|spent| E::custom(self.spent.insert(spent)))
    }
}

/// Reads any value straight into the table.
struct Stored<'a, 'limits> {
    values: &'a mut Values,
    scratch: &'a mut Scratch<'limits>,
    depth: usize,
}

impl<'limits> Stored<'_, 'limits> {
    /// The reader for an item of the list or map whose items begin at `start`.
    fn item<E: de::Error>(&mut self, start: usize) -> Result<Stored<'_, 'limits>, E> {
        self.scratch.tick(self.values)?;
        if self.depth == NESTING_MAX {
            Err(E::custom(entry::too_deep()))
        } else if self.scratch.items.len() - start > ITEMS_MAX {
            Err(E::custom(entry::too_long()))
        } else {
            Ok(Stored { values: self.values, scratch: self.scratch, depth: self.depth + 1 })
        }
    }
}

impl<'de> DeserializeSeed<'de> for Stored<'_, '_> {
    type Value = Id;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Id, D::Error> {
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Stored<'_, '_> {
    type Value = Id;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Id, E> {
        Ok(Id::NULL)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Id, E> {
        Ok(Id::from_bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Id, E> {
        Ok(self.values.add_integer(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Id, E> {
        Ok(self.values.add_integer(number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Id, E> {
        if number.abs() >= EXACT_MAX {
            self.scratch.defect = Some(ROUNDED);
        }
        Ok(self.values.add_float(number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Id, E> {
        Ok(self.values.add(Node::Text(text)))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Id, A::Error> {
        let start = self.scratch.items.len();
        while let Some(item) = list.next_element_seed(self.item(start)?)? {
            self.scratch.items.push(item);
        }
        let list = self.values.add(Node::List(&self.scratch.items[start..]));
        self.scratch.items.truncate(start);
        Ok(list)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Id, A::Error> {
        let start = self.scratch.items.len();
        while let Some(key) = map.next_key_seed(self.item(start)?)? {
            let value = map.next_value_seed(self.item(start)?)?;
            self.scratch.items.extend([key, value]);
        }
        let (map, distinct) = self.values.add_map(&mut self.scratch.items[start..]);
        self.scratch.items.truncate(start);
        if !distinct {
            self.scratch.defect = Some(entry::REPEATED_KEY);
        }
        Ok(map)
    }
}
