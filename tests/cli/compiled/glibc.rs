//! The drivers of `programs/glibc.c`, which use the real C library in a shared space.

use super::{assert_judged, assert_says, built, has};
use crate::support::Sandbox;

const TWO: &str = "--processes 2 --ops 1";

#[track_caller]
fn judge(name: &str, searches: &[&str], words: &str) {
    assert_judged("glibc.c", &format!("-D{name}"), searches, words);
}

#[test]
fn a_driver_may_start_threads() {
    let searches = ["fuzz --runs 60 --processes 2", "explore --processes 1 --ops 1 --crashes 0"];
    judge("THREAD", &searches, "`sum == 2` fails");
    judge("BACKGROUND", &["fuzz --processes 1 --runs 200"], "`answers > before` fails");
}

#[test]
fn processes_may_share_their_stacks() {
    let searches = ["fuzz --crashes 0 --runs 300", &format!("explore --crashes 0 {TWO}")];
    judge("STACK", &searches, "`it->count++ == it->copy++` fails");
    let sandbox = built("glibc.c", "-DSTACK");
    let loom = format!("explore --engine loom --machine ppm --crashes 0 {TWO}");
    assert_says(&sandbox, &loom, 2, "another's stack");
}

#[test]
fn a_failure_replays_with_its_stacks_threads_and_files() {
    for name in ["STACK", "THREAD", "HELPERS", "TORN"] {
        let sandbox = built("glibc.c", &format!("-D{name} -DFAULT=1"));
        let crashes = if name == "HELPERS" { 0 } else { 2 };
        let fuzz = format!("fuzz ./t.so --crashes {crashes} --jobs 1 --json");
        let found = &sandbox.run(&fuzz, 1).json()[0];
        let replay = format!("replay {} --json", found["counterexample"].as_str().unwrap());
        assert_eq!(sandbox.run(&replay, 1).json()[0]["trace"]["steps"], found["trace"]["steps"]);
    }
}

#[test]
fn a_lock_is_one_line_of_a_trace() {
    let sandbox = built("glibc.c", "-DROBUST -DFAULT=1");
    let found = &sandbox.run("fuzz ./t.so --crash-kinds kill --jobs 1 --json", 1).json()[0];
    let steps = found["trace"]["steps"].as_array().unwrap();
    let mut texts = steps.iter().map(|it| it["text"].as_str().unwrap());
    assert!(texts.clone().any(|it| it == "pthread_mutex_lock(p0.shared#1.mutex)"), "{found}");
    assert!(!texts.any(|it| it.starts_with("cas")), "{found}");
}

#[test]
fn a_process_that_restarts_is_another() {
    let searches =
        ["system", "process"].map(|it| format!("fuzz --processes 1 --runs 100 --crash-kinds {it}"));
    judge(
        "IDENTITY",
        &[&searches[0], &searches[1], "explore --processes 1"],
        "in crashbed_restart",
    );
}

#[test]
fn a_robust_mutex_tells_of_its_owners_end() {
    let explore = format!("explore --crash-kinds kill --machine ppm {TWO}");
    let searches =
        ["fuzz --runs 300 --crash-kinds kill", "fuzz --runs 300 --crash-kinds process", &explore];
    judge("ROBUST", &searches, "`it->count++ == it->copy++` fails");
}

#[test]
fn a_wait_on_a_condition_may_end_spuriously() {
    let searches = ["fuzz --runs 6000", "explore --machine ppm --preemptions 2"]
        .map(|it| format!("{it} --crashes 0 {TWO}"));
    for kind in 1..=3 {
        judge(
            &format!("CONDITION={kind}"),
            &[&searches[0], &searches[1]],
            "error || it->count` fails",
        );
    }
}

#[test]
fn a_trace_shows_a_spurious_end_of_a_wait() {
    let sandbox = built("glibc.c", "-DCONDITION=1 -DFAULT=1");
    assert_says(&sandbox, &format!("fuzz --crashes 0 {TWO}"), 1, ": wakes spuriously");
}

