use crate::support::Sandbox;
use serde_json::{Value, json};

fn report(sandbox: &Sandbox, folder: &str) -> Value {
    serde_json::from_str(&sandbox.read(&format!("{folder}/report.json"))).unwrap()
}

/// Runs one shard of a campaign into `shards/INDEX`, whatever its verdict.
fn run_shard(sandbox: &Sandbox, campaign: &str, index: u32) {
    let arguments = format!("fuzz {campaign} --jobs 1 --shard {index}/4 --out shards/{index}");
    let code = sandbox.command(&arguments).output().unwrap().status.code();
    assert!(matches!(code, Some(0 | 1)), "{arguments}: {code:?}");
}

#[test]
fn four_shards_merge_to_the_unsplit_totals_and_first_failure() {
    let sandbox = Sandbox::new();
    let campaign = "rcas rcas/no-notify --seed 3 --runs 2001 --crash-kinds system --strategy pct";
    sandbox.run(&format!("fuzz {campaign} --jobs 1 --out whole"), 1);
    (1..=4).for_each(|index| run_shard(&sandbox, campaign, index));
    sandbox.run("report whole --out one", 0);
    sandbox.run("report shards --out four --jobs 1", 0);
    let [one, four] = ["one", "four"].map(|folder| report(&sandbox, folder));
    assert_eq!((&one["totals"], &one["coverage"]), (&four["totals"], &four["coverage"]));
    assert_eq!(one["results"][0]["executions"], 2001);
    assert!(one["results"][1]["failing_run"].is_u64());
    for field in ["failing_run", "executions", "crashes", "crash_points", "reproduce", "overrun"] {
        assert_eq!(one["results"][1][field], four["results"][1][field], "{field}");
    }
    assert_eq!(one["results"][1]["trace"]["steps"], four["results"][1]["trace"]["steps"]);
}

#[test]
fn missing_repeated_and_mismatched_shards_are_named() {
    let sandbox = Sandbox::new();
    (1..=3).for_each(|index| run_shard(&sandbox, "rcas --runs 100", index));
    assert!(sandbox.run("report shards", 3).stderr.contains("shard 4/4 is missing: rcas on ppm"));
    assert!(sandbox.run("report shards shards/2", 3).stderr.contains("shard 2/4 is repeated"));
    run_shard(&sandbox, "rcas --runs 100 --seed 5", 4);
    assert!(sandbox.run("report shards", 3).stderr.contains("mismatched in seed (0 against 5)"));
    assert!(sandbox.read("crashbed-report/index.html").contains("mismatched in seed"));
}

#[test]
fn a_violation_of_a_correct_target_fails_the_report() {
    let sandbox = Sandbox::new();
    sandbox.run("fuzz msq --machine shared-cache --jobs 1 --out results", 1);
    // Twice, since the second run finds the first one's report among the results.
    for _ in 0..2 {
        let lines = sandbox.run("report results --out results --json", 1).json();
        assert_eq!((lines.len(), &lines[0]["verdict"]), (1, &json!("violation")));
    }
    assert!(sandbox.read("results/junit.xml").contains("<failure"));
    assert!(sandbox.read("results/summary.md").contains("VIOLATION: msq"));
    assert!(sandbox.read("results/index.html").contains(r#"class="timeline""#));
}

#[test]
fn json_lines_are_read_as_windows_saves_them() {
    let sandbox = Sandbox::new();
    let lines = sandbox.run("fuzz rcas rcas-attiya --runs 50 --json", 0).stdout;
    let text = format!("\u{feff}{}", lines.replace('\n', "\r\n"));
    sandbox.write("lines.txt", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    sandbox.run("report lines.txt", 0);
    assert_eq!(report(&sandbox, "crashbed-report")["totals"]["executions"], 100);
}

#[test]
fn bad_results_are_refused_and_no_report_is_written() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("results")).unwrap();
    assert!(sandbox.run("report results", 2).stderr.contains("results: the folder holds no"));
    assert!(sandbox.run("report nowhere", 2).stderr.contains("nowhere"));
    let line = sandbox.run("fuzz rcas --runs 50 --json --out results", 0).stdout;
    sandbox.write("results/cut.result.json", &line[..100]);
    assert!(sandbox.run("report results", 2).stderr.contains("cut.result.json: EOF"));
    assert!(!sandbox.path("crashbed-report").exists());
}
