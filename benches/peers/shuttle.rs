//! Runs a second on the Michael-Scott queue, beside Shuttle's random scheduler.
//!
//! Shuttle has the lighter job: its queue does not reuse nodes, nothing drains it at the end of a
//! run, and no history is recorded or checked.

use crate::measure::{median, seconds};
use crate::peer_queue::Queue;
use crashbed::{Catalog, Fuzz, Strategy};
use shuttle::rand::Rng;
use shuttle::scheduler::RandomScheduler;
use shuttle::sync::atomic::AtomicUsize;
use std::sync::Arc;

const PROCESSES: usize = 3;
const OPS: usize = 4;
const REPEATS: usize = 9;
const THEIR_RUNS: usize = 20_000;
const OUR_RUNS: usize = 100_000;

pub fn run() {
    println!("msq, {PROCESSES} processes x {OPS} operations, no crashes, one thread.");
    println!("Runs a second: the median of {REPEATS} alternating rounds.\n");
    println!("| strategy | Shuttle | crashbed | ratio |\n|---|---|---|---|");
    let msq = Catalog::builtin().find("msq").expect("it is in the catalog");
    let fuzz = Fuzz::new(msq.processes(PROCESSES).ops(OPS).crashes(0)).jobs(1);
    for &strategy in Strategy::ALL {
        let fuzz = fuzz.clone().strategy(strategy).runs(OUR_RUNS as u64);
        let rates = Vec::from_iter((0..REPEATS as u64).map(|seed| rates(&fuzz, seed)));
        println!(
            "| `{strategy}` | {:.0} | {:.0} | {:.2} |",
            median(rates.iter().map(|rates| rates.0)),
            median(rates.iter().map(|rates| rates.1)),
            median(rates.iter().map(|rates| rates.1 / rates.0)),
        );
    }
}

/// Shuttle's runs a second, and ours.
fn rates(fuzz: &Fuzz, seed: u64) -> (f64, f64) {
    let scheduler = RandomScheduler::new_from_seed(seed, THEIR_RUNS);
    let runner = shuttle::Runner::new(scheduler, shuttle::Config::new());
    let theirs = seconds(|| assert_eq!(runner.run(one_run), THEIR_RUNS));
    let ours = seconds(|| assert!(fuzz.clone().seed(seed).run().is_ok_and(|it| it.passed())));
    (THEIR_RUNS as f64 / theirs, OUR_RUNS as f64 / ours)
}

fn one_run() {
    let queue = Arc::new(Queue::<AtomicUsize>::new(PROCESSES * OPS));
    let spawn = |process: usize| {
        let (queue, kinds) = (queue.clone(), shuttle::rand::thread_rng().r#gen::<u64>());
        shuttle::thread::spawn(move || {
            for op in 0..OPS {
                match kinds >> op & 1 {
                    0 => queue.enqueue(1 + process * OPS + op),
                    _ => drop(queue.dequeue()),
                }
            }
        })
    };
    for thread in Vec::from_iter((0..PROCESSES).map(spawn)) {
        thread.join().expect("the queue does not panic");
    }
}
