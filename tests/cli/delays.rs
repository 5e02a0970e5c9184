//! Tests of `delays`.

use crate::support::Sandbox;

#[test]
fn each_point_gives_a_row_and_the_saved_rows_are_the_printed_ones() {
    let sandbox = Sandbox::new();
    let flags = "--processes 2,3 --sizes 5,50 --effort 5000 --out d --json";
    let ran = sandbox.run(&format!("delays msq-general rcas {flags}"), 0);
    assert_eq!(sandbox.read("d/delays.jsonl"), ran.stdout);
    let point = |row: &serde_json::Value| format!("{} {}", row["processes"], row["size"]);
    let points = Vec::from_iter(ran.json().iter().map(point));
    assert_eq!(points, ["2 5", "3 5", "2 50", "2 0", "3 0"]);
    for row in ran.json() {
        for field in ["contention_scenario", "recovery_scenario"] {
            let path = row[field].as_str().unwrap();
            assert!(path.starts_with("d") && sandbox.path(path).is_file(), "{row}");
        }
    }
    sandbox.run("replay d --exact", 0);
}

#[test]
fn the_table_names_its_worst_runs() {
    let sandbox = Sandbox::new();
    let table = sandbox.run("delays rcas --processes 2,4 --effort 5000", 0).stdout;
    for measure in ["recovery", "contention"] {
        let path = table.lines().find_map(|line| line.strip_prefix(&format!("worst {measure}: ")));
        let path = path.filter(|path| path.starts_with("crashbed-out")).expect(&table);
        assert!(sandbox.read(path).contains(&format!("The worst {measure} delay found")));
    }
}

#[test]
fn rows_are_printed_even_if_their_runs_cannot_be_saved() {
    let sandbox = Sandbox::new();
    sandbox.write("crashbed-out", "a file");
    let ran = sandbox.run("delays rcas --processes 2 --effort 1 --json", 2);
    assert!(ran.stderr.contains("crashbed-out"), "{}", ran.stderr);
    assert_eq!(ran.json()[0]["recovery_delay"], 5);
}

#[cfg(unix)]
#[test]
fn ctrl_c_keeps_the_rows_so_far_and_is_inconclusive() {
    use std::io::{BufRead, BufReader};
    let sandbox = Sandbox::new();
    let flags = "--processes 2,64,63,62,61 --effort 5000 --json --out d";
    let mut command = sandbox.command(&format!("delays writable-cas {flags}"));
    let mut child = command.stdout(std::process::Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next().unwrap();
    let signal = format!("kill -INT {}", child.id());
    assert!(std::process::Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    assert!(lines.count() < 4);
    assert_eq!(child.wait().unwrap().code(), Some(3));
    assert!(sandbox.read("d/delays.jsonl").starts_with(&first));
}

#[test]
fn the_table_shows_a_dash_where_there_is_no_original() {
    let sandbox = Sandbox::new();
    let table = sandbox.run("delays msq --processes 2 --sizes 5 --effort 0", 0).stdout;
    assert!(!sandbox.path("crashbed-out").exists());
    let row = Vec::from_iter(table.lines().last().unwrap().split_whitespace());
    assert_eq!(row[..8], ["2", "5", "6.00", "6", "-", "-", "6", "-"]);
    assert!(table.lines().all(|line| line.len() <= 100), "{table}");
}

#[test]
fn an_algorithm_that_panics_is_refused_with_the_cause() {
    let ran = Sandbox::new().run("delays writable-cas/wrong-mark --processes 2", 2);
    assert!(ran.stderr.contains("cannot be measured, because it panics"), "{}", ran.stderr);
}
