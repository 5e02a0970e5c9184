//! Litmus files: tiny programs, with the durable memories that a crash may leave of them.

use crate::file::{parse, read_text};
use crate::{Error, MachineOption, nearest_hint};
use crashbed_sim::litmus::{Location, Statement, WORK_MAX, durable_states};
use crashbed_sim::machine::MachineKind;
use crashbed_sim::memory::Instruction;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const THREADS_MAX: usize = 8;
const STATEMENTS_MAX: usize = 64;
const LINES_MAX: usize = 16;
const WORDS_IN_LINE: usize = 8;

/// Each instruction's spelling, and whether a location and how many numbers follow it.
const FORMS: [(&str, Option<Instruction>, bool, usize); 10] = [
    ("store", Some(Instruction::Store), true, 1),
    ("load", Some(Instruction::Load), true, 0),
    ("cas", Some(Instruction::Cas), true, 2),
    ("faa", Some(Instruction::FetchAdd), true, 1),
    ("clflush", Some(Instruction::OrderedFlush), true, 0),
    ("clflushopt", Some(Instruction::Flush), true, 0),
    ("clwb", Some(Instruction::Flush), true, 0),
    ("sfence", Some(Instruction::Fence), false, 0),
    ("mfence", Some(Instruction::FullFence), false, 0),
    ("stop_unless", None, false, 1),
];

/// A value for each location.
type State = BTreeMap<String, i64>;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a litmus test, with `name`, `lines` and `threads`")]
struct Fields {
    version: Option<u32>,
    name: String,
    lines: Vec<Vec<String>>,
    threads: Vec<Vec<String>>,
    allowed_sc: Option<BTreeSet<State>>,
    allowed_tso: Option<BTreeSet<State>>,
    #[serde(rename = "source")]
    _source: Option<String>,
}

/// One test of a litmus file.
#[derive(Clone, Debug)]
pub struct LitmusTest {
    fields: Fields,
    threads: Vec<Vec<Statement>>,
}

/// What a test can leave, and how that differs from what its file allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LitmusOutcome {
    /// The test's name.
    pub name: String,
    /// Every durable memory that some schedule and crash give.
    pub states: BTreeSet<State>,
    /// Whether the file says what this machine allows.
    pub compared: bool,
    /// The states that were found and are not allowed.
    pub unexpected: BTreeSet<State>,
    /// The states that are allowed and were not found.
    pub missing: BTreeSet<State>,
}

impl LitmusTest {
    /// Reads a file that holds a list of tests, or one test.
    pub fn read(path: &Path) -> Result<Vec<Self>, Error> {
        Self::from_json(&read_text(path)?).map_err(|error| error.at(path.display()))
    }

    /// Reads the text of such a file.
    pub fn from_json(text: &str) -> Result<Vec<Self>, Error> {
        let tests: Vec<Fields> =
            if text.trim_start().starts_with('{') { vec![parse(text)?] } else { parse(text)? };
        if tests.is_empty() {
            return Err(Error::new("the list holds no tests"));
        }
        let compile = |(index, fields): (usize, Fields)| {
            let place = format!("test {} (`{}`)", index + 1, fields.name);
            Ok(Self { threads: fields.compile().map_err(|error| error.at(place))?, fields })
        };
        tests.into_iter().enumerate().map(compile).collect()
    }

    /// Finds every state that a crash can leave on a machine.
    pub fn run(
        &self,
        machine: MachineKind,
        options: &[MachineOption],
    ) -> Result<LitmusOutcome, Error> {
        let Fields { name, lines, allowed_sc, allowed_tso, .. } = &self.fields;
        let line_words: Vec<usize> = lines.iter().map(Vec::len).collect();
        let found =
            durable_states(MachineOption::configure(machine, options), &line_words, &self.threads)
                .map_err(|_| {
                    Error::new(format!(
                        "test `{name}` has more than {WORK_MAX} states and outcomes"
                    ))
                })?;
        let named = |values: Vec<u64>| {
            lines.concat().into_iter().zip(values.into_iter().map(|value| value as i64)).collect()
        };
        let states: BTreeSet<State> = found.into_iter().map(named).collect();
        let allowed = match machine {
            MachineKind::SharedCache => allowed_sc.as_ref(),
            MachineKind::X86 => allowed_tso.as_ref(),
            _ => None,
        };
        let expected = allowed.unwrap_or(&states);
        let (unexpected, missing) = (&states - expected, expected - &states);
        Ok(LitmusOutcome {
            name: name.clone(),
            states,
            compared: allowed.is_some(),
            unexpected,
            missing,
        })
    }
}

