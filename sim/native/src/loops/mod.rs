//! Tells the loops that cannot end from those that are merely long.
//!
//! | a loop that | and that | is |
//! |---|---|---|
//! | accesses shared memory | comes back to the very same state | a *wait*, until memory changes |
//! | accesses shared memory | provably cannot end unless it reads something new | *futile* |
//! | does not | comes back to the very same state, or provably cannot end | a *hang* |
//!
//! Any other loop goes on for as long as the run may. Nothing here depends on the host.

mod footprint;
mod futility;
mod prover;
mod snapshot;
mod values;

pub(crate) use footprint::Board;

use crashbed_memory::{Address, ProcessId, Request};
use crashbed_x86::{Bus, Cpu};
use futility::{Key, Seen, Study};
use snapshot::Repeats;

const STORES_KEPT: usize = 8;

/// A call that has made this many rounds is long work. There only one round in `LONG_STRIDE` is
/// looked at, and a wait is looked for only after `LONG_WAIT_LOOKS` with no progress. Otherwise the
/// snapshots would cost more than the work.
const SHORT_ROUNDS_MAX: u64 = 256;
const LONG_STRIDE: u64 = 8;
const LONG_WAIT_LOOKS: u64 = 8;

/// A proof of a hang is tried after so many pulses with no access, and whenever they have doubled.
/// It may take so many instructions for each of them.
const PROOF_PULSES_LEAST: u64 = 256;
const PROOF_STEPS_FOR_PULSE: u64 = 4;

/// What a thread runs in, as far as its loops need to know.
pub(crate) trait Surroundings: Bus {
    /// Begins to remember the memory that the thread changes without steps.
    fn remember(&mut self, cpu: &mut Cpu);

    /// Whether that memory is now as it was then. It may say no the first time that it is asked.
    fn recalls(&mut self, cpu: &mut Cpu) -> bool;

    /// Whether even the first answer of [`recalls`](Self::recalls) is true to the memory.
    fn recalls_at_once(&self) -> bool {
        false
    }

    /// Whether an access by the instruction at `rip` is a step.
    fn is_step(&mut self, cpu: &mut Cpu, address: u64, rip: u64) -> bool;

    /// Reads memory that is not accessed by steps.
    fn peek(&mut self, cpu: &mut Cpu, address: u64, into: &mut [u8]) -> Option<()>;
}

/// The loops of one call, or of one thread.
#[derive(Default)]
pub(crate) struct Loops {
    /// The rounds of loops that accessed shared memory.
    rounds: u64,
    /// The states at the ends of those rounds, since the process last changed anything.
    waiting: Repeats,
    /// Whether one of those states has come again.
    has_waited: bool,
    /// The states at the pulses since its last access.
    computing: Repeats,
    /// The latest stores. Repeating one of them does not count as progress.
    stores: [(Address, u128); STORES_KEPT],
    stores_made: usize,
    study: Study,
    /// The laps of a futile loop that no other process's has disturbed, if it is on the board.
    calm_laps: Option<u32>,
    board: Board,
    process: ProcessId,
}

impl Loops {
    pub fn new(board: Board, process: ProcessId) -> Self {
        Self { board, process, ..Self::default() }
    }

    /// Notes that the process is in no futile loop any more.
    #[inline]
    pub fn leave(&mut self) {
        if self.calm_laps.take().is_some() {
            self.board.withdraw(self.process);
        }
    }

    pub fn start(&mut self) {
        self.leave();
        (self.rounds, self.stores_made) = (0, 0);
        self.has_waited = false;
        self.waiting.restart();
        self.computing.restart();
        self.study.restart();
    }

    /// Notes that the process has changed something, so it is not merely waiting.
    #[inline]
    pub fn progress(&mut self) {
        self.has_waited = false;
        self.waiting.restart();
        self.computing.restart();
    }

    /// Notes an access of the instruction at `rip`, with what it read.
    #[inline(always)]
    pub fn note(&mut self, rip: u64, request: &Request, seen: u128) {
        self.computing.restart();
        let store = (request.address, request.operand);
        if !request.instruction.stores() {
            if request.instruction.is_locked()
                && request.written(seen).is_some_and(|new| new != seen)
            {
                self.progress();
            }
        } else if !self.stores[..self.stores_made.min(STORES_KEPT)].contains(&store) {
            self.stores[self.stores_made % STORES_KEPT] = store;
            self.stores_made += 1;
            self.progress();
        }
        if self.study.is_on() {
            // Lending a copy lets the request stay in registers when there is no study.
            self.study.note_access(rip, &{ *request }, seen);
        }
    }

    /// Whether a load may be [noted as a mere step](Self::note_step).
    #[inline(always)]
    pub fn skips_loads(&self) -> bool {
        !self.study.is_on()
    }

    /// Notes a step that changes nothing, and whose result is of no interest.
    #[inline(always)]
    pub fn note_step(&mut self) {
        self.computing.restart();
    }

    /// Notes a system call with its first argument. A result of `None` could have been any number.
    pub fn note_call(&mut self, rip: u64, number: u64, subject: u64, result: Option<u64>) {
        if self.study.is_on() {
            self.study.note(Key::Subject { rip, number }, Some(subject.into()));
            self.study.note(Key::Result { rip, number }, result.map(u128::from));
        }
    }

    /// Notes work that no proof can follow, such as a system call that has changed something.
    pub fn note_opaque(&mut self) {
        self.progress();
        self.study.abandon();
    }

    /// Whether it has waited since it last made progress.
    pub fn has_waited(&self) -> bool {
        self.has_waited
    }

    /// Ends a round of a loop that accesses shared memory, and says whether the loop is a wait.
    #[inline]
    pub fn is_wait(&mut self, cpu: &mut Cpu, around: &mut impl Surroundings) -> bool {
        self.rounds += 1;
        self.study.end_round(self.rounds, cpu, around);
        let is_long = self.rounds > SHORT_ROUNDS_MAX;
        let first = if is_long { LONG_WAIT_LOOKS } else { 1 };
        let is_wait = self.waiting.repeats(first, cpu, around);
        self.has_waited |= is_wait;
        if is_long && !self.study.is_on() && !self.has_waited {
            cpu.rounds_unwatched = LONG_STRIDE - 1;
            self.rounds += LONG_STRIDE - 1;
        }
        is_wait
    }

    /// Looks at a process that has made some more jumps, and says whether it hangs.
    pub fn is_hang(&mut self, cpu: &mut Cpu, around: &mut impl Surroundings) -> bool {
        // The first pulse may have come just after an access.
        self.computing.repeats(2, cpu, around) || {
            let pulses = self.computing.count();
            pulses >= PROOF_PULSES_LEAST
                && pulses.is_power_of_two()
                && prover::is_endless(cpu, around, &Seen::default(), PROOF_STEPS_FOR_PULSE * pulses)
        }
    }

    /// How many laps the process has made of a futile loop, or 0, if that has changed.
    #[inline(always)]
    pub fn take_laps(&mut self) -> Option<u32> {
        self.study.unreported.take().map(|laps| self.count_calm_laps(laps))
    }

    #[cold]
    fn count_calm_laps(&mut self, laps: u32) -> u32 {
        if laps <= 1 {
            self.leave();
        }
        if laps > 0 {
            let is_calm = self.board.post(self.process, &self.study.footprint);
            self.calm_laps = Some(if is_calm { self.calm_laps.unwrap_or(0) + 1 } else { 0 });
        }
        self.calm_laps.unwrap_or(0)
    }
}
