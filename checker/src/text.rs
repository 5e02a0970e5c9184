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
    let text = decode_watched(bytes, &|| Ok(()))?;
    zero_byte(&text).map_or(Ok(text), Err)
}

/// The error for the first zero byte of `text`, if it has one.
pub(crate) fn zero_byte(text: &str) -> Option<TextError> {
    text.find('\0').map(|place| bad_character(&text[..place], ZERO_BYTE))
}

pub(crate) const ZERO_BYTE: &str = "a zero byte, so this is not text";

/// Called between pieces of work, each of a few milliseconds. An error ends the work.
type Watch<'a> = &'a dyn Fn() -> io::Result<()>;
const PIECE: usize = 1 << 20;

/// Like [`decode`], but lets zero bytes through.
pub(crate) fn decode_watched(bytes: Vec<u8>, watch: Watch) -> Result<String, TextError> {
    let mut bytes = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(bad_character("", "the text is UTF-32; save it as UTF-8 or UTF-16"));
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => from_utf16(bytes, u16::from_le_bytes, watch)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => from_utf16(bytes, u16::from_be_bytes, watch)?,
        _ => bytes,
    };
    let marks = bytes.as_chunks().0.iter().take_while(|&it| it == b"\xEF\xBB\xBF").count();
    bytes.drain(..3 * marks);
    if bytes.contains(&b'\r') {
        unify_line_ends(&mut bytes, watch)?;
    }
    watch()?;
    String::from_utf8(bytes).map_err(|error| {
        let valid = str::from_utf8(&error.as_bytes()[..error.utf8_error().valid_up_to()]);
        bad_character(valid.unwrap_or_default(), "the text is not valid UTF-8 or UTF-16")
    })
}

fn from_utf16(
    bytes: Vec<u8>,
    unit: fn([u8; 2]) -> u16,
    watch: Watch,
) -> Result<Vec<u8>, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    text.try_reserve_exact(pairs.len()).map_err(io::Error::from)?;
    let mut cause = (!odd.is_empty()).then_some("UTF-16 text is cut short");
    for (count, character) in char::decode_utf16(pairs.iter().copied().map(unit)).enumerate() {
        if count.is_multiple_of(PIECE) {
            watch()?;
        }
        let Ok(character) = character else {
            cause = Some("the text is not valid UTF-16");
            break;
        };
        text.push(character);
    }
    let Some(cause) = cause else { return Ok(text.into()) };
    Err(bad_character(&decode_watched(text.into(), watch)?, cause))
}

fn unify_line_ends(bytes: &mut Vec<u8>, watch: Watch) -> io::Result<()> {
    let (mut kept, mut last) = (0, 0);
    for start in (0..bytes.len()).step_by(PIECE) {
        watch()?;
        for index in start..bytes.len().min(start + PIECE) {
            let byte = bytes[index];
            bytes[kept] = if byte == b'\r' { b'\n' } else { byte };
            kept += usize::from((last, byte) != (b'\r', b'\n'));
            last = byte;
        }
    }
    bytes.truncate(kept);
    Ok(())
}

fn bad_character(before: &str, cause: &'static str) -> TextError {
    let (line, column) = place_after(before);
    TextError::Encoding { line, column, cause }
}

/// The line and column, both from 1, of the character that follows `before`.
pub(crate) fn place_after(before: &str) -> (usize, usize) {
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    let breaks = before.bytes().filter(|&byte| byte == b'\n').count();
    (breaks + 1, before[line_start..].chars().count() + 1)
}
