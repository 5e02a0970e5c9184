//! A newcomer's mistakes, each of which must be named by every campaign.

mod hangs;
mod outside;

use crashbed_checker::models::{Answer, RegisterOp};
use crashbed_harness::explore::{Engine, Explore};
use crashbed_harness::flushes::Flushes;
use crashbed_harness::{Entry, Finding, Fuzz, Progress, Replay, Scenario};
use crashbed_memory::{Cell, Memory};

/// A durable register in one cell.
async fn perform(memory: &impl Memory, cell: Cell<u64>, op: RegisterOp) -> Answer {
    let answer = match op {
        RegisterOp::Read => Answer::Value(memory.load(cell).await),
        RegisterOp::Cas(from, to) => Answer::Flag(memory.cas(cell, from, to).await),
        RegisterOp::Write(value) => {
            memory.store(cell, value).await;
            Answer::Done
        }
    };
    memory.persist(cell).await;
    answer
}

/// Two writes that overlap, a crash, and a read.
const SCENARIO: &str = r#"{
  "version": 1,
  "algorithm": "register",
  "operations": [[{"f": "write", "value": 7}, {"f": "read"}], [{"f": "write", "value": 8}]],
  "schedule": ["p0 invoke", "p1 invoke", "p1", "p1", "p0", "p0", "crash"]
}"#;

type Campaign = fn(Entry, Progress) -> Finding;

fn explore(entry: Entry, progress: Progress, engine: Engine) -> Finding {
    Explore::small(entry, engine).progress(progress).run().unwrap()
}

const CAMPAIGNS: &[(&str, Campaign)] = &[
    ("fuzz", |entry, stop| Fuzz::new(entry).runs(100).progress(stop).run().unwrap()),
    ("explore", |entry, stop| explore(entry, stop, Engine::Native)),
    #[cfg(feature = "loom")]
    ("loom", |entry, stop| explore(entry.ops(1), stop, Engine::Loom)),
    ("replay", |entry, stop| {
        Replay::on(Scenario::from_json(SCENARIO).unwrap(), entry).progress(stop).run().unwrap()
    }),
    ("flushes", |entry, stop| {
        Flushes::new(entry).runs(100).progress(stop).run().unwrap().as_written
    }),
];

#[track_caller]
fn headline(finding: &Finding) -> &str {
    &finding.result.trace.as_ref().unwrap_or_else(|| panic!("{finding}")).headline
}
