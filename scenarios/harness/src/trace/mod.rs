//! Records every step of a run, as a trace for people and as a schedule for scenario files.

mod directive;
mod divergence;
mod folding;
mod losses;
mod memory;
mod program;
mod verdict;
mod waits;

pub(crate) use directive::{Directive, Way, check_label, label_matches};

use crate::Entry;
use crate::run::Instance;
use crate::subject::Failure;
use crashbed_engine::execution::{
    Choice, Completion, Execution, Fault, Phase, Point, Scrutiny, TIMEOUT, Upcoming, Watcher,
};
use crashbed_engine::machine::Machine;
use crashbed_memory::{Address, Instruction, ProcessId, Request, Site};
use crashbed_reports::{FailureKind, Step, StepKind, Trace};
use folding::Called;
use losses::Losses;
use memory::MemoryView;
use program::Story;
use rustc_hash::FxHashMap;
use waits::Waits;

/// How many choices of a run that never ends are kept after its last crash or return. The fair
/// default supplies the rest.
pub(crate) const ENDLESS_MOVES_MAX: usize = 2_000;

/// Past this many steps a trace records invocations, answers and crashes, but no more accesses.
const DETAILED_STEPS_MAX: usize = 20_000;

/// The source line, if any, and the name of a kind of step.
pub(crate) fn point_name(point: Point) -> (String, &'static str) {
    match point {
        Point::Access(site, instruction) => (site.to_string(), instruction.name()),
        Point::Start => (String::new(), "start"),
        Point::Invoke => (String::new(), "invoke"),
        Point::Return => (String::new(), "return"),
        Point::Crash => (String::new(), "crash"),
        Point::Restart => (String::new(), "restart"),
    }
}

fn access_label(machine: &Machine, instruction: Instruction, address: Address) -> String {
    match instruction {
        Instruction::Fence
        | Instruction::FullFence
        | Instruction::Spin
        | Instruction::Random
        | Instruction::Allocate
        | Instruction::Tick
        | Instruction::Call
        | Instruction::Yield
        | Instruction::IsDead => instruction.name().into(),
        _ if address.is_external() => instruction.name().into(),
        _ if instruction.persists() || instruction == Instruction::Free => {
            format!("{} {}", instruction.name(), machine.unit_name(address))
        }
        _ => format!("{} {}", instruction.name(), machine.cell_name(address)),
    }
}

/// What scenario files call a process's next step: `invoke`, `cas x`, `return` and so on.
pub(crate) fn label(execution: &Execution, process: ProcessId) -> String {
    match (execution.request(process), execution.world().upcoming(process)) {
        (Some(request), _) => {
            access_label(&execution.world().machine, request.instruction, request.address)
        }
        (None, Upcoming::Complete(Completion::Recovered(_) | Completion::Finished)) => {
            "recovered".into()
        }
        (None, Upcoming::Nothing) => "nothing".into(),
        (None, _) => point_name(execution.next_point(process)).1.into(),
    }
}

/// A trace with no steps yet.
pub(crate) fn outline(entry: &Entry, failure: Option<&Failure>) -> Trace {
    let mut trace = Trace::default();
    trace.target = entry.name().to_owned();
    trace.machine = entry.settings.machine.to_string();
    if !entry.settings.is_program() {
        trace.property = entry.settings.property.to_string();
    }
    trace.processes = entry.settings.all_processes();
    trace.failure = failure.map(Failure::kind);
    trace
}

/// What can be said of a failing run that was too long to trace.
pub(crate) fn untraced(entry: &Entry, failure: &Failure) -> Trace {
    let mut trace = outline(entry, Some(failure));
    let what = match failure {
        Failure::Violation => format!("the history is not {}", trace.property),
        Failure::Fault(Fault::Halt(_, halt)) => verdict::halt_title(halt.kind)
            .map_or(halt.to_string(), |title| format!("{title}: {halt}")),
        _ => failure.kind().label().to_owned(),
    };
    let what = what.trim_end_matches('.');
    trace.headline = format!("A run failed, and was too long to trace within the limits: {what}.");
    trace
}

/// Records every step of a run.
#[derive(Default)]
pub(crate) struct Tracer {
    steps: Vec<Step>,
    /// For each choice, its step if it has one.
    step_of_choice: Vec<Option<usize>>,
    /// For each event of the history, its step.
    step_of_event: Vec<usize>,
    schedule: Vec<Directive>,
    memory: MemoryView,
    losses: Losses,
    waits: Waits,
    /// For a program, this takes the place of all the above but the schedule.
    story: Option<Story>,
    /// For a driver, the call to a library that each step is within, if any.
    called: Vec<Option<Called>>,
    /// The access that the step in progress makes.
    request: Option<(Request, Choice)>,
    /// A cache of labels, because long runs make the same accesses again and again.
    labels: FxHashMap<(Instruction, Address), String>,
    sources: FxHashMap<Site, String>,
}

