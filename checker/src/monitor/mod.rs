//! Near-linear monitors for the built-in collections.
//!
//! A monitor gives the verdict that the search would give, or none. Below, *moment* `t` is the
//! stretch of time between events `t` and `t + 1`, in which any number of operations can take effect.

mod cover;
mod lifetimes;
mod queue;
mod set;
mod stack;
pub(crate) mod suspects;

use self::lifetimes::Lifetimes;
use crate::EventOf;
use crate::models::{Answer, Queue, Set, Stack};
use crate::projection::Operation;

/// A history of a model that has a monitor. Other crates cannot name this type.
pub struct Monitored<'a, Output> {
    pub(crate) history: Collection<'a>,
    /// The identity, which generic code cannot know it to be.
    pub(crate) to_output: fn(Answer) -> Output,
}

impl<'a> Monitored<'a, Answer> {
    pub(crate) fn new(history: Collection<'a>) -> Option<Self> {
        Some(Monitored { history, to_output: std::convert::identity })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Collection<'a> {
    Queue(&'a [EventOf<Queue>]),
    Stack(&'a [EventOf<Stack>]),
    Set(&'a [EventOf<Set>]),
}

/// To which side a monitor leans where it cannot tell the best use of an unanswered operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Bias {
    /// It builds a linearization, so a pass is certain.
    #[default]
    Cautious,
    /// It allows more than the history does, so a failure is certain.
    Generous,
}

/// The memory of the monitors, reused from history to history.
#[derive(Default)]
pub(crate) struct Monitors {
    lifetimes: Lifetimes,
    queue: queue::QueueMonitor,
    stack: stack::StackMonitor,
    set: set::SetMonitor,
}

impl Monitors {
    /// Whether `operations`, which have one key, can be linearized; `None` if only a search can tell.
    pub fn decide(&mut self, history: Collection, operations: &[Operation]) -> Option<bool> {
        match history {
            Collection::Queue(events) => match self.lifetimes.collect(events, operations)? {
                true => self.queue.run(&self.lifetimes),
                false => Some(false),
            },
            Collection::Stack(events) => match self.lifetimes.collect(events, operations)? {
                true => self.stack.run(&self.lifetimes),
                false => Some(false),
            },
            Collection::Set(events) => self.set.run(events, operations),
        }
    }
}
