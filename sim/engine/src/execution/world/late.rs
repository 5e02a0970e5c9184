//! Late returns: tasks that end while some of their stores are still in the store buffer.

use super::{Phase, Upcoming, World};
use crate::execution::task::{Completion, Event, Script};
use crashbed_memory::ProcessId;

impl World {
    /// Whether a process's next step ends a task, and may leave stores in its buffer. A repair and
    /// the final observation run alone, and may not.
    pub fn can_end_late(&self, process: ProcessId) -> bool {
        let config = self.machine.config();
        let drains = match self.upcoming(process) {
            Upcoming::Complete(Completion::Returned(_)) => config.returns_drain,
            Upcoming::Complete(_) => config.returns_drain || config.recovery_drains,
            _ => true,
        };
        !drains && self.control.phase == Phase::Running && self.machine.buffers_store(process)
    }

    /// Whether some buffer holds entries of a task that has ended.
    pub fn has_late(&self) -> bool {
        !self.machine.buffered().is_empty()
            && self.processes().any(|it| self.machine.late_entries(it) > 0)
    }

    /// Lets a process that [can](Self::can_end_late) end its task and keep its buffer.
    pub fn end_late(&mut self, process: ProcessId, script: &Script) {
        let Upcoming::Complete(completion) = self.upcoming(process) else {
            unreachable!("{process} is not at the end of a task")
        };
        self.machine.end_late(process, matches!(completion, Completion::Returned(_)));
        let Completion::Returned(result) = completion else {
            return self.end_recovery(process, completion, script);
        };
        self.history.push(Event::Late(process, result));
        self.go_on(process, script);
    }

    /// Drains the entries of the tasks that have ended, as must be done before a system crash.
    ///
    /// A crash that loses one of those entries also loses all the process's later writes. No
    /// program could tell it from a crash just before the task ended, so only the latter is
    /// simulated.
    pub fn close_late(&mut self) {
        self.processes().for_each(|process| self.close_late_of(process));
    }

    /// Like [`close_late`](Self::close_late) for one process, as must be done before its host
    /// crashes.
    pub fn close_late_of(&mut self, process: ProcessId) {
        while self.machine.late_entries(process) > 0 {
            self.drain(process, 0);
        }
    }
}
