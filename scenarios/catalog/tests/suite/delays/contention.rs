//! Contention delay is constant just when objects share no cell, as the paper's lemma has it.

use super::measure;
use crate::general::campaigns::builtin;
use crashbed_algorithms::general::LowComputationDelay;
use crashbed_algorithms::normalized::{
    self, MichaelScottQueue, NormalizedQueue, UntransformedLocal,
};
use crashbed_algorithms::program::{Atomic, Processor, Program, Register, Runner, Untransformed};
use crashbed_algorithms::rcas::{Owner, RecoverableCas, RecoverableCell, Recovered, Tagged};
use crashbed_algorithms::{Outcome, Queue, Structure};
use crashbed_catalog::QueueSubject;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Array, Cell, Layout, Memory, ProcessId, Sequence};
use crashbed_reports::DelayRow;
use std::cell::RefCell;

/// A recoverable CAS reads, notifies and CASes on cells that its rivals use too.
const SHARED_STEPS: f64 = 3.0;

/// The paper's recoverable CAS with its own `A` for each cell. A real one would keep that in the node.
#[derive(Clone, Copy)]
struct TableForEachCell(Array<Cell<Recovered>>, usize);

impl TableForEachCell {
    const CELLS_MAX: usize = 256;

    fn announcement(&self, cell: RecoverableCell, process: ProcessId) -> Cell<Recovered> {
        thread_local!(static CELLS: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) });
        let address = cell.address().get();
        let row = CELLS.with_borrow_mut(|cells| {
            cells.iter().position(|&other| other == address).unwrap_or_else(|| {
                cells.push(address);
                cells.len() - 1
            })
        });
        self.0.at(row * self.1 + process.index())
    }
}

impl RecoverableCas for TableForEachCell {
    fn layout(layout: &mut Layout) -> Self {
        Self(layout.packed("A", Self::CELLS_MAX * layout.processes()), layout.processes())
    }

    async fn notify(&self, memory: &impl Memory, cell: RecoverableCell, owner: Owner) {
        let flag = |succeeded| Recovered { sequence: owner.sequence, succeeded };
        memory.cas(self.announcement(cell, owner.process), flag(false), flag(true)).await;
    }

    async fn announce(&self, _: &impl Memory, _: Sequence) {
        unreachable!("`replace` announces, as it knows the cell");
    }

    async fn recover(&self, memory: &impl Memory, cell: RecoverableCell) -> Recovered {
        if let Some(owner) = memory.load(cell).await.owner() {
            self.notify(memory, cell, owner).await;
        }
        memory.load(self.announcement(cell, memory.process())).await
    }

    async fn replace(
        &self,
        memory: &impl Memory,
        cell: RecoverableCell,
        seen: Tagged,
        new: u64,
        sequence: Sequence,
    ) -> bool {
        let process = memory.process();
        if let Some(owner) = seen.owner() {
            self.notify(memory, cell, owner).await;
        }
        let announced = Recovered { sequence, succeeded: false };
        memory.store(self.announcement(cell, process), announced).await;
        memory.cas(cell, seen, Tagged::owned(new, process, sequence)).await
    }
}

/// The normalized queue as it stands.
struct Original(normalized::Untransformed<MichaelScottQueue>);

impl Structure for Original {
    type Local = UntransformedLocal<<MichaelScottQueue as normalized::Normalized>::Kept>;

    fn layout(layout: &mut Layout) -> Self {
        Self(normalized::Untransformed::new(layout))
    }

    async fn initialize(&self, memory: &impl Memory) {
        normalized::Normalized::initialize(self.0.structure(), memory).await;
    }
}

impl Queue for Original {
    async fn enqueue(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        _: Sequence,
        value: u64,
    ) {
        self.0.run(memory, local, normalized::Request::Add(value)).await;
    }

    async fn dequeue(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        _: Sequence,
    ) -> Option<u64> {
        match self.0.run(memory, local, normalized::Request::Take).await {
            Outcome::Taken(value) => value,
            other => panic!("a dequeue gave {other:?}"),
        }
    }
}

fn contention(entry: Entry, processes: usize) -> f64 {
    measure(entry, processes, 10).contention_delay.unwrap()
}

#[test]
fn a_table_for_each_cell_keeps_the_normalized_queue_free_of_contention_delay() {
    let entry = Entry::new::<QueueSubject<NormalizedQueue<TableForEachCell>>>("each", "");
    for processes in [2, 16, 64] {
        let delay = contention(entry.clone().original::<QueueSubject<Original>>(), processes);
        assert!(delay <= SHARED_STEPS, "{delay} with {processes} processes");
    }
}

#[test]
fn attiyas_notes_have_one_writer_each_and_add_no_contention() {
    for name in ["rcas-attiya", "msq-general-opt", "executor-attiya"] {
        assert!(contention(builtin(name), 32) <= 2.0, "{name}");
    }
}

#[test]
fn the_one_line_simulators_word_for_each_process_is_shared_between_objects() {
    assert!(contention(builtin("msq-normalized-opt"), 32) > SHARED_STEPS);
}

/// Each process counts in a cell of its own, and signs a register that all of them write.
struct Tally {
    counts: Array<Cell<Atomic<u64>>>,
    last: Cell<Register<u64>>,
}

impl Program for Tally {
    type Call = ();
    type Output = u64;

    async fn run(&self, cpu: &mut impl Processor, (): ()) -> u64 {
        let own = self.counts.at(cpu.process());
        let count = cpu.read(own).await;
        cpu.cas(own, count, count + 1).await;
        cpu.write(self.last, cpu.process().index() as u64).await;
        cpu.read(self.last).await
    }
}

/// A [`Tally`] run by `X`. If `CROWDED`, each operation first reads a cell that all of them share.
struct Run<X, const CROWDED: bool>(Tally, X, Cell<u64>);

impl<X: Runner, const CROWDED: bool> Subject for Run<X, CROWDED> {
    type Model = Counter;
    type Local = X::Local;

    fn layout(layout: &mut Layout) -> Self {
        let tally = Tally { counts: layout.per_process("count"), last: layout.cell("last") };
        Self(tally, X::layout::<Tally>(layout), layout.cell("crowded"))
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut X::Local,
        sequence: Sequence,
        _: CounterOp,
    ) -> Answer {
        if CROWDED {
            memory.load(self.2).await;
        }
        Answer::Value(self.1.run(memory, local, &self.0, sequence, ()).await.unwrap())
    }
}

fn tally<S: Subject>(processes: usize) -> DelayRow {
    measure(Entry::new::<S>("tally", "").original::<Run<Untransformed, false>>(), processes, 0)
}

#[test]
fn writes_that_lose_a_race_still_map_onto_the_original() {
    assert!(tally::<Run<LowComputationDelay, false>>(16).contention_delay.unwrap() <= 4.0);
}

#[test]
fn a_cell_that_the_original_does_not_share_shows_as_contention_delay() {
    for processes in [4, 16] {
        let row = tally::<Run<Untransformed, true>>(processes);
        let expected = (Some(2), Some(processes as f64 - 1.0));
        assert_eq!((row.instruction_steps_max, row.contention_delay), expected);
    }
}
