//! One run of an entry, made and judged.

mod digest;
mod instance;
mod progress;
mod runner;

pub(crate) use digest::Digest;
pub(crate) use instance::Instance;
pub use progress::Progress;
pub(crate) use runner::Runner;
