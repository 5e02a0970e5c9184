//! Registers whose reads may say nothing.

use crate::models::Answer;
use crate::monitor::Monitor;
use crate::{Model, Turn};

/// A register for which [`Answer::Empty`] stands for any value.
pub(in crate::history) struct Lenient<M>(pub M);

impl<M: Model<Output = Answer>> Model for Lenient<M> {
    type State = M::State;
    type Op = M::Op;
    type Output = Answer;

    const USES_CALLER: bool = M::USES_CALLER;

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn initial(&self) -> M::State {
        self.0.initial()
    }

    fn apply(&self, state: &mut M::State, op: &M::Op) -> Answer {
        self.0.apply(state, op)
    }

    fn apply_turn(&self, state: &mut M::State, op: &M::Op, turn: Turn) -> Answer {
        self.0.apply_turn(state, op, turn)
    }

    fn matches(&self, expected: &Answer, observed: &Answer) -> bool {
        *observed == Answer::Empty || self.0.matches(expected, observed)
    }

    fn is_read_only(&self, op: &M::Op, observed: Option<&Answer>) -> bool {
        self.0.is_read_only(op, observed)
    }

    fn monitor(&self) -> Option<&dyn Monitor<M::Op, Answer>> {
        self.0.monitor()
    }
}
