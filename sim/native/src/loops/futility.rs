//! Finds the loops that wait without ever repeating their state, such as a spin that counts its
//! rounds.
//!
//! Now and then, a long call is *studied*: each access and each result is recorded. If nothing new
//! turns up for a while, the [prover](super::prover) is asked whether the loop could ever end on
//! those values. If not, it is futile until something new does turn up.

use super::footprint::Footprint;
use super::values::Values;
use super::{Surroundings, prover};
use crashbed_memory::{Address, Instruction, Request};
use crashbed_x86::Cpu;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::hash::BuildHasher;

/// The first study begins after so many rounds. After one that fails, the next waits until the
/// rounds have doubled.
const FIRST_STUDY_ROUNDS: u64 = 256;

/// A study fails once it has seen this many new things, or one for every so many rounds before it.
/// So it costs little beside the work that it studies.
const NEWS_LEAST: u64 = 64;
const ROUNDS_FOR_NEWS: u64 = 32;

/// A proof is tried once nothing has been new for half of the study, and for this many rounds.
const QUIET_ROUNDS_LEAST: u64 = 32;

/// The instructions that a proof may take: so many, and so many more for each round before it.
const PROOF_STEPS_LEAST: u64 = 4_096;
const PROOF_STEPS_FOR_ROUND: u64 = 8;
const PROOF_STEPS_MAX: u64 = 1 << 18;

/// Something that has values: what an instruction reads or writes at an address, or is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Read {
        rip: u64,
        address: u64,
    },
    Written {
        rip: u64,
        address: u64,
    },
    /// The first argument of a system call, such as a futex or a process.
    Subject {
        rip: u64,
        number: u64,
    },
    Result {
        rip: u64,
        number: u64,
    },
}

/// The values that each key has had.
#[derive(Default)]
pub(super) struct Seen(FxHashMap<Key, Values>);

impl Seen {
    /// An empty list stands for any value.
    pub fn get(&self, key: Key) -> Option<&[u128]> {
        self.0.get(&key).map(Values::listed)
    }
}

/// The operands of a write as one value.
pub(super) fn operands(expected: u128, operand: u128) -> u128 {
    operand ^ expected.rotate_left(64)
}

#[derive(Default)]
pub(super) struct Study {
    is_on: bool,
    /// The round at which it began, or else at which the next one will.
    start: u64,
    seen: Seen,
    pub footprint: Footprint,
    /// What the process last wrote to each cell, apart from those that may have any value.
    written: FxHashMap<Address, u128>,
    /// A hash of that, and those that it has had at the end of a round. A process that counts in
    /// several cells writes no new value, and yet makes progress.
    written_hash: u64,
    written_hashes: FxHashSet<u64>,
    news: u64,
    has_news: bool,
    /// The last round that had news.
    quiet_since: u64,
    /// Once the loop is futile: its laps, the rounds of one, and the round at which this one ends.
    laps: u32,
    lap_rounds: u64,
    lap_end: u64,
    /// The laps, until the memory has been told of them.
    pub unreported: Option<u32>,
}

impl Study {
    pub fn restart(&mut self) {
        (self.is_on, self.start, self.laps, self.unreported) = (false, FIRST_STUDY_ROUNDS, 0, None);
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn note(&mut self, key: Key, value: Option<u128>) {
        if self.seen.0.entry(key).or_default().add(value) {
            self.note_news();
        }
    }

    fn note_news(&mut self) {
        (self.news, self.has_news) = (self.news + 1, true);
        if std::mem::take(&mut self.laps) > 0 {
            self.unreported = Some(0);
        }
        if self.news > NEWS_LEAST.max(self.start / ROUNDS_FOR_NEWS) {
            self.give_up();
        }
    }

    /// Ends the study, if there is one, without a proof.
    pub fn abandon(&mut self) {
        if self.is_on {
            self.note_news();
            self.give_up();
        }
    }

    fn give_up(&mut self) {
        (self.is_on, self.start) = (false, 2 * self.start.max(self.quiet_since));
    }

    #[inline(never)]
    pub fn note_access(&mut self, rip: u64, request: &Request, seen: u128) {
        let is_clock = request.instruction == Instruction::Tick;
        let address = if is_clock { 0 } else { request.address.get() };
        let (read, written) = (Key::Read { rip, address }, Key::Written { rip, address });
        // One instruction may load a cell and then store to it, and the store reads nothing.
        if !request.instruction.stores() {
            self.note(read, (!is_clock).then_some(seen));
        }
        self.footprint.note(request, seen, self.seen.get(read) == Some(&[]));
        if request.instruction.writes() {
            self.note(written, Some(operands(request.expected, request.operand)));
        }
        if let Some(new) = request.written(seen) {
            let is_counter = [read, written].iter().any(|&key| self.seen.get(key) == Some(&[]));
            let new = (!is_counter).then_some(new);
            let old = match new {
                Some(new) => self.written.insert(request.address, new),
                None => self.written.remove(&request.address),
            };
            for value in old.into_iter().chain(new) {
                self.written_hash ^= FxBuildHasher.hash_one((address, value));
            }
        }
    }

    #[inline(always)]
    pub fn end_round(&mut self, round: u64, cpu: &mut Cpu, around: &mut dyn Surroundings) {
        if round >= self.start {
            self.study_round(round, cpu, around);
        }
    }

    #[inline(never)]
    fn study_round(&mut self, round: u64, cpu: &mut Cpu, around: &mut dyn Surroundings) {
        if !self.is_on {
            *self = Self { is_on: true, start: round, ..Self::default() };
        }
        if self.written_hashes.insert(self.written_hash) {
            self.note_news();
        }
        if std::mem::take(&mut self.has_news) {
            self.quiet_since = round;
        } else if self.laps > 0 {
            self.count_lap(round);
        } else if round - self.quiet_since >= QUIET_ROUNDS_LEAST.max(self.quiet_since - self.start)
        {
            let steps = PROOF_STEPS_MAX.min(PROOF_STEPS_LEAST + PROOF_STEPS_FOR_ROUND * round);
            if !prover::is_endless(cpu, around, &self.seen, steps) {
                return self.give_up();
            }
            // The study so far has had the whole loop in it, and more than once.
            (self.lap_rounds, self.lap_end) = (round - self.start, round);
            self.count_lap(round);
        }
    }

    fn count_lap(&mut self, round: u64) {
        if round >= self.lap_end {
            (self.laps, self.lap_end) = (self.laps + 1, round + self.lap_rounds);
            self.unreported = Some(self.laps);
        }
    }
}
