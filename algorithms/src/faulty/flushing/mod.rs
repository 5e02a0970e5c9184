//! Missing and misplaced flushes, of the kinds found in published code.
//!
//! Seven are slips in one small [`LockedQueue`], which is correct with [`NoSlip`]. Three are planted
//! in the [baselines](crate::baselines) from outside.

pub(crate) mod locked_queue;
mod slips;
mod tampered;

pub use locked_queue::LockedQueue;
pub use slips::{
    CommitNotLast, ConstructorNotFlushed, DirtyRead, FlagBeforeData, LastLineMissed, LockSurvives,
    NoSlip, RootNotFlushed,
};
pub use tampered::{ClaimNotPersisted, OldTailNotFlushed, RecoveryFlushesSource, Tampered};
