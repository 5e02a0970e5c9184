//! Any model, with a `sync`.

use serde::{Deserialize, Serialize};

use crate::answer::Answer;
use crate::{Model, Turn};

/// The model `M` with one more operation, for [`Property::Buffered`](crate::Property::Buffered).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Synced<M>(pub M);

/// An operation of a [`Synced`] model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum SyncedOp<Op> {
    /// Makes all that has returned durable. Answers [`Answer::Done`].
    Sync,
    /// An operation of the model itself.
    #[serde(untagged)]
    Op(Op),
}

impl<Op> SyncedOp<Op> {
    /// The operation, unless it is a sync.
    pub fn inner(&self) -> Option<&Op> {
        if let Self::Op(op) = self { Some(op) } else { None }
    }
}

impl<M: Model<Output: From<Answer>>> Model for Synced<M> {
    type State = M::State;
    type Op = SyncedOp<M::Op>;
    type Output = M::Output;

    const USES_CALLER: bool = M::USES_CALLER;

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn initial(&self) -> M::State {
        self.0.initial()
    }

    fn apply(&self, state: &mut M::State, op: &Self::Op) -> M::Output {
        op.inner().map_or(Answer::Done.into(), |op| self.0.apply(state, op))
    }

    fn choices(&self, state: &M::State, op: &Self::Op) -> usize {
        op.inner().map_or(1, |op| self.0.choices(state, op))
    }

    fn apply_turn(&self, state: &mut M::State, op: &Self::Op, turn: Turn) -> M::Output {
        op.inner().map_or(Answer::Done.into(), |op| self.0.apply_turn(state, op, turn))
    }

    fn matches(&self, expected: &M::Output, observed: &M::Output) -> bool {
        self.0.matches(expected, observed)
    }

    fn is_read_only(&self, op: &Self::Op, observed: Option<&M::Output>) -> bool {
        op.inner().is_none_or(|op| self.0.is_read_only(op, observed))
    }

    fn is_sync(&self, op: &Self::Op) -> bool {
        op.inner().is_none_or(|op| self.0.is_sync(op))
    }

    fn key(&self, op: &Self::Op) -> u64 {
        op.inner().map_or(0, |op| self.0.key(op))
    }

    fn describe_op(&self, op: &Self::Op) -> String {
        op.inner().map_or("sync()".to_owned(), |op| self.0.describe_op(op))
    }

    fn describe_output(&self, output: &M::Output) -> String {
        self.0.describe_output(output)
    }

    fn describe_allowed(&self, expected: &M::Output) -> String {
        self.0.describe_allowed(expected)
    }
}
