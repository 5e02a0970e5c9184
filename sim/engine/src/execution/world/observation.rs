//! The end of a run: the check of the invariant, and the final observation.

use super::{Phase, Upcoming, World, members};
use crate::execution::task::{Fault, Processes, ResultId};
use crashbed_memory::ProcessId;

/// Who takes part in the end of a run. The masks have a bit for a process.
#[derive(Clone, Copy, Debug)]
pub struct Cast {
    /// The process, if any, that has no operations, and is never killed.
    pub fresh: u64,
    /// Those whose role allows the final observation.
    pub observers: u64,
    /// Whether there is an invariant, to be checked before the observation and after it.
    pub checks: bool,
    /// Whether a leak is a failure.
    pub leaks: bool,
}

impl World {
    /// Who would make the final observation: the fresh process, or else the lowest that is up. If
    /// none that may is left, any other checks the invariant.
    pub fn observer(&self) -> Option<ProcessId> {
        let left = self.everyone() & !self.control.rare.gone();
        let wanted = Some(left & self.cast.observers).filter(|&wanted| wanted != 0);
        let up = wanted.unwrap_or(left) & !self.control.down;
        members(if up & self.cast.fresh != 0 { self.cast.fresh } else { up }).next()
    }

    /// Whether every process has finished or stopped, no store buffer holds anything, and there is
    /// an observer.
    #[inline]
    pub fn can_observe(&self) -> bool {
        let control = &self.control;
        control.phase == Phase::Running
            && control.ready == control.down
            && control.rare.sleeping | self.machine.buffered() == 0
            && self.observer().is_some()
    }

    /// Begins the end of the run, and says who observes.
    pub fn observe(&mut self, processes: &mut impl Processes) -> ProcessId {
        let observer = self.observer().expect("the observation is allowed");
        (self.control.phase, self.unchosen) = (Phase::Observing(observer), 0);
        if self.cast.checks {
            self.set_upcoming(observer, Upcoming::Check);
        } else {
            self.observe_on(observer, 0, None, processes);
        }
        observer
    }

    /// Looks for a leak once the run is over. A process that is down or suspended may yet know of a
    /// record, so then there is none.
    #[inline]
    pub fn check_leaks(&self) -> Result<(), Fault> {
        let looks = self.cast.leaks && self.control.down | self.control.rare.suspended == 0;
        looks.then(|| self.machine.leak()).flatten().map_or(Ok(()), |it| Err(Fault::Leak(it)))
    }

    /// Goes on after so many operations of the observation, or after a check if `last` is `None`.
    pub(super) fn observe_on(
        &mut self,
        observer: ProcessId,
        observed: usize,
        last: Option<ResultId>,
        processes: &mut impl Processes,
    ) {
        let goes_on =
            self.cast.observers >> observer.index() & 1 != 0 && (observed == 0 || last.is_some());
        let next = match goes_on.then(|| processes.observation(observed, last)).flatten() {
            Some(op) => Upcoming::Invoke(op),
            None if self.cast.checks && last.is_some() => Upcoming::Check,
            None => {
                self.control.phase = Phase::Over;
                Upcoming::Nothing
            }
        };
        self.set_upcoming(observer, next);
    }
}
