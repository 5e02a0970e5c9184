//! Reports made from earlier reports, and from the lines of `check` and `flushes`.

use crate::plans::{report_of_lines, stamped};
use crate::samples::{every_kind, report_of, sampled, violated};
use crashbed_reports::{Report, Results, RunResult, Shard, Verdict};
use serde_json::json;
use std::path::Path;

/// Written by release 0.1.0, and never to be changed.
const FROZEN: &str = include_str!("../golden/frozen-v1-report.json");

fn shard(index: u32) -> RunResult {
    let mut result = sampled("queue", "ppm");
    (result.shard, result.executions) = (Shard::new(index, 2), 500);
    result
}

#[test]
fn a_version_1_report_opens_whole() {
    assert_eq!(report_of_lines(&[FROZEN.into()]), Report::new(every_kind("queue")));
}

#[test]
fn a_report_beside_its_sources_or_itself_is_counted_once() {
    let mut results = every_kind("queue");
    results.read(Path::new("report.json"), &FROZEN.repeat(2)).unwrap();
    assert_eq!(Report::new(results), Report::new(every_kind("queue")));
}

#[test]
fn a_report_keeps_its_problems_when_it_is_read_again() {
    let killed = report_of_lines(&stamped(&[sampled("a", "ppm"), sampled("b", "ppm")])[..1]);
    for report in [killed, report_of([shard(1)]), report_of([shard(1), shard(2), shard(2)])] {
        assert_eq!(report.verdict(), Verdict::Inconclusive);
        assert_eq!(report_of_lines(&[report.json(), report.json()]), report);
        assert_eq!(report_of_lines(&report.json_lines()).problems(), report.problems());
    }
}

#[test]
fn results_that_came_after_a_report_mend_its_problems() {
    let first = stamped(&[shard(1), sampled("b", "ppm")]);
    let early = report_of_lines(&first[..1]);
    assert_eq!(early.problems().len(), 2);
    let all = [first, stamped(&[shard(2)])].concat();
    let late = report_of_lines(&[vec![early.json()], all.clone()].concat());
    assert_eq!((late.verdict(), &late), (Verdict::Pass, &report_of_lines(&all)));
}

#[test]
fn a_whole_report_outweighs_some_of_its_shards_but_no_failure() {
    let whole = report_of([shard(1), shard(2)]);
    assert_eq!(report_of_lines(&[whole.json(), shard(1).json_line()]), whole);
    let [passed, failed] = [sampled("queue", "ppm"), violated("queue", "ppm")];
    for (stored, fresh) in [(&passed, &failed), (&failed, &passed)] {
        let report = report_of_lines(&[report_of([stored.clone()]).json(), fresh.json_line()]);
        assert_eq!(report.verdict(), Verdict::Violation);
    }
}

#[test]
fn a_damaged_report_is_refused_with_its_place() {
    let refusal = |from, to| {
        let text = FROZEN.replacen(from, to, 1);
        Results::default().read(Path::new("report.json"), &text).unwrap_err().to_string()
    };
    assert!(refusal(r#""version": 1"#, r#""version": 2"#).contains("format version 2"));
    assert!(refusal(r#""seconds": 0.5"#, r#""seconds": -1"#).contains("results[0]: seconds"));
    assert!(refusal(r#""shards": 1"#, r#""shards": 2"#).contains("not all its shards"));
}

fn history(verdict: &str, more: serde_json::Value) -> String {
    let mut line = json!({
        "file": "-", "verdict": verdict, "operations": 4, "seconds": 0.1,
        "model": "queue", "property": "durable",
    });
    line.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    line.to_string()
}

fn shown_everywhere(report: &Report, text: &str) {
    for file in [report.junit(), report.markdown(), report.html(), report.json()] {
        assert!(file.contains(text), "no {text:?} in:\n{file}");
    }
}

#[test]
fn each_history_counts_though_they_share_a_name() {
    let pass = history("pass", json!({}));
    let doubt = history("inconclusive", json!({ "note": "Out of time" }));
    let fault = history("violation", json!({ "reason": { "line": 3, "sentence": "7 was lost" } }));
    assert_eq!(report_of_lines(&[pass.clone(), pass.clone()]).campaigns().len(), 1);
    assert_eq!(report_of_lines(&[doubt.clone(), pass.clone()]).verdict(), Verdict::Inconclusive);
    let lines = vec![pass, doubt, fault];
    let report = report_of_lines(&lines);
    assert!(report.junit().contains(r#"tests="3" failures="1" errors="1""#));
    shown_everywhere(&report, "On line 3, 7 was lost.");
    shown_everywhere(&report, "Out of time");
    assert_eq!(report_of_lines(&[lines, vec![report.json()]].concat()), report);
}

#[test]
fn a_vacuous_pass_says_so() {
    let report = report_of_lines(&[history("pass", json!({ "vacuous": true }))]);
    shown_everywhere(&report, "vacuous");
    assert!(report.junit().contains("<skipped") && report.headline().contains("vacuous"));
}

#[test]
fn a_search_for_needless_flushes_counts_by_its_verdict() {
    for verdict in [Verdict::Pass, Verdict::Inconclusive, Verdict::Violation] {
        let line = json!({
            "command": "flushes", "target": "queue", "verdict": verdict, "machine": "x86",
            "property": "durable", "bounds": { "processes": 2, "ops": 2, "crashes": 1 },
            "longer_runs": null, "seed": 0, "executions": 9, "crashes": 9, "seconds": 0.1,
            "sites": [{ "source": "queue.rs:7", "verdict": "not-shown-needed" }],
        });
        let report = report_of_lines(&[line.to_string()]);
        assert_eq!(report.verdict(), verdict);
        let said = if verdict == Verdict::Violation { "fails as written" } else { "queue.rs:7" };
        shown_everywhere(&report, said);
    }
}
