//! The instructions of a litmus test, each a short phrase.

use crate::{Error, nearest_hint};
use crashbed_engine::litmus::{Location, Statement};
use crashbed_memory::Instruction;
use std::collections::BTreeMap;

/// A test's locations, by name.
pub(super) type Locations<'a> = BTreeMap<&'a str, Location>;

/// How each instruction is written. `stop_unless` is none of the machine's.
const FORMS: [(&str, Option<Instruction>); 10] = [
    ("store LOCATION NUMBER", Some(Instruction::Store)),
    ("load LOCATION", Some(Instruction::Load)),
    ("cas LOCATION NUMBER NUMBER", Some(Instruction::Cas)),
    ("faa LOCATION NUMBER", Some(Instruction::FetchAdd)),
    ("clflush LOCATION", Some(Instruction::OrderedFlush)),
    ("clflushopt LOCATION", Some(Instruction::Flush)),
    ("clwb LOCATION", Some(Instruction::Flush)),
    ("sfence", Some(Instruction::Fence)),
    ("mfence", Some(Instruction::FullFence)),
    ("stop_unless NUMBER", None),
];

fn first_word(text: &str) -> &str {
    text.split_whitespace().next().unwrap_or_default()
}

pub(super) fn parse(text: &str, locations: &Locations<'_>) -> Result<Statement, Error> {
    let verb = first_word(text);
    let Some(&(form, instruction)) = FORMS.iter().find(|form| first_word(form.0) == verb) else {
        let hint = nearest_hint(verb, FORMS.map(|form| first_word(form.0)));
        return Err(Error::new(format!("unknown instruction `{verb}`{hint}")));
    };
    if text.split_whitespace().count() != form.split(' ').count() {
        return Err(Error::new(format!("`{text}` should read `{form}`")));
    }
    let (mut location, mut expected, mut operand) = (None, 0, 0);
    for (kind, word) in form.split(' ').zip(text.split_whitespace()).skip(1) {
        match kind {
            "LOCATION" => location = Some(locate(word, locations)?),
            _ => (expected, operand) = (operand, number(word)?),
        }
    }
    Ok(match instruction {
        Some(instruction) => Statement::Run(instruction, location, expected, operand),
        None => Statement::StopUnless(operand),
    })
}

fn number(word: &str) -> Result<u64, Error> {
    let unreadable = |_| Error::new(format!("`{word}` is not a signed 64-bit decimal integer"));
    word.parse().map(i64::cast_unsigned).map_err(unreadable)
}

/// The location of this name. The error suggests the nearest one.
pub(super) fn locate(name: &str, locations: &Locations<'_>) -> Result<Location, Error> {
    locations.get(name).copied().ok_or_else(|| {
        let hint = nearest_hint(name, locations.keys().copied());
        Error::new(format!("unknown location `{name}`{hint}"))
    })
}