fn step_of_tag(step_of_choice: &[Option<usize>]) -> impl Fn(u32) -> Option<usize> {
    |tag| *step_of_choice.get((tag as usize).checked_sub(1)?)?
}

/// If a schedule ends in a short cycle, keeps one round of the cycle, followed by `repeat`.
fn fold_cycle(schedule: &mut Vec<Directive>) {
    const PERIOD_MAX: usize = 256;
    let half = &schedule[schedule.len() / 2..];
    let is_period = |&period: &usize| half.iter().zip(&half[period..]).all(|(a, b)| a == b);
    let Some(period) = (1..PERIOD_MAX.min(half.len() / 2)).find(is_period) else { return };
    let differs = (period..schedule.len()).rfind(|&it| schedule[it] != schedule[it - period]);
    schedule.truncate(differs.map_or(period, |last| last + 1));
    schedule.push(Directive::Repeat(period));
}

impl Tracer {
    pub fn new(entry: &Entry) -> Self {
        Self { story: entry.settings.is_program().then(Story::default), ..Self::default() }
    }

    /// The trace, and the schedule that gives the same run. `instance` is as the run left it.
    pub fn finish(
        mut self,
        entry: &Entry,
        instance: &mut Instance,
        failure: Option<&Failure>,
    ) -> (Trace, Vec<Directive>) {
        let (mut trace, mut schedule) =
            (outline(entry, failure), std::mem::take(&mut self.schedule));
        match self.story.take().zip(instance.execution.system()) {
            Some((story, system)) => {
                let fault =
                    if let Some(Failure::Fault(fault)) = failure { Some(fault) } else { None };
                story.finish(&mut trace, &instance.execution, system.narrator(), fault);
            }
            None => self.complete(&mut trace, instance, failure),
        }
        if let Some(Failure::Fault(Fault::Cycle(_))) = failure {
            fold_cycle(&mut schedule);
        } else if trace.failure == Some(FailureKind::StepBound) && !entry.settings.is_program() {
            let is_event = |entry: &Directive| match entry {
                Directive::Step { label: Some(label), .. } => label == "return",
                _ => entry.is_crash() || matches!(entry, Directive::Late(_)),
            };
            let needed = schedule.iter().rposition(is_event).unwrap_or(0);
            schedule.truncate(needed + ENDLESS_MOVES_MAX);
        }
        (trace, schedule)
    }

    fn complete(mut self, trace: &mut Trace, instance: &mut Instance, failure: Option<&Failure>) {
        // A step that ended in a fault may have added an event first.
        let events = instance.execution.world().history.len();
        self.step_of_event.resize(events, self.steps.len().saturating_sub(1));
        // If the code after an access panicked, `after` was not called. The value that the access
        // read may explain the panic, so it is added here.
        if let (Some((request, choice)), Some(Failure::Fault(Fault::Halt(..)))) =
            (self.request, failure)
            && self.steps.len() < DETAILED_STEPS_MAX
        {
            self.describe_access(&instance.execution, request, choice);
        }
        self.memory.mark_writes(&instance.execution, &mut self.steps);
        self.losses.finish(&instance.execution.world().machine, &mut self.steps);
        trace.initial_memory = self.memory.initial;
        trace.steps = self.steps;
        if let Some(system) = instance.execution.system() {
            let last = trace.steps.iter().filter_map(|it| it.process).max();
            trace.processes = trace.processes.max(last.map_or(0, |it| it as usize + 1));
            trace.output = system.narrator().transcript();
        }
        verdict::explain(trace, &self.step_of_event, &self.waits, instance, failure);
        if !self.called.is_empty() {
            folding::fold(trace, &self.called);
        }
    }

    fn label(&mut self, execution: &Execution, process: ProcessId) -> String {
        let label = || label(execution, process);
        let Some(Request { instruction, address, .. }) = execution.request(process) else {
            return label();
        };
        self.labels.entry((instruction, address)).or_insert_with(label).clone()
    }

