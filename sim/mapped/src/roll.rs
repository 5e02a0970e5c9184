//! Who is using a pool. The kernel's file locks say who is alive, so a death needs no clean-up.

use crate::host::Locks;
use crate::pool::Shared;
use crate::{PoolErrorKind, control};
use crashbed_memory::ProcessId;
use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locked by one opener at a time, until the pool is fit for use.
const GATE: u8 = 0;
/// Locked, shared, by everyone who has the pool open.
const HOLDERS: u8 = 1;
/// The byte locked by whoever holds process id 0. The others follow it.
const IDS: u8 = 64;

/// The values of a [`control::presence`] word.
const ABSENT: u64 = 0;
const JOINED: u64 = 1;
const LEFT: u64 = 2;

/// One opening of a pool's file, with its locks.
pub(super) struct Roll {
    pub file: File,
    /// A bit for each id held through this opening, whose own locks do not exclude each other.
    held: Mutex<u64>,
}

impl Roll {
    /// Waits until nobody else is opening the pool, and keeps others waiting until [`admit`].
    ///
    /// [`admit`]: Self::admit
    pub fn enter(file: File) -> io::Result<Self> {
        Locks(&file).wait_exclusive(GATE)?;
        Ok(Self { file, held: Mutex::new(0) })
    }

    /// Whether nobody else has the pool open. If so that lasts until [`admit`](Self::admit), and
    /// should this process die first, the next opener finds itself alone in turn.
    pub fn is_alone(&self) -> io::Result<bool> {
        Locks(&self.file).try_exclusive(HOLDERS)
    }

    pub fn admit(&self) -> io::Result<()> {
        Locks(&self.file).share(HOLDERS)?;
        Locks(&self.file).release(GATE)
    }

    fn held(&self) -> MutexGuard<'_, u64> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Roll {
    fn drop(&mut self) {
        // Closing would do, but for a child that another thread has forked and not yet executed.
        let _ = Locks(&self.file).release_all();
    }
}

fn lock_of(process: ProcessId) -> u8 {
    IDS + process.index() as u8
}

/// Takes a process id.
pub(super) fn join(pool: &Shared, process: ProcessId) -> Result<(), PoolErrorKind> {
    if pool.settings.system_crashes_only
        && let Some(dead) = find_dead(pool)
    {
        return Err(PoolErrorKind::NeedsRestart(dead));
    }
    let (mut held, locks) = (pool.roll.held(), Locks(&pool.roll.file));
    if *held & 1 << process.index() != 0 || !locks.try_exclusive(lock_of(process))? {
        return Err(PoolErrorKind::InUse(process));
    }
    let presence = pool.word(control::presence(process));
    if pool.settings.system_crashes_only && presence.load(SeqCst) != ABSENT {
        locks.release(lock_of(process))?;
        return Err(PoolErrorKind::NeedsRestart(process));
    }
    presence.store(JOINED, SeqCst);
    *held |= 1 << process.index();
    Ok(())
}

/// Gives a process id back. One that is not left `cleanly` counts as dead.
pub(super) fn leave(pool: &Shared, process: ProcessId, cleanly: bool) {
    let mut held = pool.roll.held();
    if cleanly {
        pool.word(control::presence(process)).store(LEFT, SeqCst);
    }
    // Should this fail, the id stays taken until the pool is closed, which is safe.
    let _ = Locks(&pool.roll.file).release(lock_of(process));
    *held &= !(1 << process.index());
}

/// A process that joined and died. The answer is exact only where ids are not taken twice.
pub(super) fn find_dead(pool: &Shared) -> Option<ProcessId> {
    let (held, locks) = (pool.roll.held(), Locks(&pool.roll.file));
    ProcessId::all(pool.processes).find(|&process| {
        let joined = || pool.word(control::presence(process)).load(SeqCst) == JOINED;
        let alive = || locks.is_held_elsewhere(lock_of(process)).unwrap_or(true);
        // It may have left between the first two looks.
        *held & 1 << process.index() == 0 && joined() && !alive() && joined()
    })
}

/// Forgets who has joined. Only an opener that is alone may.
pub(super) fn clear(pool: &Shared) {
    for process in ProcessId::all(pool.processes) {
        pool.word(control::presence(process)).store(ABSENT, SeqCst);
    }
}
