//! `crashbed bench`: the paper's experiment, on real memory.

#[cfg(feature = "pmem")]
mod experiment;
#[cfg(feature = "pmem")]
mod figures;
#[cfg(feature = "pmem")]
mod results;
#[cfg(feature = "pmem")]
mod rig;
#[cfg(feature = "pmem")]
mod tables;

use super::{Context, flags};
use clap::builder::RangedU64ValueParser;
use clap::value_parser;
use crashbed_harness::Error;
use crashbed_reports::Verdict;
use std::path::PathBuf;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  crashbed bench --paper --out figures
  crashbed bench msq-normalized-opt log-queue --threads 1,2,8 --size 16 --time 10s
  crashbed bench msq-general msq-general+izraelevitz --instruction clwb";

/// Measure queues on a mapped file, with real flushes (needs the feature `pmem`)
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[cfg_attr(
    not(feature = "pmem"),
    allow(dead_code, reason = "the flags are still shown and parsed")
)]
pub(super) struct Args {
    /// Shipped queues from `crashbed list`; a name may end in +izraelevitz
    /// [default: every correct queue]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,

    /// Every correct queue, as when no target is given
    #[arg(long, conflicts_with = "targets")]
    all: bool,

    /// The queues of the paper's three figures, in the forms that it describes
    #[arg(long, conflicts_with_all = ["targets", "all", "boundary"])]
    paper: bool,

    /// N for each count from 1 to N, or a list such as 1,4,8 [default: the cores, up to 8]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=64))]
    threads: Vec<usize>,

    /// How many values each queue holds at the start; a list
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1000000,16")]
    #[arg(value_parser = value_parser!(u64).range(..=100_000_000))]
    size: Vec<u64>,

    /// How long to measure each target, over all sizes, thread counts and repeats. If given, it
    /// also limits the filling [default: 2s]
    #[arg(long, value_parser = flags::duration)]
    time: Option<Duration>,

    /// How many times to measure each case, in turn with all the others
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=10_000))]
    repeats: u32,

    /// Count the caller's boundary before each operation, which the paper leaves out
    #[arg(long)]
    boundary: bool,

    /// Write the rows and the figures here
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    medium: Medium,
}

/// The flags that `bench` and `torture` share.
#[derive(clap::Args)]
#[cfg_attr(
    not(feature = "pmem"),
    allow(dead_code, reason = "the flags are still shown and parsed")
)]
pub(super) struct Medium {
    /// The folder for the pools, which are removed afterwards [default: /dev/shm]
    #[arg(long, value_name = "DIR")]
    pub pool: Option<PathBuf>,

    /// The flush instruction [default: clflushopt, or clflush on a processor without it]
    #[arg(long, value_parser = ["clflushopt", "clwb", "clflush"])]
    pub instruction: Option<String>,
}

#[cfg(feature = "pmem")]
pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    experiment::run(&args, context)
}

/// The rows of `bench --paper` on a short queue, within about `time`.
#[cfg(feature = "pmem")]
pub(super) fn short_experiment(
    context: &Context,
    time: Duration,
) -> Result<Vec<crashbed_reports::BenchRow>, Error> {
    if time.is_zero() || context.is_interrupted() {
        return Err(Error::new("there is no time left"));
    }
    let queues = crashbed_reports::Curve::targets().count() as u32;
    let args = Args {
        targets: Vec::new(),
        all: false,
        paper: true,
        threads: vec![1, 2],
        size: vec![10_000],
        time: Some((time / queues).min(experiment::TIME_DEFAULT)),
        repeats: 20,
        boundary: false,
        out: None,
        medium: Medium { pool: None, instruction: None },
    };
    experiment::rows(&args, context)
}

#[cfg(not(feature = "pmem"))]
pub(super) fn run(_: Args, _: &Context) -> Result<Verdict, Error> {
    Err(needs_feature("bench"))
}

#[cfg(not(feature = "pmem"))]
pub(super) fn needs_feature(command: &str) -> Error {
    Error::new(format!("`{command}` runs on real memory: build crashbed with `--features pmem`"))
}
