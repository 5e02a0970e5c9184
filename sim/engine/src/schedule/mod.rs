//! Seeded schedules and crash points.

mod crashes;
mod dice;
mod drains;
mod profile;
mod random;
mod strategy;
mod survival;
mod trigger;
mod tuning;
mod turns;

pub use dice::Dice;
pub use profile::{Profile, Profiler};
pub use random::{LATE_ENTRIES_MAX, Random};
pub use strategy::{CrashKinds, Liveness, Strategy};
pub use tuning::{Standard, Switch, Tuning};
