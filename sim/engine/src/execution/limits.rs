//! What ends a run early: the step bound, evidence that it is endless, and its time and memory.

use super::futility::Calm;
use super::{Execution, Fault, System};
use crashbed_memory::ProcessId;
use std::rc::Rc;

/// Twice the step bound must fit a machine's tag.
pub(super) const STEPS_MAX: usize = u32::MAX as usize / 2;

/// How many steps a run takes between two checks of its time and memory limits.
pub(super) const LIMIT_CHECK_STEPS: usize = 512;

/// One call of compiled code may make so many jumps for each step of the step bound, and always at
/// least `JUMPS_LEAST`.
const JUMPS_FOR_STEP: u64 = 32;
const JUMPS_LEAST: u64 = 1 << 28;

impl Execution {
    /// Makes long runs, and the constructor, call `goes_on` now and then with about how many bytes
    /// they hold. If it returns false, they end with [`Fault::Stopped`].
    pub fn ask_to_go_on(&mut self, goes_on: impl Fn(usize) -> bool + 'static) {
        self.goes_on = Rc::new(goes_on);
        self.post_limits();
    }

    fn post_limits(&self) {
        let jumps_max = JUMPS_LEAST.max(JUMPS_FOR_STEP * self.steps_max as u64);
        for mailbox in self.live.mailboxes() {
            mailbox.limits.replace((self.goes_on.clone(), jumps_max));
        }
    }

    /// Sets the step bound. Past it the chooser is no longer asked: the run goes on fairly for as
    /// many steps again, and only then fails. So an unfair schedule alone is never blamed.
    pub fn set_steps_max(&mut self, steps_max: usize) {
        self.steps_max = steps_max.min(STEPS_MAX);
        self.post_limits();
    }

    /// Makes a run that reaches the end of its steps [`Fault::Overlong`], and no failure. Instead it
    /// fails once it has taken twice `patience` steps and there is evidence that it is endless.
    pub fn demand_evidence(&mut self, patience: usize) {
        self.patience = Some(patience);
    }

    /// Makes it a failure if no operation returns for half the step bound, even under an unfair
    /// schedule.
    pub fn demand_lock_freedom(&mut self) {
        self.is_lock_free = true;
    }

    /// How many jumps compiled code has made in long computations since this was last asked.
    pub fn take_jumps(&mut self) -> u64 {
        self.live.mailboxes().map(|mailbox| mailbox.jumps.take()).sum()
    }

    /// The steps after which a run is suspected of being endless.
    #[inline(always)]
    pub fn patience(&self) -> usize {
        self.patience.map_or(self.steps_max, |patience| patience.min(self.steps_max))
    }

    /// How many more choices the chooser may make.
    pub(crate) fn steps_left(&self) -> usize {
        self.steps_max.saturating_sub(self.steps)
    }

    /// Whether a process has proved that it cannot leave its loop by itself.
    pub(crate) fn is_futile(&self, process: ProcessId) -> bool {
        self.live.mailbox(process).claim.get().laps > 0
    }

    /// Fails if the run is endless. Its history has not grown since the step `quiet_since`.
    #[cold]
    pub(super) fn check_endless(
        &mut self,
        is_open: bool,
        quiet_since: usize,
        calm: &mut Calm,
    ) -> Result<(), Fault> {
        let (patience, needs_evidence) = (self.patience(), self.patience.is_some());
        let is_cycle = self.is_lock_free
            && is_open
            && self.steps == patience
            && quiet_since <= patience / 2
            && (!needs_evidence || self.is_futile(self.current))
            // With one process to step, the fair schedule is the same, and needs no storing.
            && self.world.runnable().len() > 1;
        let stepped = std::mem::take(&mut self.stepped);
        let has_evidence = self.steps >= patience
            && (!needs_evidence || calm.watch(&self.world, &self.live, self.steps, stepped));
        match () {
            () if is_cycle => Err(Fault::Cycle(self.steps)),
            () if has_evidence && self.steps >= 2 * patience => Err(Fault::StepBound(self.steps)),
            () => Ok(()),
        }
    }

    /// Checks the time and memory limits, and gives the step at which to check them again.
    #[cold]
    pub(super) fn check_limits(&self, watcher_bytes: usize) -> Result<usize, Fault> {
        let bytes = self.world.machine.bytes()
            + size_of_val(&self.world.history[..])
            + self.system().map_or(0, System::bytes);
        let goes_on = (self.goes_on)(bytes + watcher_bytes);
        let marks = [self.patience(), 2 * self.patience(), self.steps + LIMIT_CHECK_STEPS];
        let next = marks.into_iter().filter(|&mark| mark > self.steps).min();
        next.filter(|_| goes_on).ok_or(Fault::Stopped)
    }

    /// Compiled code that loops without a step waits, since another thread may yet write to what it
    /// reads. If none ever does, that was a hang.
    pub(super) fn blame_hang(&self, fault: Fault) -> Fault {
        let (Fault::Stuck(stuck), Some(system)) = (&fault, self.system()) else { return fault };
        stuck.iter().find_map(|it| Some(Fault::Halt(it, system.hang_of(it)?))).unwrap_or(fault)
    }
}
