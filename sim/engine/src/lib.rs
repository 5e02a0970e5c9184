//! The simulated machines, one execution on them, and the searches over executions.
//!
//! This crate serves the rest of crashbed, and may change in any release.

mod compact;
pub mod execution;
pub mod explore;
pub mod litmus;
#[cfg(feature = "loom")]
pub mod loom_engine;
pub mod machine;
pub mod schedule;
mod set;
#[cfg(feature = "stateless")]
pub mod stateless;
