//! Beside loom: every run of the Michael-Scott queue without crashes, on one thread each.
//!
//! Loom gets the queue as its users would write it, with one atomic for each word, and checks only
//! that no value is lost. The explorer runs `msq` and judges every history.

use crate::peer_queue::Queue;
use crashbed::Catalog;
use crashbed::explore::Explore;
use loom::sync::atomic::AtomicUsize;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Processes, and the enqueue-dequeue pairs of each.
const CASES: [(usize, usize); 3] = [(2, 1), (2, 2), (3, 1)];

/// Loom is stopped after this many times the explorer's time, but within [`PATIENCE`].
const RATIO_MAX: u32 = 100;
const PATIENCE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(600));

pub fn run() {
    println!(
        "| processes × pairs | states | seconds | loom's runs | its seconds | ratio of times |"
    );
    println!("|---|---|---|---|---|---|");
    for (processes, pairs) in CASES {
        let (states, ours) = explore(processes, pairs);
        let limit = (ours * RATIO_MAX).clamp(PATIENCE.0, PATIENCE.1);
        let (runs, theirs) = model(processes, pairs, limit);
        let over = if theirs >= limit { "over " } else { "" };
        let (ours, theirs) = (ours.as_secs_f64(), theirs.as_secs_f64());
        println!(
            "| {processes} × {pairs} | {states} | {ours:.3} | {over}{runs} | {over}{theirs:.2} | \
             {over}{:.0} |",
            (theirs / ours).floor()
        );
    }
    println!("\n\"over\": loom was stopped before it had finished.");
}

fn explore(processes: usize, pairs: usize) -> (u64, Duration) {
    let entry = Catalog::builtin().find("msq").expect("it is in the catalog");
    let explore =
        Explore::new(entry.processes(processes).ops(2 * pairs).crashes(0)).workloads(1).jobs(1);
    let start = Instant::now();
    let finding = explore.run().expect("the size is allowed");
    assert!(finding.passed(), "{finding}");
    (finding.result.states.unwrap_or(0), start.elapsed())
}

fn model(processes: usize, pairs: usize, limit: Duration) -> (u64, Duration) {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    let mut builder = loom::model::Builder::new();
    (builder.max_duration, builder.checkpoint_interval) = (Some(limit), 100);
    (builder.preemption_bound, builder.max_permutations) = (None, None);
    let start = Instant::now();
    builder.check(move || {
        RUNS.fetch_add(1, Relaxed);
        let nodes = processes * pairs;
        let queue = Rc::new(Queue::<AtomicUsize>::new(nodes));
        let spawn = |process: usize| {
            let queue = queue.clone();
            let own = (1..=pairs).map(move |pair| process * pairs + pair);
            let pair = move |node| {
                queue.enqueue(node);
                queue.dequeue().unwrap_or(0)
            };
            loom::thread::spawn(move || own.map(pair).sum::<usize>())
        };
        let threads = Vec::from_iter((0..processes).map(spawn));
        let taken: usize = threads.into_iter().map(|it| it.join().expect("no panic")).sum();
        let left: usize = std::iter::from_fn(|| queue.dequeue()).sum();
        assert_eq!(taken + left, (1..=nodes).sum::<usize>());
    });
    (RUNS.swap(0, Relaxed), start.elapsed())
}
