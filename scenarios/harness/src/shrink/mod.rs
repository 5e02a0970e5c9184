//! Makes a failing run as small as it will go, keeping its kind of failure.
//!
//! Editing the run finds a local minimum. To get out of it, smaller scripts are also fuzzed afresh.
//! The effort is counted in steps, not time, so the result is the same on every machine, unless
//! the budget ends it sooner.

mod case;
mod edits;
pub(crate) mod lesson;
mod moves;
pub(crate) mod timeline;

pub(crate) use case::Case;
pub(crate) use moves::{Recorder, follow};

use crate::Entry;
use crate::run::{Budget, Instance, Runner};
use crate::subject::Failure;
use crashbed_engine::execution::Fault;
use crashbed_engine::schedule::{CrashKinds, Strategy};
use edits::Edit;
use moves::Move;

const EDIT_STEPS_MAX: usize = 20_000_000;
const FUZZ_STEPS_MAX: usize = 4_000_000;

/// The fresh runs for one smaller shape of workload, and for one edited script.
const RUNS_FOR_SHAPE: u64 = 1_000;
const RUNS_FOR_SCRIPT: u64 = 150;

/// What is minimized, most important first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Size {
    processes: usize,
    crashes: usize,
    operations: usize,
    system_crashes: usize,
    turns: usize,
    moves: usize,
    survivors: usize,
    variations: usize,
}

impl Size {
    fn of(case: &Case) -> Self {
        Self {
            processes: case.operations.len(),
            crashes: case.moves.iter().filter(|each| each.is_crash()).count(),
            operations: case.operations.iter().map(Vec::len).sum(),
            system_crashes: case
                .moves
                .iter()
                .filter(|each| matches!(each, Move::CrashAll(_)))
                .count(),
            turns: edits::turns(&case.moves).len(),
            moves: case.moves.len(),
            survivors: case.moves.iter().map(edits::survivors).sum(),
            variations: case.moves.iter().filter(|each| edits::is_varied(each)).count(),
        }
    }
}

struct Shrinker<'a> {
    entry: Entry,
    budget: &'a Budget,
    best: Case,
    size: Size,
    failure: Failure,
    /// One for each number of processes tried, as the layout depends on it.
    instances: Vec<Instance>,
    edit_steps: usize,
    fuzz_steps: usize,
}

pub(crate) fn shrink(
    entry: &Entry,
    case: Case,
    failure: Failure,
    budget: &Budget,
) -> (Case, Failure) {
    shrink_by(entry, case, failure, budget, true)
}

/// Unless it `fuzzes` too, it only edits the run, which is far quicker.
pub(crate) fn shrink_by(
    entry: &Entry,
    case: Case,
    failure: Failure,
    budget: &Budget,
    fuzzes: bool,
) -> (Case, Failure) {
    // No edit can be judged on a subject that does not follow its choices.
    // Nor does a cycle that has been edited still go round.
    if matches!(failure, Failure::Nondeterminism(_) | Failure::Fault(Fault::Cycle(_))) {
        return (case, failure);
    }
    let mut shrinker = Shrinker {
        entry: entry.clone().steps_max(entry.settings.step_bound()),
        budget,
        size: Size::of(&case),
        best: case,
        failure,
        instances: Vec::new(),
        edit_steps: 0,
        fuzz_steps: 0,
    };
    shrinker.edit();
    while fuzzes && (shrinker.fuzz_smaller_shapes() || shrinker.fuzz_smaller_scripts()) {
        shrinker.edit();
    }
    (shrinker.best, shrinker.failure)
}

