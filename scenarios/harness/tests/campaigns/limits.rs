//! Work that is stopped: never a pass, and never a lost violation.

use crate::subjects::{Counter, Register, entry};
use crashbed_checker::models::{self, Answer, CounterOp};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::Explore;
use crashbed_harness::flushes::Flushes;
use crashbed_harness::{Entry, Finding, Fuzz, Progress, Replay, Scenario, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::Verdict;
use std::sync::Mutex;

/// Ctrl-C, which comes after so many more steps. Only one test uses it.
static CTRL_C: Mutex<Option<(Progress, u64)>> = Mutex::new(None);

fn interrupt_after(steps: u64) -> Progress {
    CTRL_C.lock().unwrap().insert((Progress::default(), steps)).0.clone()
}

fn count_step() {
    if let Some((progress, left)) = &mut *CTRL_C.lock().unwrap() {
        *left = left.saturating_sub(1);
        if *left == 0 {
            progress.stop();
        }
    }
}

/// Its operations never end, and with `EARLY` nor does its constructor.
struct Endless<const EARLY: bool>(Cell<u64>);

impl<const EARLY: bool> Endless<EARLY> {
    async fn run(&self, memory: &impl Memory) -> Answer {
        loop {
            memory.load(self.0).await;
            count_step();
        }
    }
}

impl<const EARLY: bool> Subject for Endless<EARLY> {
    type Model = models::Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("x"))
    }

    async fn initialize(&self, memory: &impl Memory) {
        if EARLY {
            self.run(memory).await;
        }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, _: CounterOp) -> Answer {
        self.run(memory).await
    }
}

fn replay(entry: Entry, fields: &str) -> Replay {
    let text = format!(r#"{{"version": 1, "algorithm": "mine"{fields}}}"#);
    Replay::on(Scenario::from_json(&text).unwrap(), entry)
}

#[track_caller]
fn assert_stopped(finding: &Finding, note: &str) {
    let result = &finding.result;
    assert_eq!((result.verdict, result.note.as_deref()), (Verdict::Inconclusive, Some(note)));
}

#[test]
fn one_long_run_is_interrupted_in_every_command() {
    for entry in [entry::<Endless<false>>(), entry::<Endless<true>>()] {
        let entry = entry.steps_max(1_000_000_000);
        let ctrl_c = || interrupt_after(5_000);
        for finding in [
            Fuzz::new(entry.clone()).jobs(1).progress(ctrl_c()).run().unwrap(),
            Flushes::new(entry.clone()).jobs(1).progress(ctrl_c()).run().unwrap().as_written,
            replay(entry.clone(), "").progress(ctrl_c()).run().unwrap(),
            replay(entry.clone(), r#", "seed": 1"#).progress(ctrl_c()).run().unwrap(),
        ] {
            assert_stopped(&finding, "interrupted");
        }
    }
    let explore = Explore::new(entry::<Endless<true>>()).progress(interrupt_after(5_000));
    assert_stopped(&explore.run().unwrap(), "interrupted");
}

#[test]
fn a_run_past_the_memory_cap_is_not_a_pass() {
    let long = entry::<Counter<true>>().processes(1).ops(2_000);
    let fuzz = Fuzz::new(long.clone()).runs(40);
    assert_stopped(&fuzz.clone().memory(10_000).run().unwrap(), "stopped by the memory cap");
    assert_stopped(&replay(long, "").memory(10_000).run().unwrap(), "stopped by the memory cap");
    // It is enough for one thread, and too little for each of several.
    let [one, many] =
        [1, 64].map(|jobs| fuzz.clone().runs(400).memory(400_000).jobs(jobs).run().unwrap());
    assert!(one.passed() && many.passed(), "{one}{many}");
    assert_eq!(one.result.steps, many.result.steps);
}

#[test]
fn a_violation_that_is_too_long_to_trace_is_saved_by_its_seed() {
    let faulty = entry::<Register<64>>().machine(MachineKind::X86).processes(2).ops(1_000);
    let fuzz = Fuzz::new(faulty.clone()).jobs(1).shrink(false);
    let whole = fuzz.run().unwrap();
    // With the first there is no room to record the run, and with the second none to trace it.
    for bytes in [400_000, 1_500_000] {
        let cut = fuzz.clone().memory(bytes).run().unwrap();
        assert_eq!(cut.result.note.as_deref(), Some("tracing was stopped by the memory cap"));
        assert_eq!(cut.result.failing_run, whole.result.failing_run);
        let scenario = Scenario::from_json(&cut.counterexample.unwrap().to_json()).unwrap();
        let replay = Replay::on(scenario, entry::<Register<64>>());
        let headline = |finding: &Finding| finding.result.trace.as_ref().unwrap().headline.clone();
        assert_eq!(headline(&replay.run().unwrap()), headline(&whole));
        assert_eq!(replay.memory(bytes).run().unwrap().result.verdict, Verdict::Violation);
    }
}
