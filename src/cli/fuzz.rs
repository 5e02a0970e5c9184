//! `crashbed fuzz`.

use super::Context;
use super::flags::{self, Conditions, Targets};
use crashbed_engine::schedule::Strategy;
use crashbed_harness::{Entry, Error, Fuzz};
use crashbed_reports::{CrashPoint, Plan, Shard, Verdict, grouped, terminal_safe};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const EXAMPLES: &str = "\
Examples:
  crashbed fuzz rcas/no-notify
  crashbed fuzz msq-general --machine x86 --processes 4 --time 30s
  crashbed fuzz --all --runs 1000000 --shard 2/4 --out results";

/// Run seeded schedules and crash points, and shrink the first failure
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    targets: Targets,

    /// The seed. It gives the same runs on every platform, for any --jobs
    #[arg(long, default_value_t = 0)]
    seed: u64,

    /// How many runs to make of each target, over all shards [default: the catalog's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,

    /// Stop each target after this long, such as 30s or 5m. Without --runs, go on until then
    #[arg(long, value_parser = flags::duration)]
    time: Option<Duration>,

    /// Give up on a run that takes more than this, such as 500M or 8G [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = flags::size)]
    memory: Option<usize>,

    /// How many threads to use [default: all cores]
    #[arg(long, value_name = "N", value_parser = flags::jobs())]
    jobs: Option<usize>,

    /// Make only the Ith of N shares of the runs, counting from 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,

    /// How the next process is picked
    #[arg(long, default_value = "mix", value_parser = flags::by_name::<Strategy>())]
    strategy: Strategy,

    /// Report the failing run as it was found
    #[arg(long)]
    no_shrink: bool,

    /// List the crashes by source line [default: when there is one target]
    #[arg(long)]
    crash_points: bool,

    /// Save results and counterexamples here [default: counterexamples only, in crashbed-out]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    conditions: Conditions,
}

impl Args {
    fn campaign(&self, entry: Entry) -> Fuzz {
        let fuzz = Fuzz::new(entry).seed(self.seed).strategy(self.strategy).shrink(!self.no_shrink);
        let fuzz = self.runs.into_iter().fold(fuzz, Fuzz::runs);
        let fuzz = self.time.into_iter().fold(fuzz, Fuzz::time);
        let fuzz = self.memory.iter().map(|&bytes| bytes as u64).fold(fuzz, Fuzz::memory);
        let fuzz = self.jobs.into_iter().fold(fuzz, Fuzz::jobs);
        self.shard.into_iter().fold(fuzz, Fuzz::shard)
    }
}

pub(super) fn run(mut args: Args, context: &Context) -> Result<Verdict, Error> {
    let started = Instant::now();
    let entries = args.targets.entries(context, args.conditions.machine)?;
    let entries = entries
        .into_iter()
        .map(|entry| args.conditions.apply(entry.on_weakest(|_| true)))
        .collect::<Result<Vec<_>, _>>()?;
    args.time = args.time.map(|time| flags::time_left(time, started, entries.len()));
    let by_line = args.crash_points || entries.len() == 1;
    let mut verdict = Verdict::Pass;
    let mut plan = Plan::new("fuzz");
    entries.iter().for_each(|entry| plan.add(&args.campaign(entry.clone()).blank_result()));
    context.announce(&plan, args.out.as_deref());
    for (nth, entry) in entries.into_iter().enumerate() {
        let label = format!("{} on {}", entry.name(), entry.settings().machine);
        let fuzz = args.campaign(entry);
        let finding = context.with_progress(&label, fuzz.planned_runs(), |progress| {
            fuzz.clone().progress(progress).run()
        })?;
        let show_points = !context.json
            && finding.result.verdict != Verdict::Violation
            && finding.result.crashes > 0;
        let points = finding.result.crash_points.clone();
        verdict = verdict.and(context.deliver(finding, &plan, nth, args.out.as_deref()));
        if show_points {
            print_crash_points(context, &points, by_line);
        }
    }
    Ok(verdict)
}

/// Says which steps the crashes followed: by kind, and perhaps by source line.
fn print_crash_points(context: &Context, points: &[CrashPoint], by_line: bool) {
    let mut kinds = BTreeMap::<&str, u64>::new();
    points.iter().for_each(|point| *kinds.entry(&point.instruction).or_default() += point.crashes);
    let mut kinds: Vec<_> = kinds.into_iter().filter(|&(_, crashes)| crashes > 0).collect();
    kinds.sort_by_key(|&(_, crashes)| std::cmp::Reverse(crashes));
    let kinds: Vec<String> =
        kinds.iter().map(|(kind, crashes)| format!("{kind} {}", grouped(*crashes))).collect();
    for (row, some) in kinds.chunks(4).enumerate() {
        context.print(format!(
            "  {:18}{}",
            if row == 0 { "crashes followed:" } else { "" },
            some.join("; ")
        ));
    }
    for point in points.iter().filter(|point| by_line && !point.source.is_empty()) {
        let crashes = if point.crashes == 0 { "never".into() } else { grouped(point.crashes) };
        context.print(format!(
            "  {crashes:>12}  {:9}  {}",
            point.instruction,
            terminal_safe(&point.source)
        ));
    }
}
