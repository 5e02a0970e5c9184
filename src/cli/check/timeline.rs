//! The excerpt of a history as a trace, which the reports crate draws.

use super::{Args, Checked, output};
use crashbed_checker::history::{self, Judgement, Place, Role, Sequel};
use crashbed_reports::{FailureKind, Operation, Step, StepKind, Trace, Verdict, grouped};
use std::collections::{BTreeMap, BTreeSet};

pub(super) fn trace(checked: &Checked, args: &Args) -> Trace {
    let mut trace = Trace::default();
    trace.target = checked.name().to_owned();
    trace.property = args.property.name().to_owned();
    trace.failure = match checked.verdict() {
        Verdict::Pass => None,
        Verdict::Violation => Some(FailureKind::Violation),
        Verdict::Inconclusive => Some(FailureKind::Inconclusive),
    };
    trace.headline =
        output::headline(checked).unwrap_or_else(|| format!("The history is {}.", args.property));
    let Ok(judgement) = &checked.judgement else { return trace };
    if judgement.excerpt.len() < checked.operations {
        let (shown, all) = (judgement.excerpt.len(), grouped(checked.operations as u64));
        trace.headline += &format!(" The timeline shows {shown} of its {all} operations.");
    }
    let lanes = Lanes::new(judgement);
    let steps = steps(judgement, &lanes);
    let places: Vec<Place> = steps.keys().copied().collect();
    for recorded in &judgement.excerpt {
        let mut operation = operation(recorded, &places, &lanes);
        if let Some(fault) = output::fault(checked).filter(|_| operation.at_fault) {
            operation.last_step = places.binary_search(&fault.place).ok();
            (operation.result, operation.allowed) =
                (Some(fault.observed.clone()), fault.allowed.clone());
        }
        trace.operations.push(operation);
    }
    trace.processes = lanes.names.len();
    trace.steps = steps.into_values().collect();
    trace
}

/// A trace numbers its processes, and a file may name them.
struct Lanes<'a> {
    names: Vec<&'a str>,
    /// Whether every name is a number, which the trace can keep.
    numeric: bool,
}

impl<'a> Lanes<'a> {
    fn new(judgement: &'a Judgement) -> Self {
        let callers = judgement.excerpt.iter().map(|operation| operation.process.as_str());
        let victims = judgement.crashes.iter().filter_map(|crash| crash.process.as_deref());
        let names: BTreeSet<&str> = callers.chain(victims).collect();
        let numeric = names.iter().all(|name| name.parse::<u32>().is_ok());
        Lanes { names: names.into_iter().collect(), numeric }
    }

    fn number(&self, name: &str) -> u32 {
        let rank = || self.names.partition_point(|&other| other < name) as u32;
        name.parse().ok().filter(|_| self.numeric).unwrap_or_else(rank)
    }

    fn step(&self, name: &str, kind: StepKind, text: &str) -> Step {
        let text = if self.numeric { text.to_owned() } else { format!("{name}: {text}") };
        Step::new(Some(self.number(name)), kind, text)
    }
}

fn steps(judgement: &Judgement, lanes: &Lanes) -> BTreeMap<Place, Step> {
    let mut steps = BTreeMap::new();
    for history::Operation { place, process, text, sequels, .. } in &judgement.excerpt {
        steps.insert(*place, lanes.step(process, StepKind::Invoke, text));
        for (place, sequel) in sequels {
            let kind = match sequel {
                Sequel::CutOff => continue,
                Sequel::Recovered(_) => StepKind::Recover,
                _ => StepKind::Return,
            };
            steps.insert(*place, lanes.step(process, kind, &output::sequel(sequel)));
        }
    }
    for crash in &judgement.crashes {
        let step = match &crash.process {
            Some(victim) => lanes.step(victim, StepKind::Crash, "crash"),
            None => Step::new(None, StepKind::SystemCrash, ""),
        };
        steps.insert(crash.place, step);
    }
    steps.iter_mut().for_each(|(place, step)| step.source = Some(place.to_string()));
    steps
}

fn operation(recorded: &history::Operation, places: &[Place], lanes: &Lanes) -> Operation {
    let mut operation = Operation::default();
    operation.process = lanes.number(&recorded.process);
    operation.text = recorded.text.clone();
    operation.first_step = places.partition_point(|&place| place < recorded.place);
    operation.at_fault = recorded.role == Role::AtFault;
    operation.related = recorded.role == Role::Related;
    operation.line = Some(recorded.place.line as u64);
    for (place, sequel) in &recorded.sequels {
        let result = match sequel {
            Sequel::Returned(result) | Sequel::Recovered(Some(result)) => Some(result.clone()),
            Sequel::Failed | Sequel::Recovered(None) => Some("no effect".to_owned()),
            Sequel::CutOff => None,
            _ => continue,
        };
        if operation.result.is_none() {
            operation.cut_off |= result.is_none();
            (operation.result, operation.last_step) = (result, places.binary_search(place).ok());
        }
    }
    operation
}
