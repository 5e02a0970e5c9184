//! Makes a failing run smaller, and keeps its failure the same.
//!
//! Editing the run finds a local minimum. To get out of it, smaller workloads are also fuzzed afresh.
//! A smaller run is accepted only if its failure has the original's [`Signature`]. The effort is
//! counted in steps, not time, so the result is the same on every machine, unless the budget ends it
//! sooner.

mod case;
mod edits;
mod moves;
pub(crate) mod remedy;
mod signature;
pub(crate) mod timeline;
mod values;

pub(crate) use case::Case;
pub(crate) use moves::{Recorder, follow, follow_losslessly};

use crate::run::{Budget, Instance, Runner};
use crate::subject::Failure;
use crate::{Entry, watchdog};
use crashbed_engine::execution::{Event, Fault};
use crashbed_engine::schedule::{CrashKinds, Strategy};
use crashbed_reports::FailureKind;
use edits::Edit;
use moves::Move;
use signature::Signature;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

/// The most steps that are spent on edits of the run, on smaller values and on fresh runs.
const EDIT_STEPS_MAX: usize = 20_000_000;
const VALUE_STEPS_MAX: usize = 2_000_000;
const FUZZ_STEPS_MAX: usize = 4_000_000;

/// How many fresh runs one smaller shape of workload gets, and how many one edited script gets.
const RUNS_FOR_SHAPE: u64 = 1_000;
const RUNS_FOR_SCRIPT: u64 = 150;

/// The most edited scripts that are fuzzed in one round.
const SCRIPTS_MAX: usize = 100;

/// Smaller shapes have up to as many operations for each process as the best run, within these bounds.
const SHAPE_OPS: (usize, usize) = (2, 4);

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

/// Shrinks a failing run as far as the budget allows.
pub(crate) fn shrink(
    entry: &Entry,
    case: Case,
    failure: Failure,
    budget: &Budget,
) -> (Case, Failure) {
    shrink_with(entry, case, failure, budget, |shrinker| {
        shrinker.edit_with_values();
        while shrinker.fuzz_smaller_shapes() || shrinker.fuzz_smaller_scripts() {
            shrinker.edit_with_values();
        }
    })
}

/// Only cuts parts out of the run. That is far quicker, and enough for a run that is not shown.
#[cfg(feature = "mend")]
pub(crate) fn shrink_quickly(
    entry: &Entry,
    case: Case,
    failure: Failure,
    budget: &Budget,
) -> (Case, Failure) {
    shrink_with(entry, case, failure, budget, Shrinker::edit)
}

fn shrink_with(
    entry: &Entry,
    case: Case,
    failure: Failure,
    budget: &Budget,
    search: fn(&mut Shrinker),
) -> (Case, Failure) {
    // An edit cannot be judged on a nondeterministic subject, and an edited cycle no longer repeats.
    if matches!(failure, Failure::Nondeterminism(_) | Failure::Fault(Fault::Cycle(_))) {
        return (case, failure);
    }
    let case_steps = case.steps;
    let smallest = Arc::new(Mutex::new((case, failure)));
    // The bound of compiled code is far higher than any run that could be smaller.
    let enough = entry.settings.patience().max(2 * case_steps);
    let bound = entry.settings.step_bound();
    let entry = entry.clone().steps_max(if entry.settings.is_compiled() {
        bound.min(enough)
    } else {
        bound
    });
    let (its_budget, its_smallest) = (budget.clone(), smallest.clone());
    let work = Arc::new(move || {
        if let Some(mut shrinker) = Shrinker::new(&entry, &its_budget, its_smallest.clone()) {
            search(&mut shrinker);
        }
    });
    // An edited run may hang. That is another failure, so it only ends the shrinking.
    let _hang = watchdog::watch_part(&|| budget.check().is_err(), work);
    smallest.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

/// The smallest failing run so far, kept where it outlasts a thread that hangs.
type Smallest = Arc<Mutex<(Case, Failure)>>;

/// An instance for each number of processes that is tried, since the layout depends on that number.
struct Instances {
    entry: Entry,
    budget: Budget,
    made: Vec<Instance>,
}

impl Instances {
    /// An instance that is set up for the case, unless the subject refuses its operations.
    fn ready_for(&mut self, case: &Case) -> Option<&mut Instance> {
        let processes = case.operations.len();
        let fits = |instance: &Instance| instance.settings.processes == processes;
        if !self.made.iter().any(fits) {
            let entry = self.entry.clone().with_operations(case.operations.clone());
            self.made.push(Instance::within(&entry, &self.budget).ok()?);
        }
        let instance = self.made.iter_mut().find(|instance| fits(instance))?;
        instance.set_operations(&case.operations).ok()?;
        instance.heed(&case.conflicts);
        // One run that outgrows the memory does not rule out the next.
        instance.set_budget(self.budget.clone());
        Some(instance)
    }
}

/// What a failure needs of crashes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needs {
    NoCrash,
    Crash,
    LostWrite,
}