impl Fields {
    fn compile(&self) -> Result<Vec<Vec<Statement>>, Error> {
        let sized = |place: String, len: usize, least: usize, most: usize| match (least..=most)
            .contains(&len)
        {
            true => Ok(()),
            false => {
                Err(Error::new(format!("there must be {least} to {most} entries, not {len}"))
                    .at(place))
            }
        };
        if let Some(version) = self.version.filter(|&version| version != 1) {
            return Err(Error::new(format!(
                "the test has version {version}, and this crashbed reads 1"
            )));
        }
        sized("lines".into(), self.lines.len(), 1, LINES_MAX)?;
        sized("threads".into(), self.threads.len(), 1, THREADS_MAX)?;
        let mut locations = BTreeMap::new();
        for (line, names) in self.lines.iter().enumerate() {
            sized(format!("lines[{line}]"), names.len(), 1, WORDS_IN_LINE)?;
            for (word, name) in names.iter().enumerate() {
                if locations.insert(name.as_str(), Location { line, word }).is_some() {
                    return Err(Error::new(format!("`{name}` is listed twice"))
                        .at(format!("lines[{line}]")));
                }
            }
        }
        for (field, allowed) in
            [("allowed_sc", &self.allowed_sc), ("allowed_tso", &self.allowed_tso)]
        {
            if let Some(state) =
                allowed.iter().flatten().find(|state| !state.keys().eq(locations.keys()))
            {
                return Err(Error::new(format!(
                    "{state:?} does not name exactly the locations of `lines`"
                ))
                .at(field));
            }
        }
        let thread = |(index, texts): (usize, &Vec<String>)| {
            sized(format!("threads[{index}]"), texts.len(), 0, STATEMENTS_MAX)?;
            let read = |(at, text): (usize, &String)| {
                statement(text, &locations)
                    .map_err(|error| error.at(format!("threads[{index}][{at}]")))
            };
            texts.iter().enumerate().map(read).collect()
        };
        self.threads.iter().enumerate().map(thread).collect()
    }
}

fn statement(text: &str, locations: &BTreeMap<&str, Location>) -> Result<Statement, Error> {
    let mut words = text.split_whitespace();
    let verb = words.next().unwrap_or_default();
    let Some(&(_, instruction, has_location, numbers)) = FORMS.iter().find(|form| form.0 == verb)
    else {
        return Err(Error::new(format!(
            "unknown instruction `{verb}`{}",
            nearest_hint(verb, FORMS.map(|form| form.0))
        )));
    };
    let malformed = || {
        let location = if has_location { " LOCATION" } else { "" };
        Error::new(format!("`{text}` should read `{verb}{location}{}`", " NUMBER".repeat(numbers)))
    };
    let mut location = None;
    if has_location {
        let name = words.next().ok_or_else(malformed)?;
        let unknown = || {
            Error::new(format!(
                "unknown location `{name}`{}",
                nearest_hint(name, locations.keys().copied())
            ))
        };
        location = Some(*locations.get(name).ok_or_else(unknown)?);
    }
    let values: Option<Vec<u64>> =
        words.map(|word| word.parse::<i64>().ok().map(|value| value as u64)).collect();
    let (expected, operand) =
        match values.filter(|values| values.len() == numbers).ok_or_else(malformed)?[..] {
            [expected, operand] => (expected, operand),
            [operand] => (0, operand),
            _ => (0, 0),
        };
    Ok(instruction.map_or(Statement::StopUnless(operand), |it| {
        Statement::Run(it, location, expected, operand)
    }))
}
