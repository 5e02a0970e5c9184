//! Runs a second on a durable queue in C, beside the same steps in Rust.

#[path = "../../../tests/cli/compiled/in_rust.rs"]
mod in_rust;

use crate::measure::{median, seconds};
use crashbed::{Entry, Fuzz, MachineKind, models};
use std::process::Command;

const REPEATS: u64 = 7;
const RUNS: u64 = 20_000;

pub fn run() {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/compiled/programs/twins.c");
    let built = folder.path().join("queue.so");
    let mut compiler = Command::new(env!("CARGO_BIN_EXE_crashbed"));
    compiler.args(["cc", "-O2", "-mclwb", "-DQUEUE", source, "-o"]).arg(&built);
    if !compiler.status().is_ok_and(|status| status.success()) {
        return println!("skipped: C cannot be compiled here");
    }
    let in_c = crashbed::compiled(&built.to_string_lossy()).expect("it is a target");
    let in_rust = Entry::new::<in_rust::InRust<models::Queue>>("twin", "");
    let rate = |entry: &Entry, seed| {
        let fuzz = Fuzz::new(entry.clone().machine(MachineKind::X86)).runs(RUNS).jobs(1).seed(seed);
        RUNS as f64 / seconds(|| assert!(fuzz.run().is_ok_and(|it| it.passed())))
    };
    let rates = Vec::from_iter((0..REPEATS).map(|seed| (rate(&in_rust, seed), rate(&in_c, seed))));
    println!("Runs a second on x86, one thread: the median of {REPEATS} alternating rounds.\n");
    println!(
        "| Rust | C at -O2 | ratio |\n|---|---|---|\n| {:.0} | {:.0} | {:.2} |",
        median(rates.iter().map(|rates| rates.0)),
        median(rates.iter().map(|rates| rates.1)),
        median(rates.iter().map(|rates| rates.1 / rates.0)),
    );
}
