//! The `cxl` machine, on which a process's crash loses its host's cache.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind::{Cxl, X86};
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::{Entry, Replay, Scenario, Subject};
use crashbed_memory::{Cell, FlushPolicy, Layout, Memory, Sequence};
use crashbed_reports::{FailureKind, StepKind};

/// A counter that also publishes a value, which it flushes first if `IN_ORDER`.
struct Publisher<const IN_ORDER: bool>([Cell<u64>; 3]);

impl<const IN_ORDER: bool> Subject for Publisher<IN_ORDER> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(["count", "data", "ready"].map(|name| layout.cell(name)))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        let [count, data, ready] = self.0;
        if memory.load(ready).await == 0 {
            memory.store(data, 5).await;
            if IN_ORDER {
                memory.persist(data).await;
            }
            memory.store(ready, 1).await;
        }
        assert_eq!(memory.load(data).await, 5);
        let former = memory.fetch_add(count, u64::from(op != CounterOp::Read)).await;
        memory.persist(count).await;
        Answer::Value(former)
    }
}

fn publisher<const IN_ORDER: bool>() -> Entry {
    let entry = Entry::new::<Publisher<IN_ORDER>>("publisher", "").machine(Cxl);
    entry.processes(2).ops(1).crashes(1).crash_kinds(CrashKinds::Process)
}

#[test]
fn a_host_keeps_one_line_and_loses_another() {
    passes(publisher::<true>());
    passes(publisher::<false>().machine(X86));
    for (trace, scenario) in caught(publisher::<false>(), FailureKind::Panic) {
        let crash = trace.steps.iter().find(|step| step.kind == StepKind::Crash).unwrap();
        assert!(crash.lost.iter().any(|write| write.cell == "data"), "{trace}");
        assert!(scenario.contains("\"cxl\"") && scenario.contains(" crash\""), "{scenario}");
    }
}

#[test]
fn a_kill_loses_no_line() {
    passes(publisher::<false>().crash_kinds(CrashKinds::Kill).flush(FlushPolicy::None));
}

#[test]
fn a_scenario_says_what_survives_a_host() {
    let passed = |machine: &str, plan: &str| {
        let text = format!(
            r#"{{"version": 2, "algorithm": "publisher", "machine": "{machine}",
                "operations": [[{{"f": "read"}}], [{{"f": "read"}}]], {plan}}}"#
        );
        let scenario = Scenario::from_json(&text).map_err(|error| error.to_string())?;
        Ok::<_, String>(Replay::on(scenario, publisher::<false>()).run().unwrap().passed())
    };
    let schedule = r#""schedule": ["p0 until fetch-add", "p0 crash", "keep 1 of ready"]"#;
    let placed = r#""crashes": [{"process": 0, "after": "fetch-add", "keep": ["ready"]}]"#;
    for plan in [schedule, placed] {
        assert_eq!(passed("cxl", plan), Ok(false));
        assert_eq!(passed("cxl", &plan.replace("ready", "data")), Ok(true));
        assert!(passed("x86", plan).unwrap_err().contains("cxl"));
    }
}
