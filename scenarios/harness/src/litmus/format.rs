//! The fields of a litmus file, and the rules and limits that they must keep.

use super::State;
use super::statement::{self, Locations, locate, needs};
use crate::Error;
use crate::input::json::parse;
use crashbed_engine::litmus::{Location, Statement};
use serde::de::{self, DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::fmt;
use std::ops::RangeInclusive;

const VERSION: u32 = 2;
const TESTS: RangeInclusive<usize> = 1..=10_000;
const THREADS: RangeInclusive<usize> = 1..=8;
const STATEMENTS: RangeInclusive<usize> = 0..=64;
const LINES: RangeInclusive<usize> = 1..=16;
const WORDS_IN_LINE: RangeInclusive<usize> = 1..=8;
const NAME_BYTES: RangeInclusive<usize> = 1..=64;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a litmus test, with `name`, `lines` and `threads`")]
pub(super) struct Fields {
    version: Option<u32>,
    pub name: String,
    pub lines: Vec<Vec<String>>,
    threads: Vec<Vec<String>>,
    pub allowed_sc: Option<Vec<Allowed>>,
    pub allowed_tso: Option<Vec<Allowed>>,
    pub allowed_cxl: Option<Vec<Allowed>>,
    #[serde(rename = "source")]
    _source: Option<String>,
}

/// A state as a file gives it. A plain map would let the last of two values for a location win.
#[derive(Clone, Debug, Default)]
pub(super) struct Allowed(pub State);

impl<'de> Deserialize<'de> for Allowed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Allowed {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a state, which is an object from location to value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, i64>()? {
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format!("`{name}` is given twice")));
            }
            self.0.insert(name, value);
        }
        Ok(self)
    }
}

/// Reads a list of tests, or a single one.
pub(super) fn parse_tests(text: &str) -> Result<Vec<Fields>, Error> {
    /// A later format may have fields that this one lacks, so versions are read first.
    #[derive(Deserialize)]
    #[serde(expecting = "a litmus test, with `name`, `lines` and `threads`")]
    struct Versioned {
        version: Option<u32>,
    }
    let versions: Vec<Versioned> = parse_list(text)?;
    check_count("tests", versions.len(), TESTS)?;
    for (index, test) in versions.iter().enumerate() {
        if let Some(version) = test.version.filter(|version| !(1..=VERSION).contains(version)) {
            let why = format!("it has version {version}, and this crashbed reads 1 to {VERSION}");
            return Err(Error::new(why).at(format!("test {}", index + 1)));
        }
    }
    parse_list(text)
}

fn parse_list<T: DeserializeOwned>(text: &str) -> Result<Vec<T>, Error> {
    if text.trim_start().starts_with('[') { parse(text) } else { Ok(vec![parse(text)?]) }
}

fn check_count(what: &str, count: usize, range: RangeInclusive<usize>) -> Result<(), Error> {
    let (least, most) = (range.start(), range.end());
    match range.contains(&count) {
        true => Ok(()),
        false => Err(Error::new(format!("there must be {least} to {most} {what}, not {count}"))),
    }
}

impl Fields {
    /// Checks the test, and gives each thread's statements.
    pub fn compile(&self) -> Result<Vec<Vec<Statement>>, Error> {
        check_count("lines", self.lines.len(), LINES)?;
        check_count("threads", self.threads.len(), THREADS)?;
        let version = self.version.unwrap_or(VERSION);
        if self.allowed_cxl.is_some() {
            needs("allowed_cxl", 2, version)?;
        }
        let mut locations = Locations::new();
        for (line, names) in self.lines.iter().enumerate() {
            add_line(line, names, &mut locations)
                .map_err(|error| error.at(format!("lines[{line}]")))?;
        }
        for (field, states) in [
            ("allowed_sc", &self.allowed_sc),
            ("allowed_tso", &self.allowed_tso),
            ("allowed_cxl", &self.allowed_cxl),
        ] {
            for (index, Allowed(state)) in states.iter().flatten().enumerate() {
                check_state(state, &locations)
                    .map_err(|error| error.at(format!("{field}[{index}]")))?;
            }
        }
        let thread = |(index, texts): (usize, &Vec<String>)| {
            check_count("instructions", texts.len(), STATEMENTS)
                .map_err(|error| error.at(format!("threads[{index}]")))?;
            let read = |(at, text): (usize, &String)| {
                statement::parse(text, &locations, version)
                    .map_err(|error| error.at(format!("threads[{index}][{at}]")))
            };
            texts.iter().enumerate().map(read).collect()
        };
        self.threads.iter().enumerate().map(thread).collect()
    }
}

fn add_line<'a>(
    line: usize,
    names: &'a [String],
    locations: &mut Locations<'a>,
) -> Result<(), Error> {
    check_count("locations in a line", names.len(), WORDS_IN_LINE)?;
    for (word, name) in names.iter().enumerate() {
        check_count("bytes in a location's name", name.len(), NAME_BYTES)?;
        if name.contains(char::is_whitespace) {
            return Err(Error::new(format!("`{name}` has a space, so no instruction can name it")));
        }
        if locations.insert(name, Location { line, offset: 8 * word, bytes: 8 }).is_some() {
            return Err(Error::new(format!("`{name}` is listed twice")));
        }
    }
    Ok(())
}

fn check_state(state: &State, locations: &Locations<'_>) -> Result<(), Error> {
    state.keys().try_for_each(|name| locate(name, locations).map(drop))?;
    match locations.keys().find(|&&name| !state.contains_key(name)) {
        Some(name) => Err(Error::new(format!("`{name}` has no value; every location needs one"))),
        None => Ok(()),
    }
}
