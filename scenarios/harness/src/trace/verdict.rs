//! Completes a trace with its operations, as the model describes them, and with the headline that
//! says what went wrong.

use super::label;
use super::waits::Waits;
use crate::run::Instance;
use crate::subject::{Blame, Failure};
use crashbed_engine::execution::{Event, Fault, HaltKind, ProcessSet};
use crashbed_engine::machine::BadAccess;
use crashbed_memory::{Fate, Instruction, ProcessId, Site};
use crashbed_reports::{Operation, Step, StepKind, Trace, grouped};

pub(super) fn explain(
    trace: &mut Trace,
    step_of_event: &[usize],
    waits: &Waits,
    instance: &mut Instance,
    failure: Option<&Failure>,
) {
    let blame = (failure == Some(&Failure::Violation)).then(|| instance.explain()).flatten();
    add_operations(trace, step_of_event, instance, blame.as_ref());
    trace.headline = match (failure, blame) {
        (_, Some(blame)) => {
            cut_after(trace, step_of_event[blame.answer]);
            blame.sentence
        }
        (None, _) => format!("The history is {}.", instance.settings.property),
        (Some(Failure::Violation), _) => {
            format!("The history is not {}.", instance.settings.property)
        }
        (Some(Failure::Undetected(process)), _) => {
            format!(
                "Recovery of {process} cannot tell what became of its operation, but `detectable` needs an answer."
            )
        }
        (Some(Failure::Nondeterminism(step)), _) => {
            let place = if *step == 0 { String::new() } else { format!(" from step {step} on") };
            format!(
                "The same choices gave different runs{place}: the algorithm keeps state outside its memory, or reads a \
                 clock, an address or a hash order."
            )
        }
        (Some(Failure::Fault(fault)), _) => {
            if matches!(fault, Fault::StepBound(_) | Fault::Cycle(_)) {
                // The later steps only repeat these.
                let last_event = step_of_event.last().map_or(0, |step| step + 1);
                let last_stop = trace
                    .steps
                    .iter()
                    .rposition(|it| it.kind.is_crash())
                    .map_or(0, |step| step + 1);
                trace.steps.truncate(waits.distinct_steps.max(last_event).max(last_stop));
            }
            describe_fault(trace, waits, instance, fault)
        }
    };
}

/// Drops the steps of the final observation that come after the wrong result.
fn cut_after(trace: &mut Trace, last: usize) {
    let later = |operation: &Operation| operation.first_step > last;
    let only_observation = trace.steps[last..].iter().all(|step| {
        step.process == trace.steps[last].process
            && !step.kind.is_crash()
            && step.kind != StepKind::Recover
    });
    let matters = |operation: &Operation| later(operation) && operation.related;
    if only_observation && !trace.operations.iter().any(matters) {
        trace.steps.truncate(last + 1);
        trace.operations.retain(|operation| !later(operation));
    }
}

fn add_operations(
    trace: &mut Trace,
    step_of_event: &[usize],
    instance: &Instance,
    blame: Option<&Blame>,
) {
    let spec = &instance.spec;
    let mut latest: Vec<Option<usize>> = vec![None; trace.processes];
    for (index, (&event, &step)) in
        instance.execution.world().history.iter().zip(step_of_event).enumerate()
    {
        match event {
            Event::Invoke(process, invocation) => {
                let mut operation = Operation::default();
                operation.process = process.index() as u32;
                operation.text = spec.describe_op(invocation.op);
                operation.first_step = step;
                if let Some(blame) = blame {
                    operation.at_fault = blame.invocation == index;
                    operation.related = blame.related.contains(&index);
                    operation.allowed =
                        if operation.at_fault { blame.allowed.clone() } else { Vec::new() };
                }
                trace.steps[step].text = operation.text.clone();
                latest[process.index()] = Some(trace.operations.len());
                trace.operations.push(operation);
            }
            Event::Return(process, result) | Event::Late(process, result) => {
                let operation =
                    &mut trace.operations[latest[process.index()].expect("it was invoked")];
                let result = spec.describe_result(result);
                let late = if matches!(event, Event::Late(..)) { ", stores buffered" } else { "" };
                trace.steps[step].text = format!("returns {result}{late}");
                (operation.result, operation.last_step) = (Some(result), Some(step));
            }
            Event::Close(_) => {}
            Event::Crash(victim) => {
                let hit = |&(process, _): &(usize, &Option<usize>)| {
                    victim.is_none_or(|victim| victim.index() == process)
                };
                for &open in
                    latest.iter().enumerate().filter(hit).filter_map(|(_, latest)| latest.as_ref())
                {
                    let operation = &mut trace.operations[open];
                    if operation.last_step.is_none() {
                        (operation.cut_off, operation.last_step) = (true, Some(step));
                    }
                }
            }
            Event::Recover(process, fate) => {
                let operation =
                    &mut trace.operations[latest[process.index()].expect("it was invoked")];
                let fate = fate.map(|result| spec.describe_result(result));
                trace.steps[step].kind = StepKind::Recover;
                trace.steps[step].text = match &fate {
                    Fate::TookEffect(result) => {
                        format!("recovery: {} gave {result}", operation.text)
                    }
                    Fate::NoEffect => format!("recovery: {} had no effect", operation.text),
                    Fate::Unknown => "recovery ends".into(),
                };
                let blamed = blame.is_some_and(|blame| blame.answer == index);
                if operation.cut_off && operation.result.is_none() || blamed {
                    match fate {
                        Fate::TookEffect(result) => {
                            (operation.result, operation.last_step) = (Some(result), Some(step))
                        }
                        Fate::NoEffect => {
                            (operation.result, operation.last_step) =
                                (Some("no effect".into()), Some(step))
                        }
                        Fate::Unknown => {}
                    }
                }
            }
        }
    }
}

