//! Makes one run of an entry, and checks its history.

mod audit;
mod budget;
mod digest;
mod instance;
mod profiles;
mod progress;
mod runner;

pub(crate) use audit::{Action, Audit, Divergence, EveryStep};
pub(crate) use budget::{Budget, stopped_by};
pub(crate) use digest::Digest;
pub(crate) use instance::{Instance, Places};
pub(crate) use profiles::Profiles;
pub use progress::Progress;
pub(crate) use runner::{EveryAccess, Runner, SeededRun};
