//! Every durable memory that a crash can leave of a few straight-line threads.
//!
//! The search is plain on purpose: it visits every state of the very [`Machine`] that algorithms run
//! on, and crashes each in every way.

use crate::machine::{Dirty, Machine, MachineConfig};
use crashbed_memory::{Address, Array, Cell, Instruction, Layout, ProcessId, Request};
use rustc_hash::FxHashSet;
use std::collections::BTreeSet;

/// The most words of machine state that the search of one test looks at. Counting words, and not
/// states, bounds its time and memory for wide tests too.
pub const WORK_MAX: usize = 20_000_000;

/// The most values in the outcomes of one test, together.
pub const VALUES_MAX: usize = 1_000_000;

/// What copying a machine costs beside its contents, in words.
const COPY_WORK: usize = 16;

/// Aligned bytes of a test's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    /// The index of the line.
    pub line: usize,
    /// Where they start in that line.
    pub offset: usize,
    /// How many there are: 1, 2, 4, 8 or 16.
    pub bytes: usize,
}

/// One instruction of a thread, which has a single register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statement {
    /// An instruction with its location, if it has one, and its operands as in [`Request`]. What it
    /// reads goes to the register.
    Run(Instruction, Option<Location>, u128, u128),
    /// Ends the thread unless the register holds this value.
    StopUnless(u128),
}

/// The test needs more than [`WORK_MAX`] or [`VALUES_MAX`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLarge;

#[derive(Clone)]
struct State {
    machine: Machine,
    /// Each thread's next statement and its register.
    threads: Vec<(usize, u128)>,
}

struct Search<'a> {
    threads: &'a [Vec<Statement>],
    lines: Vec<Array<Cell<u64>>>,
    work: usize,
    outcomes: BTreeSet<Vec<u64>>,
}

/// Gives each outcome as the values of all words in order. `line_words` has the number of words in
/// each line, and there must be 1 to 64 threads. On `cxl` any hosts may crash at any time, and an
/// outcome is the memory once the others have finished.
pub fn durable_states(
    machine: MachineConfig,
    line_words: &[usize],
    threads: &[Vec<Statement>],
) -> Result<BTreeSet<Vec<u64>>, TooLarge> {
    let mut layout = Layout::new(threads.len());
    let lines = line_words.iter().map(|&words| layout.packed("line", words)).collect();
    let mut search = Search { threads, lines, work: 0, outcomes: BTreeSet::new() };
    let mut stack = vec![State {
        machine: Machine::new(machine, &layout),
        threads: vec![(0, 0); threads.len()],
    }];
    let (mut seen, mut crashed) = (FxHashSet::default(), FxHashSet::default());
    while let Some(state) = stack.pop() {
        let memory = search.memory_key(&state.machine);
        let progress = search.progress_key(&state);
        let words = COPY_WORK + memory.len() + progress.len();
        search.spend(words)?;
        if !seen.insert((memory.clone(), progress)) {
            continue;
        }
        if state.machine.has_hosts() {
            search.crash_hosts(&state, words, &mut stack)?;
        } else if crashed.insert(memory) {
            search.crash(&state.machine, words)?;
        }
        for thread in ProcessId::all(threads.len()) {
            stack.extend(search.step(&state, thread));
            for position in state.machine.drainable(thread) {
                let mut next = state.clone();
                next.machine.drain(thread, position);
                stack.push(next);
            }
        }
    }
    Ok(search.outcomes)
}