/// What a trace calls a halt of compiled code.
pub(super) fn halt_title(kind: HaltKind) -> Option<&'static str> {
    match kind {
        HaltKind::Abort => Some("Abort"),
        HaltKind::Segfault => Some("Segmentation fault"),
        HaltKind::Misuse => Some("Misuse of the heap"),
        HaltKind::Hang => Some("Hang"),
        HaltKind::HeapFull => Some("Out of memory"),
        _ => None,
    }
}

/// Adds the fault as a last step, and gives the headline.
fn describe_fault(trace: &mut Trace, waits: &Waits, instance: &Instance, fault: &Fault) -> String {
    let execution = &instance.execution;
    let who = |process: ProcessId| {
        if instance.broken.is_some() { "The constructor".into() } else { process.to_string() }
    };
    let waiting = |processes: ProcessSet| {
        processes.iter().map(|it| waits.describe(execution, it)).collect::<Vec<_>>().join("; ")
    };
    let machine = &execution.world().machine;
    let attempt = |process| {
        let place = |site: Site| match site.function() {
            Some(function) => format!(" at {site} in {function}"),
            None => format!(" at {site}"),
        };
        let site = execution.request(process).map_or(String::new(), |it| place(it.site));
        format!("{} tried `{}`{site}", who(process), label(execution, process))
    };
    let (process, text, headline) = match *fault {
        Fault::Halt(process, ref halt) if halt.kind == HaltKind::BrokenInvariant => {
            (Some(process), "the invariant fails", halt.to_string())
        }
        Fault::Cycle(_) => {
            let who = waiting(waits.lately_reading(execution));
            let headline =
                format!("A schedule can go on for ever with no operation returning: {who}.");
            (None, "and so on for ever", headline)
        }
        Fault::Halt(process, ref halt) => match halt_title(halt.kind) {
            Some(title) => (Some(process), title, format!("{title}: {halt}")),
            None => (Some(process), "panics", format!("{} panicked: {halt}", who(process))),
        },
        Fault::BadAccess(process, BadAccess::Outside(address)) => {
            let (tried, overrun) = (attempt(process), machine.overrun(address));
            let overrun =
                overrun.map_or(String::new(), |it| format!(" Is it an overrun of `{it}`?"));
            let headline =
                format!("{tried}, but {address} is not an allocated, aligned cell.{overrun}");
            (Some(process), "outside any allocation", headline)
        }
        Fault::BadAccess(process, BadAccess::Freed(block)) => {
            let (name, tried) = (machine.unit_name(block), attempt(process));
            let freer =
                waits.last_heap_step.get(&block).map(|(freer, site)| format!("{freer} at {site}"));
            let freer = freer.unwrap_or("the constructor".into());
            let is_free =
                execution.request(process).is_some_and(|it| it.instruction == Instruction::Free);
            let text = if is_free { "double free" } else { "use after free" };
            (Some(process), text, format!("{tried}, but `{name}` was freed by {freer}."))
        }
        Fault::BadAccess(process, BadAccess::NoAllocation(_)) => {
            let headline =
                format!("{}, but that is not the whole of one allocation.", attempt(process));
            (Some(process), "frees what was not allocated", headline)
        }
        Fault::Leak(block) => {
            let site =
                waits.last_heap_step.get(&block).map(|it| it.1).or(machine.allocation_site(block));
            let site = site.map_or(String::new(), |site| format!(", allocated at {site},"));
            let name = machine.unit_name(block);
            let roots = if instance.settings.is_compiled() {
                "a global or the state"
            } else {
                "the fixed cells"
            };
            (None, "leak", format!("`{name}`{site} is neither free nor reachable from {roots}."))
        }
        Fault::BadAccess(process, BadAccess::ArenaFull) => (
            Some(process),
            "out of memory",
            match instance.settings.is_compiled() {
                true => format!("{} allocated more than the simulated heap holds.", who(process)),
                false => {
                    format!("{} allocated more than the 256 MiB that an arena holds.", who(process))
                }
            },
        ),
        Fault::Stuck(stuck) => {
            let headline =
                format!("The run can never go on, as nobody is left to write: {}.", waiting(stuck));
            (None, "stuck", headline)
        }
        Fault::Stopped | Fault::Overlong => unreachable!("a stopped run has no outcome"),
        Fault::BadAccess(_, BadAccess::Undecided) => {
            unreachable!("a line is decided before an access")
        }
        Fault::StepBound(steps) => {
            let steps = grouped(steps as u64);
            let headline = match instance.broken {
                Some(_) => format!("The constructor had not ended after {steps} steps."),
                None if instance.settings.is_compiled() => format!(
                    "The run had not ended after {steps} steps, and no process can leave its loop: {}.",
                    waiting(waits.lately_reading(execution))
                ),
                None => format!(
                    "The run had not ended after {steps} steps, the last half under a fair schedule{}.",
                    Some(waits.lately_reading(execution))
                        .filter(|it| !it.is_empty())
                        .map_or(String::new(), |it| format!(": {}", waiting(it)))
                ),
            };
            (None, "too many steps", headline)
        }
    };
    trace.steps.push(Step::new(
        process.map(|process| process.index() as u32),
        StepKind::Fault,
        text,
    ));
    headline
}
