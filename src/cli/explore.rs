//! `crashbed explore`.

use super::Context;
use super::flags::{self, Conditions, Program, Search, Targets, help};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::{Engine, Explore, cut_down, is_sized};
use crashbed_harness::{Entry, Error};
use crashbed_reports::{Plan, Verdict, counted};
use std::time::Instant;

const EXAMPLES: &str = "\
A catalog name is explored with 2 processes, 2 operations each and 1 crash, unless --processes,
--ops or --crashes say otherwise. Without any of these, loom is held to 1 preemption, and
--time makes the native engine go on to larger sizes.

Examples:
  crashbed explore rcas/no-notify
  crashbed explore rcas --time 30s
  crashbed explore rcas --processes 3 --ops 2 --crashes 2
  crashbed explore log-queue --machine x86 --preemptions 2 --time 5m
  crashbed explore rcas --engine loom";

/// Try every schedule, crash point and surviving cache state within the bounds
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("seed", help("The seed of the drawn workloads")))]
#[command(mut_arg(
    "time",
    help("Stop each target after this long, such as 30s or 5m. Without a size, grow until then")
))]
#[command(mut_arg(
    "memory",
    help("Give up when the states take more than this, such as 500M or 8G [default: 3G]")
))]
pub(super) struct Args {
    #[command(flatten)]
    targets: Targets,

    /// What enumerates the runs
    #[arg(long, default_value = "native", value_parser = flags::by_name::<Engine>())]
    engine: Engine,

    /// Cover only the runs that switch at most so often from a process that could go on
    #[arg(long, value_name = "N")]
    preemptions: Option<usize>,

    /// How many workloads to explore: those that pair every kind of operation with every other, and
    /// then drawn ones [default: the former]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    workloads: Option<u64>,

    #[command(flatten)]
    shared: Search,

    /// Report the failing run as it was found
    #[arg(long)]
    no_shrink: bool,

    #[command(flatten)]
    conditions: Conditions,

    #[command(flatten)]
    program: Program,
}

impl Args {
    /// Also gives the entry at its own size, if the exploration is to grow.
    fn exploration(&self, entry: Entry) -> Result<(String, Explore, Option<Entry>), Error> {
        let entry = entry.on_weakest(|it| self.engine != Engine::Loom || it != MachineKind::X86);
        let Conditions { processes, ops, crashes, .. } = self.conditions;
        let is_bounded = processes.or(ops).or(crashes).or(self.preemptions).is_some()
            || self.workloads.is_some()
            || self.engine == Engine::Loom
            || is_sized(&entry);
        let (whole, entry) = (entry.clone(), self.conditions.apply(cut_down(entry))?);
        // Conditions that fit only the small size, such as few value bits, are sampled at that.
        let whole = (!is_bounded).then(|| self.conditions.apply(whole).unwrap_or(entry.clone()));
        let label = format!("{} on {}", entry.name(), entry.settings().machine);
        let explore = match processes.or(ops).or(crashes) {
            Some(_) => Explore::new(entry).engine(self.engine),
            None => Explore::small(entry, self.engine),
        };
        let explore = explore.seed(self.shared.seed.seed).shrink(!self.no_shrink);
        let explore = self.preemptions.into_iter().fold(explore, Explore::preemptions);
        let explore = self.workloads.into_iter().fold(explore, Explore::workloads);
        let explore = self.shared.memory.bytes.into_iter().fold(explore, Explore::memory);
        let explore = explore.jobs(self.shared.jobs.count());
        explore.validate().map(|()| (label, explore, whole))
    }
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let started = Instant::now();
    let entries = args.targets.launched(context, &args.program, &args.conditions)?;
    let explorations: Result<Vec<_>, _> =
        entries.into_iter().map(|entry| args.exploration(entry)).collect();
    let mut verdict = Verdict::Pass;
    let (explorations, mut plan) = (explorations?, Plan::new("explore"));
    explorations.iter().for_each(|(_, explore, _)| plan.add(&explore.blank_result()));
    context.announce(&plan, args.shared.out.given());
    let time = args.shared.time.left(started, explorations.len());
    for (nth, (label, explore, whole)) in context.until_interrupted(explorations) {
        let explore = time.into_iter().fold(explore, Explore::time);
        let mut finding =
            context.with_progress(&label, None, |it| match whole.as_ref().zip(time) {
                Some((whole, time)) => explore.progress(it).run_growing(whole, time),
                None => explore.progress(it).run(),
            })?;
        if finding.passed() && whole.is_some() && time.is_none() {
            let workloads = counted(finding.result.workloads.len() as u64, "workload", "workloads");
            let caveat = format!("explored only {workloads} of this size; give --time for more");
            finding.result.caveats.push(caveat);
        }
        verdict = verdict.and(context.deliver(finding, &plan, nth, args.shared.out.given()));
    }
    Ok(verdict)
}
