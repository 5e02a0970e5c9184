//! Asks a chooser which writes survive a crash, at the crash or when a line is next accessed.

use super::{Choice, Chooser, Execution, Watcher};
use crate::machine::Dirty;
use crashbed_memory::{Instruction, ProcessId};

impl Execution {
    /// Decides the line that a process is about to access, if a crash has left it undecided.
    #[inline(always)]
    pub(super) fn decide_for(
        &mut self,
        process: ProcessId,
        chooser: &mut impl Chooser,
        watcher: &mut impl Watcher,
    ) {
        if self.world.machine.has_undecided() && self.list_undecided(process) {
            self.choose_kept(chooser);
            self.kept.iter().for_each(|&kept| watcher.before(self, Choice::keep(kept)));
            self.world.machine.keep(&self.kept);
        }
    }

    #[inline(never)]
    fn list_undecided(&mut self, process: ProcessId) -> bool {
        let (request, machine) = (self.request(process), &self.world.machine);
        self.kept.clear();
        match request {
            // A system call may use any line.
            Some(it) if it.instruction == Instruction::Call => machine.undecided(&mut self.kept),
            Some(it) if machine.is_undecided(&it) => {
                machine.dirty_in_line(it.address, &mut self.kept)
            }
            _ => {}
        }
        !self.kept.is_empty()
    }

    #[inline(never)]
    fn choose_kept(&mut self, chooser: &mut dyn Chooser) {
        self.kept
            .iter_mut()
            .for_each(|unit| unit.writes = chooser.keep(&self.world.machine, *unit));
    }

    /// Whether the choice is a crash that loses a cache: the system's, or on `cxl` a host's.
    #[inline]
    pub fn loses_writes(&self, choice: Choice) -> bool {
        match choice {
            Choice::Crash(_) => self.world.machine.has_hosts(),
            _ => choice == Choice::CrashAll,
        }
    }

    /// Closes the late operations that a crash hits, and decides its lines if they cannot wait: if
    /// `at_once`, on `cxl`, or if the search for leaks will read them.
    pub(super) fn foresee(&mut self, crash: Choice, at_once: bool, chooser: &mut dyn Chooser) {
        let host = if let Choice::Crash(host) = crash { Some(host) } else { None };
        match host {
            Some(host) => self.world.close_late_of(host),
            None => self.world.close_late(),
        }
        chooser.foresee(&self.world.machine, host);
        self.kept.clear();
        if at_once || self.world.machine.has_hosts() || self.world.ending.leaks {
            self.world.machine.at_risk(host, usize::MAX, &mut self.kept);
            self.choose_kept(chooser);
        }
    }

    /// What survives of the units that are being decided together: those of a crash, or of one line.
    pub fn kept(&self) -> &[Dirty] {
        &self.kept
    }
}
