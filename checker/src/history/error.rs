//! Why a file gets no verdict.

use std::fmt;

use crate::Spent;
use crate::text::{TextError, place_after};

/// Where something is in a file. The places of one file's events are ordered like the events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Place {
    /// The number of the event. A record of Porcupine's, or a drain, is several events on one line.
    pub(super) event: usize,
    /// The line, from 1.
    pub line: usize,
    /// The column, in characters from 1, where the line alone would not do.
    pub column: Option<usize>,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "line {}", self.line)?;
        self.column.map_or(Ok(()), |column| write!(formatter, ", column {column}"))
    }
}

/// Why a history was not judged. The caller adds the name of the file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HistoryError {
    /// The file is not text, or is too large.
    #[error(transparent)]
    Text(#[from] TextError),
    /// The text is not a history, or not one of this model and property.
    #[error("{place}: {cause}")]
    #[non_exhaustive]
    Malformed {
        /// Where the trouble is.
        place: Place,
        /// What it is.
        cause: String,
    },
    /// The file has neither an operation nor an event of Jepsen's nemesis.
    #[error("the history has no operations")]
    NoOperations,
    /// The folder does not hold the history of exactly one run.
    #[error("{0}")]
    Folder(String),
    /// The rules do not fit their model.
    #[error("{0}")]
    Rules(String),
    /// A limit was reached before the whole file was read.
    #[error("{0} while reading")]
    Spent(Spent),
}

impl HistoryError {
    /// An error at the byte `offset` of `text`.
    pub(super) fn at(text: &str, mut offset: usize, cause: impl Into<String>) -> Self {
        while !text.is_char_boundary(offset) {
            offset -= 1;
        }
        let (line, column) = place_after(&text[..offset]);
        HistoryError::Malformed {
            place: Place { event: 0, line, column: Some(column) },
            cause: cause.into(),
        }
    }
}
