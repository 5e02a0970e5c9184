//! What a history file is held against.

use std::fmt;

use super::values::{Id, Values};
use super::{HistoryError, json};
use crate::Property;

/// A built-in model of history files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ModelName {
    /// A register with compare-and-swap.
    CasRegister,
    /// A CAS object that tells a process about its last successful CAS.
    RecoverableCas,
    /// A first-in, first-out queue.
    Queue,
    /// A last-in, first-out stack.
    Stack,
    /// A set.
    Set,
    /// A counter.
    Counter,
    /// A string for each key.
    Kv,
    /// Registers that transactions read and write.
    MultiRegister,
    /// A lock that anyone may release.
    Mutex,
}

impl ModelName {
    /// Every model.
    pub const ALL: &'static [ModelName] = &[
        Self::CasRegister,
        Self::RecoverableCas,
        Self::Queue,
        Self::Stack,
        Self::Set,
        Self::Counter,
        Self::Kv,
        Self::MultiRegister,
        Self::Mutex,
    ];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::CasRegister => "cas-register",
            Self::RecoverableCas => "recoverable-cas",
            Self::Queue => "queue",
            Self::Stack => "stack",
            Self::Set => "set",
            Self::Counter => "counter",
            Self::Kv => "kv",
            Self::MultiRegister => "multi-register",
            Self::Mutex => "mutex",
        }
    }

    /// The names that `f` may have.
    pub fn operations(self) -> &'static [&'static str] {
        match self {
            Self::CasRegister => &["read", "write", "cas"],
            Self::RecoverableCas => &["read", "cas", "recover"],
            Self::Queue => &["enqueue", "dequeue"],
            Self::Stack => &["push", "pop"],
            Self::Set => &["insert", "remove", "contains", "add", "read"],
            Self::Counter => &["add", "fetch-add", "read"],
            Self::Kv => &["get", "put", "append"],
            Self::MultiRegister => &["txn"],
            Self::Mutex => &["acquire", "release"],
        }
    }

    fn is_register(self) -> bool {
        matches!(self, Self::CasRegister | Self::RecoverableCas | Self::MultiRegister)
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A built-in model with its settings, and a property.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Rules {
    pub(super) model: ModelName,
    pub(super) property: Property,
    pub(super) any_nil_reads: bool,
    initial: Option<String>,
}

impl Rules {
    /// The model as it starts by default, under [`Property::Durable`].
    pub fn new(model: ModelName) -> Self {
        Rules { model, property: Property::default(), any_nil_reads: false, initial: None }
    }

    /// Sets the property.
    pub fn property(self, property: Property) -> Self {
        Rules { property, ..self }
    }

    /// Sets the first value of a register or a counter, given as JSON.
    pub fn initial(self, json: &str) -> Result<Self, HistoryError> {
        let rules = Rules { initial: Some(json.to_owned()), ..self };
        let mut values = Values::new();
        let initial = rules.initial_in(&mut values)?;
        let cause = match rules.model {
            model if model.is_register() || initial == Id::NULL => return Ok(rules),
            ModelName::Counter if values.integer(initial).is_some_and(fits_i64) => {
                return Ok(rules);
            }
            ModelName::Counter => "a counter starts at a 64-bit integer".to_owned(),
            model => format!("only registers and counters have an initial value, not `{model}`"),
        };
        Err(HistoryError::Rules(cause))
    }

    /// Makes a read of null legal whatever a register holds, as Knossos does.
    pub fn any_nil_reads(self) -> Result<Self, HistoryError> {
        let cause = format!("only registers have null reads, not `{}`", self.model);
        let rules = self.model.is_register().then_some(Rules { any_nil_reads: true, ..self });
        rules.ok_or(HistoryError::Rules(cause))
    }

    pub(super) fn initial_in(&self, values: &mut Values) -> Result<Id, HistoryError> {
        let Some(initial) = &self.initial else { return Ok(Id::NULL) };
        json::value(initial, values).map_err(|cause| {
            HistoryError::Rules(format!("{cause}; the value is JSON, so a string needs quotes"))
        })
    }
}

fn fits_i64(integer: i128) -> bool {
    i64::try_from(integer).is_ok()
}
