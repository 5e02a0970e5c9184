//! Seeded schedules and crash points.

mod dice;
mod profile;
mod random;
mod trigger;

pub use dice::Dice;
pub use profile::{Profile, Profiler};
pub use random::{CrashKinds, Random, Strategy};
