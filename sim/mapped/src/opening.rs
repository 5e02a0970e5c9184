//! One opening of a pool's file. The kernel's file locks say who is alive, so a death needs no
//! clean-up.

use crate::host::{self, Locks};
use crate::origin::Origin;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locked by one opener at a time until the pool is fit for use, and by one closer at a time.
const GATE: u8 = 0;
/// Locked, shared, by everyone who has the pool open.
const HOLDERS: u8 = 1;

pub(super) struct Opening {
    pub file: File,
    /// A forked child has the very same locks as its parent, so it must leave them alone.
    pub origin: Origin,
    is_admitted: AtomicBool,
    held: Mutex<u64>,
}

impl Opening {
    /// Waits until nobody else is opening the pool, and keeps others waiting until [`admit`].
    ///
    /// [`admit`]: Self::admit
    pub fn enter(file: File) -> io::Result<Self> {
        let origin = Origin::here()?;
        Locks(&file).wait_exclusive(GATE)?;
        Ok(Self { file, origin, is_admitted: AtomicBool::new(false), held: Mutex::new(0) })
    }

    /// Whether nobody else has the pool open. If so that lasts until [`admit`](Self::admit), and
    /// should this process die first, the next opener finds itself alone in turn.
    pub fn is_alone(&self) -> io::Result<bool> {
        Locks(&self.file).try_exclusive(HOLDERS)
    }

    pub fn admit(&self) -> io::Result<()> {
        Locks(&self.file).share(HOLDERS)?;
        self.is_admitted.store(true, Relaxed);
        Locks(&self.file).release(GATE)
    }

    /// Keeps others out until this is dropped, and says whether it is the last opening of a file that
    /// can be opened again. Without the gate, two that close at once could each see the other.
    pub fn begin_closing(&self) -> io::Result<bool> {
        if self.origin.is_forked() || !self.is_admitted.load(Relaxed) {
            return Ok(false);
        }
        Locks(&self.file).wait_exclusive(GATE)?;
        Ok(self.is_alone()? && host::has_name(&self.file)?)
    }

    /// A bit for each id held through this opening, whose own locks do not exclude each other.
    pub fn held(&self) -> MutexGuard<'_, u64> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        // Closing would do, but for a child that has been forked and still has the file.
        if !self.origin.is_forked() {
            let _ = Locks(&self.file).release_all();
        }
    }
}
