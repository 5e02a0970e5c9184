//! What identifies a failure, so that the shrinker does not swap it for an unrelated one.

use crate::run::Instance;
use crate::subject::Failure;
use crashbed_checker::Property;
use crashbed_engine::execution::{
    Choice, Chooser, Event, Execution, Fault, HaltKind, Scrutiny, Watcher,
};
use crashbed_engine::machine::BadAccess;
use crashbed_memory::{Address, Fate, Instruction, ProcessId, Site};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::mem::{Discriminant, discriminant};

/// The kind of a failure and where it happened, without the processes, values and addresses that
/// change when a run is made smaller.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Signature {
    /// A wrong result. No line is at fault, so the kinds of operation and result stand in for one.
    Violation {
        /// The weakest property that the history lacks.
        property: Property,
        operation: Wording,
        result: Wording,
        is_from_recovery: bool,
    },
    /// Recovery could not tell what became of this kind of operation.
    Undetected(Wording),
    /// A panic, a broken invariant or a fault of compiled code. Its message names the line, if any.
    Halt(HaltKind, Wording),
    /// What was wrong with the access, and the access.
    BadAccess(Discriminant<BadAccess>, Option<(Site, Instruction)>),
    /// Where the record was allocated.
    Leak(Option<Site>),
    /// Where the processes wait.
    Stuck(FxHashSet<Site>),
    /// The accesses of the loops that did not end.
    StepBound(FxHashSet<Site>),
    /// A run did not end, but could not be repeated to see why. Any endless run matches it.
    UnknownLoop,
}

impl Signature {
    /// Makes a run, and identifies its failure. `None` if it passes, if the budget runs out, or if
    /// the failure is of a kind that is not shrunk.
    pub fn of_run(instance: &mut Instance, chooser: &mut impl Chooser) -> Option<Self> {
        let mut log = SiteLog::new(instance.execution.patience());
        let fault = match instance.run(chooser, &mut log).ok()?.err()? {
            Failure::Violation => return Self::of_violation(instance),
            Failure::Undetected(process) => return Self::of_undetected(instance, process),
            Failure::Nondeterminism(_) => return None,
            Failure::Fault(fault) => fault,
        };
        let execution = &instance.execution;
        let access = |process| execution.request(process).map(|it| (it.site, it.instruction));
        Some(match fault {
            Fault::Halt(_, halt) => Self::Halt(halt.kind, Wording::of(&halt.message)),
            Fault::BadAccess(process, how) => Self::BadAccess(discriminant(&how), access(process)),
            Fault::Leak(block) => {
                let latest = log.allocations.get(&block).copied();
                Self::Leak(latest.or_else(|| execution.world().machine.allocation_site(block)))
            }
            Fault::Stuck(waiting) => {
                Self::Stuck(waiting.iter().filter_map(access).map(|(site, _)| site).collect())
            }
            Fault::StepBound(_) => Self::StepBound(log.late_accesses),
            Fault::Cycle(_) | Fault::Stopped | Fault::Overlong => return None,
        })
    }

    fn of_violation(instance: &mut Instance) -> Option<Self> {
        let blame = instance.explain()?;
        let property = instance.weakest_violated().ok()?;
        let (spec, history) = (&instance.spec, &instance.execution.world().history);
        let Event::Invoke(_, invocation) = history[blame.invocation] else { return None };
        let (result, is_from_recovery) = match history[blame.answer] {
            Event::Return(_, result) | Event::Late(_, result) => (Some(result), false),
            Event::Recover(_, Fate::TookEffect(result)) => (Some(result), true),
            _ => (None, true),
        };
        let result = result.map_or("no effect".into(), |result| spec.describe_result(result));
        Some(Self::Violation {
            property,
            operation: Wording::of(&spec.describe_op(invocation.op)),
            result: Wording::of(&result),
            is_from_recovery,
        })
    }

    fn of_undetected(instance: &Instance, process: ProcessId) -> Option<Self> {
        let history = &instance.execution.world().history;
        let unknown = Event::Recover(process, Fate::Unknown);
        let before = &history[..history.iter().position(|event| *event == unknown)?];
        let op = before.iter().rev().find_map(|event| match *event {
            Event::Invoke(caller, invocation) if caller == process => Some(invocation.op),
            _ => None,
        })?;
        Some(Self::Undetected(Wording::of(&instance.spec.describe_op(op))))
    }