impl Search<'_> {
    fn spend(&mut self, words: usize) -> Result<(), TooLarge> {
        self.work = self.work.saturating_add(words);
        if self.work > WORK_MAX { Err(TooLarge) } else { Ok(()) }
    }

    fn values(&self, machine: &Machine) -> Vec<u64> {
        let read =
            |cell: Cell<u64>| machine.visible(cell.address(), 8).expect("it is laid out") as u64;
        self.lines.iter().flat_map(Array::iter).map(read).collect()
    }

    /// The part of a state that decides what a crash can leave.
    fn memory_key(&self, machine: &Machine) -> Vec<u64> {
        let writes = self.lines.iter().flat_map(|line| machine.writes_in(line.address())).flat_map(
            |write| {
                let host = machine.dirty_host(write.address).unwrap_or_default().index() as u64;
                let place = write.address.get() << 16 | u64::from(write.bytes) << 8 | host;
                let high = (write.bytes == 16).then_some((write.old >> 64) as u64);
                [place, write.old as u64].into_iter().chain(high)
            },
        );
        self.values(machine).into_iter().chain(writes).collect()
    }

    /// The rest of a state. A buffered store is known by its tag, the place of its statement.
    fn progress_key(&self, State { machine, threads }: &State) -> Vec<u64> {
        let flushers = self.lines.iter().flat_map(|line| machine.flushers(line.address()));
        let mut key: Vec<u64> = flushers.map(|set| set.small().bits()).collect();
        for (thread, &(next, register)) in ProcessId::all(threads.len()).zip(threads) {
            let counts = (next as u64) << 32 | machine.buffer(thread).count() as u64;
            key.extend([counts, register as u64, (register >> 64) as u64]);
            key.extend(
                machine
                    .buffer(thread)
                    .flat_map(|(kind, address, tag)| [kind as u64, address.get(), tag.into()]),
            );
        }
        key
    }

    fn step(&self, state: &State, thread: ProcessId) -> Option<State> {
        let program = &self.threads[thread.index()];
        let statement = *program.get(state.threads[thread.index()].0)?;
        let mut state = state.clone();
        let (next, register) = &mut state.threads[thread.index()];
        *next += 1;
        match statement {
            Statement::StopUnless(value) if value == *register => {}
            Statement::StopUnless(_) => *next = program.len(),
            Statement::Run(instruction, location, expected, operand) => {
                let (address, bytes) = location.map_or((Address::NULL, 8), |at| {
                    (self.lines[at.line].address().offset(at.offset as u64), at.bytes as u64)
                });
                let request = Request::on_bytes(instruction, address, bytes, expected, operand);
                state.machine.set_tag(*next as u32);
                let read = state.machine.execute(thread, &request).expect("it is laid out");
                if instruction == Instruction::Load || instruction.is_locked() {
                    *register = read;
                }
            }
        }
        Some(state)
    }

    fn note_outcome(&mut self, machine: &Machine) -> Result<(), TooLarge> {
        let values = self.values(machine);
        let each = values.len();
        let is_full = self.outcomes.insert(values) && self.outcomes.len() * each > VALUES_MAX;
        if is_full { Err(TooLarge) } else { Ok(()) }
    }

    /// Crashes the system in every way. Each way counts as `words` against [`WORK_MAX`].
    fn crash(&mut self, machine: &Machine, words: usize) -> Result<(), TooLarge> {
        let dirty = machine.dirty(None);
        self.spend(Dirty::ways(&dirty).saturating_mul(words))?;
        (0..Dirty::ways(&dirty)).try_for_each(|way| {
            let mut crashed = machine.clone();
            crashed.crash_system(&Dirty::survivors(&dirty, way));
            self.note_outcome(&crashed)
        })
    }

    /// Crashes each host in every way, for the search to go on from.
    fn crash_hosts(
        &mut self,
        state: &State,
        words: usize,
        stack: &mut Vec<State>,
    ) -> Result<(), TooLarge> {
        let mut is_over = state.machine.buffered().is_empty();
        for (host, program) in ProcessId::all(self.threads.len()).zip(self.threads) {
            is_over &= state.threads[host.index()].0 == program.len();
            let dirty = state.machine.dirty(Some(host));
            self.spend(Dirty::ways(&dirty).saturating_mul(words))?;
            for way in 0..Dirty::ways(&dirty) {
                let mut crashed = state.clone();
                crashed.machine.crash_host(host, &Dirty::survivors(&dirty, way));
                crashed.threads[host.index()] = (program.len(), 0);
                stack.push(crashed);
            }
        }
        if is_over { self.note_outcome(&state.machine) } else { Ok(()) }
    }
}
