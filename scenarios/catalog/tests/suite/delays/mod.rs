//! The paper's theorems, as step counts that do or do not grow.

mod adversary;
mod contention;

use crate::general::campaigns::builtin;
use crashbed_algorithms::general::Msq;
use crashbed_catalog::QueueSubject;
use crashbed_harness::{Delays, Entry};
use crashbed_reports::DelayRow;

/// A row without the adversary.
fn measure(entry: Entry, processes: usize, size: usize) -> DelayRow {
    Delays::new(entry).effort(0).measure(processes, size).unwrap()
}

/// The rows for few processes and items, for many processes, and for many items.
fn rows(name: &str) -> [DelayRow; 3] {
    [(2, 10), (16, 10), (2, 2_000)].map(|(processes, size)| measure(builtin(name), processes, size))
}

#[test]
fn the_recoverable_cas_costs_what_its_listing_shows() {
    for row in rows("rcas") {
        // Read, notify, announce and CAS. A process does not notify itself, which is every other time.
        assert_eq!((row.instruction_steps_max, row.computation_delay), (Some(4), Some(3.5)));
        // Three steps are lost, and `Recover` reads the cell and the announcement.
        assert_eq!((row.recovery_delay, row.boundaries_per_op), (Some(5), Some(0.0)));
        // Every step but the announcement can meet every rival.
        assert!((2.0..=3.0).contains(&row.contention_delay.unwrap()), "{row:?}");
    }
}

#[test]
fn the_papers_constructions_cost_the_same_at_every_size() {
    for name in ["msq-single", "msq-general", "msq-normalized", "stack-general", "stack-normalized"]
    {
        let [small, wide, long] = rows(name).map(|row| {
            let computation = (row.computation_delay.unwrap().round(), row.instruction_steps_max);
            (row.op_steps_max, row.recovery_delay, computation)
        });
        assert_eq!((small, small), (wide, long), "{name}");
    }
}

#[test]
fn attiyas_recovery_reads_a_note_from_every_process() {
    let [small, wide, _] = rows("rcas-attiya").map(|row| row.recovery_delay.unwrap());
    assert_eq!(wide, small + 14);
}

#[test]
fn the_log_queues_recovery_walks_the_queue() {
    assert!(measure(builtin("log-queue"), 2, 2_000).recovery_delay.unwrap() > 2_000);
}

#[test]
fn only_the_deamortized_write_has_a_flat_worst_case() {
    let worst = |name| [4, 16].map(|count| measure(builtin(name), count, 0).op_steps_max.unwrap());
    let ([few, many], [flat_few, flat_many]) =
        (worst("writable-cas"), worst("writable-cas-deamortized"));
    assert!(many > 3 * few, "{few} and {many}");
    // A boundary writes the variables that have changed, and those depend on the slots in play.
    assert!(flat_few.abs_diff(flat_many) <= 3, "{flat_few} and {flat_many}");
}

#[test]
fn bounded_capsules_keep_the_amortized_writes_recovery_flat() {
    let recovery =
        |name| [4, 16].map(|count| measure(builtin(name), count, 0).recovery_delay.unwrap());
    let is_flat = |[few, many]: [u64; 2]| 4 * many <= 5 * few;
    let (unbounded, bounded) = (recovery("writable-cas"), recovery("writable-cas-bounded"));
    assert!(!is_flat(unbounded) && is_flat(bounded), "{unbounded:?} and {bounded:?}");
}

#[test]
fn each_transformation_needs_fewer_boundaries_than_the_last() {
    let boundaries = ["msq-single", "msq-general", "msq-normalized", "msq"]
        .map(|name| measure(builtin(name), 2, 10).boundaries_per_op.unwrap());
    assert!(boundaries.is_sorted_by(|more, fewer| more > fewer), "{boundaries:?}");
    assert_eq!(boundaries[2..], [1.0, 0.0]);
}

#[test]
fn a_program_has_no_delay_against_itself() {
    let row = measure(builtin("msq").original::<QueueSubject<Msq>>(), 8, 10);
    let delays = (row.computation_delay, row.instruction_steps_max, row.contention_delay);
    assert_eq!(delays, (Some(1.0), Some(1), Some(1.0)));
}

#[test]
fn another_algorithm_is_not_taken_for_a_simulation() {
    let row = measure(builtin("log-queue").original::<QueueSubject<Msq>>(), 2, 10);
    assert!(row.computation_delay.is_some());
    assert_eq!((row.instruction_steps_max, row.contention_delay), (None, None));
}

#[test]
fn sizes_and_processes_past_their_limits_are_refused() {
    let refusal = |processes, size| {
        Delays::new(builtin("msq")).measure(processes, size).unwrap_err().to_string()
    };
    assert!(refusal(0, 10).contains("from 1 to 64") && refusal(65, 10).contains("from 1 to 64"));
    assert!(refusal(2, usize::MAX).contains("at most 1000000"));
}
