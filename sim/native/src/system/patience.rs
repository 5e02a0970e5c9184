//! Lets time pass while threads only poll.
//!
//! A loop that counts its rounds never stops stepping, so the engine never finds all threads idle.
//! Without this, the clock would crawl towards a deadline that such loops are waiting for.

use super::state::State;
use crashbed_engine::execution::Sim;
use crashbed_linux::Slot;
use crashbed_memory::{Instruction, Request};

/// One lap may have begun before the last change, so it takes two to be sure of a whole one.
const LAPS_NEEDED: u32 = 2;

/// What a thread's loop has shown.
#[derive(Clone, Copy, Default)]
pub(super) struct Patience {
    /// Whether it cannot leave that loop unless it reads something new.
    is_futile: bool,
    /// The number of the last change that it has seen, and its laps since then.
    seen: Option<(u64, u32)>,
}

impl State {
    /// Looks at a thread that is about to ask for a step.
    #[inline]
    pub(super) fn note_request(&mut self, sim: &Sim, slot: Slot, request: &Request) {
        if let Some(laps) = self.thread(slot).loops.take_laps() {
            self.note_laps(sim, slot, laps);
        }
        let patience = &mut self.threads[usize::from(slot)].lane.patience;
        if !patience.is_futile {
            self.changes +=
                u64::from(self.common.kernel.has_changed || request.instruction.stores());
            patience.seen = None;
        }
        if request.instruction == Instruction::Spin {
            patience.seen = Some((self.changes, LAPS_NEEDED));
        }
    }

    /// Tells the engine of a futile loop, unless something is still due.
    #[cold]
    fn note_laps(&mut self, sim: &Sim, slot: Slot, laps: u32) {
        let (patience, kernel) =
            (&mut self.threads[usize::from(slot)].lane.patience, &self.common.kernel);
        let since = patience.seen.filter(|it| it.0 == self.changes).map_or(0, |it| it.1 + 1);
        *patience = Patience { is_futile: laps > 0, seen: Some((self.changes, since)) };
        let Some((deadline, _)) = kernel.next_deadline() else { return sim.note_futile_laps(laps) };
        sim.note_futile_laps(0);
        let is_idle = |it: Slot| {
            let lane = &self.threads[usize::from(it)].lane;
            let has_lapped =
                lane.patience.seen.is_some_and(|it| it.0 == self.changes && it.1 >= LAPS_NEEDED);
            kernel.sleeps(it)
                || lane.caller.is_idle
                || has_lapped && (lane.patience.is_futile || !lane.holds_any())
        };
        if laps > 0 && kernel.slots().all(is_idle) {
            self.common.kernel.advance_to(deadline);
            self.changes += 1;
            self.note_news();
        }
    }
}
