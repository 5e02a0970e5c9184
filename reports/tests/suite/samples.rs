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
