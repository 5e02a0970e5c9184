//! `crashbed mend`, and the hints and baselines that go with it.

use crate::support::Sandbox;

#[test]
fn a_plan_passes_and_fails_without_any_one_of_its_sites() {
    let sandbox = Sandbox::new();
    let line = sandbox.run("mend msq --runs 2000 --ops 1 --jobs 1 --json", 0).json().remove(0);
    let count = |of: &serde_json::Value| of["flushes_per_op"].as_f64().unwrap();
    assert!(count(&line) > 0.0 && count(&line) < count(&line["izraelevitz"]) * 2.0 / 3.0, "{line}");
    let plan = line["scenario"].as_str().unwrap();
    sandbox.run(&format!("explore {plan} --ops 1 --machine x86"), 0);
    let sites = line["sites"].as_array().unwrap();
    assert!(sites.len() > 2, "{line}");
    for site in sites {
        assert!(site["source"].as_str().unwrap().contains(".rs:"), "{site}");
        sandbox.run(&format!("replay {}", site["counterexample"].as_str().unwrap()), 1);
    }
}

#[test]
fn keep_adds_only_the_flush_that_is_missing() {
    let (sandbox, target) = (Sandbox::new(), "locked-queue/root-not-flushed");
    let line = sandbox.run(&format!("mend {target} --keep --runs 1000 --json"), 0).json().remove(0);
    assert_eq!(line["sites"].as_array().unwrap().len(), 1, "{line}");
    sandbox.run(&format!("fuzz {} --runs 2000 --seed 9", line["scenario"].as_str().unwrap()), 0);
}

#[test]
fn a_fault_that_is_no_missing_flush_is_not_mended() {
    let sandbox = Sandbox::new();
    let text = sandbox.run("mend rcas/no-notify --keep", 1).stdout;
    assert!(text.contains("no flush can mend it"), "{text}");
    sandbox.run("mend msq --time 1ms", 3);
    sandbox.run("mend msq --machine ppm", 2);
    sandbox.run("mend msq --patch", 2);
}

#[test]
fn only_a_failure_that_rests_on_a_lost_write_has_a_hint() {
    let sandbox = Sandbox::new();
    let text = sandbox.run("fuzz msq --machine shared-cache", 1).stdout;
    assert!(text.contains("hint: A flush of `"), "{text}");
    assert!(!sandbox.run("fuzz rcas/no-notify --machine x86", 1).stdout.contains("hint:"));
}

#[test]
fn flit_makes_the_queue_durable() {
    let sandbox = Sandbox::new();
    sandbox.run("fuzz msq --machine x86 --flush none --runs 3000", 1);
    sandbox.run("fuzz msq --machine x86 --flush flit --runs 3000", 0);
}
