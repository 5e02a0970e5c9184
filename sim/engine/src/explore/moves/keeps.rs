//! The moves that read a line which a crash has left undecided.
//!
//! Deciding a line only reveals what the crash did, so it commutes with every step. A move that
//! meets such a line is made again for each way to decide it, in the manner of an odometer.

use super::{Walker, Workspace};
use crate::execution::Choice;
use crate::explore::Interrupt;
use crashbed_memory::Request;

/// For each unit that the present move has met, in order, how many of its writes survive.
#[derive(Clone, Default)]
pub(super) struct Odometer {
    digits: Vec<u32>,
    used: usize,
}

impl Odometer {
    /// The survivors of the next unit. All of them survive at first, and one fewer in each turn.
    fn next(&mut self, writes: u32) -> u32 {
        if self.used == self.digits.len() {
            self.digits.push(writes);
        }
        self.used += 1;
        self.digits[self.used - 1]
    }

    /// Goes on to the next combination, if there is one.
    #[inline]
    fn turn(&mut self) -> bool {
        self.used = 0;
        while self.digits.pop_if(|digit| *digit == 0).is_some() {}
        self.digits.last_mut().map(|digit| *digit -= 1).is_some()
    }
}

impl Walker<'_> {
    /// Makes a move from a state that has just been loaded, once for each way to decide the lines
    /// that it meets.
    #[inline(always)]
    pub(super) fn for_keeps(
        &mut self,
        from: &[u8],
        mut make: impl FnMut(&mut Self) -> Result<(), Interrupt>,
    ) -> Result<(), Interrupt> {
        let odometer = &mut self.workspace.odometer;
        odometer.digits.clear();
        odometer.used = 0;
        loop {
            make(self)?;
            if !self.workspace.odometer.turn() {
                return Ok(());
            }
            self.load(from);
        }
    }

    /// Decides the line of a request, if that is undecided.
    #[cold]
    pub(super) fn decide(&mut self, request: &Request) {
        let Workspace { state, path, odometer, .. } = &mut *self.workspace;
        let (machine, mut kept) = (&mut state.world.machine, Vec::new());
        if machine.is_undecided(request) {
            machine.dirty_in_line(request.address, &mut kept);
            kept.iter_mut().for_each(|unit| unit.writes = odometer.next(unit.writes));
            machine.keep(&kept);
            path.choices.extend(kept.into_iter().map(Choice::keep));
        }
    }
}
