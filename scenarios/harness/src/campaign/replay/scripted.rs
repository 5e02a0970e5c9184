//! Follows a scenario's `schedule`, and keeps as close as it can when the code has changed.

use crate::trace::{Directive, label, label_matches};
use crashbed_engine::execution::{Choice, Chooser, Execution, Upcoming};
use crashbed_engine::machine::{Dirty, Machine};
use crashbed_memory::{Address, ProcessId};
use rustc_hash::FxHashMap;

/// How many steps in a row a process may take that the schedule does not list, before an entry is
/// skipped.
const EXTRA_STEPS_MAX: usize = 16;

/// The same limit if the entry is the start or the end of a task, which the process must reach.
const EXTRA_STEPS_TO_BOUNDARY_MAX: usize = 1_600;

/// How far ahead the schedule is searched for the step that a process really takes.
const LOOKAHEAD_MAX: usize = 64;

pub(super) struct Scripted<'a> {
    schedule: &'a [Directive],
    next: usize,
    extra_steps: usize,
    /// The step at which a `repeat` last went back. A round that made no step is not repeated
    /// again.
    repeated_at: usize,
    /// What the crashes so far keep of the units that have not been asked about.
    kept: FxHashMap<Address, u32>,
    /// The first entry that did not fit, and why.
    pub difference: Option<(usize, String)>,
}

/// What to do about one entry.
enum Fit {
    Take(Choice),
    /// Make this choice, and then look at the entry again.
    TakeFirst(Choice),
    Skip,
}

fn is_boundary(label: &str) -> bool {
    matches!(label, "invoke" | "return" | "restart" | "recovered")
}

impl<'a> Scripted<'a> {
    pub fn new(schedule: &'a [Directive]) -> Self {
        Self {
            schedule,
            next: 0,
            extra_steps: 0,
            repeated_at: 0,
            kept: FxHashMap::default(),
            difference: None,
        }
    }

    fn differs(&mut self, index: usize, why: impl FnOnce() -> String) {
        self.difference.get_or_insert_with(|| {
            (index, format!("schedule[{index}] is `{}`, but {}", self.schedule[index], why()))
        });
    }

    /// Notes a difference if a run that passed has ended before the schedule.
    pub fn finish(&mut self) {
        if self.next < self.schedule.len() {
            self.differs(self.next, || "the run had ended".into());
        }
    }

    fn fit(&mut self, execution: &Execution, directive: &Directive) -> Fit {
        let world = execution.world();
        let choice = match *directive {
            Directive::Step { process, .. } | Directive::Until { process, .. } => {
                Choice::Step(process)
            }
            Directive::Late(process) | Directive::Pick(process, _) => {
                return self.fit_varied(execution, process, directive);
            }
            Directive::Drain { process, position } => Choice::Drain(process, position),
            Directive::Crash(process) => Choice::Crash(process),
            Directive::Kill(process) => Choice::Kill(process),
            Directive::Suspend(process) => Choice::Suspend(process),
            Directive::CrashAll => Choice::CrashAll,
            Directive::Reuse => Choice::Reuse,
            Directive::Observe => Choice::Observe,
            Directive::Keep { .. } | Directive::Repeat(_) => return Fit::Skip,
        };
        match directive {
            Directive::Until { process, label }
                if label == "done" && world.upcoming(*process) == Upcoming::Nothing =>
            {
                Fit::Skip
            }
            _ if !world.allows(choice) => {
                self.differs(self.next, || match choice {
                    Choice::Step(process) if world.upcoming(process) == Upcoming::Nothing => {
                        format!("{process} has finished")
                    }
                    Choice::Step(process) => format!("{process} is waiting"),
                    _ => "that is not possible then".into(),
                });
                Fit::Skip
            }
            Directive::Until { process, label: wanted }
                if !label_matches(wanted, &label(execution, *process)) =>
            {
                Fit::TakeFirst(choice)
            }
            Directive::Step { process, label: Some(wanted) } => {
                self.align(*process, wanted, &label(execution, *process))
            }
            _ => Fit::Take(choice),
        }
    }

