//! The history of a queue or stack with distinct values, sorted by value.

use crate::Event;
use crate::answer::Answer;
use crate::operation::{NEVER, Operation, Time};

/// An operation that adds a value or takes one.
pub(crate) trait AddOrTake: Copy {
    fn added(self) -> Option<u64>;
}

/// An operation, which takes effect in one of the moments `call..end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub call: Time,
    pub end: Time,
}

const ABSENT: Span = Span { call: NEVER, end: NEVER };

/// When a value was added and taken.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lifetime {
    pub value: u64,
    pub add: Span,
    pub take: Span,
    /// Whether the add must have happened: it answered, or its value was taken.
    pub certain: bool,
}

impl Lifetime {
    pub fn is_taken(&self) -> bool {
        self.take.call != NEVER
    }
}

#[derive(Debug, Default)]
pub(super) struct Lifetimes {
    /// In the order of the first call that concerns each.
    pub values: Vec<Lifetime>,
    /// The takes that found nothing, by call.
    pub empties: Vec<Span>,
    /// The takes that never answered, by call. Each may have removed a value that nobody saw again.
    pub blind_takes: Vec<Span>,
    /// Above every time but `NEVER`.
    pub horizon: Time,
    /// Open addressing into `values`, plus one. Clearing it is cheaper than clearing a general map.
    table: Vec<u32>,
    times: Vec<Time>,
}

impl Lifetimes {
    /// Gives `None` if a value is added twice, and false if a result is wrong whatever the order.
    pub fn collect<Op: AddOrTake>(
        &mut self,
        events: &[Event<Op, Answer>],
        operations: &[Operation],
    ) -> Option<bool> {
        self.values.clear();
        self.empties.clear();
        self.blind_takes.clear();
        self.table.clear();
        self.table.resize((2 * operations.len()).next_power_of_two(), 0);
        let (mut sane, mut taken_but_not_added) = (true, 0u32);
        for operation in operations {
            let span = Span { call: operation.call, end: operation.end };
            match (operation.op(events).added(), operation.observed(events)) {
                (Some(value), observed) => {
                    let lifetime = self.lifetime(value);
                    if lifetime.add != ABSENT {
                        return None;
                    }
                    sane &= observed.is_none_or(|answer| *answer == Answer::Done);
                    sane &= span.call < lifetime.take.end;
                    taken_but_not_added -= u32::from(lifetime.is_taken());
                    lifetime.add = span;
                    lifetime.certain |= operation.answered;
                }
                (None, Some(&Answer::Value(value))) => {
                    let lifetime = self.lifetime(value);
                    sane &= !lifetime.is_taken();
                    taken_but_not_added += u32::from(lifetime.add == ABSENT);
                    lifetime.take = span;
                    lifetime.certain = true;
                }
                (None, Some(Answer::Empty)) => self.empties.push(span),
                (None, Some(_)) => sane = false,
                (None, None) => self.blind_takes.push(span),
            }
        }
        self.horizon = events.len() as Time;
        if events.len() > 8 * operations.len() + 256 {
            self.renumber();
        }
        Some(sane && taken_but_not_added == 0)
    }

    #[inline]
    fn lifetime(&mut self, value: u64) -> &mut Lifetime {
        // Consecutive values share a cache line, which keeps long histories linear in practice.
        let line = (value >> 4).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mut place = ((line >> 32) ^ (line >> 57)).wrapping_add(value & 15) as usize;
        loop {
            place &= self.table.len() - 1;
            let Some(index) = self.table[place].checked_sub(1) else {
                self.values.push(Lifetime { value, add: ABSENT, take: ABSENT, certain: false });
                self.table[place] = self.values.len() as u32;
                return &mut self.values[self.table[place] as usize - 1];
            };
            if self.values[index as usize].value == value {
                return &mut self.values[index as usize];
            }
            place += 17;
        }
    }

    /// Closes the gaps that other keys leave in time, since the monitors have tables by time.
    fn renumber(&mut self) {
        let mut times = std::mem::take(&mut self.times);
        times.clear();
        times.extend(self.all_times().map(|time| *time));
        times.sort_unstable();
        self.all_times().for_each(|time| *time = times.partition_point(|it| it < time) as Time);
        self.horizon = times.len() as Time;
        self.times = times;
    }

    fn all_times(&mut self) -> impl Iterator<Item = &mut Time> {
        let spans = self.values.iter_mut().flat_map(|it| [&mut it.add, &mut it.take]);
        let spans = spans.chain(&mut self.empties).chain(&mut self.blind_takes);
        spans.flat_map(|span| [&mut span.call, &mut span.end]).filter(|time| **time != NEVER)
    }
}
