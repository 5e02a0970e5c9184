//! The moves that stop processes: crashes, kills and suspension.
//!
//! The crash of one process is a left mover, so it branches off right after each step that had a
//! visible effect. A system crash can stop every process in the middle of a transaction. To cover
//! that, a process can also *freeze* after such a step, which means that it takes no more steps
//! until the system crashes. The system can crash whenever every process is frozen or between
//! tasks. Both a crash and a freeze discard the task's state at once, which merges many states.
//!
//! A process that has crashed and not restarted is equivalent to a frozen one, unless the property
//! depends on when it crashed. So its crash stays *revocable*: a system crash may replace it, and
//! the two count as one crash.
//!
//! On `cxl` the crash of a process loses writes, so it does not commute with the steps of others.
//! There the process stops after a step with a visible effect, and its crash is a separate move
//! that can come at any later time.

use super::{Walker, Workspace};
use crate::execution::{Choice, Fault, Phase, Processes, SmallSet, Upcoming};
use crate::explore::Interrupt;
use crate::explore::knowledge::Cached;
use crate::explore::sharing::{Mover, has_poison};
use crate::explore::state::State;
use crate::explore::tasks::Pause;
use crate::machine::Dirty;
use crate::machine::encode::Flushes;
use crashbed_memory::{Instruction, ProcessId, Request};

