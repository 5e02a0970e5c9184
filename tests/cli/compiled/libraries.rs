//! Debian's packages of well-known structures, unedited.

use super::{build, has, program};
use crate::support::Sandbox;

fn built(compiler: &str, header: &str, driver: &str, flags: &str) -> Option<Sandbox> {
    let probe = format!("echo '#include <{header}>' | {compiler} -E - -o /dev/null");
    let probe = probe.replace(" -E", if compiler == "gcc" { " -E" } else { " -x c++ -E" });
    let sandbox = has(&probe).then(Sandbox::new)?;
    build(&sandbox, compiler, &format!("-O2 {flags} {}", program(driver)));
    Some(sandbox)
}

#[test]
fn the_lock_free_queues_of_boost_and_concurrency_kit_are_linearizable() {
    let queues =
        [("g++", "boost/lockfree/queue.hpp", "boost_queue.cpp"), ("gcc", "ck_fifo.h", "ck_fifo.c")];
    for sandbox in
        queues.iter().filter_map(|(compiler, header, driver)| built(compiler, header, driver, ""))
    {
        sandbox.run("fuzz t.so --crashes 0 --runs 5000 --progress lock-free", 0);
        sandbox.run("explore t.so --crashes 0 --ops 1", 0);
        sandbox.run("fuzz t.so --no-shrink", 1);
    }
}

#[test]
fn moodycamels_queue_is_linearizable_only_with_one_producer_and_one_consumer() {
    for (flags, code) in [("-DROLES", 0), ("", 1)] {
        if let Some(sandbox) =
            built("g++", "concurrentqueue/concurrentqueue.h", "moodycamel.cpp", flags)
        {
            sandbox.run("fuzz t.so --crashes 0 --processes 2 --runs 3000 --no-shrink", code);
        }
    }
}

#[test]
fn boosts_message_queue_blocks_for_ever_after_a_kill() {
    let header = "boost/interprocess/ipc/message_queue.hpp";
    if let Some(sandbox) = built("g++", header, "boost_messages.cpp", "") {
        sandbox.run("fuzz t.so --crashes 0 --runs 2000", 0);
        let said = sandbox.run("fuzz t.so --crash-kinds kill", 1).stdout;
        assert!(said.contains("STUCK") && said.contains("(dead)"), "{said}");
    }
}
