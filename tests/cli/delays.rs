//! Tests of `delays`.

use crate::support::Sandbox;

#[test]
fn each_point_gives_a_row_and_the_saved_rows_are_the_printed_ones() {
    let sandbox = Sandbox::new();
    let ran = sandbox.run("delays msq-general rcas --processes 2,3 --sizes 5,50 --out d --json", 0);
    assert_eq!(sandbox.read("d/delays.jsonl"), ran.stdout);
    let point = |row: &serde_json::Value| format!("{} {}", row["processes"], row["size"]);
    let points = Vec::from_iter(ran.json().iter().map(point));
    assert_eq!(points, ["2 5", "3 5", "2 50", "2 0", "3 0"]);
}

#[test]
fn the_table_shows_a_dash_where_there_is_no_original() {
    let table = Sandbox::new().run("delays msq --processes 2 --sizes 5", 0).stdout;
    let row = Vec::from_iter(table.lines().last().unwrap().split_whitespace());
    assert_eq!(row[..8], ["2", "5", "6.00", "6", "-", "-", "6", "-"]);
    assert!(table.lines().all(|line| line.len() <= 100), "{table}");
}

#[test]
fn an_algorithm_that_panics_is_refused_with_the_cause() {
    let ran = Sandbox::new().run("delays writable-cas/wrong-mark --processes 2", 2);
    assert!(ran.stderr.contains("cannot be measured, because it panics"), "{}", ran.stderr);
}