    /// Whether a smaller run's failure is this one. Fewer processes may wait or loop at fewer
    /// places, but none at a new place.
    pub fn matches(&self, smaller: &Self) -> bool {
        match (self, smaller) {
            (Self::Stuck(all), Self::Stuck(some))
            | (Self::StepBound(all), Self::StepBound(some))
                if !some.is_empty() =>
            {
                some.is_subset(all)
            }
            (Self::UnknownLoop, Self::StepBound(_)) => true,
            _ => self == smaller,
        }
    }

    /// For a wrong result, the property that is violated and the kind of operation at fault.
    pub fn violated(&self) -> Option<(Property, &Wording)> {
        let Self::Violation { property, operation, .. } = self else { return None };
        Some((*property, operation))
    }

    /// Whether the run that `chooser` makes fails in this way.
    pub fn recurs(&self, instance: &mut Instance, chooser: &mut impl Chooser) -> bool {
        Self::of_run(instance, chooser).is_some_and(|found| self.matches(&found))
    }
}

/// The parts of a text that do not vary with the values in it: the words without digits, places such
/// as `queue.c:12`, and code in backquotes.
///
/// A line alone would not do. One helper function may report different failures, and a compiler may
/// merge the calls that two C assertions make.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Wording(BTreeSet<String>);

impl Wording {
    fn of(text: &str) -> Self {
        let is_separator = |it: char| !it.is_alphanumeric() && !"_.:/".contains(it);
        let is_place = |word: &str| {
            let mut triples = word.as_bytes().windows(3);
            triples.any(|it| it[0].is_ascii_alphabetic() && it[1] == b':' && it[2].is_ascii_digit())
        };
        let is_fixed = |word: &&str| is_place(word) || !word.contains(|it: char| it.is_numeric());
        let (prose, code) = (text.split('`').step_by(2), text.split('`').skip(1).step_by(2));
        let words = prose.flat_map(|part| part.split(is_separator)).filter(is_fixed);
        Self(words.chain(code).filter(|it| !it.is_empty()).map(str::to_owned).collect())
    }
}

/// Records the sites that the end of a run does not show.
struct SiteLog {
    /// The step at which the last quarter of a run that never ends begins.
    late_from: usize,
    late_accesses: FxHashSet<Site>,
    /// Where each block was last allocated. The machine knows only where it was first.
    allocations: FxHashMap<Address, Site>,
    allocating: Option<Site>,
}

impl SiteLog {
    fn new(patience: usize) -> Self {
        let (late_accesses, allocations, allocating) = Default::default();
        // A run is taken to be endless after twice the patience, at the earliest.
        Self { late_from: patience + patience / 2, late_accesses, allocations, allocating }
    }
}

impl Watcher for SiteLog {
    /// A program's run that is void has no failure to identify.
    const SCRUTINY: Scrutiny = Scrutiny::Accesses;

    fn before(&mut self, execution: &Execution, choice: Choice) {
        let request = choice.stepper().and_then(|process| execution.request(process));
        self.allocating =
            request.filter(|it| it.instruction == Instruction::Allocate).map(|it| it.site);
        if execution.steps() >= self.late_from {
            self.late_accesses.extend(request.map(|it| it.site));
        }
    }

    fn after(&mut self, execution: &Execution, _: Choice) {
        if let Some(site) = self.allocating {
            self.allocations.insert(Address::new(execution.world().reply as u64), site);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Wording;

    #[test]
    fn messages_may_differ_in_values_and_processes() {
        for (first, second) in [
            (
                "index 17 is outside an array of 4 (a.rs:9)",
                "index 4 is outside an array of 4 (a.rs:9)",
            ),
            ("p2 reads through 0xdead at a.c:3 in f.", "p0 reads through 0x10 at a.c:3 in f."),
            ("lost [Some(7), Some(-2)]", "lost [Some(1)]"),
        ] {
            assert_eq!(Wording::of(first), Wording::of(second));
        }
    }

    #[test]
    fn messages_may_not_differ_in_places_words_or_code() {
        for (first, second) in [
            ("full (a.rs:9)", "full (a.rs:10)"),
            ("p0 aborts at v1.c:3.", "p0 aborts at v2.c:3."),
            ("the head is null (a.rs:9)", "the tail is null (a.rs:9)"),
            ("at a.c:3: the assertion `n < 5` fails", "at a.c:3: the assertion `n < 6` fails"),
        ] {
            assert_ne!(Wording::of(first), Wording::of(second));
        }
    }
}
