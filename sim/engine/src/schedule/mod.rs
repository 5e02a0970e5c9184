//! Seeded schedules and crash points.

mod crashes;
mod dice;
mod profile;
mod random;
mod strategy;
mod trigger;
mod turns;

pub use dice::Dice;
pub use profile::{Profile, Profiler};
pub use random::Random;
pub use strategy::{CrashKinds, Edition, Liveness, Strategy};
