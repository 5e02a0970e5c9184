//! The steps of a program's trace. All that a call to a library does in a row is one line.

use crashbed_engine::execution::{Aside, Choice, Execution, Fault, LibraryCall, Narrator, Told};
use crashbed_memory::{Instruction, ProcessId, Site};
use crashbed_reports::{Step, StepKind, Trace, grouped};
use rustc_hash::FxHashMap;

/// A trace keeps the last so many lines, at least.
const LINES_KEPT: usize = 10_000;

/// A call that makes more steps than this is shown without them.
const DETAILS_MAX: usize = 2;

/// So are the calls that synchronize, whose steps are the library's own business.
pub(super) fn is_synchronizing(function: &str) -> bool {
    ["pthread_", "sem_", "mtx_", "cnd_", "thrd_"].iter().any(|it| function.starts_with(it))
}

struct Line {
    step: Step,
    call: Option<LibraryCall>,
    /// Whether an earlier line has the start of that call.
    goes_on: bool,
    told: Vec<Told>,
}

impl Line {
    /// The step, unless it only has a library's own business outside any call.
    fn finish(self) -> Option<Step> {
        let Self { mut step, call, goes_on, told } = self;
        let details = Vec::from_iter(told.iter().map(|it| it.text.as_str())).join("; ");
        let mut remarks = Vec::from_iter(told.iter().filter_map(|it| it.remark.as_deref()));
        remarks.dedup();
        let remarks = remarks.join(", ");
        let is_brief = told.len() <= DETAILS_MAX && !goes_on && !details.contains("futex(");
        step.text = match call.map(|it| it.name) {
            None => details,
            Some(name) if name.is_empty() && !remarks.is_empty() => remarks,
            Some(name) if name.is_empty() => {
                told.into_iter().rfind(|it| it.subject.is_some())?.text
            }
            Some(name) if is_brief && (details.starts_with(&name) || name.contains("atomic")) => {
                details
            }
            Some(name) if is_brief && !is_synchronizing(&name) => {
                format!("{name}: {details}")
            }
            Some(name) => {
                let cell = told
                    .iter()
                    .find_map(|it| it.subject.as_deref())
                    .filter(|_| !name.contains("create"));
                let start = match cell {
                    _ if goes_on => format!("{name} goes on"),
                    Some(cell) => format!("{name}({})", whole(cell)),
                    None => name,
                };
                if remarks.is_empty() { start } else { format!("{start}: {remarks}") }
            }
        };
        Some(step)
    }
}

/// The name of the lock or the like that a cell lies a few bytes into.
pub(super) fn whole(cell: &str) -> &str {
    const OFFSET_MAX: u32 = 56;
    cell.rsplit_once('+')
        .filter(|it| it.1.parse().is_ok_and(|it: u32| it <= OFFSET_MAX))
        .map_or(cell, |it| it.0)
}

fn access(actor: u32, site: Site) -> Step {
    let mut step = Step::new(Some(actor), StepKind::Access, "");
    if site.file() != "library" {
        step.source = Some(site.to_string());
        step.function = site.function().filter(|it| !it.is_empty()).map(str::to_owned);
    }
    step
}

/// Records the steps of a program.
#[derive(Default)]
pub(super) struct Story {
    lines: Vec<Line>,
    /// The line of the step in progress.
    next: Option<Line>,
    /// The call of each thread's last line.
    calls: FxHashMap<Option<u32>, Option<LibraryCall>>,
}

impl Story {
    pub fn before(&mut self, execution: &Execution, narrator: &dyn Narrator, choice: Choice) {
        let who = |process| Some(narrator.actor(process));
        let line = |step, call| Line { step, call, goes_on: false, told: Vec::new() };
        match choice {
            Choice::Crash(_) => self.lines.push(line(Step::new(None, StepKind::Crash, ""), None)),
            Choice::Kill(process) => {
                self.lines.push(line(Step::new(who(process), StepKind::Kill, ""), None))
            }
            _ => {}
        }
        let stepper =
            choice.stepper().and_then(|process| Some((process, execution.request(process)?)));
        self.next =
            stepper.filter(|it| it.1.instruction != Instruction::Spin).map(|(process, request)| {
                line(access(narrator.actor(process), request.site), narrator.library_call(process))
            });
    }

    pub fn after(&mut self, narrator: &dyn Narrator) {
        self.add_step(narrator);
        for Aside { actor, site, text } in narrator.take_asides() {
            let told = vec![Told { text, ..Told::default() }];
            self.lines.push(Line { step: access(actor, site), call: None, goes_on: false, told });
        }
    }

    fn add_step(&mut self, narrator: &dyn Narrator) {
        let Some((told, mut line)) = narrator.take_told().zip(self.next.take()) else { return };
        let is_same = |last: &&mut Line| {
            line.call.is_some()
                && (last.step.process, &last.call) == (line.step.process, &line.call)
        };
        if let Some(last) = self.lines.last_mut().filter(is_same) {
            // Of a long call, only what is remarkable is kept.
            let is_remarkable = told.remark.is_some()
                || told.subject.is_some() && last.told.iter().all(|it| it.subject.is_none());
            if last.told.len() <= DETAILS_MAX || is_remarkable && last.told.len() < 4 * DETAILS_MAX
            {
                last.told.push(told);
            }
            return;
        }
        let before = self.calls.insert(line.step.process, line.call.clone()).flatten();
        (line.goes_on, line.told) = (before.is_some() && before == line.call, vec![told]);
        if self.lines.len() >= 2 * LINES_KEPT {
            self.lines.drain(..LINES_KEPT);
        }
        self.lines.push(line);
    }

    /// Completes a trace with the steps, the names, the output and the headline.
    pub fn finish(
        mut self,
        trace: &mut Trace,
        execution: &Execution,
        narrator: &dyn Narrator,
        fault: Option<&Fault>,
    ) {
        self.after(narrator);
        trace.steps = self.lines.into_iter().filter_map(Line::finish).collect();
        (trace.names, trace.output) = (narrator.actors(), narrator.transcript());
        trace.processes = trace.names.len();
        let wait_of = |process: ProcessId| {
            narrator.wait_of(process, execution.request(process).map(|it| it.site))
        };
        let waits = || Vec::from_iter(execution.world().processes().filter_map(wait_of)).join("; ");
        let (process, text, headline) = match fault {
            Some(Fault::Halt(_, halt)) => (Some(narrator.culprit()), "fails", halt.to_string()),
            Some(Fault::Stuck(_)) => {
                (None, "deadlock", format!("Every thread waits for ever: {}.", waits()))
            }
            Some(&Fault::StepBound(steps)) => {
                let steps = grouped(steps as u64);
                (
                    None,
                    "and so on for ever",
                    format!("After {steps} steps, no thread can leave its loop: {}.", waits()),
                )
            }
            _ => return trace.headline = "The program exits with 0.".into(),
        };
        // After a panic, the steps are those of unwinding and of the test harness.
        let message = trace.steps.iter().rposition(|it| it.text.contains("write(stderr"));
        trace.steps.truncate(
            message.filter(|_| headline.contains("after a panic")).map_or(usize::MAX, |it| it + 1),
        );
        trace.steps.push(Step::new(process, StepKind::Fault, text));
        trace.headline = headline;
    }
}
