//! Buffered durable linearizability, as plain linearizability of another model.
//!
//! That model keeps a saved state beside the current one. Any operation may save first, a sync does,
//! and a crash of all is an operation that goes back to what was saved. It sees the real model's
//! states and results as numbers, so that its search is compiled only once.

use std::hash::Hash;
use std::sync::{Mutex, MutexGuard};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::keys::Key;
use crate::search::Measuring;
use crate::{Caller, Event, EventOf, Inconclusive, Late, Model, Process, Seq, Turn};

/// A state or a result of the real model. The initial state is 0.
pub(crate) type Number = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Step {
    /// The operation that this event invokes, on a part of the object.
    Call {
        event: usize,
        part: u32,
        is_sync: bool,
        precedes_a_crash: bool,
    },
    Sync,
    Crash,
}

/// For each part that is not in the initial state, in order, its state.
type Parts = Vec<(u32, Number)>;

/// The real model, on numbers. An operation is the index of its invocation.
trait Numbered: Sync {
    fn choices(&self, state: Number, event: usize) -> usize;
    fn apply(&self, state: &mut Number, event: usize, choice: usize) -> Number;
    fn matches(&self, expected: Number, observed: Number) -> bool;
    fn is_read_only(&self, event: usize, observed: Option<Number>) -> bool;
    fn describe_op(&self, event: usize) -> String;
    fn describe(&self, output: Number, as_allowed: bool) -> String;
}

pub(crate) struct Rollback<'a>(&'a dyn Numbered);

impl Model for Rollback<'_> {
    /// The current state, and the saved one.
    type State = (Parts, Parts);
    type Op = Step;
    type Output = Option<Number>;

    fn name(&self) -> &'static str {
        "rollback"
    }

    fn initial(&self) -> Self::State {
        Default::default()
    }

    fn apply(&self, state: &mut Self::State, step: &Step) -> Self::Output {
        self.apply_turn(state, step, Turn::default())
    }

    fn choices(&self, state: &Self::State, step: &Step) -> usize {
        let ways = match *step {
            Step::Call { event, part, .. } => self.0.choices(held(&state.0, part), event),
            Step::Sync | Step::Crash => 1,
        };
        ways * ways_to_save(state, step)
    }

    fn apply_turn(&self, state: &mut Self::State, step: &Step, turn: Turn) -> Self::Output {
        let ways = ways_to_save(state, step);
        let (current, saved) = state;
        if turn.choice % ways == 1 || matches!(step, Step::Sync | Step::Call { is_sync: true, .. })
        {
            saved.clone_from(current);
        }
        let Step::Call { event, part, .. } = *step else {
            current.clone_from(saved);
            return None;
        };
        let mut number = held(current, part);
        let output = self.0.apply(&mut number, event, turn.choice / ways);
        current.retain(|it| it.0 != part);
        if number != 0 {
            current.insert(current.partition_point(|it| it.0 < part), (part, number));
        }
        Some(output)
    }

    fn matches(&self, expected: &Self::Output, observed: &Self::Output) -> bool {
        expected
            .zip(*observed)
            .is_none_or(|(expected, observed)| self.0.matches(expected, observed))
    }

    /// A read never needs to save, since the next step can.
    fn is_read_only(&self, step: &Step, observed: Option<&Self::Output>) -> bool {
        let Step::Call { event, is_sync: false, .. } = *step else { return false };
        self.0.is_read_only(event, observed.copied().flatten())
    }

    fn describe_op(&self, step: &Step) -> String {
        let Step::Call { event, .. } = *step else { return format!("{step:?}") };
        self.0.describe_op(event)
    }

    fn describe_output(&self, output: &Self::Output) -> String {
        output.map(|it| self.0.describe(it, false)).unwrap_or_default()
    }

    fn describe_allowed(&self, output: &Self::Output) -> String {
        output.map(|it| self.0.describe(it, true)).unwrap_or_default()
    }
}

fn held(parts: &Parts, part: u32) -> Number {
    parts.binary_search_by_key(&part, |it| it.0).map_or(0, |place| parts[place].1)
}

fn ways_to_save((current, saved): &(Parts, Parts), step: &Step) -> usize {
    let may =
        matches!(step, Step::Crash | Step::Call { is_sync: false, precedes_a_crash: true, .. });
    1 + usize::from(may && current != saved)
}

struct Table<T> {
    items: Vec<T>,
    numbers: FxHashMap<T, Number>,
    bytes: usize,
}

impl<T: Clone + Eq + Hash> Table<T> {
    fn new() -> Self {
        Table { items: Vec::new(), numbers: FxHashMap::default(), bytes: 0 }
    }

    fn number(&mut self, item: T) -> Number {
        *self.numbers.entry(item).or_insert_with_key(|item| {
            let mut measuring = Measuring::default();
            item.hash(&mut measuring);
            self.bytes += 2 * measuring.bytes + 4 * size_of::<T>();
            self.items.push(item.clone());
            self.items.len() as Number - 1
        })
    }
}

type Tables<M> = (Table<<M as Model>::State>, Table<<M as Model>::Output>);

/// A history, and the numbers of what its model has given so far.
pub(crate) struct Numbering<'a, M: Model> {
    model: &'a M,
    events: &'a [EventOf<M>],
    tables: Mutex<Tables<M>>,
    bytes_max: usize,
}

