//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Why bytes could not be taken as text. The caller adds the name of the file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// The source could not be read.
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    /// The source is longer than its limit.
    #[error("it is larger than the limit of {bytes_max} bytes")]
    TooLarge {
        /// The limit.
        bytes_max: u64,
    },
    /// The bytes are not text.
    #[error("line {line}, column {column}: {cause}")]
    Encoding {
        /// The line of the first bad character, from 1.
        line: usize,
        /// Its column, in characters from 1.
        column: usize,
        /// What is wrong with it.
        cause: &'static str,
    },
}

/// Reads and [decodes](decode) a file of at most `bytes_max` bytes.
pub fn read_file(path: &Path, bytes_max: u64) -> Result<String, TextError> {
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    if length > bytes_max {
        return Err(TextError::TooLarge { bytes_max });
    }
    read_into(file, Vec::with_capacity(length as usize + 1), bytes_max)
}

/// Reads and [decodes](decode) a stream of at most `bytes_max` bytes.
pub fn read(source: impl Read, bytes_max: u64) -> Result<String, TextError> {
    read_into(source, Vec::new(), bytes_max)
}

fn read_into(source: impl Read, mut bytes: Vec<u8>, bytes_max: u64) -> Result<String, TextError> {
    source.take(bytes_max.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > bytes_max {
        return Err(TextError::TooLarge { bytes_max });
    }
    decode(bytes)
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n` alone.
///
/// UTF-16 without a mark is recognised if its first character is ASCII.
pub fn decode(bytes: Vec<u8>) -> Result<String, TextError> {
    let mut text = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(bad_character("", "the text is UTF-32; save it as UTF-8 or UTF-16"));
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            bad_character(&String::from_utf8_lossy(valid), "the text is not valid UTF-8 or UTF-16")
        })?,
    };
    text.drain(..text.len() - text.trim_start_matches('\u{FEFF}').len());
    if text.contains('\r') {
        text = unify_line_ends(&text);
    }
    match text.find('\0') {
        Some(place) => Err(bad_character(&text[..place], "a zero byte, so this is not text")),
        None => Ok(text),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err(bad_character(&text, "the text is not valid UTF-16")),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(bad_character(&text, "UTF-16 text is cut short")) }
}

fn unify_line_ends(text: &str) -> String {
    let mut pieces = text.split('\r');
    let mut unified = String::with_capacity(text.len());
    unified.extend(pieces.next());
    for piece in pieces {
        unified.push('\n');
        unified.push_str(piece.strip_prefix('\n').unwrap_or(piece));
    }
    unified
}

fn bad_character(before: &str, cause: &'static str) -> TextError {
    let before = unify_line_ends(before.trim_start_matches('\u{FEFF}'));
    let (line, column) = place_after(&before);
    TextError::Encoding { line, column, cause }
}

/// The line and column, both from 1, of the character that follows `before`.
pub(crate) fn place_after(before: &str) -> (usize, usize) {
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
}
