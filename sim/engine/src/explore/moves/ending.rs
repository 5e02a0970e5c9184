//! The move that ends a run: the final observation.

use super::{Walker, Workspace};
use crate::execution::{Choice, Phase};
use crate::explore::Interrupt;
use crate::explore::state::State;

/// A task of the final observation is not tested for running for ever before so many steps.
const OBSERVED_STEPS_LEAST: usize = 4_096;

impl Walker<'_> {
    /// Whether the run can end here, either because it is complete or because it is deadlocked.
    #[inline]
    pub(super) fn can_end(&self) -> bool {
        let State { world, ledger, .. } = &self.workspace.state;
        (ledger.frozen | ledger.dying).is_empty()
            && (world.can_observe()
                || self.is_quiescent() && world.control.rare.timed.small().is_empty())
    }

    /// Runs the final observation, which leaves no choice.
    pub(super) fn observe(&mut self) -> Result<(), Interrupt> {
        let Workspace { state: State { world, .. }, path, tally, observer, .. } =
            &mut *self.workspace;
        tally.executions += 1;
        if !world.can_observe() {
            return Err(Interrupt::Failed);
        }
        path.choices.push(Choice::Observe);
        let mut current = world.observe(&mut self.cached);
        *observer = Some(current);
        self.finish_step(Ok(()))?;
        for _ in 0..self.rules.steps_max {
            let State { world, ledger, outcome, .. } = &self.workspace.state;
            if world.control.phase == Phase::Over {
                self.sink.end(outcome);
                let passes = ledger.standing.holds && world.check_leaks().is_ok();
                return if passes { Ok(()) } else { Err(Interrupt::Failed) };
            }
            let choice = world.default_choice(current)?;
            current = choice.stepper().unwrap_or(current);
            let asked = choice.stepper().and_then(|process| self.asked(process));
            let known = self.cached.source.known();
            let depth = asked.map(|_| known.tasks.depth(self.cached.cursors[current.index()].node));
            if depth > Some(known.depth_max.max(OBSERVED_STEPS_LEAST)) {
                return Err(Interrupt::Overlong);
            }
            self.begin_step(asked.as_ref())?;
            let world = &mut self.workspace.state.world;
            let done = match choice {
                Choice::Drain(process, position) => {
                    world.drain(process, position as usize);
                    Ok(())
                }
                Choice::Step(process) => world.step(process, self.script, &mut self.cached),
                Choice::Pick(process, way) => world.pick(process, way, &mut self.cached),
                _ => unreachable!("the observation has begun"),
            };
            self.finish_step(done)?;
        }
        Err(Interrupt::Overlong)
    }
}