impl Shrinker<'_> {
    fn edit(&mut self) {
        loop {
            let before = self.size;
            edits::OF_SCRIPT
                .into_iter()
                .chain(edits::OF_SCHEDULE)
                .for_each(|edit| self.try_each(edit));
            if self.size == before {
                return;
            }
        }
    }

    fn try_each(&mut self, edit: Edit) {
        let mut nth = 0;
        while self.edit_steps < EDIT_STEPS_MAX
            && self.budget.check().is_ok()
            && let Some(candidate) = edit(&self.best, nth)
        {
            nth += usize::from(!self.attempt(&candidate));
        }
    }

    fn attempt(&mut self, candidate: &Case) -> bool {
        self.edit_steps += candidate.moves.len() + 1;
        // An algorithm that is not meant to survive a process's crash would fail for that alone.
        let lone_crash = candidate.moves.iter().any(|each| matches!(each, Move::Crash(..)));
        if lone_crash && self.entry.settings.crash_kinds == CrashKinds::System {
            return false;
        }
        let processes = candidate.operations.len();
        if !self.instances.iter().any(|instance| instance.settings.processes == processes) {
            self.instances
                .extend(Instance::within(&self.entry.clone().processes(processes), self.budget));
        }
        let found =
            self.instances.iter_mut().find(|instance| instance.settings.processes == processes);
        let Some(instance) = found else { return false };
        if instance.set_operations(&candidate.operations).is_err() {
            return false;
        }
        // One edit that outgrows the memory does not rule out the next.
        instance.set_budget(self.budget.clone());
        let recorded = Case::record(instance, &mut follow(&candidate.moves));
        self.edit_steps += instance.execution.steps();
        let Ok((case, Err(failure))) = recorded else { return false };
        self.accept(case, failure)
    }

    /// Operations that are drawn for fewer processes may break a rule of the subject.
    fn admits(&self, case: &Case) -> bool {
        Instance::laid_out(&self.entry.clone().with_operations(case.operations.clone())).is_ok()
    }

    fn accept(&mut self, case: Case, failure: Failure) -> bool {
        let size = Size::of(&case);
        let same = failure.kind() == self.failure.kind()
            && std::mem::discriminant(&failure) == std::mem::discriminant(&self.failure);
        let better = same && size < self.size && self.admits(&case);
        if better {
            (self.best, self.size, self.failure) = (case, size, failure);
        }
        better
    }

    /// Draws new workloads, since dropping an operation does not mend the values that others expect.
    fn fuzz_smaller_shapes(&mut self) -> bool {
        let Size { processes, crashes, operations, .. } = self.size;
        let ops_max = self
            .best
            .operations
            .iter()
            .map(Vec::len)
            .max()
            .unwrap_or(0)
            .clamp(2, 4)
            .min(self.entry.settings.ops);
        let mut shapes = Vec::new();
        for ops in 1..=ops_max {
            shapes.extend((1..processes).map(|fewer| (fewer, self.entry.settings.crashes, ops)));
            shapes.extend(crashes.checked_sub(1).map(|fewer| (processes, fewer, ops)));
            shapes.extend(
                (processes * (ops - 1) + 1 < operations).then_some((processes, crashes, ops)),
            );
        }
        self.entry.operations.is_none()
            && shapes.into_iter().any(|(processes, crashes, ops)| {
                self.fuzz(
                    &self.entry.clone().processes(processes).ops(ops).crashes(crashes),
                    RUNS_FOR_SHAPE,
                )
            })
    }

    fn fuzz_smaller_scripts(&mut self) -> bool {
        let (best, crashes) = (self.best.clone(), self.size.crashes);
        let edited = edits::OF_SCRIPT.into_iter().flat_map(|edit| {
            (0..).map_while({
                let best = &best;
                move |nth| edit(best, nth)
            })
        });
        let fewer_crashes = crashes.checked_sub(1).map(|fewer| (best.operations.clone(), fewer));
        let scripts =
            fewer_crashes.into_iter().chain(edited.map(|case| (case.operations, crashes)));
        let budget = self.budget;
        scripts.take(100).take_while(|_| budget.check().is_ok()).any(|(operations, crashes)| {
            self.fuzz(
                &self.entry.clone().with_operations(operations).crashes(crashes),
                RUNS_FOR_SCRIPT,
            )
        })
    }

    fn fuzz(&mut self, entry: &Entry, runs: u64) -> bool {
        let spent = |shrinker: &Self| {
            shrinker.fuzz_steps >= FUZZ_STEPS_MAX || shrinker.budget.check().is_err()
        };
        let Some(Ok(mut runner)) =
            (!spent(self)).then(|| Runner::new(entry, 0, Strategy::Mix, self.budget))
        else {
            return false;
        };
        let before = self.size;
        for run in 0..runs {
            let Ok(outcome) = runner.run(run, &mut ()) else { break };
            self.fuzz_steps += runner.instance.execution.steps() + 1;
            if let Err(failure) = outcome
                && let Ok((case, failure)) = Case::of_failure(&mut runner, run, failure)
                && self.admits(&case)
            {
                self.accept(case, failure);
            }
            if spent(self) || self.size < before {
                break;
            }
        }
        self.size < before
    }
}