/// A history in the terms of [`Rollback`].
pub(crate) struct Rewritten {
    pub events: Vec<EventOf<Rollback<'static>>>,
    pub late: Vec<Late>,
    /// For each event, the index of the real one that it stands for.
    pub real: Vec<usize>,
}

impl Rewritten {
    /// Says how far a search came in the real history.
    pub fn cut(&self, cut: Inconclusive) -> Inconclusive {
        let explained = self.real[..cut.events_explained.min(self.real.len())].last();
        Inconclusive { events_explained: explained.copied().unwrap_or_default(), ..cut }
    }
}

impl<'a, M: Model> Numbering<'a, M> {
    pub fn new(model: &'a M, events: &'a [EventOf<M>], bytes_max: usize) -> Self {
        let mut states = Table::new();
        states.number(model.initial());
        Numbering { model, events, tables: Mutex::new((states, Table::new())), bytes_max }
    }

    pub fn model(&self) -> Rollback<'_> {
        Rollback(self)
    }

    /// Whether the memory is used up. No operation has had a choice since, so a failure says nothing.
    pub fn is_full(&self) -> bool {
        let tables = self.tables();
        tables.0.bytes + tables.1.bytes > self.bytes_max
    }

    pub fn output(&self, number: Number) -> M::Output {
        self.tables().1.items[number as usize].clone()
    }

    /// `syncs` are events that stand for the start of a finished sync, in order.
    pub fn rewrite(&self, late: &[Late], objects: &[u32], syncs: &[usize]) -> Rewritten {
        let last_crash = self.events.iter().rposition(is_crash_of_all).unwrap_or_default();
        let (mut parts, mut first_calls) = (Table::<Key>::new(), FxHashMap::default());
        let (mut events, mut real) = (Vec::new(), Vec::new());
        for (index, event) in self.events.iter().enumerate() {
            let (process, seq) = (event.process().unwrap_or(Process(0)), Seq(0));
            let at_once =
                |op| [Event::Invoke { process, seq, op }, Event::Ok { process, output: None }];
            match event {
                _ if syncs.binary_search(&index).is_ok() => events.extend(at_once(Step::Sync)),
                Event::Invoke { op, .. } => {
                    let object = objects.get(index).copied().unwrap_or_default();
                    let op = Step::Call {
                        event: *first_calls.entry((op, self.call(index).1)).or_insert(index),
                        part: parts.number((object, self.model.key(op))),
                        is_sync: self.model.is_sync(op),
                        precedes_a_crash: index < last_crash,
                    };
                    events.push(Event::Invoke { process, seq, op });
                }
                Event::Ok { output, .. } => {
                    let output = Some(self.tables().1.number(output.clone()));
                    events.push(Event::Ok { process, output });
                }
                Event::Fail { .. } => events.push(Event::Fail { process }),
                Event::Info { .. } => events.push(Event::Info { process }),
                Event::Recover { .. } => events.push(Event::Recover { process, took_effect: None }),
                Event::Crash { process } => events.push(Event::Crash { process: *process }),
            }
            if is_crash_of_all(event) {
                events.extend(at_once(Step::Crash));
            }
            real.resize(events.len(), index);
        }
        let place = |index| real.partition_point(|&it| it < index);
        let late = late.iter().map(|it| Late::new(place(it.answer), place(it.until))).collect();
        Rewritten { events, late, real }
    }

    fn tables(&self) -> MutexGuard<'_, Tables<M>> {
        self.tables.lock().expect("a panic ends the search")
    }

    fn call(&self, event: usize) -> (&'a M::Op, Option<Caller>) {
        match self.events[event] {
            Event::Invoke { process, seq, ref op } => {
                (op, M::USES_CALLER.then_some(Caller { process, seq }))
            }
            _ => unreachable!("a step names an invocation"),
        }
    }
}

impl<M: Model> Numbered for Numbering<'_, M> {
    fn choices(&self, state: Number, event: usize) -> usize {
        match self.is_full() {
            true => 0,
            false => self.model.choices(&self.tables().0.items[state as usize], self.call(event).0),
        }
    }

    fn apply(&self, number: &mut Number, event: usize, choice: usize) -> Number {
        let ((op, caller), mut tables) = (self.call(event), self.tables());
        let mut state = tables.0.items[*number as usize].clone();
        let output = self.model.apply_turn(&mut state, op, Turn::new(caller, choice));
        *number = tables.0.number(state);
        tables.1.number(output)
    }

    fn matches(&self, expected: Number, observed: Number) -> bool {
        let outputs = &self.tables().1.items;
        self.model.matches(&outputs[expected as usize], &outputs[observed as usize])
    }

    fn is_read_only(&self, event: usize, observed: Option<Number>) -> bool {
        let outputs = &self.tables().1.items;
        self.model.is_read_only(self.call(event).0, observed.map(|it| &outputs[it as usize]))
    }

    fn describe_op(&self, event: usize) -> String {
        self.model.describe_op(self.call(event).0)
    }

    fn describe(&self, output: Number, as_allowed: bool) -> String {
        match as_allowed {
            true => self.model.describe_allowed(&self.output(output)),
            false => self.model.describe_output(&self.output(output)),
        }
    }
}

pub(crate) fn is_crash_of_all<Op, Output>(event: &Event<Op, Output>) -> bool {
    matches!(event, Event::Crash { process: None })
}
