//! How the searches' cost changes with threads, machines, crashes and the length of a run.

use crate::measure::{median, peak_kib};
use crashbed::explore::Explore;
use crashbed::{Catalog, Entry, Fuzz, MachineKind};
use std::process::{Command, Stdio};
use std::time::Duration;

const REPEATS: u64 = 7;

/// Each timing makes about so many operations: enough to dwarf the campaign's profile.
const OPERATIONS: usize = 400_000;

pub fn run() {
    println!(
        "Nanoseconds a step, checking included: the median of {REPEATS} alternating rounds.\n"
    );
    println!("| algorithm | from | to | ns before | ns after | ratio |\n|---|---|---|---|---|---|");
    for name in ["msq-normalized", "rcas"] {
        let entry = Catalog::builtin().find(name).expect("it is in the catalog");
        let changed = |change: fn(Entry) -> Entry| campaign(change(entry.clone()));
        let plain = changed(|entry| entry);
        let x86 = changed(|entry| entry.machine(MachineKind::X86));
        let short = changed(|entry| entry.ops(100));
        compare(name, ("2 jobs", plain.clone().jobs(2)), ("1 job", plain.clone()));
        compare(name, ("ppm", plain.clone()), ("x86", x86));
        compare(name, ("no crashes", changed(|entry| entry.crashes(0))), ("2 crashes", plain));
        compare(name, ("100 operations", short), ("1,000", changed(|entry| entry.ops(1_000))));
    }
    explorer_jobs();
    match (campaign_kib(1_000_000), campaign_kib(10_000_000)) {
        (Some(short), Some(long)) => println!(
            "\nPeak memory of `fuzz rcas`: {short} KiB for 1,000,000 runs, {long} KiB for 10,000,000."
        ),
        _ => println!("\nPeak memory is measured on Linux alone."),
    }
}

fn explorer_jobs() {
    let entry = Catalog::builtin().find("msq-general").expect("it is in the catalog");
    let explore = Explore::new(entry.machine(MachineKind::Ppm).processes(2).ops(2).crashes(3));
    let result = |jobs| explore.clone().jobs(jobs).run().expect("the settings are valid").result;
    let rounds = Vec::from_iter((0..REPEATS).map(|_| (result(1), result(2))));
    println!(
        "\nExploring {} states of `msq-general`: 2 jobs are {:.2} times as fast as 1.",
        rounds[0].0.states.unwrap_or_default(),
        median(rounds.iter().map(|(one, two)| one.seconds / two.seconds)),
    );
}

fn campaign_kib(runs: u64) -> Option<u64> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crashbed"));
    command.args(["fuzz", "rcas", "--runs", &runs.to_string()]).stdout(Stdio::null());
    let (mut child, mut peak) = (command.spawn().expect("cargo has built it"), None);
    while child.try_wait().expect("it is our child").is_none() {
        peak = peak_kib(child.id()).or(peak);
        std::thread::sleep(Duration::from_millis(20));
    }
    peak
}

fn campaign(entry: Entry) -> Fuzz {
    let runs = OPERATIONS / (entry.settings().processes * entry.settings().ops);
    Fuzz::new(entry).jobs(1).runs(runs as u64)
}

fn compare(name: &str, (from, before): (&str, Fuzz), (to, after): (&str, Fuzz)) {
    let step = |fuzz: &Fuzz, seed| {
        let finding = fuzz.clone().seed(seed).run().expect("the settings are valid");
        assert!(finding.passed(), "{finding}");
        finding.result.seconds * 1e9 / finding.result.steps as f64
    };
    let rounds = Vec::from_iter((0..REPEATS).map(|seed| (step(&before, seed), step(&after, seed))));
    println!(
        "| `{name}` | {from} | {to} | {:.1} | {:.1} | {:.2} |",
        median(rounds.iter().map(|round| round.0)),
        median(rounds.iter().map(|round| round.1)),
        median(rounds.iter().map(|round| round.1 / round.0)),
    );
}
