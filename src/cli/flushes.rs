//! `crashbed flushes`.

use super::Context;
use super::flags::{self, Conditions, Search, help};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::Error;
use crashbed_harness::flushes::{FlushAudit, Flushes};
use crashbed_reports::{Plan, Verdict};
use std::time::Instant;

const EXAMPLES: &str = "\
Examples:
  crashbed flushes log-queue
  crashbed flushes msq-normalized-opt --site queue.rs --time 2m --out flushes

A target whose machine is ppm, where flushes do nothing, runs on x86. Without --processes, --ops and
--crashes, half the runs are longer than the catalog's. A scenario's own schedule is tried first.
Exit codes: 0 every site was tried, whatever it showed; 1 the target fails as written;
2 bad usage or input; 3 the search ended before every site had its turn.";

/// Leave out each flush and fence in turn, and show which are needed
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg(
    "time",
    help("Share this long, such as 30s or 5m, among a target's sites. Without --runs, use it all")
))]
#[command(mut_arg("out", help("Save the counterexamples here")))]
#[command(mut_arg("out", |it| it.default_value("crashbed-out/flushes")))]
pub(super) struct Args {
    /// Names from `crashbed list`, or scenario files
    #[arg(value_name = "TARGET", required = true)]
    targets: Vec<String>,

    /// Keep to the sites at this place (queue.rs:12) or in this file; may be repeated
    #[arg(long, value_name = "PLACE")]
    site: Vec<String>,

    #[command(flatten)]
    shared: Search,

    /// The most runs to make without each site [default: the catalog's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,

    #[command(flatten)]
    conditions: Conditions,
}

impl Args {
    fn search(&self, target: &str, context: &Context) -> Result<Flushes, Error> {
        let (entry, scenario) = flags::resolve(context, target)?;
        flags::refuse_program(&entry)?;
        let entry = self.conditions.apply(entry)?;
        let Conditions { processes, ops, crashes, .. } = self.conditions;
        let is_sized = processes.or(ops).or(crashes).is_some();
        let search = Flushes::new(entry).seed(self.shared.seed.seed).longer_runs(!is_sized);
        let search = scenario.into_iter().fold(search, Flushes::schedule_of);
        let search = self.site.iter().fold(search, Flushes::site);
        let search = self.runs.into_iter().fold(search, Flushes::runs);
        let search = self.shared.memory.bytes.into_iter().fold(search, Flushes::memory);
        Ok(search.jobs(self.shared.jobs.count()))
    }
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let started = Instant::now();
    if args.conditions.machine == Some(MachineKind::Ppm) {
        let why = "on ppm every write is durable at once; use shared-cache or x86";
        return Err(Error::new(why).at("--machine"));
    }
    let searches = args.targets.iter().map(|target| args.search(target, context));
    let searches = searches.collect::<Result<Vec<_>, _>>()?;
    let mut verdict = Verdict::Pass;
    let mut plan = Plan::new("flushes");
    searches.iter().for_each(|search| plan.add(&search.blank_result()));
    let time = args.shared.time.left(started, searches.len());
    for (nth, (target, search)) in context.until_interrupted(args.targets.iter().zip(searches)) {
        let search = time.into_iter().fold(search, Flushes::time);
        let label = format!("flushes of {target}");
        let mut audit =
            context.with_progress(&label, None, |progress| search.progress(progress).run())?;
        context.or_complain(audit.save_counterexamples(args.shared.out.folder()));
        name_program(&mut audit, &context.program);
        match context.json {
            true => context.print(plan.stamp(nth, &audit.json_line())),
            false => context.print(audit.to_string().trim_end()),
        }
        verdict = verdict.and(audit.verdict());
    }
    Ok(verdict)
}

/// Makes the printed commands start with the name of a user's own binary.
fn name_program(audit: &mut FlushAudit, program: &str) {
    let searches = audit.sites.iter_mut().filter_map(|site| site.search.as_mut());
    for finding in searches.chain([&mut audit.as_written]) {
        finding.result.rename_program(program);
    }
}
