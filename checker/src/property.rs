//! The correctness conditions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// When an operation that a crash cut off takes effect, if it does at all.
///
/// On a history without crashes and recoveries, all are plain linearizability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Property {
    /// Before that crash.
    Strict,
    /// Before the next invocation of its process.
    Recoverable,
    /// At any time after its invocation.
    #[default]
    #[serde(alias = "linearizable")]
    Durable,
    /// As recovery says. Only this property reads [`Event::Recover`](crate::Event::Recover).
    Detectable,
    /// As under `Durable`. But a crash of all may take back the end of the order of operations, as
    /// far as the last [sync](crate::Model::is_sync).
    Buffered,
}

impl Property {
    /// The properties under which no crash takes back an operation that has returned.
    pub const ALL: [Property; 4] =
        [Property::Strict, Property::Recoverable, Property::Durable, Property::Detectable];

    /// Every property.
    #[doc(hidden)]
    pub const KNOWN: &[Property] =
        &[Self::Strict, Self::Recoverable, Self::Durable, Self::Detectable, Self::Buffered];

    /// The name used in files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Property::Strict => "strict",
            Property::Recoverable => "recoverable",
            Property::Durable => "durable",
            Property::Detectable => "detectable",
            Property::Buffered => "buffered",
        }
    }
}

impl fmt::Display for Property {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A name that no [`Property`] has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown property {0:?}; use strict, recoverable, durable (or linearizable), detectable or buffered"
)]
pub struct UnknownProperty(String);

impl FromStr for Property {
    type Err = UnknownProperty;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        if name == "linearizable" {
            return Ok(Property::Durable);
        }
        let known = Property::KNOWN.iter().copied().find(|property| property.name() == name);
        known.ok_or_else(|| UnknownProperty(name.to_owned()))
    }
}
