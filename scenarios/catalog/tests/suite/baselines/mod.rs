//! The rival queues, the flushing faults, and the search for needless flushes.

mod costs;
mod faults;
mod flushes;
mod policies;
mod readers;
mod reuse;

use crashbed_harness::{Entry, Fuzz};

/// Fuzzes an entry on each machine that it lists.
#[track_caller]
fn assert_passes(entry: &Entry, runs: u64) {
    // A longer campaign over these test-only subjects is `CRASHBED_RUNS_FACTOR=100 cargo test`.
    let factor = std::env::var("CRASHBED_RUNS_FACTOR").map_or(1, |text| text.parse().unwrap());
    for &machine in entry.listed_machines() {
        let fuzz = Fuzz::new(entry.clone().machine(machine)).runs(runs * factor).jobs(1);
        let finding = fuzz.run().unwrap();
        assert!(finding.passed(), "{finding}");
    }
}
