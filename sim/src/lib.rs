//! The memory interface that algorithms are written against, and the engines that run them.
//!
//! Algorithms need only [`memory`]. The other modules serve the rest of crashbed, are not
//! re-exported by the `crashbed` crate, and may change in any release.

pub mod execution;
pub mod explore;
pub mod litmus;
pub mod loom_engine;
pub mod machine;
#[cfg(feature = "pmem")]
pub mod mapped;
pub mod memory;
pub mod schedule;
