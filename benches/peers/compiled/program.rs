//! Runs a second of an ordinary test, beside executing it again and again.

use super::{CRASHBED, Workshop};
use crate::measure::median;

const REPEATS: usize = 5;
const EXECUTIONS: u32 = 2_000;
const RUNS: u32 = 50_000;
const MANY_RUNS: u32 = 1_000_000;

pub fn run() {
    let Some(workshop) = Workshop::new() else { return };
    assert!(workshop.compile(&["gcc"], "mutex.c", "-g -pthread -o mutex"));
    let fuzz = |runs| workshop.cost(CRASHBED, &format!("fuzz ./mutex --jobs 1 --runs {runs}"), 0);
    let round = |_| {
        let native = workshop.cost("./mutex", &EXECUTIONS.to_string(), 0);
        (f64::from(EXECUTIONS) / native.cpu_seconds, f64::from(RUNS) / fuzz(RUNS).cpu_seconds)
    };
    let rates = Vec::from_iter((0..REPEATS).map(round));
    println!("Runs in a second of CPU time: the median of {REPEATS} alternating rounds.\n");
    println!(
        "| executed | simulated | ratio |\n|---|---|---|\n| {:.0} | {:.0} | {:.1} |\n",
        median(rates.iter().map(|rates| rates.0)),
        median(rates.iter().map(|rates| rates.1)),
        median(rates.iter().map(|rates| rates.1 / rates.0)),
    );
    let growth = fuzz(MANY_RUNS).peak_kib / fuzz(RUNS).peak_kib;
    println!("The peak memory of {MANY_RUNS} runs is {growth:.2} times that of {RUNS}.");
}
