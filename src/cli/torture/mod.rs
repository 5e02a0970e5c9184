//! `crashbed torture`: real processes share a pool and are killed, and their history is judged.
//!
//! A kill loses no cache line, so this tests recovery and atomics. Only the simulator tests flushes.

#[cfg(feature = "pmem")]
mod campaign;
#[cfg(feature = "pmem")]
mod child;
#[cfg(feature = "pmem")]
mod history;
#[cfg(feature = "pmem")]
mod hosted;
#[cfg(feature = "pmem")]
mod journal;
#[cfg(feature = "pmem")]
mod orders;
#[cfg(feature = "pmem")]
mod round;
#[cfg(feature = "pmem")]
mod scripted;
#[cfg(feature = "pmem")]
mod victim;
#[cfg(feature = "pmem")]
mod worker;

use super::bench::Medium;
use super::{Context, flags};
use clap::builder::RangedU64ValueParser;
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::Error;
use crashbed_reports::Verdict;
use std::path::PathBuf;
use std::time::Duration;

const THREADS_MAX: usize = 32;

const EXAMPLES: &str = "\
A kill loses no cache line, so this tests recovery and atomics. Only the simulator tests flushes.

Examples:
  crashbed torture msq-normalized-opt
  crashbed torture msq-normalized/crashed-twice
  crashbed torture shm-seqlock/stuck-odd --crash-kinds kill
  crashbed torture --all --threads 4 --time 1m";

/// Kill real processes that share memory, and judge their history (needs the feature `pmem`)
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[cfg_attr(
    not(feature = "pmem"),
    allow(dead_code, reason = "the flags are still shown and parsed")
)]
pub(super) struct Args {
    /// Entries from `crashbed list`
    #[arg(value_name = "TARGET", required_unless_present_any = ["all", "child"])]
    targets: Vec<String>,

    /// Every correct queue in `crashbed list`
    #[arg(long, conflicts_with = "targets")]
    all: bool,

    /// How many child processes share the pool [default: as the target says, mostly 3]
    #[arg(long, visible_alias = "processes", value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=THREADS_MAX as u64))]
    threads: Option<usize>,

    /// How many kills for each target; one of all children together counts once [default: 1000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    kills: Option<u64>,

    /// Whether single children are killed, all together or both; with `kill`, none is restarted
    #[arg(long, value_name = "KINDS", value_parser = flags::by_name::<CrashKinds>())]
    crash_kinds: Option<CrashKinds>,

    /// Stop each target after this long, such as 30s or 5m. Without --kills, go on until then
    #[arg(long, value_parser = flags::duration)]
    time: Option<Duration>,

    /// The seed of the operations and the kills. Real timing differs from run to run all the same
    #[arg(long, default_value_t = 0)]
    seed: u64,

    /// Save results and failing histories here [default: histories only, in crashbed-out]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    medium: Medium,

    /// Makes this process a child, with these orders
    #[arg(long, hide = true, requires = "pool")]
    child: Option<String>,
}

#[cfg(feature = "pmem")]
pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    match (&args.child, &args.medium.pool) {
        (Some(orders), Some(folder)) => {
            child::run(orders, folder, &context.catalog).map(|()| Verdict::Pass)
        }
        _ => campaign::run(&args, context),
    }
}

#[cfg(not(feature = "pmem"))]
pub(super) fn run(_: Args, _: &Context) -> Result<Verdict, Error> {
    Err(super::bench::needs_feature("torture"))
}
