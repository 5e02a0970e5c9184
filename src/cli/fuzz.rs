//! `crashbed fuzz`.

use super::Context;
use super::flags::{self, Conditions, Program, Search, Targets, help};
use crashbed_engine::schedule::Strategy;
use crashbed_harness::{Entry, Error, Fuzz};
use crashbed_reports::{CrashPoint, Plan, Shard, Verdict, grouped, terminal_safe};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const EXAMPLES: &str = "\
Examples:
  crashbed fuzz ./test -- arg1 arg2
  crashbed fuzz rcas/no-notify
  crashbed fuzz msq-general --machine x86 --processes 4 --time 30s
  crashbed fuzz --all --runs 1000000 --shard 2/4 --out results";

/// Run seeded schedules and crash points, and shrink the first failure
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg(
    "time",
    help("Stop each target after this long, such as 30s or 5m. Without --runs, go on until then")
))]
pub(super) struct Args {
    #[command(flatten)]
    targets: Targets,

    #[command(flatten)]
    shared: Search,

    /// How many runs to make of each target, over all shards [default: the catalog's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,

    /// Make only the Ith of N shares of the runs, counting from 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,

    /// How the next process is picked
    #[arg(long, default_value = "mix", value_parser = flags::by_name::<Strategy>())]
    strategy: Strategy,

    /// Report the failing run as it was found
    #[arg(long)]
    no_shrink: bool,

    /// List the crashes by source line [default: when there is one target, and it is no program]
    #[arg(long)]
    crash_points: bool,

    #[command(flatten)]
    conditions: Conditions,

    #[command(flatten)]
    program: Program,
}

impl Args {
    fn campaign(&self, entry: Entry, time: Option<Duration>) -> Fuzz {
        let fuzz = Fuzz::new(entry)
            .seed(self.shared.seed.seed)
            .strategy(self.strategy)
            .shrink(!self.no_shrink);
        let fuzz = self.runs.into_iter().fold(fuzz, Fuzz::runs);
        let fuzz = time.into_iter().fold(fuzz, Fuzz::time);
        let fuzz = self.shared.memory.bytes.into_iter().fold(fuzz, Fuzz::memory);
        let fuzz = fuzz.jobs(self.shared.jobs.count());
        self.shard.into_iter().fold(fuzz, Fuzz::shard)
    }
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let started = Instant::now();
    let entries = args.targets.launched(context, &args.program, &args.conditions)?;
    let entries = entries
        .into_iter()
        .map(|entry| args.conditions.apply(entry.on_weakest(|_| true)))
        .collect::<Result<Vec<_>, _>>()?;
    let time = args.shared.time.left(started, entries.len());
    let by_line = args.crash_points || entries.len() == 1 && !entries[0].settings().is_program();
    let mut verdict = Verdict::Pass;
    let mut plan = Plan::new("fuzz");
    entries.iter().for_each(|entry| plan.add(&args.campaign(entry.clone(), time).blank_result()));
    context.announce(&plan, args.shared.out.given());
    for (nth, entry) in entries.into_iter().enumerate() {
        let label = format!("{} on {}", entry.name(), entry.settings().machine);
        let fuzz = args.campaign(entry, time);
        let finding = context.with_progress(&label, fuzz.planned_runs(), |progress| {
            fuzz.clone().progress(progress).run()
        })?;
        let show_points = !context.json
            && finding.result.verdict != Verdict::Violation
            && finding.result.crashes > 0;
        let points = finding.result.crash_points.clone();
        verdict = verdict.and(context.deliver(finding, &plan, nth, args.shared.out.given()));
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
