//! Runs a campaign under the watchdog, and makes a finding of a hang or a stack overflow.

use super::finding::Finding;
use crate::run::Budget;
use crate::watchdog::{self, Cause, Place, Stall};
use crate::{Entry, Error, trace};
use crashbed_engine::execution::Task;
use crashbed_reports::{FailureKind, RunResult, Step, StepKind, Trace, Verdict};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How long after its time limit a campaign waits for a step that may yet end.
const GRACE: Duration = Duration::from_millis(1_400);

type Printer = Box<dyn Fn(Finding) -> String + Send + Sync>;

static OVERFLOW_PRINTER: OnceLock<Printer> = OnceLock::new();

/// Says how a command prints the finding of a stack overflow, which the process does not survive.
/// It then exits with 1. Otherwise the finding goes to standard error, and the code is a test's.
pub fn print_overflows_with(printer: impl Fn(Finding) -> String + Send + Sync + 'static) {
    OVERFLOW_PRINTER.get_or_init(|| Box::new(printer));
}

/// A campaign, as the watchdog needs it.
pub(super) trait Guarded: Clone + Send + Sync + 'static {
    /// The finding to report if the campaign hangs or overflows its stack in this way.
    fn stalled(&self, stall: &Stall) -> Finding;

    /// The same campaign on one thread, if it numbers its runs.
    fn alone(&self) -> Option<Self> {
        None
    }
}

/// Does the campaign's `work` under the watchdog.
pub(super) fn run<C: Guarded>(
    campaign: &C,
    entry: &Entry,
    budget: &Budget,
    work: impl Fn(&C, &Budget) -> Result<Finding, Error> + Copy + Send + Sync + 'static,
) -> Result<Finding, Error> {
    let started = Instant::now();
    let (own, its_budget) = (campaign.clone(), budget.clone());
    let job = Arc::new(move || work(&own, &its_budget));
    let own = campaign.clone();
    let overflow_report =
        Box::new(move |it: &Stall| Some(OVERFLOW_PRINTER.get()?(own.stalled(it))));
    let last = budget.deadline.and_then(|deadline| deadline.checked_add(GRACE));
    let is_overdue = || budget.progress.is_stopped() || last.is_some_and(|it| Instant::now() > it);
    let watched = watchdog::watch(entry.name(), &is_overdue, overflow_report, job);
    let mut found = watched.unwrap_or_else(|stall| {
        // The lowest failing run is the one to report, and a single thread reaches it before the
        // run that hangs.
        let alone = campaign.alone().filter(|_| stall.follows_failure);
        let lower = alone.map(|it| run(&it, entry, budget, work));
        let lower = lower.transpose()?.filter(Finding::failed);
        Ok::<_, Error>(lower.unwrap_or_else(|| campaign.stalled(&stall)))
    })?;
    if budget.progress.is_stopped() {
        found.interrupt();
    }
    found.result.seconds = started.elapsed().as_secs_f64();
    Ok(found)
}

/// Completes a blank result with what is known of the stall.
pub(super) fn finding(entry: &Entry, stall: &Stall, mut result: RunResult) -> Finding {
    let mut trace = trace_of(stall, entry);
    trace.replay.clone_from(&result.reproduce);
    result.trace = Some(trace);
    match stall.cause {
        Cause::Unsure => result.note = Some("stopped in a step that did not end".into()),
        _ => (result.verdict, result.executions) = (Verdict::Violation, result.executions.max(1)),
    }
    Finding::new(result)
}

/// All that is known of the run: the task's start and its last step.
fn trace_of(stall: &Stall, entry: &Entry) -> Trace {
    let mut trace = trace::outline(entry, None);
    trace.headline = stall.to_string();
    let (failure, text) = match stall.cause {
        Cause::Unsure => (FailureKind::Inconclusive, "may hang"),
        _ if stall.is_overflow() => (FailureKind::Panic, "overflows its stack"),
        _ => (FailureKind::Stuck, "hangs"),
    };
    trace.failure = Some(failure);
    if let Place::Task(spot) = &stall.place {
        let who = Some(spot.process.index() as u32);
        if let (Task::Apply(_), Some(op)) = (spot.task, &spot.op) {
            trace.steps.push(Step::new(who, StepKind::Invoke, op));
        }
        if let Some((site, instruction)) = spot.last {
            let mut step = Step::new(who, StepKind::Access, instruction.name());
            step.source = Some(site.to_string());
            trace.steps.push(step);
        }
        trace.steps.push(Step::new(who, StepKind::Fault, text));
    }
    trace
}
