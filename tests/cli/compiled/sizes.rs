//! The programs of `programs/sizes.c`: size hides no fault, long work is no violation, and the
//! limits hold in every phase.

use super::assert_says;
use crate::signals::interrupted;
use crate::support::Sandbox;

const ONE: &str = "--processes 1 --ops 1";

fn built(flags: &str) -> Sandbox {
    super::built("sizes.c", flags)
}

#[track_caller]
fn assert_judged(flags: &str, searches: &[&str], words: &str) {
    super::assert_judged("sizes.c", flags, searches, words);
}

#[test]
fn much_memory_hides_no_fault() {
    let searches = [&*format!("fuzz {ONE} --runs 300"), &format!("explore {ONE}")];
    for name in ["POOL", "GLOBALS", "UNFLUSHED", "INHERITED"] {
        assert_judged(&format!("-D{name}"), &searches, "in crashbed_repair: the assertion");
    }
}

#[test]
fn a_long_run_of_stores_is_explored_in_few_states() {
    let searches = [&*format!("fuzz {ONE} --runs 100"), &format!("explore {ONE}")];
    assert_judged("-DSTORES", &searches, "in crashbed_repair: the assertion");
    let found = built("-DSTORES").run(&format!("explore ./t.so {ONE} --json"), 0).json();
    assert!(found[0]["states"].as_u64().unwrap() < 100, "{found:?}");
}

#[test]
fn long_work_is_carried_through() {
    let searches = [&*format!("fuzz {ONE} --runs 5 --no-shrink"), &format!("explore {ONE}")];
    assert_judged("-DSCAN", &searches, "the assertion `!FAULT`");
    assert_judged("-DOVERFLOW", &searches[1..], "the assertion `!FAULT`");
    assert_judged("-DCOMPUTE=2000000", &searches, "the assertion `!FAULT`");
}

#[test]
fn work_past_the_step_bound_is_inconclusive() {
    for flags in ["-DSCAN", "-DCOMPUTE=1000000000"] {
        for search in ["fuzz --runs 5", "explore"] {
            assert_says(&built(flags), &format!("{search} {ONE} --steps 20000"), 3, "step bound");
        }
    }
}

#[test]
fn a_loop_that_counts_its_rounds_is_stuck_only_if_it_cannot_end() {
    let search = "fuzz --processes 2 --ops 1 --crash-kinds kill --runs 60";
    for way in 1..=3 {
        let sandbox = built(&format!("-DSPIN={way}"));
        assert_says(&sandbox, search, 1, "no process can leave its loop");
        assert_says(&sandbox, "fuzz --processes 2 --crashes 0 --runs 60", 0, "pass");
    }
    assert_says(&built("-DSPIN=4"), search, 0, "pass");
    assert_says(&built("-DCOUNT_ALONE"), "fuzz", 1, "loops for ever without reading");
}

#[test]
fn loops_that_feed_each_other_are_not_endless() {
    let search = "fuzz --processes 2 --ops 1 --crashes 0 --runs 14 --no-shrink";
    assert_judged("-DHEARTBEAT", &[search], "p1 waits");
}

#[test]
fn a_run_too_long_to_trace_is_replayed_from_its_seed() {
    let sandbox = built("-DSTORES -DFAULT=1");
    for seed in 0..4 {
        let search = format!("fuzz ./t.so {ONE} --seed {seed} --memory 4M --jobs 1 --json");
        let found = &sandbox.run(&search, 1).json()[0];
        let scenario = found["counterexample"].as_str().unwrap();
        assert!(sandbox.read(scenario).contains("\"seed\""), "{found}");
        assert!(sandbox.run(&format!("replay {scenario}"), 1).stdout.contains("the assertion"));
    }
}

#[test]
fn a_process_keeps_its_rounding_mode() {
    let search = "fuzz --ops 2 --crashes 0 --runs 5";
    assert_judged("-DROUNDING -frounding-math", &[search], "the assertion `!FAULT`");
}

#[test]
fn a_full_heap_is_refused_but_a_size_that_was_lost_fails() {
    for bytes in ["500000", "'(1L << 36)'", "'(1L << 40)'"] {
        assert_says(&built(&format!("-DHEAP={bytes}")), &format!("fuzz {ONE}"), 2, "allocate");
    }
    assert_judged("-DLOST_SIZE", &["fuzz --runs 300"], "never persisted");
}

#[test]
fn time_and_signals_stop_every_phase() {
    for phase in 1..=3 {
        let sandbox = built(&format!("-DENDLESS={phase} -DGROW=0"));
        for search in ["fuzz", "explore", "flushes", "mend"] {
            let search = format!("{search} --steps 1000000000");
            assert_says(&sandbox, &format!("{search} --time 100ms"), 3, "time");
        }
        interrupted(&sandbox, "fuzz ./t.so --steps 1000000000 --jobs 1", "TERM");
    }
}

#[test]
fn so_does_the_limit_on_memory() {
    for phase in 1..=3 {
        let sandbox = built(&format!("-DENDLESS={phase} -DGROW=1"));
        for search in ["fuzz", "explore"] {
            assert_says(&sandbox, &format!("{search} {ONE} --memory 70M"), 3, "memory");
        }
    }
}

#[test]
fn an_unaligned_store_is_atomic_within_a_line_and_no_kill_splits_one() {
    let search = "explore --processes 2 --ops 1 --crashes 0";
    assert_says(&built("-DUNALIGNED=13"), search, 0, "pass");
    assert_says(&built("-DUNALIGNED=61"), search, 1, "the assertion `seen == 0");
    let kills = ["explore", "fuzz --runs 300"].map(|it| format!("{it} {ONE} --crash-kinds kill"));
    assert_judged("-DWHOLE", &[&kills[0], &kills[1]], "it is split");
}

#[test]
fn an_aligned_move_faults_on_a_misaligned_address() {
    assert_judged("-DMISALIGNED", &["fuzz --runs 5"], "needs a multiple of 16");
}

#[test]
fn packed_relocations_and_compressed_lines_are_loaded() {
    let flags = "-DRELOCATED -gz -mtls-dialect=gnu2 -Wl,-z,pack-relative-relocs";
    assert_judged(flags, &["fuzz --runs 5"], "null pointer (0x0) at sizes.c:");
}
