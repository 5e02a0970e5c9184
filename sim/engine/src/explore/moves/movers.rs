//! In which direction a process's next step can be moved past the steps of others.

use super::{Walker, bit};
use crate::execution::{Phase, Processes, Upcoming};
use crate::explore::Interrupt;
use crate::explore::sharing::{Mover, Touch};
use crate::explore::state::State;
use crate::machine::MachineKind;
use crashbed_memory::{Instruction, ProcessId};

impl Walker<'_> {
    #[inline]
    pub(super) fn next_mover(&mut self, process: ProcessId) -> Result<Mover, Interrupt> {
        let State { world, ledger, .. } = &self.bench.state;
        // A spin waits for a change since its task began, so then the beginning has its place too.
        let spins = self.cached.source.known().sharing.spins;
        match world.upcoming(process) {
            Upcoming::Access => {}
            Upcoming::Complete(_) => return Ok(Mover::Left),
            _ if spins => return Ok(Mover::Neither),
            Upcoming::Restart => return Ok(Mover::Both),
            _ if self.rules.invocations_close && ledger.crashes > 0 => return Ok(Mover::Neither),
            _ => return Ok(Mover::Right),
        }
        let request = self.cached.request(process);
        let (instruction, address, wide) = (request.instruction, request.address, request.wide);
        match instruction {
            Instruction::Free if !self.cached.source.known().sharing.frees => {
                self.cached.source.learner()?.knowledge.sharing.frees = true;
                return Err(Interrupt::Surprise);
            }
            Instruction::Spin
            | Instruction::IsDead
            | Instruction::Allocate
            | Instruction::Free
            | Instruction::Measure
            | Instruction::Tick => {
                return Ok(Mover::Neither);
            }
            // A wake may count on it even if nobody else writes the cell.
            Instruction::Wait | Instruction::Wake => {
                return self
                    .mover(Touch { process, instruction, address, wide })
                    .map(|_| Mover::Neither);
            }
            Instruction::Sleep if world.control.rare.sleeping & bit(process) != 0 => {
                return Ok(Mover::Neither);
            }
            _ => {}
        }
        let is_buffered = world.machine.config().kind.has_store_buffers()
            && (instruction.stores() || instruction.persists());
        let is_held = world.machine.buffered() & bit(process) != 0
            || matches!(instruction, Instruction::Fence | Instruction::OrderedFlush)
                && self.bench.state.may_lose_power(self.rules);
        let mover = self.mover(Touch { process, instruction, address, wide })?;
        // Nobody sees an entry join a buffer. But if it stays, it may leave before the next load.
        Ok(if is_buffered && (is_held || mover != Mover::Both) { Mover::Left } else { mover })
    }

    #[inline]
    pub(super) fn mover(&mut self, touch: Touch) -> Result<Mover, Interrupt> {
        let state = &self.bench.state;
        if state.world.control.phase == Phase::Repairing {
            return Ok(Mover::Both);
        }
        let power_matters = state.world.machine.config().kind != MachineKind::Ppm
            && (self.rules.system_crashes || state.hosts_crash(self.rules))
            && self.rules.crashes_max > 0;
        let may_lose_power = state.may_lose_power(self.rules);
        let mover = self.cached.source.mover(touch, may_lose_power, power_matters)?;
        let matters =
            state.world.machine.has_hosts() && may_lose_power && self.saves_others(touch)?;
        Ok(if matters { Mover::Neither } else { mover })
    }

    /// Whether an access on `cxl` can make another host's writes durable, which limits its crash.
    fn saves_others(&mut self, touch: Touch) -> Result<bool, Interrupt> {
        use Instruction::{Flush, FullFence, Load, Wait, Wake};
        // A read writes the line back, as a flush does.
        let as_flush = Touch { instruction: Flush, ..touch };
        let reads_theirs = matches!(touch.instruction, Load | Wait | Wake)
            && self.cached.source.mover(as_flush, true, true)? != Mover::Both;
        // Nobody has noted the writes of the constructor and of a repair.
        let host = self.bench.state.world.machine.dirty_host(touch.address);
        Ok(reads_theirs
            || host.is_some_and(|host| host != touch.process)
            || touch.instruction.is_locked()
            || touch.instruction == FullFence)
    }
}
