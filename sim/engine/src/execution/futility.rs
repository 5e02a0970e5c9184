//! The evidence that a run of compiled code will never end.
//!
//! Its length alone is none, since one operation may take millions of steps. Instead each process
//! says when it has proved its loop *futile*: it cannot leave as long as its reads give only values
//! that they have given before. It takes that back at the first new value. A run is endless if all
//! who can step are futile, and each has gone round its loop since anything else happened.

use super::live::Live;
use super::world::World;
use crate::set::ProcessSet;
use crashbed_memory::ProcessId;

/// One lap may have begun before the calm did, so it takes two to be sure of a whole one.
const LAPS_NEEDED: u32 = 2;

/// What a process says of its present loop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Claim {
    /// How often it has begun to claim that its loop is futile.
    number: u32,
    /// Its laps since then, from 1. It is 0 if it claims nothing now.
    pub laps: u32,
}

impl Claim {
    pub fn with_laps(self, laps: u32) -> Self {
        Self { number: self.number.wrapping_add(u32::from(laps == 1)), laps }
    }
}

/// A part of a run in which nothing has happened but futile loops.
#[derive(Default)]
pub(super) struct Calm {
    /// The length of the history.
    events: usize,
    /// The step at which something last happened. Stores until then may still be in their buffers.
    since: usize,
    /// Each process's claim when the calm began.
    claims: Vec<Claim>,
}

impl Calm {
    /// Takes a look at a run after so many steps, and says whether it is endless. `stepped` has the
    /// processes that have taken a step since the last look.
    pub fn watch(&mut self, world: &World, live: &Live, steps: usize, stepped: ProcessSet) -> bool {
        let now = |process| live.mailbox(process).claim.get();
        let can_step =
            |process| world.is_runnable(process) || world.control.rare.timed.contains(process);
        let is_calm = |(process, first): (ProcessId, &Claim)| match now(process) {
            Claim { laps: 0, .. } => !can_step(process) && !stepped.contains(process),
            claim => claim.number == first.number,
        };
        let all = || world.processes().zip(&self.claims);
        if self.claims.is_empty() || self.events != world.history.len() || !all().all(is_calm) {
            (self.events, self.since) = (world.history.len(), steps);
        } else if !world.processes().any(|process| self.buffers_old_store(world, process)) {
            let has_lapped = |(process, first): (ProcessId, &Claim)| {
                !can_step(process) || now(process).laps >= first.laps + LAPS_NEEDED
            };
            return all().any(|it| can_step(it.0)) && all().all(has_lapped);
        }
        self.claims = world.processes().map(now).collect();
        false
    }

    fn buffers_old_store(&self, world: &World, process: ProcessId) -> bool {
        let oldest = world.machine.buffer(process).find(|entry| entry.0.stores());
        oldest.is_some_and(|(_, _, tag)| tag as usize <= self.since)
    }
}