    fn process_step(
        &mut self,
        execution: &Execution,
        process: ProcessId,
        choice: Choice,
    ) -> Option<Step> {
        let (world, who) = (execution.world(), Some(process.index() as u32));
        let Some(request) = execution.request(process) else {
            // Steps that make events get their texts from the history, once the run is over.
            return Some(match world.upcoming(process) {
                Upcoming::Restart if !world.control.down.contains(process) => {
                    Step::new(who, StepKind::Restart, "starts")
                }
                Upcoming::Complete(Completion::Finished)
                    if world.ending.opens && world.control.phase == Phase::Running =>
                {
                    Step::new(who, StepKind::Recover, "has opened")
                }
                Upcoming::Restart => Step::new(who, StepKind::Restart, "restarts"),
                Upcoming::Complete(Completion::Finished)
                    if world.control.phase == Phase::Repairing =>
                {
                    Step::new(who, StepKind::Recover, "repair ends")
                }
                Upcoming::Check => Step::new(who, StepKind::Recover, "checks the invariant"),
                Upcoming::Complete(Completion::Finished)
                    if world.control.phase == Phase::Observing(process) =>
                {
                    Step::new(who, StepKind::Recover, "the invariant holds")
                }
                Upcoming::Complete(Completion::Returned(_)) => Step::new(who, StepKind::Return, ""),
                Upcoming::Complete(_) => Step::new(who, StepKind::Recover, "recovery ends"),
                _ => Step::new(who, StepKind::Invoke, ""),
            });
        };
        self.request = Some((request, choice));
        self.losses.note_access(request.address, self.steps.len());
        if self.steps.len() >= DETAILED_STEPS_MAX {
            return None;
        }
        if request.instruction.accesses() && !request.address.is_external() {
            self.memory.track(&world.machine, request.address, request.bytes());
        }
        if let Some(call) = execution.system().and_then(|it| it.narrator().library_call(process)) {
            let Request { instruction, address, .. } = request;
            let names_cell =
                !address.is_null() && !address.is_external() && instruction != Instruction::Tick;
            let cell = names_cell.then(|| world.machine.cell_name(address));
            let is_external = address.is_external() || world.ending.opens;
            self.called.resize_with(self.steps.len(), || None);
            self.called.push(Some(Called { call, instruction, cell, is_external }));
        }
        let mut step = Step::new(who, StepKind::Access, self.label(execution, process));
        let source = self.sources.entry(request.site).or_insert_with(|| request.site.to_string());
        step.source = Some(source.clone());
        step.function = request.site.function().filter(|it| !it.is_empty()).map(str::to_owned);
        Some(step)
    }

    /// A crash that loses a cache: one host's, or else the system's.
    fn lossy_crash(&mut self, execution: &Execution, host: Option<ProcessId>) -> Step {
        let tags = step_of_tag(&self.step_of_choice);
        self.losses.foresee(execution, host, &mut self.memory, &mut self.steps, tags);
        let kind = if host.is_some() { StepKind::Crash } else { StepKind::SystemCrash };
        Step::new(host.map(|host| host.index() as u32), kind, "")
    }

    /// Adds the values to an access's text, now that they are known.
    fn describe_access(&mut self, execution: &Execution, request: Request, choice: Choice) {
        let Request { instruction, address, expected, operand, .. } = request;
        if let Some(told) = execution.system().and_then(|it| it.narrator().take_told()) {
            let index = self.steps.len() - 1;
            self.steps[index].text = told.text;
            if let Some(Some(called)) = self.called.get_mut(index) {
                called.cell = told.subject;
            }
            return;
        } else if address.is_external() {
            return;
        }
        let (machine, reply) = (&execution.world().machine, execution.world().reply);
        let shown = |bits| machine.describe(address, request.bytes(), bits);
        let (values, wrote) = match instruction {
            Instruction::Load => (format!(": {}", shown(reply)), false),
            Instruction::Store | Instruction::NonTemporalStore => {
                (format!(" = {}", shown(operand)), true)
            }
            Instruction::Cas if reply == expected => {
                (format!(": {} -> {}", shown(expected), shown(operand)), true)
            }
            Instruction::Cas => {
                (format!(" fails: {}, not {}", shown(reply), shown(expected)), false)
            }
            Instruction::FetchAdd if request.is_small() => {
                (format!(": {} + {}", shown(reply), shown(operand)), true)
            }
            Instruction::FetchAdd => (format!(": {} + {operand}", shown(reply)), true),
            _ if instruction.is_locked() => {
                let new = request.written(reply).unwrap_or(reply);
                (format!(": {} -> {}", shown(reply), shown(new)), true)
            }
            // Compiled code sets `expected` when it draws the position of an allocation within a
            // cache line.
            Instruction::Random if expected != 0 => {
                (format!(" place in a line: {} of {operand}", reply + 1), false)
            }
            Instruction::Random => (format!(" below {operand}: {reply}"), false),
            Instruction::Allocate => {
                let again = if matches!(choice, Choice::Pick(_, 1..)) { ", reused" } else { "" };
                let start = Address::new(reply as u64);
                self.memory.renew(start, operand as u64);
                (format!(": {}{again}", machine.unit_name(start)), false)
            }
            Instruction::IsDead => (format!(" p{operand}: {}", reply != 0), false),
            Instruction::Wait if reply == expected => {
                (format!(": {}, sleeps", shown(reply)), false)
            }
            Instruction::Wait => (format!(": {}, not {}", shown(reply), shown(expected)), false),
            Instruction::Wake => (format!(": {reply} woken"), false),
            Instruction::Sleep => {
                let end = match choice {
                    Choice::Pick(_, TIMEOUT) => " times out",
                    Choice::Pick(..) => " ends spuriously",
                    _ => " ends",
                };
                (end.to_owned(), false)
            }
            _ => return,
        };
        let index = self.steps.len() - 1;
        self.steps[index].text += &values;
        if wrote {
            self.memory.wrote(machine, address, index);
        }
    }
}

