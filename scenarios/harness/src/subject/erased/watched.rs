//! Wraps a model so that the watchdog can tell its code, which must be quick, from the checker's
//! search, which may take long.

use crate::Filled;
use crate::watchdog::{Stage, ThreadStatus};
use crashbed_checker::{Model, Monitor, Turn};
use std::sync::Arc;

pub(super) struct Watched<M: Model> {
    model: M,
    /// What stands in for the model's states, if it has been prefilled.
    filled: Option<Filled<M>>,
    status: Arc<ThreadStatus>,
}

impl<M: Model + Default> Watched<M> {
    pub fn new(filled: Option<Filled<M>>) -> Self {
        Self { model: M::default(), filled, status: ThreadStatus::current(Arc::clone) }
    }
}

#[deny(clippy::missing_trait_methods, reason = "a default would hide the model's own method")]
impl<M: Model> Model for Watched<M> {
    type State = M::State;
    type Op = M::Op;
    type Output = M::Output;

    const USES_CALLER: bool = M::USES_CALLER;

    fn name(&self) -> &'static str {
        self.model.name()
    }

    fn initial(&self) -> M::State {
        match &self.filled {
            Some(filled) => filled.initial.clone(),
            None => self.status.during(Stage::Model, || self.model.initial()),
        }
    }

    fn apply(&self, state: &mut M::State, op: &M::Op) -> M::Output {
        match &self.filled {
            Some(filled) => (filled.apply)(state, op),
            None => self.status.during(Stage::Model, || self.model.apply(state, op)),
        }
    }

    fn choices(&self, state: &M::State, op: &M::Op) -> usize {
        self.status.during(Stage::Model, || self.model.choices(state, op))
    }

    fn apply_turn(&self, state: &mut M::State, op: &M::Op, turn: Turn) -> M::Output {
        match &self.filled {
            Some(filled) => (filled.apply)(state, op),
            None => self.status.during(Stage::Model, || self.model.apply_turn(state, op, turn)),
        }
    }

    fn matches(&self, expected: &M::Output, observed: &M::Output) -> bool {
        self.model.matches(expected, observed)
    }

    fn is_read_only(&self, op: &M::Op, observed: Option<&M::Output>) -> bool {
        self.model.is_read_only(op, observed)
    }

    fn is_sync(&self, op: &M::Op) -> bool {
        self.model.is_sync(op)
    }

    fn key(&self, op: &M::Op) -> u64 {
        self.model.key(op)
    }

    fn describe_op(&self, op: &M::Op) -> String {
        self.model.describe_op(op)
    }

    fn describe_output(&self, output: &M::Output) -> String {
        self.model.describe_output(output)
    }

    fn describe_allowed(&self, expected: &M::Output) -> String {
        self.model.describe_allowed(expected)
    }

    fn monitor(&self) -> Option<&dyn Monitor<M::Op, M::Output>> {
        self.model.monitor().filter(|_| self.filled.is_none())
    }
}
