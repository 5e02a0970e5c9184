//! `crashbed mend`.

mod patch;

use super::Context;
use super::flags::{self, Conditions, Search, help};
use crashbed_harness::Error;
use crashbed_harness::mend::Mend;
use crashbed_reports::{Plan, Verdict};
use patch::Sources;
use std::path::PathBuf;
use std::time::Instant;

const EXAMPLES: &str = "\
Examples:
  crashbed mend msq
  crashbed mend locked-queue/dirty-read --keep
  crashbed mend ./stack.so --patch flushes.patch

Without --machine, the plan must pass on shared-cache and on x86.
Exit codes: 0 mended; 1 no flush can mend it; 2 bad usage or input; 3 out of time.";

/// Find few flushes and fences that make an algorithm pass
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("out", help("Save the plan and the counterexamples here")))]
#[command(mut_arg("out", |it| it.default_value("crashbed-out/mend")))]
pub(super) struct Args {
    /// Names from `crashbed list`, compiled code, or scenario files
    #[arg(value_name = "TARGET", required = true)]
    targets: Vec<String>,

    /// Keep the target's own flushes and fences, and add to them
    #[arg(long)]
    keep: bool,

    /// For C and C++, write the plan as a unified diff; implies --keep [default: mend.patch in --out]
    #[arg(long, value_name = "FILE")]
    patch: Option<Option<PathBuf>>,

    #[command(flatten)]
    shared: Search,

    /// How many runs the plan must pass at last, on each machine [default: 200000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,

    #[command(flatten)]
    conditions: Conditions,
}

impl Args {
    /// The search for a target, and with `--patch` its source files.
    fn search(&self, target: &str, context: &Context) -> Result<(Mend, Option<Sources>), Error> {
        let entry = self.conditions.apply(flags::resolve(context, target)?.0)?;
        flags::refuse_program(&entry)?;
        if self.patch.is_some() && (self.targets.len() > 1 || !entry.settings().is_compiled()) {
            return Err(Error::new("a patch is for one target, in C or C++").at("--patch"));
        }
        let sources = self.patch.as_ref().map(|_| Sources::of(entry.name())).transpose()?;
        // A patch only adds statements, so the plan must count on those that are there.
        let keep = self.keep || sources.is_some();
        let search = Mend::new(entry).seed(self.shared.seed.seed).keep(keep);
        let search = sources.iter().fold(search, |search, sources| sources.guide(search));
        let search = self.conditions.machine.into_iter().fold(search, Mend::machine);
        let search = self.runs.into_iter().fold(search, Mend::runs);
        let search = self.shared.memory.bytes.into_iter().fold(search, Mend::memory);
        Ok((search.jobs(self.shared.jobs.count()), sources))
    }
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let started = Instant::now();
    let searches = args.targets.iter().map(|target| args.search(target, context));
    let searches = searches.collect::<Result<Vec<_>, _>>()?;
    let time = args.shared.time.left(started, searches.len());
    let mut verdict = Verdict::Pass;
    let mut planned = Plan::new("mend");
    args.targets.iter().for_each(|target| planned.add_named(target));
    let targets = args.targets.iter().zip(searches);
    for (nth, (target, (search, sources))) in context.until_interrupted(targets) {
        let (search, label) =
            (time.into_iter().fold(search, Mend::time), format!("mending {target}"));
        let mut mended =
            context.with_progress(&label, None, |it| search.clone().progress(it).run())?;
        context.or_complain(mended.save(args.shared.out.folder()));
        for failure in mended.sites.iter_mut().map(|it| &mut it.failure).chain(&mut mended.failure)
        {
            failure.result.rename_program(&context.program);
        }
        let (mut line, mut text) = (mended.to_json(), mended.to_string());
        if let Some(sources) = sources.filter(|_| mended.verdict == Verdict::Pass) {
            let search = args.shared.time.left(started, 1).into_iter().fold(search, Mend::time);
            let patch = |progress| sources.patch(&mended.sites, &search.progress(progress));
            let outcome = context.with_progress("testing the patch", None, patch);
            let path = args.patch.clone().flatten();
            let path = path.unwrap_or(args.shared.out.folder().join("mend.patch"));
            context.or_complain(outcome.deliver(&mended.sites, &path, &mut text, &mut line));
            if context.is_interrupted() {
                line["verdict"] = Verdict::Inconclusive.name().into();
                line["note"] = "interrupted while the patch was tested".into();
            }
        }
        match context.json {
            true => context.print(planned.stamp(nth, &line.to_string())),
            false => context.print(text.trim_end()),
        }
        verdict = verdict.and(mended.verdict);
    }
    Ok(verdict)
}
