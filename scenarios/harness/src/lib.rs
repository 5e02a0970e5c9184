//! Joins algorithms, machines and the checker: subjects, campaigns, shrinking and
//! scenario files.

#![allow(async_fn_in_trait, reason = "a process's future never leaves its thread")]

mod counterexample;
mod delays;
mod entry;
mod error;
pub mod explore;
mod file;
mod finding;
pub mod flushes;
mod fuzz;
mod instance;
mod jobs;
mod litmus;
mod named;
mod progress;
mod replay;
mod runner;
mod settings;
mod shrink;
mod subject;
mod trace;
mod workload;

pub use delays::Delays;
pub use entry::Entry;
pub use error::Error;
pub use file::Scenario;
pub use finding::Finding;
pub use fuzz::Fuzz;
pub use jobs::{JOBS_MAX, cores};
pub use litmus::{LitmusOutcome, LitmusTest};
pub use named::{Named, nearest_hint};
pub use progress::Progress;
pub use replay::Replay;
pub use settings::{MachineOption, Settings};
pub use subject::{Op, Output, Subject};
pub use workload::{Draw, Workload};
