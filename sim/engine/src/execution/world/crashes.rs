//! The ways in which processes stop: crashes, kills and suspension.

use super::{Control, FIRST, Phase, Upcoming, World};
use crate::execution::task::{Event, Fault, Processes, Task};
use crate::machine::Dirty;
use crate::set::{ProcessSet, first_processes};
use crashbed_memory::ProcessId;

impl World {
    /// The processes that can crash or be killed.
    #[inline(always)]
    pub fn mortal(&self) -> ProcessSet {
        let Control { phase, down, amid, .. } = self.control;
        let exempt = down | amid | self.ending.fresh;
        let all = self.threads.mortal.unwrap_or_else(|| self.left());
        if phase == Phase::Running { all.without(exempt) } else { ProcessSet::EMPTY }
    }

    /// The processes that can be suspended. At least one must be left to go on.
    pub fn suspendable(&self) -> ProcessSet {
        if self.left().len() > 1 { self.mortal() } else { ProcessSet::EMPTY }
    }

    /// Kills a process, which nobody restarts.
    pub fn kill(&mut self, process: ProcessId, processes: &mut impl Processes) {
        self.machine.crash_process(process);
        self.note_changes();
        // A thread ends with its process, of which the system will tell.
        if self.threads.live.contains(process) {
            return;
        }
        self.history.push(Event::Crash(Some(process)));
        self.stop(process, Upcoming::Nothing, processes);
        self.control.rare.dead.insert(process);
        // What a spinning process waits for may be this death.
        self.control.unchanged = ProcessSet::EMPTY;
    }

    /// Stops a process until the system crashes. Unlike a kill, the others cannot detect it.
    pub fn suspend(&mut self, process: ProcessId, processes: &mut impl Processes) {
        self.stop(process, Upcoming::Nothing, processes);
        self.control.rare.suspended.insert(process);
    }

    /// Crashes one process.
    pub fn crash(&mut self, process: ProcessId, processes: &mut impl Processes) {
        self.machine.crash_process(process);
        self.note_changes();
        self.history.push(Event::Crash(Some(process)));
        self.take_down(process, processes);
    }

    /// Crashes a process with its host, which must have no late entries. `kept` is as for
    /// [`Machine::crash_host`](crate::machine::Machine::crash_host).
    pub fn crash_host(&mut self, host: ProcessId, kept: &[Dirty], processes: &mut impl Processes) {
        self.machine.crash_host(host, kept);
        self.crash(host, processes);
    }

    /// Crashes the system, which must not [have late entries](Self::has_late). `kept` is as for
    /// [`crash_system`](crate::machine::Machine::crash_system).
    pub fn crash_all(
        &mut self,
        kept: &[Dirty],
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        self.history.push(Event::Crash(None));
        self.machine.crash_system(kept);
        self.stop_threads(processes);
        first_processes(self.scripted).for_each(|process| self.take_down(process, processes));
        (self.control.phase, self.control.rare.suspended) = (Phase::Repairing, ProcessSet::EMPTY);
        self.control.ready = ProcessSet::of(FIRST);
        self.begin(FIRST, Task::Repair, processes)?;
        if self.upcoming(FIRST) != Upcoming::Access {
            self.end_repair(processes);
        }
        Ok(())
    }

    pub(super) fn end_repair(&mut self, processes: &mut impl Processes) {
        self.take_down(FIRST, processes);
        self.control.phase = Phase::Running;
        self.control.ready |= self.control.down;
    }

    fn take_down(&mut self, process: ProcessId, processes: &mut impl Processes) {
        self.stop(process, Upcoming::Restart, processes);
        self.control.down.insert(process);
    }

    pub(super) fn stop(
        &mut self,
        process: ProcessId,
        then: Upcoming,
        processes: &mut impl Processes,
    ) {
        processes.crash(process);
        self.set_upcoming(process, then);
        self.control.rare.dequeue(process);
        self.threads.asleep.remove(process);
        self.control.spinning.remove(process);
        self.control.unchanged.remove(process);
        self.control.amid.remove(process);
    }
}
