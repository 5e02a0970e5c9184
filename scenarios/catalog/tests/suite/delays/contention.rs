//! Contention delay is constant just when objects share no cell, as the paper's lemma has it.

use super::measure;
use crate::general::campaigns::builtin;
use crashbed_algorithms::general::LowComputationDelay;
use crashbed_algorithms::program::{Atomic, Processor, Program, Register, Runner, Untransformed};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Array, Cell, Layout, Memory, Sequence};
use crashbed_reports::DelayRow;

/// A rival's CAS reads, notifies, announces and CASes, and each of these can meet one step.
const SHARED_STEPS: f64 = 4.0;

fn contention(entry: Entry, processes: usize) -> f64 {
    measure(entry, processes, 10).contention_delay.unwrap()
}

#[test]
fn a_table_for_each_object_keeps_contention_and_recovery_flat() {
    for name in ["msq-single", "msq-general", "msq-normalized", "writable-cas"] {
        let entry = builtin(&format!("{name}-per-object"));
        let rows = [2, 16].map(|processes| measure(entry.clone(), processes, 10));
        assert!(rows.iter().all(|row| row.contention_delay.unwrap() <= SHARED_STEPS), "{rows:?}");
        // A boundary writes the variables that have changed, which makes a few steps' difference.
        let [few, many] = rows.map(|row| row.recovery_delay.unwrap());
        assert!(many <= few + 3, "{name}: {few} and {many}");
    }
}

#[test]
fn one_table_for_all_objects_does_not() {
    for name in ["msq-normalized", "writable-cas-deamortized"] {
        assert!(contention(builtin(name), 16) > SHARED_STEPS, "{name}");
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