    /// Handles an entry such as `p0 late` or `p0 random 3`. If that variation is no longer
    /// possible, the entry is treated as a plain step.
    fn fit_varied(&mut self, execution: &Execution, process: ProcessId, entry: &Directive) -> Fit {
        let (varied, wanted) = match *entry {
            Directive::Pick(_, way) => {
                (Choice::Pick(process, way.number()), way.instruction().name())
            }
            _ => (Choice::Late(process), "return"),
        };
        if execution.allows(varied) {
            return Fit::Take(varied);
        }
        let fit = self.fit(execution, &Directive::Step { process, label: Some(wanted.into()) });
        self.differs(self.next, || "that is not possible then".into());
        fit
    }

    /// Decides whether the code has gained a step, lost one, or only renamed a cell.
    fn align(&mut self, process: ProcessId, wanted: &str, actual: &str) -> Fit {
        let step = Choice::Step(process);
        if label_matches(wanted, actual) {
            return Fit::Take(step);
        }
        self.differs(self.next, || format!("{process} does `{actual}`"));
        let verb = |label: &'_ str| label.split(' ').next().map(str::to_owned);
        if is_boundary(wanted) {
            let behind = !is_boundary(actual) || wanted == "invoke";
            return if behind && self.extra_steps < EXTRA_STEPS_TO_BOUNDARY_MAX {
                Fit::TakeFirst(step)
            } else {
                Fit::Skip
            };
        }
        let ahead = self.schedule[self.next..].iter().take(LOOKAHEAD_MAX).filter_map(|directive| {
            match directive {
                Directive::Step { process: other, label } if *other == process => label.as_deref(),
                _ => None,
            }
        });
        let mut rest_of_task = ahead.take_while(|label| !is_boundary(label));
        if is_boundary(actual) && actual != "restart"
            || rest_of_task.any(|label| label_matches(label, actual))
        {
            Fit::Skip
        } else if verb(wanted) == verb(actual) {
            Fit::Take(step)
        } else if self.extra_steps < EXTRA_STEPS_MAX {
            Fit::TakeFirst(step)
        } else {
            Fit::Skip
        }
    }
}

impl Chooser for Scripted<'_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        while let Some(directive) = self.schedule.get(self.next) {
            if let Directive::Repeat(entries) = *directive
                && self.difference.is_none()
                && std::mem::replace(&mut self.repeated_at, execution.steps()) < execution.steps()
            {
                self.next = self.next.saturating_sub(entries);
                continue;
            }
            let fit = self.fit(execution, directive);
            if let Fit::TakeFirst(choice) = fit {
                self.extra_steps += 1;
                return Some(choice);
            }
            (self.next, self.extra_steps) = (self.next + 1, 0);
            if let Fit::Take(choice) = fit {
                return Some(choice);
            }
        }
        None
    }

    fn foresee(&mut self, machine: &Machine, host: Option<ProcessId>) {
        let is_keep = matches!(self.schedule.get(self.next), Some(Directive::Keep { .. }));
        if !is_keep && self.kept.is_empty() {
            return;
        }
        let mut pending = FxHashMap::default();
        for unit in machine.dirty(host) {
            self.kept.remove(&unit.address);
            pending.entry(machine.unit_name(unit.address)).or_insert(unit);
        }
        while let Some(Directive::Keep { unit, writes }) = self.schedule.get(self.next) {
            let there = pending.get(unit).map_or(0, |unit| unit.writes);
            if there < *writes {
                self.differs(self.next, || format!("{there} are pending there"));
            }
            self.kept.extend(pending.get(unit).map(|unit| (unit.address, there.min(*writes))));
            self.next += 1;
        }
    }

    fn keep(&mut self, _: &Machine, unit: Dirty) -> u32 {
        self.kept.remove(&unit.address).unwrap_or(0)
    }
}
