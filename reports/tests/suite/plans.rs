use crate::samples::{sampled, violated};
use crashbed_reports::{Plan, Report, Results, RunResult, Shard, Verdict};
use std::fs;
use std::path::Path;

const NAMES: [&str; 3] = ["a", "b", "c"];

fn three() -> [RunResult; 3] {
    NAMES.map(|name| sampled(name, "ppm"))
}

fn plan_of(results: &[RunResult]) -> Plan {
    let mut plan = Plan::new("fuzz");
    results.iter().for_each(|result| plan.add(result));
    plan
}

/// A run that is killed once it has saved so many of its results.
fn run(results: &[RunResult], saved: usize, folder: &Path) {
    let plan = plan_of(results);
    plan.announce(folder).unwrap();
    (0..saved).for_each(|nth| plan.save(nth, &results[nth], folder).unwrap());
}

fn report_on(folders: &[&Path]) -> Report {
    let mut results = Results::default();
    for file in folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap()) {
        let path = file.unwrap().path();
        results.read(&path, &fs::read_to_string(&path).unwrap()).unwrap();
    }
    Report::new(results)
}

pub fn report_of_lines(lines: &[String]) -> Report {
    let mut results = Results::default();
    results.read(Path::new("lines.jsonl"), &lines.join("\n")).unwrap();
    Report::new(results)
}

pub fn stamped(results: &[RunResult]) -> Vec<String> {
    let plan = plan_of(results);
    results.iter().enumerate().map(|(nth, result)| plan.stamp(nth, &result.json_line())).collect()
}

fn missing(report: &Report) -> Vec<String> {
    let targets = report.problems().iter().flat_map(|problem| &problem.targets);
    targets.map(|target| target.replace(" on ppm", "")).collect()
}

#[test]
fn a_run_killed_at_any_point_names_what_it_left_undone() {
    for saved in 0..=3 {
        let folder = tempfile::tempdir().unwrap();
        run(&three(), saved, folder.path());
        let report = report_on(&[folder.path()]);
        assert_eq!(missing(&report), NAMES[saved..]);
        assert_eq!(report.verdict() == Verdict::Pass, saved == 3);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
    }
}

#[test]
fn any_lines_short_of_all_are_inconclusive() {
    let lines = stamped(&three());
    for set in 1..8usize {
        let kept: Vec<_> = (0..3).filter(|n| set >> n & 1 == 1).map(|n| lines[n].clone()).collect();
        assert_eq!(report_of_lines(&kept).verdict() == Verdict::Pass, set == 7, "{set:b}");
    }
    assert_eq!(missing(&report_of_lines(&lines[..1])), ["b", "c"]);
}

#[test]
fn any_saved_result_names_those_that_were_lost() {
    let folder = tempfile::tempdir().unwrap();
    run(&three(), 3, folder.path());
    for file in fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
        if !file.file_name().to_string_lossy().starts_with('b') {
            fs::remove_file(file.path()).unwrap();
        }
    }
    assert_eq!(missing(&report_on(&[folder.path()])), ["a", "c"]);
}

#[test]
fn only_the_same_campaign_fills_a_gap() {
    let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (first, second) = (first.path(), second.path());
    run(&three(), 1, first);
    let [_, b, c] = three();
    let (mut reseeded, mut split) = (b.clone(), c.clone());
    (reseeded.seed, split.shard) = (Some(9), Shard::new(2, 2));
    assert_ne!(plan_of(&[split]).stamp(0, "{}"), plan_of(&three()[2..]).stamp(0, "{}"));
    run(&[reseeded], 1, first);
    assert_eq!(missing(&report_on(&[first])), ["b", "c"]);
    run(&[b], 1, first);
    run(&[c], 1, second);
    assert_eq!(report_on(&[first, second]).verdict(), Verdict::Pass);
}

#[test]
fn results_of_an_earlier_run_do_not_stand_for_a_killed_one() {
    let folder = tempfile::tempdir().unwrap();
    run(&three(), 3, folder.path());
    run(&three(), 1, folder.path());
    assert_eq!(missing(&report_on(&[folder.path()])), ["b", "c"]);
}

#[test]
fn a_campaign_short_of_its_runs_is_inconclusive_unless_it_has_no_plan() {
    let mut cut = sampled("a", "ppm");
    (cut.executions, cut.note) = (999, Some("stopped by the time limit".into()));
    let report = report_of_lines(&stamped(&[cut.clone()]));
    assert_eq!(report.verdict(), Verdict::Inconclusive);
    assert!(report.markdown().contains("stopped by the time limit, short of 1,000 runs"));
    assert_eq!(report_of_lines(&[cut.json_line()]).verdict(), Verdict::Pass);
    cut.runs = None;
    assert_eq!(report_of_lines(&stamped(&[cut])).verdict(), Verdict::Pass);
}

#[test]
fn a_faulty_variant_that_was_cut_short_is_missing() {
    let (mut caught, mut cut) = (violated("a", "ppm"), sampled("b", "ppm"));
    (caught.faulty, cut.faulty, cut.executions) = (true, true, 5);
    assert_eq!(missing(&report_of_lines(&stamped(&[caught, cut]))), ["b"]);
}

#[test]
fn a_version_1_plan_can_still_be_read() {
    let lines = include_str!("../golden/frozen-v1-plan.jsonl").lines().map(str::to_owned);
    let report = report_of_lines(&lines.collect::<Vec<_>>());
    assert_eq!(missing(&report), ["b", "c", "d"]);
}