struct Shrinker {
    instances: Instances,
    /// The failure that every smaller run must have.
    signature: Signature,
    /// Its kind, which is cheaper to compare.
    kind: FailureKind,
    best: Case,
    size: Size,
    smallest: Smallest,
    edit_steps: usize,
    value_steps: usize,
    fuzz_steps: usize,
}

impl Shrinker {
    /// `None` if the failure cannot be identified, so that no smaller run could be accepted.
    fn new(entry: &Entry, budget: &Budget, smallest: Smallest) -> Option<Self> {
        let (best, failure) = smallest.lock().ok()?.clone();
        let mut instances =
            Instances { entry: entry.clone(), budget: budget.clone(), made: Vec::new() };
        let signature = Signature::of_run(instances.ready_for(&best)?, &mut follow(&best.moves));
        // Only the start of an endless run is kept, and that may not be enough to show its loop again.
        let is_endless = matches!(failure, Failure::Fault(Fault::StepBound(_)));
        Some(Self {
            signature: signature.or(is_endless.then_some(Signature::UnknownLoop))?,
            kind: failure.kind(),
            size: Size::of(&best),
            instances,
            best,
            smallest,
            edit_steps: 0,
            value_steps: 0,
            fuzz_steps: 0,
        })
    }

    fn has_time(&self) -> bool {
        self.instances.budget.check().is_ok()
    }

    fn edit_with_values(&mut self) {
        self.edit();
        while self.drop_symptom() || self.shrink_values() {
            self.edit();
        }
    }

    /// Drops one operation from a run with a wrong result, and lets the same damage show differently.
    ///
    /// An operation may only decide how the damage shows. Without it, a dequeue that skipped a lost
    /// value may find the queue empty instead. Without the operation at fault, the next one notices
    /// the damage. This loosens the signature, so it is tried only on a run from which nothing else
    /// can be cut, where a second bug has little room.
    fn drop_symptom(&mut self) -> bool {
        if self.signature.violated().is_none() {
            return false;
        }
        let (best, at_fault) = (self.best.clone(), self.operation_at_fault());
        let lists = best.operations.iter().enumerate();
        let mut all =
            lists.flat_map(|(process, ops)| (0..ops.len()).map(move |nth| (process, nth)));
        all.any(|(process, nth)| {
            self.may_edit() && {
                let candidate = edits::without_operations_of(&best, process, nth..nth + 1);
                self.try_other_symptom(&candidate, at_fault == Some((process, nth))).is_some()
            }
        })
    }

    /// The process and the index of the operation with the wrong result, if it is in the script.
    fn operation_at_fault(&mut self) -> Option<(usize, usize)> {
        let instance = self.instances.ready_for(&self.best)?;
        instance.run(&mut follow(&self.best.moves), &mut ()).ok()?.err()?;
        let blamed = instance.explain()?.invocation;
        let Event::Invoke(process, invocation) = instance.execution.world().history[blamed] else {
            return None;
        };
        let nth = invocation.sequence.get().checked_sub(1)? as usize;
        let scripted = instance.execution.script().of(process).get(nth);
        (scripted == Some(&invocation.op)).then_some((process.index(), nth))
    }

