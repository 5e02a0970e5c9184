//! The end of a run: the check of the invariant, and the final observation.

use super::{Phase, Upcoming, World};
use crate::execution::task::{Fault, Processes, ResultId};
use crate::set::{ALL_WORDS, ProcessSet};
use crashbed_memory::ProcessId;

/// What happens at the end of a run, and who does it.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    /// The process, if any, that has no operations, and is never killed.
    pub fresh: ProcessSet,
    /// Those whose role allows the final observation.
    pub observers: ProcessSet,
    /// Whether there is an invariant, to be checked before the observation and after it.
    pub checks: bool,
    /// Whether a leak is a failure.
    pub leaks: bool,
    /// Whether each process begins with a restart, in which it opens what it works on.
    pub opens: bool,
}

impl World {
    /// The process that would make the final observation: the fresh process, or else the lowest one
    /// that is up. If no process whose role allows it is left, another is chosen, which only checks
    /// the invariant.
    pub fn observer(&self) -> Option<ProcessId> {
        if self.is_small() { self.observer_in::<1>() } else { self.observer_in::<ALL_WORDS>() }
    }

    /// The same, with sets of so many words.
    #[inline(always)]
    fn observer_in<const WORDS: usize>(&self) -> Option<ProcessId> {
        let left = self.left().resized::<WORDS>();
        let wanted = (self.left() & self.ending.observers).resized();
        let up = if wanted.is_empty() { left } else { wanted }.without(self.control.down.resized());
        (up & self.ending.fresh.resized()).lowest().or_else(|| up.lowest())
    }

    /// Whether every process has finished or stopped, no store buffer holds anything, and there is
    /// an observer.
    #[inline]
    pub fn can_observe(&self) -> bool {
        let control = &self.control;
        control.phase == Phase::Running
            && control.ready.without(self.threads.live) == control.down
            && (control.rare.sleeping.without(self.threads.live) | self.machine.buffered())
                .is_empty()
            && self.observer().is_some()
    }

    /// Begins the end of the run, and says who observes.
    pub fn observe(&mut self, processes: &mut impl Processes) -> ProcessId {
        let observer = self.observer().expect("the observation is allowed");
        (self.control.phase, self.unchosen) = (Phase::Observing(observer), 0);
        if self.ending.checks {
            self.set_upcoming(observer, Upcoming::Check);
        } else {
            self.observe_on(observer, 0, None, processes);
        }
        observer
    }

    /// Looks for a leak once the run is over. Nothing counts as leaked while a process is down or
    /// suspended, since it may still hold the record.
    #[inline]
    pub fn check_leaks(&self) -> Result<(), Fault> {
        let looks =
            self.ending.leaks && (self.control.down | self.control.rare.suspended).is_empty();
        looks
            .then(|| self.machine.leak(&self.roots))
            .flatten()
            .map_or(Ok(()), |it| Err(Fault::Leak(it)))
    }

    /// Starts the observer's next task, after `observed` operations. `last` is the result of the
    /// latest one, or `None` after a check of the invariant.
    pub(super) fn observe_on(
        &mut self,
        observer: ProcessId,
        observed: usize,
        last: Option<ResultId>,
        processes: &mut impl Processes,
    ) {
        let goes_on = self.ending.observers.contains(observer) && (observed == 0 || last.is_some());
        let next = match goes_on.then(|| processes.observation(observed, last)).flatten() {
            Some(op) => Upcoming::Invoke(op),
            None if self.ending.checks && last.is_some() => Upcoming::Check,
            None => {
                self.control.phase = Phase::Over;
                Upcoming::Nothing
            }
        };
        self.set_upcoming(observer, next);
    }
}
