//! In which direction a process's next step can be moved past the steps of others.

use super::Walker;
use crate::execution::{Phase, Upcoming};
use crate::explore::sharing::{Access, Mover};
use crate::explore::state::State;
use crate::explore::{Deadline, Interrupt};
use crate::machine::{MachineKind, is_allocated};
use crashbed_memory::{Instruction, ProcessId, Request};

impl Walker<'_> {
    #[inline(always)]
    pub(super) fn next_mover(
        &mut self,
        process: ProcessId,
        asked: Option<&Request>,
    ) -> Result<Mover, Interrupt> {
        let State { world, ledger, .. } = &self.workspace.state;
        // A spin waits for a change since its task began. So if any process spins, the start of a
        // task does not commute with writes.
        let spins = self.cached.source.known().sharing.spins;
        let Some(request @ &Request { instruction, .. }) = asked else {
            return Ok(match world.upcoming(process) {
                Upcoming::Complete(_) => Mover::Left,
                _ if spins => Mover::Neither,
                Upcoming::Restart => Mover::Both,
                _ if self.rules.deadline == Deadline::Invocation && ledger.crashes > 0 => {
                    Mover::Neither
                }
                _ => Mover::Right,
            });
        };
        if instruction.accesses()
            && world.machine.config().kind == MachineKind::Ppm
            && world.control.phase == Phase::Running
        {
            return self.asked_mover(process, request, false);
        }
        let access = Access::of(process, request);
        match instruction {
            Instruction::Free if !self.cached.source.known().sharing.frees => {
                self.cached.source.learner()?.knowledge.sharing.frees = true;
                return Err(Interrupt::AssumptionBroken);
            }
            Instruction::Spin
            | Instruction::IsDead
            | Instruction::Allocate
            | Instruction::Free
            | Instruction::Measure
            | Instruction::Tick => {
                return Ok(Mover::Neither);
            }
            // A wait and a wake conflict even if nobody else writes the cell.
            Instruction::Wait | Instruction::Wake => {
                return self.mover(access).map(|_| Mover::Neither);
            }
            Instruction::Sleep if world.control.rare.sleeping.small().contains(process) => {
                return Ok(Mover::Neither);
            }
            _ => {}
        }
        let is_buffered = world.machine.config().kind.has_store_buffers()
            && (instruction.stores() || instruction.persists());
        let is_held = self.workspace.state.buffered().contains(process)
            || matches!(instruction, Instruction::Fence | Instruction::OrderedFlush)
                && self.workspace.state.may_lose_power(self.rules);
        let mover = match world.control.phase == Phase::Repairing || world.machine.has_hosts() {
            true => self.mover(access)?,
            false => {
                let may_lose_power = self.workspace.state.may_lose_power(self.rules);
                self.asked_mover(process, request, may_lose_power)?
            }
        };
        // A store is checked when it joins the buffer, so it matters whether a free has come first.
        let may_be_freed =
            self.cached.source.known().sharing.frees && is_allocated(request.address);
        if may_be_freed && instruction.stores() {
            return Ok(mover);
        }
        // No other process can see an entry join a buffer. But an entry that stays there may drain
        // before this process's next load, so the transaction must end here.
        Ok(if is_buffered && (is_held || mover != Mover::Both) { Mover::Left } else { mover })
    }

    /// How the access that a process asks for moves. Most have been asked for before.
    #[inline(always)]
    fn asked_mover(
        &mut self,
        process: ProcessId,
        request: &Request,
        may_lose_power: bool,
    ) -> Result<Mover, Interrupt> {
        let node = self.cached.cursors[process.index()].node;
        if let Some(mover) = self.cached.source.known().tasks.mover(node, may_lose_power).load() {
            return Ok(mover);
        }
        let mover = self.mover(Access::of(process, request))?;
        self.cached.source.known().tasks.mover(node, may_lose_power).store(Some(mover));
        Ok(mover)
    }

    #[inline(never)]
    pub(super) fn mover(&mut self, access: Access) -> Result<Mover, Interrupt> {
        let state = &self.workspace.state;
        if state.world.control.phase == Phase::Repairing {
            return Ok(Mover::Both);
        }
        let power_matters = state.world.machine.config().kind != MachineKind::Ppm
            && (self.rules.system_crashes || state.hosts_crash(self.rules))
            && self.rules.crashes_max > 0;
        let may_lose_power = state.may_lose_power(self.rules);
        let mover = self.cached.source.mover(access, may_lose_power, power_matters)?;
        let matters =
            state.world.machine.has_hosts() && may_lose_power && self.saves_others(access)?;
        Ok(if matters { Mover::Neither } else { mover })
    }

    /// Whether an access on `cxl` can make another host's writes durable, and so reduce what that
    /// host's crash can lose.
    fn saves_others(&mut self, access: Access) -> Result<bool, Interrupt> {
        use Instruction::{Flush, FullFence, Load, Wait, Wake};
        // A read writes the line back, as a flush does.
        let as_flush = Access { instruction: Flush, ..access };
        let reads_theirs = matches!(access.instruction, Load | Wait | Wake)
            && self.cached.source.mover(as_flush, true, true)? != Mover::Both;
        // The sharing analysis does not record the writes of the constructor or of a repair.
        let host = self.workspace.state.world.machine.dirty_host(access.address);
        Ok(reads_theirs
            || host.is_some_and(|host| host != access.process)
            || access.instruction.is_locked()
            || access.instruction == FullFence)
    }
}