#[test]
fn every_file_is_persistent_memory() {
    let searches = ["fuzz --processes 1 --runs 200", "explore --processes 1 --ops 1 --crashes 1"];
    judge("WRITE", &searches, "in crashbed_repair");
    // Only the first write of the record can show a tear.
    let searches = ["fuzz --processes 1 --ops 1 --runs 200", searches[1]];
    judge("TORN", &searches, "!memchr(record, 0, BYTES)` fails");
    judge("RECORD_LOCK", &["fuzz --crash-kinds process --runs 200"], "`it->count == p &&");
    judge("CUT", &["fuzz --processes 1 --crashes 0 --runs 5"], "past the end of a mapped file");
    judge("MAPPING", &["fuzz --runs 20 --leaks"], "a pointer to unmapped memory");
}

#[test]
fn libpmem_is_the_real_one_or_else_a_stand_in() {
    let stand_in = crate::support::repository("sim/native/runtime/pmem.c");
    let stand_in = format!("-DPOOL {}", shlex::try_quote(stand_in.to_str().unwrap()).unwrap());
    for flags in ["-DPOOL -lpmem", &stand_in] {
        assert_judged("glibc.c", flags, &["fuzz --processes 1 --runs 40"], "in crashbed_repair");
    }
    if has("dpkg -s libpmem-dev") {
        let library = std::fs::read(built("glibc.c", "-DPOOL").path("t.so")).unwrap();
        assert!(String::from_utf8_lossy(&library).contains("libpmem.so"));
    }
}

#[test]
fn what_glibc_allocates_for_itself_is_not_persistent() {
    judge("OWN_HEAP", &["fuzz --runs 100"], "in run: the assertion");
}

#[test]
fn the_search_for_leaks_knows_whose_a_block_is() {
    let searches =
        ["fuzz --runs 20", "explore --processes 1"].map(|it| format!("{it} --crashes 0 --leaks"));
    judge("HELD", &[&searches[0], &searches[1]], "neither free nor reachable");
}

#[test]
fn a_buffered_store_is_tried_after_a_free() {
    judge("LATE_STORE", &[&format!("explore --crashes 0 {TWO}")], "use after free");
}

#[test]
fn string_routines_may_read_past_a_text_but_not_a_freed_one() {
    judge("STRINGS -fno-builtin", &["fuzz --crashes 0 --runs 100"], "use after free");
}

#[test]
fn printing_shares_nothing_between_processes() {
    let loom = format!("explore --engine loom --machine ppm --crashes 0 {TWO}");
    judge("PRINT", &["fuzz --crash-kinds kill --runs 200", &loom], "it is at 0 the assertion");
}

#[test]
fn a_sleep_moves_the_clock_of_all() {
    let searches = ["fuzz --runs 100", "explore"].map(|it| format!("{it} --crashes 0 {TWO}"));
    judge("TIME", &[&searches[0], &searches[1]], "`now() - start >= 100` fails");
}

#[test]
fn other_allocators_are_replaced() {
    for (package, flags) in [
        ("libjemalloc-dev", "mallocx -ljemalloc"),
        ("libgoogle-perftools-dev", "tc_malloc -ltcmalloc"),
        ("libtbb-dev", "scalable_malloc -ltbbmalloc"),
    ] {
        if has(&format!("dpkg -s {package}")) {
            judge(&format!("ALLOCATOR={flags}"), &["fuzz --runs 200"], "`!block || *block == 7`");
        }
    }
}

#[test]
fn a_driver_may_link_a_library_of_the_users() {
    let library = Sandbox::new();
    let counter =
        "static volatile long n; void count_one(void) { n++; } long counted(void) { return n; }";
    library.write("count.c", counter);
    library.run("cc -O2 count.c -o libcount.so", 0);
    let folder = shlex::try_quote(library.path("").to_str().unwrap()).unwrap().into_owned();
    let searches = ["fuzz --runs 300", "explore"].map(|it| format!("{it} --crashes 0 {TWO}"));
    judge(&format!("LINKED -L{folder} -lcount"), &[&searches[0], &searches[1]], "a count is lost");
}

#[test]
fn what_threads_with_ids_of_their_own_cannot_do_is_refused_when_it_is_reached() {
    for (call, words) in [
        ("defined_nowhere()", "`defined_nowhere`, which neither"),
        ("alarm(1)", "a signal by `alarm`"),
        ("fork()", "`crashbed_open`"),
    ] {
        let sandbox = built("glibc.c", &format!("'-DREFUSED={call}'"));
        assert_says(&sandbox, "fuzz --processes 1 --runs 5", 0, "pass");
        assert_says(&sandbox, "fuzz --processes 2", 2, words);
    }
}
