//! Finds the loops that change nothing.
//!
//! If a process comes back to exactly the state that it had, it will go round again until shared
//! memory changes. With accesses on the way, that is a wait; without any, a hang. Each kind is looked
//! for as Brent does, against a snapshot that is renewed after twice as many laps each time.

use super::registers::{RSP, Registers};
use super::space::Space;
use super::stop::{HaltKind, Step, Stop};
use crashbed_memory::{Address, Request};

/// Short computations are not worth a snapshot.
const QUIET_LAPS_MIN: u64 = 1 << 10;

/// A computation that never repeats itself is given up after so many laps without a step.
const QUIET_LAPS_MAX: u64 = 1 << 24;

const STORES_KEPT: usize = 8;

#[derive(Default)]
struct Snapshot {
    registers: Registers,
    private: Vec<u8>,
}

impl Snapshot {
    fn take(&mut self, registers: &Registers, space: &Space) {
        self.registers.clone_from(registers);
        self.private.clear();
        self.private.extend_from_slice(space.live(registers.general[RSP]));
    }

    fn shows(&self, registers: &Registers, space: &Space) -> bool {
        self.registers == *registers && self.private == space.live(registers.general[RSP])
    }
}

#[derive(Default)]
pub(crate) struct Laps {
    /// Laps with an access, since the process last changed anything.
    reading: u64,
    /// Laps since the last access.
    quiet: u64,
    has_accessed: bool,
    snapshots: [Snapshot; 2],
    /// The latest stores. To make one of them again is no progress.
    stores: [(Address, u128); STORES_KEPT],
    stores_made: usize,
}

impl Laps {
    pub fn reset(&mut self) {
        (self.reading, self.quiet, self.has_accessed, self.stores_made) = (0, 0, false, 0);
    }

    /// Notes that the process has done what no wait does.
    #[inline]
    pub fn progress(&mut self) {
        (self.reading, self.quiet) = (0, 0);
    }

    /// Notes an access, with what it read.
    #[inline]
    pub fn note(&mut self, request: &Request, seen: u128) {
        (self.has_accessed, self.quiet) = (true, 0);
        let store = (request.address, request.operand);
        if !request.instruction.stores() {
            if request.written(seen).is_some_and(|new| new != seen) {
                self.progress();
            }
        } else if !self.stores[..self.stores_made.min(STORES_KEPT)].contains(&store) {
            self.stores[self.stores_made % STORES_KEPT] = store;
            self.stores_made += 1;
            self.progress();
        }
    }

    /// Ends a lap.
    pub(super) fn close(&mut self, registers: &Registers, space: &mut Space) -> Step {
        let [waiting, computing] = &mut self.snapshots;
        if std::mem::take(&mut self.has_accessed) {
            if self.reading > 0 && waiting.shows(registers, space) {
                self.reading = 1;
                return Err(Stop::Wait);
            }
            self.reading += 1;
            if self.reading.is_power_of_two() {
                waiting.take(registers, space);
            }
            return Ok(());
        }
        self.quiet += 1;
        if self.quiet > QUIET_LAPS_MIN && computing.shows(registers, space) {
            let why = "loops for ever without reading shared memory (is a variable not atomic?)";
            return Err(space.halt(HaltKind::Hang, why.into()));
        } else if self.quiet > QUIET_LAPS_MAX {
            let why = format!("has looped {QUIET_LAPS_MAX} times without touching shared memory");
            return Err(space.halt(HaltKind::Hang, why));
        } else if self.quiet >= QUIET_LAPS_MIN && self.quiet.is_power_of_two() {
            computing.take(registers, space);
        }
        Ok(())
    }
}
