use crate::samples::{HOSTILE, every_kind, sampled};
use crashbed_reports::{Report, Results, write_atomically};
use proptest::prelude::*;
use std::fs;
use std::path::Path;

/// Written by release 0.1.0, and never to be changed.
const FROZEN: &str = include_str!("../golden/frozen-v1.jsonl");

fn read(text: &str) -> Result<Results, String> {
    let mut results = Results::default();
    results.read(Path::new("r.jsonl"), text).map(|()| results).map_err(|error| error.to_string())
}

#[test]
fn version_1_results_can_still_be_read() {
    assert_eq!(read(FROZEN), Ok(every_kind("queue")));
}

#[test]
fn a_bad_result_is_refused_with_its_place() {
    let good = sampled("queue", "ppm").json_line();
    let spoiled = |from, to| read(&format!("{good}\n\n{}", good.replace(from, to))).unwrap_err();
    let newer = "r.jsonl: line 3: version: format version 2, but this crashbed reads 1";
    assert_eq!(spoiled(r#""version":1"#, r#""version":2"#), newer);
    assert!(
        spoiled(r#""pass""#, r#""fine""#).starts_with("r.jsonl: line 3: verdict: unknown variant")
    );
    assert!(spoiled(r#""seconds":0.5"#, r#""seconds":-1"#).contains("line 3: seconds"));
    assert!(spoiled(r#""seed":1"#, r#""shard":"5/4""#).contains("I from 1 to N"));
    assert!(spoiled(r#""seed":1"#, r#""failing_run":1"#).contains("verdict is not violation"));
    assert!(spoiled("}]}", "").contains("line 3"));
    assert_eq!(read(" \n").unwrap_err(), "r.jsonl: it is empty");
}

#[test]
fn other_json_is_told_from_results_and_from_damage() {
    assert!(
        Results::is_foreign(r#"{"version":1,"algorithm":"rcas"}"#) && Results::is_foreign("[1]")
    );
    assert!(Results::is_foreign(&Report::new(every_kind("queue")).json()));
    assert!(!Results::is_foreign(FROZEN) && !Results::is_foreign(&FROZEN[..50]));
}

#[test]
fn results_are_saved_side_by_side_inside_their_folder() {
    let folder = tempfile::tempdir().unwrap();
    let mut results =
        ["a/b", "a-b", "../../up", HOSTILE, &"x".repeat(400), "a/b"].map(|t| sampled(t, "ppm"));
    results[5].shard = "2/4".parse().ok();
    for result in &results {
        let path = result.save_in(folder.path()).unwrap();
        assert_eq!(read(&fs::read_to_string(path).unwrap()).unwrap().runs[0], *result);
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), results.len());
}

#[test]
fn a_write_replaces_the_file_or_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/file");
    write_atomically(&path, "one").unwrap();
    write_atomically(&path, "two").unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), "two");
    assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
    let error = write_atomically(path.join("inside"), "three").unwrap_err();
    assert!(error.to_string().contains("inside: cannot write"));
}

proptest! {
    #![proptest_config(crate::seeded(150))]

    #[test]
    fn any_number_in_a_result_is_refused_or_rendered(
        edits in prop::collection::vec(any::<prop::sample::Index>(), 1..6),
        number in prop::sample::select(&["0", "99", "4294967295", "18446744073709551615", "-1"]),
    ) {
        let mut text = FROZEN.to_owned();
        for edit in edits {
            let starts = text.match_indices("\":").map(|(at, _)| at + 2);
            let starts: Vec<_> = starts.filter(|&at| text.as_bytes()[at].is_ascii_digit()).collect();
            let start = *edit.get(&starts);
            text.replace_range(start..start + text[start..].find([',', '}']).unwrap(), number);
        }
        match read(&text).map(Report::new) {
            Ok(report) => {
                let files = [report.html(), report.junit(), report.markdown(), report.json()];
                prop_assert!(files.iter().all(|file| file.contains("queue")));
            }
            Err(error) => prop_assert!(error.contains("line"), "{error}"),
        }
    }
}
