//! The instructions of a litmus test, each a short phrase.

use crate::{Error, nearest_hint};
use crashbed_engine::litmus::{Location, Statement};
use crashbed_memory::Instruction;
use std::collections::BTreeMap;

/// A test's locations, by name.
pub(super) type Locations<'a> = BTreeMap<&'a str, Location>;

/// How each instruction is written, and the version that brought it. `stop_unless` is none of the
/// machine's.
const FORMS: [(&str, Option<Instruction>, u32); 15] = [
    ("store LOCATION NUMBER", Some(Instruction::Store), 1),
    ("load LOCATION", Some(Instruction::Load), 1),
    ("cas LOCATION NUMBER NUMBER", Some(Instruction::Cas), 1),
    ("faa LOCATION NUMBER", Some(Instruction::FetchAdd), 1),
    ("clflush LOCATION", Some(Instruction::OrderedFlush), 1),
    ("clflushopt LOCATION", Some(Instruction::Flush), 1),
    ("clwb LOCATION", Some(Instruction::Flush), 1),
    ("sfence", Some(Instruction::Fence), 1),
    ("mfence", Some(Instruction::FullFence), 1),
    ("stop_unless NUMBER", None, 1),
    ("ntstore LOCATION NUMBER", Some(Instruction::NonTemporalStore), 2),
    ("swap LOCATION NUMBER", Some(Instruction::Swap), 2),
    ("and LOCATION NUMBER", Some(Instruction::FetchAnd), 2),
    ("or LOCATION NUMBER", Some(Instruction::FetchOr), 2),
    ("xor LOCATION NUMBER", Some(Instruction::FetchXor), 2),
];

fn first_word(text: &str) -> &str {
    text.split_whitespace().next().unwrap_or_default()
}

pub(super) fn parse(
    text: &str,
    locations: &Locations<'_>,
    version: u32,
) -> Result<Statement, Error> {
    let verb = first_word(text);
    let Some(&(form, instruction, since)) = FORMS.iter().find(|form| first_word(form.0) == verb)
    else {
        let hint = nearest_hint(verb, FORMS.map(|form| first_word(form.0)));
        return Err(Error::new(format!("unknown instruction `{verb}`{hint}")));
    };
    needs(verb, since, version)?;
    if text.split_whitespace().count() != form.split(' ').count() {
        return Err(Error::new(format!("`{text}` should read `{form}`")));
    }
    let (mut location, mut expected, mut operand) = (None, 0, 0);
    for (kind, word) in form.split(' ').zip(text.split_whitespace()).skip(1) {
        match kind {
            "LOCATION" => location = Some(bytes_of(word, locations, version)?),
            _ => (expected, operand) = (operand, number(word, location, version)?),
        }
    }
    Ok(match instruction {
        Some(instruction) => Statement::Run(instruction, location, expected, operand),
        None => Statement::StopUnless(operand),
    })
}

/// Refuses what came `since` a later version than the test's.
pub(super) fn needs(what: &str, since: u32, version: u32) -> Result<(), Error> {
    match version >= since {
        true => Ok(()),
        false => Err(Error::new(format!("`{what}` needs `\"version\": {since}`"))),
    }
}

/// The bits of a number, for a location or else for the register.
fn number(word: &str, location: Option<Location>, version: u32) -> Result<u128, Error> {
    let bits = 8 * location.map_or(8, |at| at.bytes) as u32;
    let too_large = || Error::new(format!("`{word}` does not fit {bits} bits"));
    if let Some(digits) = word.strip_prefix("0x").filter(|_| version >= 2) {
        let unreadable =
            |_| Error::new(format!("`{word}` is not a hexadecimal number of up to 128 bits"));
        let value = u128::from_str_radix(digits, 16).map_err(unreadable)?;
        let fits = location.is_none() || value.unbounded_shr(bits) == 0;
        return fits.then_some(value).ok_or_else(too_large);
    }
    let unreadable = |_| Error::new(format!("`{word}` is not a signed 64-bit decimal integer"));
    let value = i128::from(word.parse::<i64>().map_err(unreadable)?);
    let fits = value.unbounded_shr(bits) == 0 || value >> (bits - 1) == -1;
    fits.then_some(value.cast_unsigned() & u128::MAX >> (128 - bits)).ok_or_else(too_large)
}

/// A location, or some bytes counted from its start: `x[2..4]`.
fn bytes_of(word: &str, locations: &Locations<'_>, version: u32) -> Result<Location, Error> {
    let parts = word.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
    let Some((name, range)) =
        parts.filter(|it| it.1.contains("..") && !locations.contains_key(word))
    else {
        return locate(word, locations);
    };
    needs(word, 2, version)?;
    let whole = locate(name, locations)?;
    let line_bytes = 8 * locations.values().filter(|it| it.line == whole.line).count();
    let part = range.split_once("..").and_then(|(start, end)| {
        let (start, end): (u8, u8) = (start.parse().ok()?, end.parse().ok()?);
        let (offset, bytes) = (whole.offset + usize::from(start), end.checked_sub(start)?.into());
        let is_sound = matches!(bytes, 1 | 2 | 4 | 8 | 16) && offset % bytes == 0;
        (is_sound && offset + bytes <= line_bytes).then_some(Location { offset, bytes, ..whole })
    });
    part.ok_or_else(|| {
        Error::new(format!(
            "`{word}` is not 1, 2, 4, 8 or 16 aligned bytes within the locations of its line"
        ))
    })
}

/// The location of this name. The error suggests the nearest one.
pub(super) fn locate(name: &str, locations: &Locations<'_>) -> Result<Location, Error> {
    locations.get(name).copied().ok_or_else(|| {
        let hint = nearest_hint(name, locations.keys().copied());
        Error::new(format!("unknown location `{name}`{hint}"))
    })
}