impl Walker<'_> {
    pub(super) fn crash(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        self.workspace.path.choices.push(Choice::Crash(process));
        self.workspace.tally.crashes += 1;
        self.workspace.state.world.crash(process, &mut self.cached);
        self.finish_step(Ok(()))
    }

    /// Crashes a host that has stopped, once for each set of writes that can survive. It does
    /// nothing while the host's buffer holds stores of operations that have returned.
    pub(super) fn crash_host(&mut self, from: &[u8], host: ProcessId) -> Result<(), Interrupt> {
        let machine = &self.workspace.state.world.machine;
        if machine.late_entries(host) > 0 {
            return Ok(());
        }
        let dirty = machine.dirty(Some(host));
        self.for_survivors(from, &dirty, Choice::Crash(host), |state, kept, cached| {
            state.ledger.dying.remove(host);
            state.world.crash_host(host, kept, cached);
            Ok(())
        })
    }

    /// Makes a crash once for each way to keep some of `dirty`.
    fn for_survivors(
        &mut self,
        from: &[u8],
        dirty: &[Dirty],
        choice: Choice,
        crash: impl Fn(&mut State, &[Dirty], &mut Cached) -> Result<(), Fault>,
    ) -> Result<(), Interrupt> {
        (0..Dirty::ways(dirty)).try_for_each(|way| {
            self.load(from);
            let Workspace { state, path, tally, .. } = &mut *self.workspace;
            let kept = Dirty::survivors(dirty, way);
            let crashed = crash(state, &kept, &mut self.cached);
            path.choices.push(choice);
            path.choices.extend(kept.into_iter().map(Choice::keep));
            tally.crashes += 1;
            self.finish_step(crashed)?;
            self.reach(None)
        })
    }

    /// Others can ask whether a process is dead, so its death is a move of its own.
    pub(super) fn kill(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let Workspace { state: State { world, ledger, .. }, path, tally, .. } =
            &mut *self.workspace;
        path.choices.push(Choice::Kill(process));
        tally.crashes += 1;
        ledger.dying.remove(process);
        world.kill(process, &mut self.cached);
        self.finish_step(Ok(()))?;
        self.reach(None)
    }

    /// Whether the death of a process that has stopped is a move of its own.
    #[inline]
    pub(super) fn dies_later(&self) -> bool {
        self.rules.kills || self.workspace.state.world.machine.has_hosts()
    }

    #[inline]
    pub(super) fn may_crash(&self, process: ProcessId) -> bool {
        let State { world, ledger, .. } = &self.workspace.state;
        self.rules.process_crashes
            && ledger.crashes < self.rules.crashes_max
            && world.mortal().small().contains(process)
    }

    /// Whether a revocable crash of the process now covers the runs in which it freezes.
    #[inline]
    fn is_revocable(&self, process: ProcessId) -> bool {
        let state = &self.workspace.state;
        state.revokes(self.rules)
            && state.ledger.frozen.is_empty()
            && !state.buffered().contains(process)
    }

    pub(super) fn branch_to_crash(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        if !self.may_crash(process) {
            return Ok(());
        }
        self.branch(process, |walker, is_drained| {
            walker.workspace.state.ledger.crashes += 1;
            if is_drained && !walker.dies_later() {
                if walker.is_revocable(process) {
                    walker.workspace.state.ledger.revocable.insert(process);
                }
                return walker.crash(process);
            }
            walker.workspace.state.ledger.dying.insert(process);
            Ok(())
        })
    }

    #[inline(always)]
    pub(super) fn branch_to_suspension(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let State { world, ledger, .. } = &self.workspace.state;
        // A frozen process means that a system crash is coming, which would end the suspension.
        if !self.rules.lock_free
            || !ledger.frozen.is_empty()
            || !world.allows(Choice::Suspend(process))
        {
            return Ok(());
        }
        self.branch(process, |walker, _| {
            walker.workspace.path.choices.push(Choice::Suspend(process));
            walker.workspace.state.world.suspend(process, &mut walker.cached);
            Ok(())
        })
    }

    /// On a machine with a shared cache, whether freezing after the process's next step covers freezing now. That is so if the step is
    /// a private load, or a private store that the crash can lose from the cache, and if just
    /// another access follows. So a long run of stores costs one state, and not one for each store.
    #[inline(never)]
    pub(super) fn can_freeze_later(
        &mut self,
        process: ProcessId,
        next: Option<&Request>,
    ) -> Result<bool, Interrupt> {
        let state = &self.workspace.state;
        let is_plain =
            |it: &&Request| matches!(it.instruction, Instruction::Load | Instruction::Store);
        let Some(request) = next.filter(is_plain) else { return Ok(false) };
        let machine = &state.world.machine;
        if state.buffered().contains(process)
            || machine.is_undecided(request)
            || !state.runnable().contains(process)
        {
            return Ok(false);
        }
        let reply = match request.instruction {
            Instruction::Load => machine.visible(request.address, request.bytes()).ok(),
            _ => Some(0),
        };
        let Some(reply) = reply.filter(|&it| !has_poison(it)) else { return Ok(false) };
        if self.next_mover(process, next)? != Mover::Both {
            return Ok(false);
        }
        let after = self.cached.child(process, self.cached.cursors[process.index()].node, reply)?;
        Ok(matches!(self.cached.source.known().tasks.pause(after), Pause::Access(_)))
    }

    pub(super) fn branch_to_freeze(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let ledger = self.workspace.state.ledger;
        if self.is_between_tasks(process) || !ledger.system_may_crash(self.rules) {
            return Ok(());
        }
        for revoked in ledger.revocable {
            self.freeze(process, SmallSet::of(revoked))?;
        }
        let is_new = !ledger.frozen.is_empty()
            || ledger.crashes < self.rules.crashes_max
                && !(self.may_crash(process) && self.is_revocable(process));
        if is_new { self.freeze(process, SmallSet::EMPTY) } else { Ok(()) }
    }

    /// Freezes a process. `revoked` is the process, if any, whose crash the system crash will
    /// replace.
    fn freeze(&mut self, process: ProcessId, revoked: SmallSet) -> Result<(), Interrupt> {
        self.branch(process, |walker, is_drained| {
            let State { world, ledger, .. } = &mut walker.workspace.state;
            ledger.crashes += u32::from((ledger.frozen | revoked).is_empty());
            (ledger.frozen, ledger.revocable) =
                ((ledger.frozen | revoked).with(process), SmallSet::EMPTY);
            if !revoked.is_empty() && is_drained {
                // Marking both as crashed merges the states that differ in which stopped first.
                world.crash(process, &mut walker.cached);
            }
            walker.finish_step(Ok(()))
        })
    }

    /// Hands the sink the state in which the process has stopped, and then restores the present
    /// state. `stop` is told whether the store buffer is empty, and must not change memory.
    fn branch(
        &mut self,
        process: ProcessId,
        stop: impl FnOnce(&mut Self, bool) -> Result<(), Interrupt>,
    ) -> Result<(), Interrupt> {
        let Workspace { state: State { world, ledger, .. }, path, flushes, .. } =
            &mut *self.workspace;
        let (index, control) = (process.index(), &mut world.control);
        let sets = (control.ready, control.down, control.spinning, control.unchanged, control.rare);
        let saved = (*ledger, control.lives[index], self.cached.cursors[index], path.choices.len());
        control.lives[index].upcoming = Upcoming::Nothing;
        control.ready.remove(process);
        control.spinning.remove(process);
        self.cached.crash(process);
        // The process will run no more fences, so its pending flushes never complete.
        let is_drained = !world.machine.buffered().small().contains(process);
        if is_drained {
            *flushes = Flushes::default();
            world.machine.swap_flushes(process, flushes);
        }

        stop(self, is_drained)?;
        self.reach(None)?;

        let Workspace { state: State { world, ledger, .. }, path, flushes, .. } =
            &mut *self.workspace;
        if is_drained {
            world.machine.swap_flushes(process, flushes);
        }
        let control = &mut world.control;
        (control.ready, control.down, control.spinning, control.unchanged, control.rare) = sets;
        (*ledger, control.lives[index], self.cached.cursors[index]) = (saved.0, saved.1, saved.2);
        path.choices.truncate(saved.3);
        Ok(())
    }

    #[inline]
    pub(super) fn system_can_crash(&self) -> bool {
        let State { world, ledger, .. } = &self.workspace.state;
        ledger.system_may_crash(self.rules)
            && ledger.dying.is_empty()
            && !world.has_late()
            && (world.control.phase == Phase::Repairing
                || world.processes().all(|process| self.is_between_tasks(process)))
    }

    pub(super) fn system_moves(&mut self, from: &[u8]) -> Result<(), Interrupt> {
        let (can_crash, world, mut dirty) =
            (self.system_can_crash(), &self.workspace.state.world, Vec::new());
        // The search for leaks reads all of memory, so then no line may stay undecided.
        let ways_max = if world.ending.leaks { usize::MAX } else { self.rules.eager_ways_max };
        // Each line has at least two ways.
        let lines_max =
            if world.ending.leaks { usize::MAX } else { ways_max.max(1).ilog2() as usize };
        if can_crash
            && world.machine.at_risk(None, lines_max, &mut dirty)
            && Dirty::ways(&dirty) > ways_max
        {
            dirty.clear();
        }
        if self.can_end() {
            self.for_keeps(from, Self::observe)?;
        }
        if !can_crash {
            return Ok(());
        }
        self.for_survivors(from, &dirty, Choice::CrashAll, |state, kept, cached| {
            let ledger = &mut state.ledger;
            ledger.crashes += u32::from((ledger.frozen | ledger.revocable).is_empty());
            (ledger.frozen, ledger.revocable) = Default::default();
            state.world.crash_all(kept, cached)
        })
    }
}
