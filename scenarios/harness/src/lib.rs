//! Joins algorithms, machines and the checker. Each layer uses only those listed before it.

#![allow(async_fn_in_trait, reason = "a process's future never leaves its thread")]

// Errors, names and JSON, as users give them.
mod input;

// Notices code that does not come back.
mod watchdog;

// What is tested: `Subject`, its workloads, and `Entry`.
mod subject;

// One run, made and judged.
mod run;

// An entry on a memory that is not simulated.
mod hosted;

// A run written up, step by step.
mod trace;

// A failing run made small.
mod shrink;

// A run as a scenario file.
mod file;

// Searches and replays, and what they hand back.
mod campaign;

// Two measurements that stand beside the campaigns.
#[cfg(feature = "delays")]
mod delays;
#[cfg(feature = "litmus")]
mod litmus;

#[cfg(feature = "mend")]
pub use campaign::mend;
#[doc(hidden)]
pub use campaign::print_overflows_with;
pub use campaign::{Finding, Fuzz, JOBS_MAX, Replay, cores, explore, flushes};
#[cfg(feature = "delays")]
pub use delays::{Delays, MeasuredDelays};
pub use file::Scenario;
pub use hosted::{Hosted, QueueTables};
pub use input::{Error, Named, nearest_hint};
#[cfg(feature = "litmus")]
pub use litmus::{LitmusOutcome, LitmusTest};
pub use run::Progress;
pub use subject::{Draw, Entry, MachineOption, Op, Output, Settings, Subject, Workload};
#[doc(hidden)]
pub use subject::{Driver, Filled};
