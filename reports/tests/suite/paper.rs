//! The paper's claims, on made-up results that bear them all out and on doctored ones.

use crashbed_reports::Verdict::{Inconclusive, Pass, Violation};
use crashbed_reports::*;
use std::path::Path;

fn run(search: Search) -> RunResult {
    let mut result = RunResult::default();
    (result.command, result.target) = (search.command, search.target.into());
    result.machine = search.machine.unwrap_or("ppm").into();
    result.property = search.property.unwrap_or("detectable").into();
    (result.flush, result.faulty) = (search.flush.into(), search.target.contains('/'));
    result.verdict = if result.faulty { Violation } else { Pass };
    (result.executions, result.crashes, result.bounds) = (100, 100, Bounds::new(2, 1, 1));
    result.exhaustive = (search.command == Command::Explore).then_some(true);
    result
}

fn delay(target: &str, processes: usize) -> DelayRow {
    let mut row = DelayRow::default();
    (row.target, row.processes, row.adversary_runs) = (target.into(), processes, Some(10));
    (row.steps_per_op, row.op_steps_max, row.recovery_delay) = (Some(9.0), Some(9), Some(20));
    (row.computation_delay, row.contention_delay) = (Some(3.0), Some(4.0));
    row.boundaries_per_op = Some(1.0);
    row
}

fn speed(curve: Curve, threads: usize) -> BenchRow {
    let order = ["General", "RomulusLR", "Normalized", "General-Opt", "Izraelevitz", "LogQueue"];
    let rank = order.iter().position(|&name| name == curve.name);
    let mut row = BenchRow::default();
    (row.target, row.threads) = (curve.target.into(), threads);
    (row.figure, row.curve) = (Some(curve.figure), Some(curve.name.into()));
    row.ops_per_second = rank.map_or(20.0, |rank| 10.0 + rank as f64);
    row.ops_per_second *= if curve.name == "MSQ" { 9.0 } else { 1.0 };
    (row.ops_per_second_min, row.ops_per_second_max) = (1.0, 999.0);
    row
}

fn judged(doctor: impl FnOnce(&mut Results)) -> Report {
    let mut results = Results::default();
    for result in Evidence::searches().into_iter().map(run) {
        if !results.runs.contains(&result) {
            results.runs.push(result);
        }
    }
    for target in Evidence::delay_targets() {
        results.delays.extend(Evidence::PROCESSES.map(|processes| delay(target, processes)));
    }
    results.benchmarks.extend(Curve::all().flat_map(|it| [speed(it, 1), speed(it, 2)]));
    doctor(&mut results);
    let mut report = Report::new(results);
    report.judge_paper();
    report
}

/// Checks that the claim which starts so has this verdict, and that all others hold.
#[track_caller]
fn assert_only(claim: &str, verdict: Verdict, doctor: impl FnOnce(&mut Results)) {
    let report = judged(doctor);
    let odd: Vec<_> = report.paper().iter().filter(|row| row.verdict != Pass).collect();
    assert!(odd.len() == 1 && odd[0].claim.starts_with(claim), "{odd:#?}");
    assert_eq!((odd[0].verdict, report.verdict()), (verdict, verdict), "{odd:#?}");
}

fn run_of<'a>(results: &'a mut Results, target: &str) -> &'a mut RunResult {
    results.runs.iter_mut().find(|result| result.target == target).unwrap()
}

fn crowded(results: &mut Results) -> &mut DelayRow {
    let is_it = |row: &&mut DelayRow| row.target == "msq-general-per-object" && row.processes == 64;
    results.delays.iter_mut().find(is_it).unwrap()
}

#[test]
fn all_claims_hold_on_good_results_and_none_on_no_results() {
    assert_eq!(judged(|_| {}).verdict(), Pass);
    for row in judged(|results| *results = Results::default()).paper() {
        assert!(row.verdict == Inconclusive && row.measured[0].starts_with("not run"), "{row}");
    }
}

#[test]
fn a_delay_that_grows_fails_its_theorem_and_one_hardly_searched_shows_nothing() {
    assert_only("CAS-Read", Violation, |it| crowded(it).contention_delay = Some(4.5));
    assert_only("CAS-Read", Violation, |it| crowded(it).recovery_delay = Some(26));
    assert_only("CAS-Read", Inconclusive, |it| crowded(it).processes = 32);
    assert_only("CAS-Read", Inconclusive, |it| crowded(it).contention_delay = None);
    assert_only("CAS-Read", Inconclusive, |it| crowded(it).adversary_runs = None);
    assert_only("CAS-Read", Inconclusive, |it| crowded(it).adversary_runs_abandoned = Some(10));
}

#[test]
fn a_violation_fails_its_theorem_and_a_weaker_pass_shows_nothing() {
    const TARGET: &str = "msq-general-per-object";
    assert_only("CAS-Read", Violation, |it| run_of(it, TARGET).verdict = Violation);
    let weakenings: [fn(&mut RunResult); 6] = [
        |result| result.verdict = Inconclusive,
        |result| result.crashes = 0,
        |result| result.runs = Some(101),
        |result| result.property = "durable".into(),
        |result| result.flush = "izraelevitz".into(),
        |result| result.options = vec!["--crash-kinds".into(), "system".into()],
    ];
    for weaken in weakenings {
        assert_only("CAS-Read", Inconclusive, |it| weaken(run_of(it, TARGET)));
    }
}

#[test]
fn a_listing_needs_its_catch_and_its_mend() {
    let claim = "In executor/as-printed";
    assert_only(claim, Inconclusive, |it| run_of(it, "executor/as-printed").verdict = Pass);
    assert_only(claim, Violation, |it| run_of(it, "executor").verdict = Violation);
}

#[test]
fn a_wrong_order_fails_a_figure_unless_the_repeats_disagree() {
    let slowed = |spread: f64| {
        move |results: &mut Results| {
            for row in results.benchmarks.iter_mut().filter(|row| row.figure == Some(1)) {
                if row.curve.as_deref() == Some("Normalized") && row.threads == 2 {
                    row.ops_per_second = 9.0;
                }
                row.ops_per_second_min = row.ops_per_second - spread;
                row.ops_per_second_max = row.ops_per_second + spread;
            }
        }
    };
    assert_only("Figure 1", Violation, slowed(0.1));
    assert_only("Figure 1", Inconclusive, slowed(1.0));
    assert_only("Figure 3", Inconclusive, |it| _ = it.benchmarks.pop());
}

#[test]
fn every_file_shows_a_failed_claim_and_the_stored_ones_read_back() {
    let report = judged(|it| crowded(it).contention_delay = Some(61.0));
    for file in [report.html(), report.markdown(), report.json(), report.junit()] {
        assert!(file.contains("contention delay 61.00 up to 64 processes"), "{file}");
    }
    assert!(report.markdown().contains("| fails |") && report.junit().contains("<failure"));
    Results::default().read(Path::new("lines"), &report.json_lines().join("\n")).unwrap();
    let mut stored = Results::default();
    stored.read(Path::new("report.json"), &report.json()).unwrap();
    let mut again = Report::new(stored);
    again.judge_paper();
    assert_eq!(again.paper(), report.paper());
}
