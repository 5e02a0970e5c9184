//! An entry's own futures, served by another memory than a simulated machine's.
//!
//! Nothing more is compiled for the algorithm, so any entry can run on real memory, if slowly.

mod queue;
mod run;
mod serve;

pub use queue::HostedQueue;
pub use run::{HostedRun, Record};
