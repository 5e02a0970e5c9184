//! The moves in which an entry leaves a store buffer.

use super::Walker;
use crate::execution::Choice;
use crate::explore::Interrupt;
use crate::explore::sharing::{Access, Mover};
use crate::explore::state::State;
use crashbed_memory::{Instruction, ProcessId};

impl Walker<'_> {
    /// Makes one move for each entry that can leave the process's store buffer next.
    pub(super) fn drains(&mut self, from: &[u8], process: ProcessId) -> Result<(), Interrupt> {
        self.load(from);
        let machine = &self.workspace.state.world.machine;
        let early: Vec<usize> = match machine.buffers_non_temporal(process) {
            true => machine.drainable(process).skip(1).collect(),
            false => Vec::new(),
        };
        for position in std::iter::once(0).chain(early) {
            if position > 0 {
                self.load(from);
            }
            self.drain(process, position)?;
            self.drain_harmless(process)?;
            self.reach(Some(process))?;
        }
        Ok(())
    }

    pub(super) fn drain(&mut self, process: ProcessId, position: usize) -> Result<(), Interrupt> {
        self.workspace.path.choices.push(Choice::Drain(process, position as u32));
        self.begin_step(None)?;
        self.workspace.state.world.drain(process, position);
        self.finish_step(Ok(()))?;
        let State { world, ledger, .. } = &mut self.workspace.state;
        if world.machine.buffered().small().contains(process) {
            return Ok(());
        }
        if ledger.frozen.contains(process) {
            world.machine.crash_process(process);
        }
        if ledger.dying.contains(process) && !self.rules.kills && !world.machine.has_hosts() {
            ledger.dying.remove(process);
            self.crash(process)?;
        }
        Ok(())
    }

    /// Drains the buffer entries whose delay could not lead to any new behaviour.
    #[inline(always)]
    pub(super) fn drain_harmless(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        while self.workspace.state.buffered().contains(process)
            && let Some(position) = self.harmless_entry(process)?
        {
            self.drain(process, position)?;
        }
        Ok(())
    }

    /// The position of an entry that can leave the store buffer now without losing any behaviour.
    ///
    /// A flush can, because the earlier it leaves, the fewer writes it makes durable. A private
    /// store can, because a crash can lose it from the cache just as from the buffer. A fence can
    /// if no crash can lose writes any more, or if its task has returned and hosts do not crash
    /// singly.
    #[inline(never)]
    fn harmless_entry(&mut self, process: ProcessId) -> Result<Option<usize>, Interrupt> {
        let state = &self.workspace.state;
        if let Some(position) = state.world.machine.free_flush(process) {
            return Ok(Some(position));
        }
        let is_harmless = match state.world.machine.oldest_store(process) {
            Some((address, bytes)) => {
                let access = Access { process, instruction: Instruction::Store, address, bytes };
                self.mover(access)? == Mover::Both
            }
            None => {
                !state.may_lose_power(self.rules)
                    || state.world.machine.late_entries(process) > 0
                        && !state.hosts_crash(self.rules)
            }
        };
        Ok(is_harmless.then_some(0))
    }
}