impl Watcher for Tracer {
    const SEES_ALL_LOSSES: bool = true;
    const SCRUTINY: Scrutiny = Scrutiny::Story;

    /// This includes the steps' text in the scenario, so a run within the default memory cap can be
    /// read back.
    fn bytes(steps: usize) -> usize {
        400 * steps
    }

    fn before(&mut self, execution: &Execution, choice: Choice) {
        let world = execution.world();
        let who = |process: ProcessId| Some(process.index() as u32);
        if !matches!(world.control.phase, Phase::Observing(_)) {
            let directive = match choice {
                Choice::Step(process) | Choice::Pick(process, _) => {
                    let way = execution
                        .request(process)
                        .and_then(|it| Way::of(it.instruction, execution.way_of(choice)));
                    match way {
                        Some(way) => Directive::Pick(process, way),
                        None => {
                            Directive::Step { process, label: Some(self.label(execution, process)) }
                        }
                    }
                }
                Choice::Late(process) => Directive::Late(process),
                Choice::Kill(process) => Directive::Kill(process),
                Choice::Suspend(process) => Directive::Suspend(process),
                Choice::Drain(process, position) => Directive::Drain { process, position },
                Choice::Crash(process) => Directive::Crash(process),
                Choice::CrashAll => Directive::CrashAll,
                Choice::Keep(_, 0) => return,
                Choice::Keep(unit, writes) => {
                    Directive::Keep { unit: world.machine.unit_name(unit), writes }
                }
                Choice::Reuse => Directive::Reuse,
                Choice::Observe => Directive::Observe,
            };
            self.schedule.push(directive);
        }
        if let Some((story, system)) = self.story.as_mut().zip(execution.system()) {
            return story.before(execution, system.narrator(), choice);
        }
        let step = match choice {
            Choice::Step(process) | Choice::Late(process) | Choice::Pick(process, _) => {
                self.process_step(execution, process, choice)
            }
            Choice::Drain(process, position) if self.steps.len() < DETAILED_STEPS_MAX => {
                let entry = world.machine.buffered_at(process, position as usize);
                entry.filter(|it| !it.1.is_external()).map(|(instruction, address, _)| {
                    let early = if position > 0 { " early" } else { "" };
                    let text = format!(
                        "{} drains{early}",
                        access_label(&world.machine, instruction, address)
                    );
                    Step::new(who(process), StepKind::Drain, text)
                })
            }
            Choice::Crash(host) if execution.loses_writes(choice) => {
                Some(self.lossy_crash(execution, Some(host)))
            }
            Choice::Crash(process) => Some(Step::new(who(process), StepKind::Crash, "")),
            Choice::Kill(process) => Some(Step::new(who(process), StepKind::Kill, "")),
            Choice::Suspend(process) => Some(Step::new(who(process), StepKind::Suspension, "")),
            Choice::CrashAll => Some(self.lossy_crash(execution, None)),
            Choice::Drain(..) | Choice::Reuse | Choice::Observe => None,
            Choice::Keep(..) => return,
        };
        if self.steps.len() < DETAILED_STEPS_MAX {
            self.memory.expect(execution, choice);
        }
        self.step_of_choice.push(step.is_some().then_some(self.steps.len()));
        self.steps.extend(step);
    }

    fn after(&mut self, execution: &Execution, choice: Choice) {
        if let Some((story, system)) = self.story.as_mut().zip(execution.system()) {
            return story.after(system.narrator());
        }
        let request = self.request.take().map(|it| it.0);
        if let Some((process, request)) = choice.stepper().zip(request) {
            self.waits.note(execution, process, request, self.steps.len());
        }
        let Some(&Some(index)) = self.step_of_choice.last() else { return };
        let world = execution.world();
        self.step_of_event.resize(world.history.len(), index);
        if let Some(request) = request {
            self.describe_access(execution, request, choice);
        }
        if index < DETAILED_STEPS_MAX {
            self.steps[index].changes = self.memory.settle(&world.machine);
        }
    }
}
