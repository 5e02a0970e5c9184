//! Lets a timer's signal come early, as a timeout can.
//!
//! The engine chooses timeouts only of sleeping threads. So once a timer has been set, a further
//! thread that only sleeps stands for all timers.

use super::state::{State, process_of};
use crashbed_engine::execution::Census;

/// No thread is slower than a day. A timeout beyond that stands for none.
const SLOWNESS_NANOSECONDS_MAX: u64 = 24 * 3_600 * 1_000_000_000;

impl State {
    /// Notes that a timer has been set. From now on the order of calls matters.
    pub(super) fn watch_timers(&mut self) {
        if self.common.kernel.lent_slot().is_none()
            && let Some(slot) = self.common.kernel.lend_slot()
        {
            self.add_lane(slot);
            self.note_news().started.insert(process_of(slot));
        }
        self.note_crowd();
    }

    /// Ends the thread that stands for timers.
    pub(super) fn drop_timers(&mut self) {
        if let Some(slot) = self.common.kernel.take_back_slot() {
            self.note_news().started.remove(process_of(slot));
            self.note_news().ended.insert(process_of(slot));
        }
    }

    /// Tells of the next deadline. A timer whose signal would only end its process is a watchdog, and
    /// never comes early.
    pub(super) fn add_deadline(&self, census: &mut Census) {
        let kernel = &self.common.kernel;
        census.sleeping |= kernel.lent_slot().map(process_of).into_iter().collect();
        let Some((deadline, sleeper)) = kernel.next_deadline() else { return };
        census.may_time_out_early = self.early_timeouts_left > 0
            && deadline.saturating_sub(kernel.now()) <= SLOWNESS_NANOSECONDS_MAX;
        let timer = kernel
            .lent_slot()
            .filter(|_| census.may_time_out_early && kernel.is_timer_awaited(deadline));
        census.timed = sleeper.or(timer).map(process_of);
    }
}
