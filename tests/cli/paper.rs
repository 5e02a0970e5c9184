//! `crashbed report --paper` and `crashbed bench --paper`.

use crate::support::{Sandbox, repository};
use crashbed::Catalog;
use crashbed_reports::Evidence;
use serde_json::Value;

fn claim(sandbox: &Sandbox, start: &str) -> Value {
    let report: Value = serde_json::from_str(&sandbox.read("crashbed-report/report.json")).unwrap();
    let is_it = |row: &&Value| row["claim"].as_str().unwrap().starts_with(start);
    report["paper"].as_array().unwrap().iter().find(is_it).unwrap().clone()
}

#[test]
fn the_claims_name_entries_of_the_catalog_and_every_faulty_listing_of_the_manual() {
    let targets: Vec<_> = Evidence::searches().iter().map(|search| search.target).collect();
    let catalog = Catalog::builtin();
    for target in targets.iter().chain(&Evidence::delay_targets()) {
        catalog.find(target).unwrap();
    }
    let manual = std::fs::read_to_string(repository("docs/paper.md")).unwrap();
    for entry in catalog.iter().filter(|entry| entry.is_faulty()) {
        let has_row = manual.contains(&format!("\n- `{}`", entry.name()));
        assert_eq!(targets.contains(&entry.name()), has_row, "{}", entry.name());
    }
}

#[test]
fn stored_results_are_judged_and_doctored_ones_fail_their_claim() {
    let sandbox = Sandbox::new();
    let theorem = "Recoverable CAS has constant";
    sandbox.run("fuzz rcas rcas/older-sequence --runs 2000 --out results", 1);
    let rows = sandbox.run("delays rcas --processes 4,64 --effort 20000 --json", 0).stdout;
    sandbox.write("results/delays.jsonl", &rows);
    let said = sandbox.run("report --paper results", 3).stdout;
    assert!(said.contains(&format!("holds: {theorem}")), "{said}");
    assert_eq!(claim(&sandbox, "In rcas/older-sequence")["verdict"], "pass");
    assert!(claim(&sandbox, "Figure 1")["measured"][0].as_str().unwrap().starts_with("not run"));

    let (few, many) = rows.split_once('\n').unwrap();
    let many = many.replace(r#""recovery_delay":"#, r#""recovery_delay":1"#);
    sandbox.write("results/delays.jsonl", format!("{few}\n{many}"));
    assert!(sandbox.run("report --paper results", 1).stdout.contains(&format!("fails: {theorem}")));
    assert_eq!(claim(&sandbox, theorem)["verdict"], "violation");
}

#[test]
fn with_no_time_no_claim_holds() {
    let said = Sandbox::new().run("report --paper --time 1ms", 3).stdout;
    assert!(said.contains("claims: 0 held, 0 failed"), "{said}");
}

#[cfg(all(feature = "pmem", target_arch = "x86_64", target_os = "linux"))]
mod real {
    use super::*;

    const BENCH: &str = "bench --paper --threads 1 --size 100 --repeats 1 --time 2ms";

    #[test]
    fn each_curve_is_an_entry_that_passes_fuzz_and_normalized_waits_less_than_general() {
        let sandbox = Sandbox::new();
        let rows = sandbox.run(&format!("{BENCH} --json"), 0).json();
        let curves = |figure: u8| -> Vec<_> {
            let rows = rows.iter().filter(|row| row["figure"] == figure);
            rows.map(|row| row["curve"].as_str().unwrap()).collect()
        };
        let by_hand = "General Normalized General-Opt Normalized-Opt LogQueue RomulusLR";
        assert_eq!(curves(1), ["Izraelevitz", "General", "Normalized"]);
        assert_eq!([2, 3].map(|it| curves(it).join(" ")), [by_hand, &format!("{by_hand} MSQ")]);
        for row in rows.iter().filter(|row| row["figure"] != 2) {
            sandbox.run(&format!("fuzz {} --runs 50", row["target"]), 0);
        }
        for count in ["flushes_per_op", "fences_per_op"] {
            let [plain, general, normalized] =
                [0, 1, 2].map(|it| rows[it][count].as_f64().unwrap());
            assert!(plain < normalized && normalized < general.min(2.0 * plain), "{count}");
        }
    }

    #[test]
    fn a_bench_that_lacks_rows_spoils_a_report() {
        let sandbox = Sandbox::new();
        let lines = sandbox.run(&format!("{BENCH} --json --out results"), 0).stdout;
        sandbox.run("report results", 0);
        assert!(sandbox.read("results/original.svg").contains("RomulusLR"));
        sandbox.write("lines", lines.trim_end().rsplit_once('\n').unwrap().0);
        assert!(sandbox.run("report lines", 3).stderr.contains("msq (figure 3"));
        sandbox.run("bench msq --size 0 --threads 64 --repeats 10000 --time 1ms --out results", 3);
        assert!(sandbox.run("report results", 3).stderr.contains("results of bench are missing"));
    }

    #[test]
    fn a_torture_short_of_its_kills_spoils_a_report() {
        let sandbox = Sandbox::new();
        sandbox.run("torture log-queue --kills 2 --out whole", 0);
        sandbox.run("report whole", 0);
        sandbox
            .command("torture log-queue --kills 9000000 --time 300ms --out cut")
            .output()
            .unwrap();
        assert!(sandbox.run("report cut", 3).stdout.contains("inconclusive"));
    }
}
