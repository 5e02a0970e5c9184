//! The machines against the published rules in their plain form: a queue for each line, from which
//! entries are evicted one step at a time.

use super::{MachineConfig, MachineKind};
use crate::litmus::{Location, Statement, durable_states};
use crashbed_memory::Instruction::{
    self, Cas, Fence, FetchAdd, Flush, FullFence, Load, OrderedFlush, Store,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::collections::{BTreeSet, VecDeque};

/// Words 0 and 1 share a line, and word 2 has its own.
const LINE_WORDS: [usize; 2] = [2, 1];
const WORDS: [Location; 3] =
    [Location { line: 0, word: 0 }, Location { line: 0, word: 1 }, Location { line: 1, word: 0 }];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Queued {
    Write(usize, u64),
    Mark(usize),
}

/// An instruction with its word and its value.
type Issued = (Instruction, usize, u64);

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Thread {
    next: usize,
    register: u64,
    buffer: Vec<Issued>,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Plain {
    durable: [u64; 3],
    queues: [VecDeque<Queued>; 2],
    threads: [Thread; 2],
}

impl Plain {
    fn visible(&self, word: usize) -> u64 {
        let newest = self.queues[WORDS[word].line].iter().rev().find_map(|queued| match *queued {
            Queued::Write(other, value) if other == word => Some(value),
            _ => None,
        });
        newest.unwrap_or(self.durable[word])
    }

    fn has_marks(&self, thread: usize) -> bool {
        self.queues.iter().flatten().any(|&queued| queued == Queued::Mark(thread))
    }

    /// The instruction's effect under sequential consistency, if it may happen now.
    fn effect(mut self, thread: usize, (instruction, word, value): Issued) -> Option<Self> {
        let line = WORDS[word].line;
        match instruction {
            Store => self.queues[line].push_back(Queued::Write(word, value)),
            Flush => self.queues[line].push_back(Queued::Mark(thread)),
            OrderedFlush if !self.queues[line].is_empty() => return None,
            Fence if self.has_marks(thread) => return None,
            _ => {}
        }
        Some(self)
    }

    fn step(mut self, config: MachineConfig, thread: usize, program: &[Statement]) -> Option<Self> {
        let statement = *program.get(self.threads[thread].next)?;
        self.threads[thread].next += 1;
        let (instruction, location, expected, value) = match statement {
            Statement::Run(instruction, location, expected, value) => {
                (instruction, location, expected, value)
            }
            Statement::StopUnless(value) => {
                if value != self.threads[thread].register {
                    self.threads[thread].next = program.len();
                }
                return Some(self);
            }
        };
        let word = WORDS.iter().position(|&word| Some(word) == location).unwrap_or(0);
        let seen = self.visible(word);
        match instruction {
            Load => {
                let own = self.threads[thread]
                    .buffer
                    .iter()
                    .rfind(|issued| (issued.0, issued.1) == (Store, word));
                self.threads[thread].register = own.map_or(seen, |issued| issued.2);
            }
            Cas | FetchAdd | FullFence => {
                let fails = instruction == Cas && seen != expected;
                if !self.threads[thread].buffer.is_empty()
                    || self.has_marks(thread) && (!fails || config.failed_cas_fences)
                {
                    return None;
                }
                if instruction != FullFence {
                    self.threads[thread].register = seen;
                    let written = if instruction == Cas { value } else { seen + value };
                    return if fails {
                        Some(self)
                    } else {
                        self.effect(thread, (Store, word, written))
                    };
                }
            }
            _ if config.kind == MachineKind::X86 => {
                self.threads[thread].buffer.push((instruction, word, value))
            }
            _ => return self.effect(thread, (instruction, word, value)),
        }
        Some(self)
    }

    fn drain(mut self, thread: usize, position: usize) -> Option<Self> {
        let buffer = &mut self.threads[thread].buffer;
        let issued = buffer.remove(position);
        let passable = |older: &Issued| {
            issued.0 == Flush && older.0 != Fence && WORDS[older.1].line != WORDS[issued.1].line
        };
        if buffer[..position].iter().all(passable) { self.effect(thread, issued) } else { None }
    }

    /// Only the front entry may leave, unless words persist apart: then a write may pass marks, and
    /// writes to other words.
    fn evict(mut self, config: MachineConfig, line: usize, position: usize) -> Option<Self> {
        let queued = self.queues[line].remove(position)?;
        let passable = |older: &Queued| match (queued, *older) {
            _ if config.lines_persist_in_order => false,
            (Queued::Write(word, _), Queued::Write(other, _)) => word != other,
            (_, Queued::Mark(_)) => true,
            (Queued::Mark(_), Queued::Write(..)) => false,
        };
        if let Queued::Write(word, value) = queued {
            self.durable[word] = value;
        }
        self.queues[line].iter().take(position).all(passable).then_some(self)
    }
}

fn plain_states(config: MachineConfig, programs: &[Vec<Statement>]) -> BTreeSet<Vec<u64>> {
    let (mut stack, mut seen) = (vec![Plain::default()], BTreeSet::new());
    while let Some(state) = stack.pop() {
        if !seen.insert(state.clone()) {
            continue;
        }
        for (thread, program) in programs.iter().enumerate() {
            stack.extend(state.clone().step(config, thread, program));
            stack.extend(
                (0..state.threads[thread].buffer.len())
                    .filter_map(|at| state.clone().drain(thread, at)),
            );
        }
        for line in 0..LINE_WORDS.len() {
            stack.extend(
                (0..state.queues[line].len())
                    .filter_map(|at| state.clone().evict(config, line, at)),
            );
        }
    }
    seen.iter().map(|state| state.durable.to_vec()).collect()
}

fn statement() -> impl Strategy<Value = Statement> {
    let on_word = proptest::sample::select(vec![
        Store,
        Store,
        Store,
        Store,
        Load,
        Cas,
        FetchAdd,
        Flush,
        Flush,
        OrderedFlush,
    ]);
    prop_oneof![
        10 => (on_word, 0..WORDS.len(), 0..2u64, 1..3u64)
            .prop_map(|(instruction, word, expected, value)| Statement::Run(instruction, Some(WORDS[word]), expected, value)),
        2 => Just(Statement::Run(Fence, None, 0, 0)),
        1 => Just(Statement::Run(FullFence, None, 0, 0)),
        1 => (0..2u64).prop_map(Statement::StopUnless),
    ]
}

fn config(
    kind: MachineKind,
    failed_cas_fences: bool,
    lines_persist_in_order: bool,
) -> MachineConfig {
    MachineConfig { failed_cas_fences, lines_persist_in_order, ..kind.into() }
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn crashes_leave_what_stepwise_eviction_can(
        programs in proptest::collection::vec(proptest::collection::vec(statement(), 2..6), 1..3),
        (buffers, fences, in_order) in any::<(bool, bool, bool)>(),
    ) {
        let config = config(if buffers { MachineKind::X86 } else { MachineKind::SharedCache }, fences, in_order);
        prop_assert_eq!(durable_states(config, &LINE_WORDS, &programs).unwrap(), plain_states(config, &programs));
    }
}

fn run(instruction: Instruction, word: usize, expected: u64, value: u64) -> Statement {
    Statement::Run(instruction, Some(WORDS[word]), expected, value)
}

/// Whether a crash can leave `state`, on the machine and by the plain rules alike.
fn can_leave(config: MachineConfig, programs: &[Vec<Statement>], state: [u64; 3]) -> bool {
    let states = durable_states(config, &LINE_WORDS, programs).unwrap();
    assert_eq!(states, plain_states(config, programs));
    states.contains(&state[..])
}

#[test]
fn a_failed_cas_fences_unless_the_option_says_not() {
    let program =
        [vec![run(Store, 0, 0, 1), run(Flush, 0, 0, 0), run(Cas, 2, 7, 8), run(Store, 2, 0, 1)]];
    assert!(!can_leave(config(MachineKind::SharedCache, true, true), &program, [0, 0, 1]));
    assert!(can_leave(config(MachineKind::SharedCache, false, true), &program, [0, 0, 1]));
}

#[test]
fn a_line_persists_in_order_unless_the_option_says_not() {
    let program = [vec![run(Store, 0, 0, 1), run(Store, 1, 0, 1)]];
    assert!(!can_leave(config(MachineKind::X86, true, true), &program, [0, 1, 0]));
    assert!(can_leave(config(MachineKind::X86, true, false), &program, [0, 1, 0]));
}

#[test]
fn ppm_loses_nothing() {
    let states = durable_states(
        MachineKind::Ppm.into(),
        &LINE_WORDS,
        &[vec![run(Store, 0, 0, 1), run(Store, 2, 0, 1)]],
    );
    assert_eq!(states.unwrap(), BTreeSet::from([vec![0, 0, 0], vec![1, 0, 0], vec![1, 0, 1]]));
}
