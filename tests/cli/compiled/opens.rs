//! The driver of `programs/opens.c`, whose processes are real ones.

use super::{assert_says, built};

#[test]
fn a_right_driver_passes_under_kills_and_restarts() {
    let sandbox = built("opens.c", "-DFAULT=0");
    for search in [
        "fuzz --crash-kinds kill --runs 100",
        "fuzz --crash-kinds process --runs 60",
        "explore --processes 2 --ops 1 --crashes 0 --preemptions 0 --workloads 1",
    ] {
        assert_says(&sandbox, search, 0, "./t.so on disk: pass");
    }
}

#[test]
fn each_fault_is_caught_and_replays() {
    for (fault, crashes, words) in [
        ("PRIVATE_LOCK", "--crashes 0", "could only have returned"),
        ("FRAGILE_LOCK", "--crash-kinds kill", "waits in pthread_mutex_lock at opens.c:"),
        ("RAW_POINTER", "--crashes 0", "a pointer to unmapped memory"),
        ("RACY_OPEN", "--crashes 0", "on disk: violated"),
        ("HALF_DONE", "--crash-kinds process", "the copy differs"),
    ] {
        let sandbox = built("opens.c", &format!("-DFAULT={fault}"));
        assert_says(
            &sandbox,
            &format!("fuzz --processes 2 --ops 2 {crashes} --out saved"),
            1,
            words,
        );
        sandbox.run("replay saved", 1);
    }
}

#[test]
fn what_real_processes_cannot_do_yet_is_refused() {
    let sandbox = built("opens.c", "-DFAULT=0");
    assert_says(&sandbox, "fuzz", 2, "power loss is not simulated");
    assert_says(&sandbox, "fuzz --crashes 0 --leaks", 2, "`--leaks` cannot be checked");
    assert_says(&sandbox, "flushes", 2, "drivers with `crashbed_open`");
}
