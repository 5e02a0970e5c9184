//! How soon each strategy finds each faulty variant.

use crate::measure::median;
use crashbed::{Catalog, Entry, Fuzz, Strategy};

const SEEDS: u64 = 20;

/// A single strategy is given up at twice the mix's median, but not before this many runs.
const PATIENCE_MIN: f64 = 2_000.0;

pub fn run() {
    println!("Runs (milliseconds) to the first failure: the median of {SEEDS} seeds, one thread.");
    println!("It is an error if the mix misses a variant for any seed.\n");
    let names = Vec::from_iter(Strategy::ALL.iter().map(|strategy| strategy.name()));
    println!("| variant | {} | mix / best |", names.join(" | "));
    println!("{}|", "|---".repeat(names.len() + 2));
    for entry in Catalog::builtin().entries().iter().filter(|entry| entry.is_faulty()) {
        let mix = first_failure(entry, Strategy::Mix, entry.default_runs());
        let patience = PATIENCE_MIN.max(2.0 * mix.0).min(entry.default_runs() as f64);
        let singles = Strategy::ALL.iter().filter(|&&strategy| strategy != Strategy::Mix);
        let singles = singles.map(|&strategy| first_failure(entry, strategy, patience as u64));
        let all = Vec::from_iter([mix].into_iter().chain(singles));
        let best = all[1..].iter().map(|found| found.0).fold(patience, f64::min);
        let cells = all.iter().map(|&(runs, seconds)| match runs.is_finite() {
            true => format!("{runs} ({:.0})", seconds * 1e3),
            false => format!("> {patience}"),
        });
        let cells = Vec::from_iter(cells).join(" | ");
        println!("| `{}` | {cells} | {:.1} |", entry.name(), mix.0 / best);
    }
}

/// The median runs and seconds; infinite if half of the seeds find nothing in `runs` runs.
fn first_failure(entry: &Entry, strategy: Strategy, runs: u64) -> (f64, f64) {
    let fuzz = Fuzz::new(entry.clone()).strategy(strategy).runs(runs).jobs(1).shrink(false);
    let (mut found, mut missed) = (Vec::new(), 0);
    for seed in 0..SEEDS {
        let finding = fuzz.clone().seed(seed).run().expect("the catalog's settings are valid");
        assert!(strategy != Strategy::Mix || !finding.passed(), "seed {seed} misses: {finding}");
        missed += u64::from(finding.passed());
        found.push(match finding.passed() {
            true if 2 * missed >= SEEDS => return (f64::INFINITY, f64::INFINITY),
            true => (f64::INFINITY, f64::INFINITY),
            false => (finding.result.executions as f64, finding.result.seconds),
        });
    }
    (median(found.iter().map(|found| found.0)), median(found.iter().map(|found| found.1)))
}
