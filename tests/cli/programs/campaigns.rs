//! What a campaign on a program prints, saves and refuses.

use super::build;
use crate::support::Sandbox;

fn with_faults() -> Sandbox {
    let sandbox = Sandbox::new();
    build(&sandbox, "faults.c", "");
    sandbox
}

#[test]
fn a_failure_is_the_same_for_any_jobs_and_shards() {
    let sandbox = with_faults();
    let fuzz = |flags: &str| {
        let arguments = format!("fuzz ./t --runs 3000 --json {flags} -- lock_order");
        let output = sandbox.command(&arguments).output().unwrap().stdout;
        serde_json::from_slice::<serde_json::Value>(&output).unwrap()
    };
    let (one, two) = (fuzz("--jobs 1"), fuzz("--jobs 2"));
    assert_eq!(one["trace"]["failure"], "stuck");
    assert_eq!([&one["failing_run"], &one["trace"]], [&two["failing_run"], &two["trace"]]);
    let shards = [1, 2, 3].map(|nth| fuzz(&format!("--shard {nth}/3 --out results")));
    let lowest =
        shards.iter().min_by_key(|it| it["failing_run"].as_u64().unwrap_or(u64::MAX)).unwrap();
    assert_eq!(
        [&lowest["failing_run"], &lowest["trace"]["steps"]],
        [&one["failing_run"], &one["trace"]["steps"]]
    );
    sandbox.run("report results --out report", 1);
    assert!(sandbox.read("report/report.json").contains("which T2 holds"));
    let again = one["reproduce"].as_str().unwrap().strip_prefix("crashbed ").unwrap();
    assert_eq!(
        sandbox.run(&format!("--json {again}"), 1).json()[0]["failing_run"],
        one["failing_run"]
    );
}

#[test]
fn a_trace_has_a_line_for_each_call_and_ends_with_the_output() {
    let sandbox = with_faults();
    let trace = &sandbox.run("fuzz ./t --json -- lost_update", 1).json()[0]["trace"];
    assert_eq!(trace["names"], serde_json::json!(["main", "T1", "T2"]));
    let texts = Vec::from_iter(
        trace["steps"].as_array().unwrap().iter().map(|it| it["text"].as_str().unwrap()),
    );
    let count = |start: &str| texts.iter().filter(|it| it.starts_with(start)).count();
    assert_eq!(
        [count("pthread_create: starts T"), count("load total: 0"), count("store total = 1")],
        [2; 3],
        "{texts:#?}"
    );
    assert!(texts.len() < 24, "{texts:#?}");
    let printed = sandbox.run("replay crashbed-out", 1).stdout;
    assert!(printed.contains("the program's output ends with:\n  | total is 1\n"), "{printed}");
}

#[test]
fn a_replay_works_from_any_folder_and_names_the_files_that_have_changed() {
    let sandbox = with_faults();
    let flags =
        "--crash-kinds process --setup './t prepare' --recover './t verify' --out saved/deep";
    let found = sandbox.run(&format!("fuzz ./t --json {flags} -- rewrite"), 1).json();
    let file = found[0]["counterexample"].as_str().unwrap().strip_prefix("saved/").unwrap();
    let replay = || {
        let output = sandbox
            .command(&format!("replay {file}"))
            .current_dir(sandbox.path("saved"))
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(replay().contains("KILL of every process") && !replay().contains("changed"));
    sandbox.write("t", [std::fs::read(sandbox.path("t")).unwrap(), vec![0]].concat());
    assert!(replay().contains("changed since the scenario was saved: t ("), "{}", replay());
    assert!(!sandbox.path("state").exists());
}

#[test]
fn what_cannot_be_done_with_a_program_is_refused() {
    let sandbox = with_faults();
    sandbox.write("script", "#!/bin/sh\n");
    sandbox.write("cut", &std::fs::read(sandbox.path("t")).unwrap()[..2_000]);
    std::fs::set_permissions(
        sandbox.path("cut"),
        sandbox.path("t").metadata().unwrap().permissions(),
    )
    .unwrap();
    for (command, words) in [
        ("fuzz ./script", "it is a script"),
        ("fuzz ./missing", "no such file"),
        ("fuzz ./cut", "cannot be run (ENOEXEC)"),
        ("fuzz ./t --crashes 1", "power loss is not simulated"),
        ("fuzz ./t --recover './t verify'", "power loss is not simulated"),
        ("fuzz ./t --crash-kinds kill --recover './t verify'", "--recover never runs"),
        ("fuzz ./t --processes 2", "a program starts its own threads"),
        ("fuzz ./t --machine cxl", "cannot run on the machine `cxl`"),
        ("fuzz ./t --env COLOUR", "NAME=VALUE"),
        ("fuzz ./t --setup ./missing", "`./missing` cannot be run (ENOENT)"),
        ("fuzz ./t --setup './t exit_code'", "the setup exits with 7"),
        ("fuzz ./t --setup ''", "a command is empty"),
        ("explore ./t --engine loom", "loom cannot run real processes"),
        ("mend ./t", "not programs"),
        ("flushes ./t", "not programs"),
        ("delays ./t", "not programs"),
        ("fuzz rcas --machine disk", "`disk` is for programs"),
        ("fuzz rcas --env A=B", "are for programs"),
    ] {
        let said = sandbox.run(command, 2).stderr;
        assert!(said.contains(words), "{command}: {said}");
    }
    sandbox.run("fuzz --runs 1 -- rcas", 0);
}

#[test]
fn a_missing_library_is_an_error_and_no_violation() {
    let sandbox = Sandbox::new();
    sandbox.write("own.c", "int own(void) { return 0; }");
    build(&sandbox, "own.c", "-shared -o libown.so");
    sandbox.write("t.c", "int own(void); int main(void) { return own(); }");
    build(&sandbox, "t.c", "-L. -lown");
    assert!(sandbox.run("fuzz ./t", 2).stderr.contains("libown.so: cannot open"));
    sandbox.run("fuzz ./t --runs 1 --env LD_LIBRARY_PATH=.", 0);
}
