//! Litmus files.

use crashbed_checker::text::decode;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::LitmusTest;
use crashbed_reports::Verdict;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

/// Frozen: every later release must read this as it is.
pub const SAMPLE_V1: &str = include_str!("../frozen/litmus-v1.json.frozen");
const SAMPLE_V2: &str = include_str!("../frozen/litmus-v2.json.frozen");

const V1_MACHINES: &[MachineKind] = &[MachineKind::SharedCache, MachineKind::X86];

fn assert_exactly_allowed(tests: &[LitmusTest], machines: &[MachineKind]) {
    for test in tests {
        for &machine in machines {
            let outcome = test.run(machine, &[]).unwrap();
            assert!(
                outcome.compared && outcome.unexpected.is_empty() && outcome.missing.is_empty(),
                "{machine}: {outcome:?}"
            );
        }
    }
}

#[test]
fn the_samples_give_exactly_the_allowed_states() {
    assert_exactly_allowed(&LitmusTest::from_json(SAMPLE_V1).unwrap(), V1_MACHINES);
    let tests = LitmusTest::from_json(SAMPLE_V2).unwrap();
    assert_exactly_allowed(&tests, &[V1_MACHINES, &[MachineKind::Cxl]].concat());
    let refusal = tests[0].run(MachineKind::Disk, &[]).unwrap_err().to_string();
    assert!(refusal.contains("is for programs"), "{refusal}");
}

#[test]
fn the_outside_tests_give_exactly_the_allowed_states() {
    match std::env::var_os("CRASHBED_LITMUS") {
        Some(path) => {
            assert_exactly_allowed(&LitmusTest::read(path.as_ref()).unwrap(), V1_MACHINES)
        }
        None => eprintln!("CRASHBED_LITMUS is not set, so no outside litmus file was checked"),
    }
}

#[test]
fn a_dropped_fence_shows_as_a_state_that_is_not_allowed() {
    let tests = LitmusTest::from_json(&SAMPLE_V1.replace("\"sfence\", ", "")).unwrap();
    assert_eq!(tests[0].run(MachineKind::X86, &[]).unwrap().unexpected.len(), 1);
}

#[test]
fn an_allowed_state_that_cannot_occur_shows_as_missing() {
    let text =
        SAMPLE_V1.replace("\"allowed_sc\": [", r#""allowed_sc": [{"data": 0, "ready": 1}, "#);
    let outcome =
        LitmusTest::from_json(&text).unwrap()[0].run(MachineKind::SharedCache, &[]).unwrap();
    assert_eq!((outcome.verdict(), outcome.missing.len()), (Verdict::Violation, 1));
}

#[test]
fn values_are_signed_and_additions_wrap() {
    let text = r#"{"name": "wrap", "lines": [["x"]],
        "threads": [["store x -1", "cas x -1 9223372036854775807", "stop_unless -1", "faa x 1"]]}"#;
    let outcome = LitmusTest::from_json(text).unwrap()[0].run(MachineKind::X86, &[]).unwrap();
    let values: Vec<i64> = outcome.states.iter().map(|state| state["x"]).collect();
    assert_eq!(values, [i64::MIN, -1, 0, i64::MAX]);
}

#[track_caller]
fn assert_refused(text: &str, wanted: &str) {
    let message = LitmusTest::from_json(text).unwrap_err().to_string();
    assert!(message.contains(wanted), "{message}");
}

