//! The published rules in their plain form: a queue for each line, from which entries are evicted one
//! step at a time.

use crate::litmus::{Location, Statement};
use crate::machine::{MachineConfig, MachineKind};
use crashbed_memory::Instruction::{
    self, Cas, Fence, FetchAdd, FetchAnd, FetchOr, FetchXor, Flush, FullFence, Load,
    NonTemporalStore, OrderedFlush, Store, Swap,
};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// Words 0 and 1 share a line, and word 2 has its own.
pub const LINE_WORDS: [usize; 2] = [2, 1];

type Bytes = [u8; 24];

fn range(at: Location) -> Range<usize> {
    let start = 16 * at.line + at.offset;
    start..start + at.bytes
}

fn get(memory: &Bytes, at: Location) -> u128 {
    memory[range(at)].iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte))
}

fn put(memory: &mut Bytes, at: Location, bits: u128) {
    memory[range(at)].copy_from_slice(&bits.to_le_bytes()[..at.bytes]);
}

/// Whether they touch a common block of `grain` bytes.
fn share(this: Location, that: Location, grain: usize) -> bool {
    range(this).any(|a| range(that).any(|b| a / grain == b / grain))
}

fn halves(at: Location, bits: u128) -> [(Location, u128); 2] {
    [0, 8].map(|offset| (Location { offset, bytes: 8, ..at }, bits >> (8 * offset)))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Queued {
    Write(Location, u128),
    Mark,
}

/// An instruction with its location and its value.
type Issued = (Instruction, Location, u128);

/// Whether an entry of a store buffer may leave before an older one.
fn passes((newer, here, _): Issued, (older, there, _): Issued) -> bool {
    match (newer, older) {
        (_, Fence) | (Store, Store) => false,
        (Flush, _) => here.line != there.line,
        (Store | NonTemporalStore, Store | NonTemporalStore) => !share(here, there, 1),
        (Store | NonTemporalStore, Flush) => true,
        _ => false,
    }
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Thread {
    next: usize,
    register: u128,
    buffer: Vec<Issued>,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Plain {
    durable: Bytes,
    /// Each entry has the thread that made it.
    queues: [VecDeque<(usize, Queued)>; 2],
    threads: [Thread; 2],
}

impl Plain {
    fn visible(&self) -> Bytes {
        let mut memory = self.durable;
        for &(_, queued) in self.queues.iter().flatten() {
            if let Queued::Write(at, bits) = queued {
                put(&mut memory, at, bits);
            }
        }
        memory
    }

    fn has_marks(&self, thread: usize) -> bool {
        self.queues.iter().flatten().any(|&queued| queued == (thread, Queued::Mark))
    }

    /// Whether an access must wait for another host to write the line back.
    fn is_elsewhere(&self, config: MachineConfig, thread: usize, at: Location) -> bool {
        config.kind == MachineKind::Cxl
            && self.queues[at.line].iter().any(|it| it.0 != thread && it.1 != Queued::Mark)
    }

    /// The instruction's effect under sequential consistency, if it may happen now.
    fn effect(mut self, config: MachineConfig, thread: usize, issued: Issued) -> Option<Self> {
        let (instruction, at, bits) = issued;
        let mut queued = match instruction {
            Store | NonTemporalStore if self.is_elsewhere(config, thread, at) => return None,
            Store | NonTemporalStore => self.writes(config, at, bits),
            OrderedFlush if !self.queues[at.line].is_empty() => return None,
            Fence if self.has_marks(thread) => return None,
            _ => Vec::new(),
        };
        queued.extend(matches!(instruction, Flush | NonTemporalStore).then_some(Queued::Mark));
        self.queues[at.line].extend(queued.into_iter().map(|it| (thread, it)));
        Some(self)
    }

    /// Where words persist apart, a 16-byte write ties two together only if it changes something
    /// and cannot tear.
    fn writes(&self, config: MachineConfig, at: Location, bits: u128) -> Vec<Queued> {
        let is_untied = at.bytes == 16
            && !config.lines_persist_in_order
            && (config.wide_writes_tear || get(&self.visible(), at) == bits);
        match is_untied {
            true => halves(at, bits).map(|(at, bits)| Queued::Write(at, bits)).into(),
            false => vec![Queued::Write(at, bits)],
        }
    }

    fn load(mut self, config: MachineConfig, thread: usize, at: Location) -> Option<Self> {
        let (mut memory, mut is_own) = (self.visible(), [false; 24]);
        for &(instruction, there, bits) in &self.threads[thread].buffer {
            if matches!(instruction, Store | NonTemporalStore) {
                put(&mut memory, there, bits);
                is_own[range(there)].fill(true);
            }
        }
        self.threads[thread].register = get(&memory, at);
        (!is_own[range(at)].contains(&false) || !self.is_elsewhere(config, thread, at))
            .then_some(self)
    }

    fn step(mut self, config: MachineConfig, thread: usize, program: &[Statement]) -> Option<Self> {
        let statement = *program.get(self.threads[thread].next)?;
        self.threads[thread].next += 1;
        let (instruction, at, expected, value) = match statement {
            Statement::Run(instruction, at, expected, value) => (
                instruction,
                at.unwrap_or(Location { line: 0, offset: 0, bytes: 8 }),
                expected,
                value,
            ),
            Statement::StopUnless(value) => {
                if value != self.threads[thread].register {
                    self.threads[thread].next = program.len();
                }
                return Some(self);
            }
        };
        let (seen, is_drained) = (get(&self.visible(), at), self.threads[thread].buffer.is_empty());
        let written = match instruction {
            Load => return self.load(config, thread, at),
            FullFence => return (is_drained && !self.has_marks(thread)).then_some(self),
            Cas => (seen == expected).then_some(value),
            Swap => Some(value),
            FetchAdd => Some(seen.wrapping_add(value)),
            FetchAnd => Some(seen & value),
            FetchOr => Some(seen | value),
            FetchXor => Some(seen ^ value),
            _ if config.kind == MachineKind::SharedCache => {
                return self.effect(config, thread, (instruction, at, value));
            }
            _ => {
                self.threads[thread].buffer.push((instruction, at, value));
                return Some(self);
            }
        };
        let fences = written.is_some() || config.failed_cas_fences;
        if !is_drained || fences && self.has_marks(thread) || self.is_elsewhere(config, thread, at)
        {
            return None;
        }
        self.threads[thread].register = seen;
        match written {
            Some(bits) => self.effect(config, thread, (Store, at, bits)),
            None => Some(self),
        }
    }

    fn drain(mut self, config: MachineConfig, thread: usize, position: usize) -> Option<Self> {
        let buffer = &mut self.threads[thread].buffer;
        let issued = buffer.remove(position);
        let may_leave = buffer[..position].iter().all(|&older| passes(issued, older));
        if may_leave { self.effect(config, thread, issued) } else { None }
    }

    /// Only the front entry may leave, unless words persist apart: then a write may pass marks, and
    /// writes to other words.
    fn evict(mut self, config: MachineConfig, line: usize, position: usize) -> Option<Self> {
        let (_, queued) = self.queues[line].remove(position)?;
        let passable = |older: &(usize, Queued)| match (queued, older.1) {
            _ if config.lines_persist_in_order => false,
            (Queued::Write(here, _), Queued::Write(there, _)) => !share(here, there, 8),
            (_, Queued::Mark) => true,
            (Queued::Mark, Queued::Write(..)) => false,
        };
        if let Queued::Write(at, bits) = queued {
            put(&mut self.durable, at, bits);
        }
        self.queues[line].iter().take(position).all(passable).then_some(self)
    }

    /// Half of a 16-byte write at the front reaches memory before the rest.
    fn tear(mut self, half: usize) -> Option<Self> {
        let &(_, Queued::Write(at @ Location { bytes: 16, .. }, bits)) = self.queues[0].front()?
        else {
            return None;
        };
        let (at, bits) = halves(at, bits)[half];
        put(&mut self.durable, at, bits);
        Some(self)
    }

    fn crash_host(mut self, host: usize, program: &[Statement]) -> Self {
        self.queues.iter_mut().for_each(|queue| queue.retain(|queued| queued.0 != host));
        self.threads[host] = Thread { next: program.len(), ..Thread::default() };
        self
    }
}

/// What [`durable_states`](crate::litmus::durable_states) should give.
pub fn states(config: MachineConfig, programs: &[Vec<Statement>]) -> BTreeSet<Vec<u64>> {
    let (mut stack, mut seen) = (vec![Plain::default()], BTreeSet::new());
    let has_hosts = config.kind == MachineKind::Cxl;
    while let Some(state) = stack.pop() {
        if !seen.insert(state.clone()) {
            continue;
        }
        for (thread, program) in programs.iter().enumerate() {
            let entries = 0..state.threads[thread].buffer.len();
            stack.extend(state.clone().step(config, thread, program));
            stack.extend(entries.filter_map(|at| state.clone().drain(config, thread, at)));
            stack.extend(has_hosts.then(|| state.clone().crash_host(thread, program)));
        }
        for (line, queue) in state.queues.iter().enumerate() {
            stack.extend((0..queue.len()).filter_map(|at| state.clone().evict(config, line, at)));
        }
        if config.wide_writes_tear {
            stack.extend((0..2).filter_map(|half| state.clone().tear(half)));
        }
    }
    let is_over = |state: &&Plain| {
        let mut threads = state.threads.iter().zip(programs);
        threads.all(|(thread, program)| thread.next == program.len() && thread.buffer.is_empty())
            && state.queues.iter().all(VecDeque::is_empty)
    };
    let words = |state: &Plain| {
        state.durable.chunks(8).map(|word| u64::from_le_bytes(word.try_into().unwrap())).collect()
    };
    seen.iter().filter(|state| !has_hosts || is_over(state)).map(words).collect()
}
