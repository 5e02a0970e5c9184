//! The paper's theorems, as step counts that do or do not grow.

use crashbed_reports::DelayRow;
use crashbed_scenarios::{Catalog, Delays};

/// The rows for few processes and items, for many processes, and for many items.
fn rows(name: &str) -> [DelayRow; 3] {
    let delays = Delays::new(Catalog::builtin().find(name).unwrap());
    [(2, 10), (32, 10), (2, 2_000)]
        .map(|(processes, size)| delays.measure(processes, size).unwrap())
}

#[test]
fn the_papers_constructions_cost_the_same_at_every_size() {
    for name in
        ["rcas", "msq-single", "msq-general", "msq-normalized", "stack-general", "stack-normalized"]
    {
        let [small, wide, long] = rows(name).map(|row| {
            (row.op_steps_max, row.recovery_delay, row.computation_delay.map(f64::round))
        });
        assert_eq!((small, small), (wide, long), "{name}");
    }
}

#[test]
fn attiyas_recovery_reads_a_note_from_every_process() {
    let [small, wide, _] = rows("rcas-attiya");
    assert!(wide.recovery_delay.unwrap() >= small.recovery_delay.unwrap() + 30);
}

#[test]
fn the_log_queues_recovery_walks_the_queue() {
    assert!(rows("log-queue")[2].recovery_delay.unwrap() > 2_000);
}

#[test]
fn only_the_deamortized_write_has_a_flat_worst_case() {
    let worst = |name| rows(name).map(|row| row.op_steps_max.unwrap());
    let ([small, wide, _], [flat_small, flat_wide, _]) =
        (worst("writable-cas"), worst("writable-cas-deamortized"));
    assert!(wide > 4 * small, "{small} and {wide}");
    assert_eq!(flat_small, flat_wide);
}

#[test]
fn each_transformation_needs_fewer_boundaries_than_the_last() {
    let boundaries = ["msq-single", "msq-general", "msq-normalized", "msq"]
        .map(|name| rows(name)[0].boundaries_per_op.unwrap());
    assert!(boundaries.is_sorted_by(|more, fewer| more > fewer), "{boundaries:?}");
    assert_eq!(boundaries[2..], [1.0, 0.0]);
}
