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
#[cfg(feature = "mend")]
pub mod mend;
mod outside;
mod refusal;
mod replay;

pub use common::{JOBS_MAX, cores};
pub use finding::Finding;
pub use fuzz::Fuzz;
pub use guarded::print_overflows_with;
pub use replay::Replay;
