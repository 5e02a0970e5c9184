//! Litmus files.

use crashbed_scenarios::LitmusTest;
use crashbed_sim::machine::MachineKind;

/// Frozen: every later release must read this as it is.
pub const SAMPLE_V1: &str = include_str!("../frozen/litmus-v1.json");

fn assert_exactly_allowed(tests: &[LitmusTest]) {
    for test in tests {
        for machine in [MachineKind::SharedCache, MachineKind::X86] {
            let outcome = test.run(machine, &[]).unwrap();
            assert!(
                outcome.compared && outcome.unexpected.is_empty() && outcome.missing.is_empty(),
                "{machine}: {outcome:?}"
            );
        }
    }
}

#[test]
fn the_sample_gives_exactly_the_allowed_states() {
    assert_exactly_allowed(&LitmusTest::from_json(SAMPLE_V1).unwrap());
}

#[test]
fn the_outside_tests_give_exactly_the_allowed_states() {
    match std::env::var_os("CRASHBED_LITMUS") {
        Some(path) => assert_exactly_allowed(&LitmusTest::read(path.as_ref()).unwrap()),
        None => eprintln!("CRASHBED_LITMUS is not set, so no outside litmus file was checked"),
    }
}

#[test]
fn a_dropped_fence_shows_as_a_state_that_is_not_allowed() {
    let tests = LitmusTest::from_json(&SAMPLE_V1.replace("\"sfence\", ", "")).unwrap();
    assert_eq!(tests[0].run(MachineKind::X86, &[]).unwrap().unexpected.len(), 1);
}

#[test]
fn mistakes_get_their_place() {
    for (from, to, wanted) in [
        ("clwb data", "clwb dta", "threads[0][1]: unknown location `dta`; did you mean `data`?"),
        (
            "clwb data",
            "clbw data",
            "threads[0][1]: unknown instruction `clbw`; did you mean `clwb`?",
        ),
        ("store data 5", "store data", "should read `store LOCATION NUMBER`"),
        ("[\"ready\"]]", "[\"data\"]]", "lines[1]: `data` is listed twice"),
    ] {
        let message =
            LitmusTest::from_json(&SAMPLE_V1.replacen(from, to, 1)).unwrap_err().to_string();
        assert!(message.contains(wanted), "{message}");
    }
}
