//! The programs of `faults.c`: each fault is caught for what it is, and each mended version passes.

use super::build;
use crate::support::Sandbox;

/// Each case has a name, flags for the search, and words of the headline. A digit stands as `0`.
fn assert_caught(search: &str, compiling: &str, cases: &[(&str, &str, &str)]) {
    let sandbox = Sandbox::new();
    build(&sandbox, "faults.c", compiling);
    for (name, flags, words) in cases {
        let result =
            &sandbox.run(&format!("{search} ./t {flags} --json --jobs 1 -- {name}"), 1).json()[0];
        let headline = result["trace"]["headline"].as_str().unwrap();
        let plain = |text: &str| {
            text.split(char::is_numeric).filter(|it| !it.is_empty()).collect::<Vec<_>>().join("0")
        };
        assert!(plain(headline).contains(&plain(words)), "{name}: {headline}");
        let replayed =
            sandbox.run(&format!("replay --json --exact {}", result["counterexample"]), 1).json();
        assert_eq!(replayed[0]["trace"]["headline"], headline);
        let runs = if search == "fuzz" { "--runs 300" } else { "" };
        sandbox.run(&format!("{search} ./t {flags} {runs} --jobs 1 -- {name} mended"), 0);
    }
}

const OF_THREADS: [(&str, &str, &str); 7] = [
    ("lost_update", "", "main fails the assertion `total == 2` at faults.c:0 in lost_update."),
    (
        "lock_order",
        "",
        "T1 waits in pthread_mutex_lock at faults.c:0 for right, which T2 holds; T2 waits in",
    ),
    ("store_buffer", "", "the assertion `total < 2`"),
    ("polling", "", "for the end of T1; T1 loops at faults.c:"),
    (
        "use_after_free",
        "",
        "T1 reads node#1.value after its free (16 bytes, allocated at faults.c:0, freed at faults.c:",
    ),
    ("reuse", "", "(unsigned long)second != address"),
    ("timeout", "", "sem_timedwait"),
];

const OF_KERNEL: [(&str, &str, &str); 4] = [
    ("copied_early", "", "status == 0"),
    ("dropped_page", "", "page[0] == 1"),
    ("uncopied_page", "", "page[0] == first"),
    ("early_alarm", "", "main waits in pause at faults.c:0 for a signal"),
];

const OF_CRASHES: [(&str, &str, &str); 2] = [
    (
        "killed_holder",
        "--crash-kinds kill",
        "main waits in pthread_mutex_lock at faults.c:0 for shared+0",
    ),
    (
        "rewrite",
        "--crash-kinds process --setup './t prepare' --recover './t verify'",
        "recovery fails the assertion `read(",
    ),
];

#[test]
fn fuzz_finds_the_faults_of_threads_and_of_crashes() {
    assert_caught("fuzz", "", &[&OF_THREADS[..], &OF_KERNEL, &OF_CRASHES].concat());
}

#[test]
fn explore_finds_them_too() {
    assert_caught(
        "explore --preemptions 1",
        "",
        &[&OF_THREADS[..], &OF_KERNEL, &OF_CRASHES].concat(),
    );
}

const OF_HEAP: [(&str, &str, &str); 4] = [
    ("double_free", "", "frees node#1 again (16 bytes, allocated at faults.c:"),
    ("overflow", "", "main writes byte 5 of block#1, past its end (5 bytes,"),
    ("large_overflow", "", "main writes byte 100000 of block#1, past its end"),
    (
        "leak",
        "--leaks",
        "node#1 (16 bytes, allocated at faults.c:0) is neither freed nor reachable",
    ),
];

#[test]
fn a_misuse_of_the_heap_or_a_bad_end_is_a_failure() {
    let ends = [
        ("null_in_child", "", "P1 reads through a null pointer (0x0) at faults.c:"),
        ("ended_holder", "", "for left, which T1 held when it ended"),
        ("unterminated", "", "main reads byte 5 of block#1, past its end"),
        ("exit_code", "", "main exits with 7"),
    ];
    assert_caught("fuzz", "", &[&OF_HEAP[..], &ends].concat());
}

#[test]
fn a_static_or_a_stripped_program_is_a_target_too() {
    assert_caught("fuzz", "-static", &[OF_THREADS[0], OF_HEAP[0], OF_HEAP[1]]);
    assert_caught("fuzz", "-s", &[("lost_update", "", "the assertion `total == 2` at t+0x")]);
}

#[test]
fn stores_keep_their_order_on_a_machine_without_buffers() {
    let sandbox = Sandbox::new();
    build(&sandbox, "faults.c", "");
    sandbox.run("explore ./t --machine ppm --preemptions 2 -- store_buffer", 0);
}

#[test]
fn work_past_a_limit_is_no_verdict() {
    let sandbox = Sandbox::new();
    build(&sandbox, "faults.c", "");
    sandbox.run("fuzz ./t --runs 1 --jobs 1 -- crowd mended", 0);
    let refusal = sandbox.run("fuzz ./t --runs 1 --jobs 1 -- crowd", 2).stderr;
    assert!(refusal.contains("when 256 are alive"), "{refusal}");
    sandbox.run("fuzz ./t --runs 3 --steps 20000 -- long_work mended", 0);
    let stopped = sandbox.run("fuzz ./t --runs 3 --steps 20000 -- long_work", 3).stdout;
    assert!(stopped.contains("step"), "{stopped}");
    sandbox.run("fuzz ./t --runs 200 --early-timeouts 0 -- timeout", 0);
}

#[test]
fn time_jumps_only_while_no_thread_makes_progress() {
    let sandbox = Sandbox::new();
    build(&sandbox, "faults.c", "");
    sandbox.run("fuzz ./t --runs 10 --early-timeouts 0 -- patience mended", 0);
    sandbox.run("fuzz ./t --runs 300 -- watchdog mended", 0);
}