#[test]
fn mistakes_get_their_place() {
    for (from, to, wanted) in [
        ("clwb data", "clwb dta", "threads[0][1]: unknown location `dta`; did you mean `data`?"),
        ("clwb", "clbw", "threads[0][1]: unknown instruction `clbw`; did you mean `clwb`?"),
        ("store data 5", "store data", "should read `store LOCATION NUMBER`"),
        ("sfence", "sfence data", "should read `sfence`"),
        ("store data 5", "store data 0x5", "`0x5` is not a signed 64-bit decimal integer"),
        ("[\"ready\"]]", "[\"data\"]]", "lines[1]: `data` is listed twice"),
        ("[\"ready\"]]", "[\"is ready\"]]", "lines[1]: `is ready` has a space"),
        ("allowed_sc", "alowed_sc", "unknown field `alowed_sc`; did you mean `allowed_sc`?"),
        (", \"ready\": 0}", "}", "allowed_sc[0]: `ready` has no value"),
        ("\"ready\": 1", "\"redy\": 1", "allowed_sc[2]: unknown location `redy`"),
        ("\"ready\": 1", "\"ready\": 0, \"ready\": 1", "`ready` is given twice"),
        ("\"version\": 1", "\"later\": 0, \"version\": 3", "test 1: it has version 3"),
        ("store data 5", "swap data 5", "`swap` needs `\"version\": 2`"),
        ("store data 5", "store data[0..4] 5", "`data[0..4]` needs `\"version\": 2`"),
        ("\n]", "\n]]", "line 11, column 2: trailing characters"),
    ] {
        assert_refused(&SAMPLE_V1.replacen(from, to, 1), wanted);
    }
}

#[test]
fn bytes_that_cannot_be_accessed_and_numbers_that_do_not_fit_are_refused() {
    for range in ["1..3", "0..3", "2..2", "4..2", "8..24", "16..24", "..4", "0..999"] {
        assert_refused(&SAMPLE_V2.replace("1..2", range), "is not 1, 2, 4, 8 or 16 aligned bytes");
    }
    for number in ["256", "-129", "0x100"] {
        assert_refused(&SAMPLE_V2.replace("-1", number), "does not fit 8 bits");
    }
    assert_refused(&SAMPLE_V2.replace("-1", "0xg"), "not a hexadecimal number");
    assert_refused(&SAMPLE_V2.replace("x[1..2]", "z[1..2]"), "unknown location `z`");
}

#[test]
fn sizes_past_the_limits_are_refused() {
    let test =
        |lines: Value, threads: Value| json!({"name": "", "lines": lines, "threads": threads});
    let smallest = test(json!([["x"]]), json!([[]]));
    for (value, wanted) in [
        (json!([]), "1 to 10000 tests, not 0"),
        (json!(vec![smallest; 10_001]), "tests, not 10001"),
        (test(json!(vec![["x"]; 17]), json!([[]])), "1 to 16 lines"),
        (test(json!([vec!["x"; 9]]), json!([[]])), "lines[0]: there must be 1 to 8 locations"),
        (test(json!([["x".repeat(65)]]), json!([[]])), "1 to 64 bytes"),
        (test(json!([["x"]]), json!([])), "1 to 8 threads, not 0"),
        (test(json!([["x"]]), json!(vec![["sfence"]; 9])), "threads, not 9"),
        (test(json!([["x"]]), json!([vec!["sfence"; 65]])), "0 to 64 instructions"),
    ] {
        assert_refused(&value.to_string(), wanted);
    }
    assert_refused(&format!("{{\"source\": {}", "[".repeat(100_000)), "line 1");
    assert_refused("", "line 1");
}

#[test]
fn damaged_files_in_either_encoding_never_panic() {
    let utf16 = SAMPLE_V1.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut random = ChaCha8Rng::seed_from_u64(4);
    let (mut read, mut refused) = (0, 0);
    for original in [Vec::from(SAMPLE_V1), utf16, Vec::from(SAMPLE_V2)] {
        for _ in 0..3_000 {
            let mut bytes = original.clone();
            let place = random.random_range(0..bytes.len());
            let piece = place..bytes.len().min(place + random.random_range(1..30));
            match random.random_range(0..4) {
                0 => bytes[place] = random.random(),
                1 => bytes.truncate(place),
                2 => drop(bytes.drain(piece)),
                _ => drop(bytes.splice(place..place, original[piece].to_vec())),
            }
            let tests = decode(bytes).ok().and_then(|text| LitmusTest::from_json(&text).ok());
            for test in tests.iter().flatten() {
                assert!(!test.run(MachineKind::X86, &[]).unwrap().states.is_empty());
            }
            *(if tests.is_some() { &mut read } else { &mut refused }) += 1;
        }
    }
    assert!(read > 100 && refused > 100, "{read} read, {refused} refused");
}
