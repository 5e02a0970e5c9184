//! The faults of the printed listings are faults of the listings, and not of their scenarios.

use super::campaigns::builtin;
use crashbed_harness::{Replay, Scenario};
use crashbed_reports::FailureKind;

#[test]
fn the_mended_algorithm_survives_each_scenario_of_a_printed_fault() {
    let files =
        Scenario::files_in(concat!(env!("CARGO_MANIFEST_DIR"), "/../library/paper")).unwrap();
    assert!(files.len() >= 12);
    for file in files {
        let scenario = Scenario::read(&file).unwrap();
        let faulty = builtin(scenario.algorithm());
        let mended = match faulty.name() {
            "rcas/same-value" => "rcas-repeats",
            name => name.split_once('/').unwrap().0,
        };
        let mut mended = builtin(mended);
        if faulty.name() == "rcas/initial-owner" {
            mended = mended.property(faulty.settings().property);
        }
        let finding = Replay::on(scenario, mended).exact(true).run().unwrap();
        // Nothing is wrong but that the scenario expects a failure.
        let failure = finding.result.trace.as_ref().unwrap().failure;
        assert_eq!(failure, Some(FailureKind::Expectation), "{finding}");
    }
}