    fn try_other_symptom(&mut self, candidate: &Case, may_blame_another: bool) -> Option<()> {
        let (failed, steps) = self.run(candidate);
        self.edit_steps += steps;
        let (case, failure) = failed.filter(|(case, _)| Size::of(case) < self.size)?;
        let instance = self.instances.ready_for(&case)?;
        let signature = Signature::of_run(instance, &mut follow(&case.moves))?;
        let (before, now) = (self.signature.violated()?, signature.violated()?);
        (now.0 == before.0 && (may_blame_another || now.1 == before.1)).then(|| {
            self.signature = signature;
            self.set_best(case, failure);
        })
    }

    fn may_edit(&self) -> bool {
        self.edit_steps < EDIT_STEPS_MAX && self.has_time()
    }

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
        while self.may_edit()
            && let Some(candidate) = edit(&self.best, nth)
        {
            let (failed, steps) = self.run(&candidate);
            self.edit_steps += steps;
            let is_accepted = failed.is_some_and(|(case, failure)| {
                Size::of(&case) < self.size && self.accept(case, failure)
            });
            nth += usize::from(!is_accepted);
        }
    }

    /// Follows an edited case. Gives the run that results if it fails, and the steps spent.
    fn run(&mut self, candidate: &Case) -> (Option<(Case, Failure)>, usize) {
        let copied = candidate.moves.len() + 1;
        // An algorithm that is not meant to survive a process's crash would fail for that alone.
        let has_lone_crash = candidate.moves.iter().any(|each| matches!(each, Move::Crash(..)));
        if has_lone_crash && self.instances.entry.settings.crash_kinds == CrashKinds::System {
            return (None, copied);
        }
        let Some(instance) = self.instances.ready_for(candidate) else { return (None, copied) };
        let recorded = Case::record(instance, &mut follow(&candidate.moves)).ok();
        let failed = recorded.and_then(|(case, outcome)| Some((case, outcome.err()?)));
        (failed, copied + instance.take_effort())
    }

    /// Makes a smaller run the best one, if its failure is the original's.
    fn accept(&mut self, case: Case, failure: Failure) -> bool {
        let is_same = failure.kind() == self.kind
            && self.instances.ready_for(&case).is_some_and(|instance| {
                let recurs = self.signature.recurs(instance, &mut follow(&case.moves));
                self.edit_steps += instance.take_effort();
                recurs
            });
        if is_same {
            self.set_best(case, failure);
        }
        is_same
    }

    fn set_best(&mut self, case: Case, failure: Failure) {
        (self.size, self.best) = (Size::of(&case), case.clone());
        *self.smallest.lock().unwrap_or_else(PoisonError::into_inner) = (case, failure);
    }

    /// Makes one pass over the numbers of the run, and tells whether any became smaller.
    fn shrink_values(&mut self) -> bool {
        let before = values::magnitude(&self.best);
        // Most failures do not depend on the values, so 1, 2, 3 and so on will do for all at once.
        self.try_numbers(&values::numbers(&self.best).into_iter().zip(1..).collect());
        for number in values::numbers(&self.best) {
            if !self.may_try_values() {
                break;
            }
            let used = values::numbers(&self.best);
            let mut unused = values::smaller(number).into_iter().filter(|it| !used.contains(it));
            unused.any(|smaller| self.try_numbers(&[(number, smaller)].into()));
        }
        for index in 0..self.best.moves.len() {
            values::smaller(values::variation(&self.best, index)).into_iter().any(|smaller| {
                self.may_try_values()
                    && self.try_values(&values::with_variation(&self.best, index, smaller))
            });
        }
        values::magnitude(&self.best) < before
    }

    fn may_try_values(&self) -> bool {
        self.value_steps < VALUE_STEPS_MAX && self.has_time()
    }

    fn try_numbers(&mut self, replacements: &BTreeMap<u64, u64>) -> bool {
        self.may_try_values()
            && values::with_numbers(&self.best, replacements).is_some_and(|it| self.try_values(&it))
    }

    fn try_values(&mut self, candidate: &Case) -> bool {
        let (failed, steps) = self.run(candidate);
        self.value_steps += steps;
        failed.is_some_and(|(case, failure)| {
            let rank = |case: &Case| (Size::of(case), values::magnitude(case));
            rank(&case) < rank(&self.best) && self.accept(case, failure)
        })
    }

    /// Draws new workloads. Dropping an operation is not always enough, since later operations may
    /// expect the value that it wrote.
    fn fuzz_smaller_shapes(&mut self) -> bool {
        let entry = self.instances.entry.clone();
        let Size { processes, crashes, operations, .. } = self.size;
        let longest = self.best.operations.iter().map(Vec::len).max().unwrap_or(0);
        let mut shapes = Vec::new();
        for ops in 1..=longest.clamp(SHAPE_OPS.0, SHAPE_OPS.1).min(entry.settings.ops) {
            shapes.extend((1..processes).map(|fewer| (fewer, entry.settings.crashes, ops)));
            shapes.extend(crashes.checked_sub(1).map(|fewer| (processes, fewer, ops)));
            shapes.extend(
                (processes * (ops - 1) + 1 < operations).then_some((processes, crashes, ops)),
            );
        }
        entry.operations.is_none()
            && shapes.into_iter().any(|(processes, crashes, ops)| {
                let smaller = entry.clone().processes(processes).ops(ops).crashes(crashes);
                self.fuzz(smaller, RUNS_FOR_SHAPE)
            })
    }

    fn fuzz_smaller_scripts(&mut self) -> bool {
        let (best, crashes) = (&self.best.clone(), self.size.crashes);
        let edited = edits::OF_SCRIPT
            .into_iter()
            .flat_map(|edit| (0..).map_while(move |nth| edit(best, nth)))
            .map(|case| (case.operations, crashes));
        let fewer_crashes = crashes.checked_sub(1).map(|fewer| (best.operations.clone(), fewer));
        for (operations, crashes) in fewer_crashes.into_iter().chain(edited).take(SCRIPTS_MAX) {
            if !self.may_fuzz() {
                break;
            }
            let smaller = self.instances.entry.clone().with_operations(operations).crashes(crashes);
            if self.fuzz(smaller, RUNS_FOR_SCRIPT) {
                return true;
            }
        }
        false
    }

    fn may_fuzz(&self) -> bool {
        self.fuzz_steps < FUZZ_STEPS_MAX && self.has_time()
    }

    /// Looks for a smaller run among fresh ones.
    fn fuzz(&mut self, mut entry: Entry, runs: u64) -> bool {
        let needs = self.needs(&self.best.clone());
        match needs {
            Some(Needs::NoCrash) => entry = entry.crashes(0),
            Some(_) if entry.settings.crashes == 0 => return false,
            _ => {}
        }
        let runner = || Runner::new(&entry, 0, Strategy::Mix, &self.instances.budget).ok();
        let Some(mut runner) = self.may_fuzz().then(runner).flatten() else { return false };
        for run in 0..runs {
            let Ok(outcome) = runner.run(run, &mut ()) else { break };
            self.fuzz_steps += runner.instance.take_effort() + 1;
            if let Err(failure) = outcome
                && failure.kind() == self.kind
                && let Ok((case, failure)) = Case::of_failure(&mut runner, run, failure)
                && Size::of(&case) < self.size
                && self.needs(&case) == needs
                && self.accept(case, failure)
            {
                return true;
            }
            if !self.may_fuzz() {
                break;
            }
        }
        false
    }

    /// What a wrong result needs of crashes; `None` for other failures, which their lines identify.
    ///
    /// A race and a missing flush can give the same wrong result. An edit keeps the rest of the run,
    /// and so mostly its cause, but a fresh run could have any cause. It must therefore need the same.
    fn needs(&mut self, case: &Case) -> Option<Needs> {
        self.signature.violated()?;
        if !case.moves.iter().any(Move::is_crash) {
            return Some(Needs::NoCrash);
        }
        let instance = self.instances.ready_for(case)?;
        let recurs = self.signature.recurs(instance, &mut follow_losslessly(&case.moves));
        self.fuzz_steps += instance.take_effort();
        Some(if recurs { Needs::Crash } else { Needs::LostWrite })
    }
}
