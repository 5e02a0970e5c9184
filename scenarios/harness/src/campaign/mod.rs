//! Searches and replays, and what they hand back.

mod blank;
mod caveats;
mod common;
mod counterexample;
pub mod explore;
mod finding;
pub mod flushes;
mod fuzz;
mod guarded;
mod jobs;
#[cfg(feature = "mend")]
pub mod mend;
mod outside;
mod replay;

pub use finding::Finding;
pub use fuzz::Fuzz;
pub use guarded::print_overflows_with;
pub use jobs::{JOBS_MAX, cores};
pub use replay::Replay;
