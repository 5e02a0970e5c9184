//! Every rendering of recorded results. Set `CRASHBED_BLESS` to rewrite the golden files.

#[cfg(unix)]
mod browser;
mod files;
mod inputs;
mod merging;
mod pages;
mod paper;
mod plans;
mod report;
mod samples;
mod text;

use std::path::Path;

/// Compares `actual` with the golden file of this name.
#[track_caller]
fn assert_golden(name: &str, actual: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(name);
    if std::env::var_os("CRASHBED_BLESS").is_some() {
        std::fs::write(&path, actual).unwrap();
    }
    let expected = std::fs::read_to_string(&path).unwrap();
    assert!(actual == expected, "{name} differs; it is now:\n{actual}");
}

/// Settings that make a property test quick, and the same on every run.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
