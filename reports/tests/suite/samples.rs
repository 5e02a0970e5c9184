//! Made-up traces and results for the renderings to work on.

use crashbed_reports::*;

/// Text that would break out of HTML, XML, Markdown or a terminal if it were not escaped.
pub const HOSTILE: &str = "</script><script>alert(1)</script>]]><!--|`*[x](y)&amp;\"'\u{1b}[2J\n#";

pub fn operation(process: u32, text: &str, result: Option<&str>, steps: [usize; 2]) -> Operation {
    let mut operation = Operation::default();
    operation.process = process;
    operation.text = text.into();
    operation.result = result.map(Into::into);
    operation.cut_off = result.is_none();
    operation.first_step = steps[0];
    operation.last_step = Some(steps[1]);
    operation
}

fn access(process: u32, text: &str, line: u32) -> Step {
    let mut step = Step::new(Some(process), StepKind::Access, text);
    step.source = Some(format!("algorithms/src/baselines/msq.rs:{line}"));
    step
}

fn write(mut step: Step, persistence: Persistence, [cell, cached, durable]: [&str; 3]) -> Step {
    step.persistence = Some(persistence);
    step.changes.push(CellState::new(cell, cached, durable));
    step
}

/// An enqueue that answers before its link is durable.
pub fn lost_enqueue() -> Trace {
    let mut trace = Trace::default();
    trace.target = "msq".into();
    trace.machine = "shared-cache".into();
    trace.property = "durable".into();
    trace.processes = 2;
    trace.failure = Some(FailureKind::Violation);
    trace.headline = "p1's dequeue() returned empty, but only 7 is allowed.".into();
    trace.replay = "crashbed replay lost-enqueue.json".into();
    trace.initial_memory =
        vec![CellState::new("head", "n0", "n0"), CellState::new("n0.next", "null", "null")];
    let mut fence = access(0, "fence", 43);
    fence.changes.push(CellState::new("n1.value", "7", "7"));
    let mut crash = Step::new(None, StepKind::SystemCrash, "");
    crash.lost.push(LostWrite::new("n0.next", "n1", "null", Some(6)));
    crash.changes.push(CellState::new("n0.next", "null", "null"));
    trace.steps = vec![
        Step::new(Some(0), StepKind::Invoke, "enqueue(7)"),
        write(access(0, "store n1.value 7", 41), Persistence::Durable, ["n1.value", "7", "0"]),
        Step::new(Some(1), StepKind::Invoke, "enqueue(8)"),
        write(access(1, "store n2.value 8", 41), Persistence::Dirty, ["n2.value", "8", "0"]),
        access(0, "flush n1.value", 42),
        fence,
        write(
            access(0, "cas n0.next null -> n1 ok", 48),
            Persistence::Lost,
            ["n0.next", "n1", "null"],
        ),
        Step::new(Some(1), StepKind::Crash, ""),
        Step::new(Some(0), StepKind::Return, "returns"),
        crash,
        Step::new(Some(1), StepKind::Restart, "restarts"),
        Step::new(Some(1), StepKind::Invoke, "dequeue()"),
        access(1, "load head = n0", 60),
        access(1, "load n0.next = null", 62),
        Step::new(Some(1), StepKind::Return, "returns empty"),
    ];
    trace.operations = vec![
        operation(0, "enqueue(7)", Some("done"), [0, 8]),
        operation(1, "enqueue(8)", None, [2, 7]),
        operation(1, "dequeue()", Some("empty"), [11, 14]),
    ];
    trace.operations[0].related = true;
    trace.operations[2].at_fault = true;
    trace.operations[2].allowed = vec!["7".into()];
    trace
}

/// A history of reads taken in turn, where the middle one is wrong because of the third.
pub fn history(processes: u32, operations: usize) -> Trace {
    let mut trace = Trace::default();
    trace.target = "history.jsonl".into();
    trace.property = "durable".into();
    trace.processes = processes as usize;
    trace.failure = Some(FailureKind::Violation);
    trace.headline = "A read returned a value that nobody wrote.".into();
    for nth in 0..operations {
        let process = nth as u32 % processes;
        trace.steps.push(Step::new(Some(process), StepKind::Invoke, "read()"));
        trace.steps.push(Step::new(Some(process), StepKind::Return, format!("returns {nth}")));
        let mut read = operation(process, "read()", Some(&nth.to_string()), [2 * nth, 2 * nth + 1]);
        read.line = Some(2 * nth as u64 + 1);
        read.related = nth == 2;
        read.at_fault = nth == operations / 2;
        read.allowed = if read.at_fault { vec!["1".into(), "2".into()] } else { Vec::new() };
        trace.operations.push(read);
    }
    trace
}

