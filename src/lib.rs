//! Deterministic crash simulation for concurrent algorithms on persistent memory.
//!
//! Write an algorithm once against [`Memory`], implement [`Subject`] for it, and name it with an
//! [`Entry`]. Then call the functions of [`testing`] from a `#[test]`, or hand a `Catalog` to
//! `main` to get the whole `crashbed` command for your own algorithms.
//!
//! | feature | adds | by default |
//! |---|---|---|
//! | `algorithms` | the module of that name, `Catalog`, and subjects for its structures | yes |
//! | `catalog` | `Catalog::builtin` | yes |
//! | `loom` | the loom engine | yes |
//! | `mend` | the module of that name | yes |
//! | `cli` | `main`, `compiled`, history files, report pages, `Delays` and the scenario schema | yes |
//! | `pmem` | pools on a mapped file | no |

#[cfg(feature = "cli")]
mod cli;
pub mod testing;

#[cfg(feature = "cli")]
pub use cli::main;
#[cfg(feature = "algorithms")]
pub use crashbed_algorithms as algorithms;
#[cfg(feature = "pmem")]
pub use crashbed_algorithms::pmem;
#[cfg(feature = "cli")]
pub use crashbed_catalog::compiled;
#[cfg(feature = "algorithms")]
pub use crashbed_catalog::{Catalog, QueueSubject, SetSubject, StackSubject};
pub use crashbed_checker as checker;
pub use crashbed_checker::{Model, Property, models};
pub use crashbed_engine::machine::MachineKind;
pub use crashbed_engine::schedule::{CrashKinds, Liveness, Strategy};
#[cfg(feature = "mend")]
pub use crashbed_harness::mend;
#[cfg(feature = "cli")]
pub use crashbed_harness::{Delays, MeasuredDelays};
pub use crashbed_harness::{
    Draw, Entry, Error, Finding, Fuzz, MachineOption, Op, Output, Progress, Replay, Scenario,
    Settings, Subject, Workload, explore, flushes,
};
pub use crashbed_memory::record;
pub use crashbed_memory::{
    self as memory, Array, Cell, Fate, FlushPolicy, Layout, Memory, ProcessId, Sequence, sync,
};
pub use crashbed_reports as reports;
/// For a model's operations, with `#[serde(crate = "crashbed::serde")]`.
pub use serde;
