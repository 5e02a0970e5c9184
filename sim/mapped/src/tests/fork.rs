//! A child that inherits an open pool.

#![allow(unsafe_code, reason = "there is no safe way to fork")]

use super::{Bed, read};
use crate::control::OPEN_IN;
use crate::{PoolError, PoolErrorKind};
use crashbed_memory::Memory;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `work` in a forked child, and says whether it returned.
fn succeeds_in_a_child(work: impl FnOnce()) -> bool {
    let mut status = 0;
    // SAFETY: the child takes no lock of another thread's but the allocator's, which `fork` resets,
    // and it exits without returning. The parent gives `waitpid` room for the status.
    unsafe {
        match libc::fork() {
            0 => libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into()),
            child => libc::waitpid(child, &raw mut status, 0) == child && status == 0,
        }
    }
}

#[test]
fn a_child_can_neither_use_nor_release_what_is_its_parents() {
    let bed = Bed::new();
    let pool = bed.create();
    let mut both = Some((pool.join(0).unwrap(), pool));
    let is_forked = |error: PoolError| matches!(error.kind(), PoolErrorKind::Forked);
    let is_in_use = |error: PoolError| matches!(error.kind(), PoolErrorKind::InUse(_));
    assert!(succeeds_in_a_child(|| {
        let (memory, pool) = both.take().unwrap();
        assert!(is_forked(memory.run(async { memory.store(bed.count, 5).await }).unwrap_err()));
        assert!(is_forked(pool.join(1).err().unwrap()));
        drop((memory, pool));
        assert_ne!(fs::read(&bed.path).unwrap()[OPEN_IN.0 * 8..][..8], [0; 8]);
        let own = bed.open().unwrap();
        assert!(is_in_use(own.join(0).err().unwrap()));
        let memory = own.join(1).unwrap();
        memory.run(memory.fetch_add(bed.count, 1)).unwrap();
    }));
    let (memory, _pool) = both.unwrap();
    assert_eq!([bed.count, bed.repairs].map(|cell| read(&memory, cell)), [1, 0]);
    assert!(is_in_use(bed.open().unwrap().join(0).err().unwrap()));
}