/// [`lost_enqueue`] with `text` in every place where a user's words can stand.
pub fn trace_saying(text: &str) -> Trace {
    let mut trace = lost_enqueue();
    let say = |fields: &mut [&mut String]| fields.iter_mut().for_each(|f| **f = text.into());
    say(&mut [&mut trace.target, &mut trace.machine, &mut trace.property]);
    say(&mut [&mut trace.headline, &mut trace.replay]);
    for step in &mut trace.steps {
        step.text = text.into();
        step.source = Some(text.into());
        step.lost.fill(LostWrite::new(text, text, text, None));
        step.changes.fill(CellState::new(text, text, text));
    }
    for operation in &mut trace.operations {
        operation.text = text.into();
        operation.result = Some(text.into());
        operation.allowed.fill(text.into());
    }
    trace
}

/// A fuzzing pass of 1,000 runs.
pub fn sampled(target: &str, machine: &str) -> RunResult {
    let mut result = RunResult::default();
    result.target = target.into();
    result.machine = machine.into();
    result.property = "durable".into();
    result.flush = "hand".into();
    result.verdict = Verdict::Pass;
    (result.executions, result.crashes, result.steps, result.seconds) = (1000, 1500, 90_000, 0.5);
    (result.seed, result.runs) = (Some(1), Some(1000));
    result.bounds = Bounds::new(3, 4, 2);
    result.reproduce = format!("crashbed fuzz {target} --machine {machine} --seed 1 --runs 1000");
    result.crash_points =
        vec![CrashPoint::new("queue.rs:9", "cas", 1500), CrashPoint::new("queue.rs:12", "load", 0)];
    result
}

/// A campaign whose seventh run fails.
pub fn violated(target: &str, machine: &str) -> RunResult {
    let mut result = sampled(target, machine);
    (result.verdict, result.executions, result.failing_run) = (Verdict::Violation, 7, Some(6));
    result.counterexample = Some("lost-enqueue.json".into());
    result.trace = Some(lost_enqueue());
    result
}

fn explored(target: &str, machine: &str, exhaustive: bool) -> RunResult {
    let mut result = sampled(target, machine);
    result.command = Command::Explore;
    result.verdict = if exhaustive { Verdict::Pass } else { Verdict::Inconclusive };
    (result.exhaustive, result.outcomes, result.engine) =
        (Some(exhaustive), Some(6), Some("native".into()));
    (result.seed, result.runs) = (None, None);
    (result.bounds, result.completed) = (Bounds::new(2, 2, 1), vec![Bounds::new(2, 1, 1)]);
    result.reproduce = format!("crashbed explore {target} --machine {machine}");
    result.crash_points.clear();
    result
}

/// One result of every kind and status, for a queue of this name.
pub fn every_kind(name: &str) -> Results {
    let mut caught = violated(&format!("{name}/no-flush"), "x86");
    caught.faulty = true;
    let mut delay = DelayRow::default();
    (delay.target, delay.processes, delay.size) = (name.into(), 2, 100);
    (delay.computation_delay, delay.recovery_delay) = (Some(4.25), Some(11));
    let mut bench = BenchRow::default();
    (bench.target, bench.threads, bench.size, bench.ops_per_second) = (name.into(), 2, 1000, 2.5e6);
    (bench.flushes_per_op, bench.fences_per_op, bench.recovery_seconds) = (3.0, 2.0, Some(2e-6));
    let mut results = Results::default();
    results.runs = vec![
        sampled(name, "ppm"),
        explored(name, "ppm", true),
        explored(name, "x86", false),
        violated(name, "shared-cache"),
        caught,
    ];
    (results.delays, results.benchmarks) = (vec![delay], vec![bench]);
    results
}

pub fn report_of(runs: impl IntoIterator<Item = RunResult>) -> Report {
    let mut results = Results::default();
    results.runs.extend(runs);
    Report::new(results)
}
