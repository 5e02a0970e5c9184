//! Whether the futile loops of several processes can be futile together.
//!
//! Each loop is futile only while it reads nothing new. So none may write a value that another has
//! not read yet, as a process does that counts for one that waits.

use super::values::Values;
use crashbed_memory::{Instruction, ProcessId, Request};
use rustc_hash::FxHashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The values of some cells, by address and size.
type Cells = FxHashMap<(u64, u8), Values>;

/// What a loop has read from shared memory, and what it has left there.
#[derive(Clone, Default)]
pub(super) struct Footprint {
    read: Cells,
    written: Cells,
}

impl Footprint {
    /// Notes an access. A read `of_any` value is one whose result the proof takes as unknown.
    pub fn note(&mut self, request: &Request, seen: u128, of_any: bool) {
        let Request { instruction, address, .. } = *request;
        let cell = (address.get(), request.bytes());
        if instruction == Instruction::Load || instruction.is_locked() {
            self.read.entry(cell).or_default().add((!of_any).then_some(seen));
        }
        if let Some(new) = request.written(seen) {
            self.written.entry(cell).or_default().add(Some(new));
        }
    }

    /// Whether it writes something that would be new to another loop.
    fn disturbs(&self, other: &Self) -> bool {
        other.read.iter().filter(|it| !it.1.is_any()).any(|(&(start, bytes), read)| {
            self.written.iter().any(|(&cell @ (at, size), written)| {
                let overlaps = at < start + u64::from(bytes) && start < at + u64::from(size);
                overlaps && !(cell == (start, bytes) && read.includes(written))
            })
        })
    }
}

/// The footprints of those processes of one instance that are in futile loops.
#[derive(Clone, Default)]
pub(crate) struct Board(Arc<Mutex<FxHashMap<ProcessId, Footprint>>>);

impl Board {
    fn lock(&self) -> MutexGuard<'_, FxHashMap<ProcessId, Footprint>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Posts a process's footprint, and says whether it and the others leave each other alone.
    pub(super) fn post(&self, process: ProcessId, own: &Footprint) -> bool {
        let mut all = self.lock();
        all.insert(process, own.clone());
        let mut others = all.iter().filter(|it| *it.0 != process);
        others.all(|(_, other)| !own.disturbs(other) && !other.disturbs(own))
    }

    pub(super) fn withdraw(&self, process: ProcessId) {
        self.lock().remove(&process);
    }
}
