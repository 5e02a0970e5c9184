//! The sequential specification of an object.

use std::fmt::Debug;
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::monitor::Monitor;
use crate::{Event, Process, Seq};

/// What an object does when operations reach it one at a time.
///
/// A deterministic model needs only [`name`](Self::name), [`initial`](Self::initial) and
/// [`apply`](Self::apply).
///
/// ```
/// use crashbed_checker::Model;
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
/// #[serde(tag = "f", content = "value", rename_all = "lowercase")]
/// enum MaxOp {
///     Raise(u64),
/// }
///
/// struct MaxRegister;
///
/// impl Model for MaxRegister {
///     type State = u64;
///     type Op = MaxOp;
///     type Output = u64;
///
///     fn name(&self) -> &'static str {
///         "max-register"
///     }
///
///     fn initial(&self) -> u64 {
///         0
///     }
///
///     fn apply(&self, highest: &mut u64, &MaxOp::Raise(value): &MaxOp) -> u64 {
///         *highest = value.max(*highest);
///         *highest
///     }
/// }
///
/// assert_eq!(MaxRegister.describe_op(&MaxOp::Raise(7)), "raise(7)");
/// ```
pub trait Model: Send + Sync {
    /// The abstract state of the object.
    type State: Clone + Eq + Hash + Debug + Send + Sync;
    /// An operation with its arguments, stored like `{"f":"enqueue","value":7}`.
    type Op: Clone + Eq + Hash + Debug + Send + Sync + Serialize + DeserializeOwned;
    /// The result of an operation.
    type Output: Clone + Eq + Hash + Debug + Send + Sync + Serialize + DeserializeOwned;

    /// Whether [`apply_turn`](Self::apply_turn) needs [`Turn::caller`]. Without it, equal
    /// operations of different processes are interchangeable, which shortens the search.
    const USES_CALLER: bool = false;

    /// The name shown in reports.
    fn name(&self) -> &'static str;

    /// The state before any operation.
    fn initial(&self) -> Self::State;

    /// Performs `op` on `state` and gives its result.
    fn apply(&self, state: &mut Self::State, op: &Self::Op) -> Self::Output;

    /// In how many ways `op` can behave in `state`: more than 1 for a nondeterministic model, and
    /// 0 if it cannot take effect now, like taking a lock that is held.
    fn choices(&self, _state: &Self::State, _op: &Self::Op) -> usize {
        1
    }

    /// What the checker calls. Override it to see the caller, or which of the
    /// [`choices`](Self::choices) to take.
    fn apply_turn(&self, state: &mut Self::State, op: &Self::Op, _turn: Turn) -> Self::Output {
        self.apply(state, op)
    }

    /// Whether a history may show `observed` where the model gave `expected`. Override it if one
    /// result stands for many.
    fn matches(&self, expected: &Self::Output, observed: &Self::Output) -> bool {
        expected == observed
    }

    /// A hint: whether `op` leaves the state as it is in *every* state in which it can give
    /// `observed` (or any result, if that is `None`), like a read or a failed CAS. The search never
    /// backtracks over such operations.
    fn is_read_only(&self, _op: &Self::Op, _observed: Option<&Self::Output>) -> bool {
        false
    }

    /// Whether no crash may take back what comes before `op`, under
    /// [`Property::Buffered`](crate::Property::Buffered). [`Synced`](crate::models::Synced) adds such
    /// an operation to a model.
    fn is_sync(&self, _op: &Self::Op) -> bool {
        false
    }

    /// The part of the object that `op` works on. Operations with different keys must not affect
    /// each other: they are judged apart, each key from the initial state.
    fn key(&self, _op: &Self::Op) -> u64 {
        0
    }

    /// An operation as text, such as `enqueue(7)`.
    fn describe_op(&self, op: &Self::Op) -> String {
        op_as_text(serde_json::to_value(op), op)
    }

    /// A result as text, such as `7` or `empty`.
    fn describe_output(&self, output: &Self::Output) -> String {
        output_as_text(serde_json::to_value(output), output)
    }

    /// All the results that [match](Self::matches) `expected`, as text.
    fn describe_allowed(&self, expected: &Self::Output) -> String {
        self.describe_output(expected)
    }

    /// The quicker way that a built-in model has to judge its histories.
    #[doc(hidden)]
    fn monitor(&self) -> Option<&dyn Monitor<Self::Op, Self::Output>> {
        None
    }
}

/// An event of a history of the model `M`.
pub type EventOf<M> = Event<<M as Model>::Op, <M as Model>::Output>;

fn op_as_text(stored: serde_json::Result<Value>, op: &dyn Debug) -> String {
    let stored = stored.unwrap_or_default();
    match stored["f"].as_str() {
        Some(name) => format!("{name}({})", arguments(&stored["value"])),
        None => format!("{op:?}"),
    }
}

fn output_as_text(stored: serde_json::Result<Value>, output: &dyn Debug) -> String {
    match stored {
        Ok(Value::Null) => "empty".to_owned(),
        Ok(Value::String(word)) => word,
        Ok(stored) => stored.to_string(),
        Err(_) => format!("{output:?}"),
    }
}

/// A JSON value as the inside of an argument list.
pub(crate) fn arguments(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Array(items) => items.iter().map(Value::to_string).collect::<Vec<_>>().join(", "),
        single => single.to_string(),
    }
}

/// Who invoked an operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    /// The invoking process.
    pub process: Process,
    /// Its number for the invocation.
    pub seq: Seq,
}

/// The circumstances in which an operation takes effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Turn {
    /// Who invoked it; `None` unless the model sets [`Model::USES_CALLER`].
    pub caller: Option<Caller>,
    /// Which behaviour to take, below [`Model::choices`].
    pub choice: usize,
}

impl Turn {
    /// The turn of `caller`, taking the behaviour `choice`.
    pub fn new(caller: Option<Caller>, choice: usize) -> Self {
        Turn { caller, choice }
    }
}
