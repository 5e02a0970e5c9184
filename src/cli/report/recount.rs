//! Running a failed campaign again up to its first failure, since its shards went further.

use super::Budget;
use crate::cli::Context;
use crate::cli::flags::{self, Conditions};
use clap::Parser;
use crashbed_engine::schedule::Strategy;
use crashbed_harness::Fuzz;
use crashbed_reports::RunResult;

/// The flags that decide a campaign's runs.
#[derive(Parser)]
#[command(no_binary_name = true)]
struct Recorded {
    #[arg(long, default_value = "mix", value_parser = flags::by_name::<Strategy>())]
    strategy: Strategy,

    #[command(flatten)]
    conditions: Conditions,
}

/// The campaign's result when it is not split. None if this catalog cannot run it.
pub(super) fn rerun(context: &Context, result: &RunResult, budget: &Budget) -> Option<RunResult> {
    if budget.left().is_zero() {
        return None;
    }
    let main = [
        format!("--machine={}", result.machine),
        format!("--flush={}", result.flush),
        format!("--property={}", result.property),
        format!("--processes={}", result.bounds.processes),
        format!("--ops={}", result.bounds.ops),
        format!("--crashes={}", result.bounds.crashes),
    ];
    let recorded = Recorded::try_parse_from(main.iter().chain(&result.options)).ok()?;
    let entry = recorded.conditions.apply(flags::resolve(context, &result.target).ok()?.0).ok()?;
    let fuzz = Fuzz::new(entry).seed(result.seed?).strategy(recorded.strategy).shrink(false);
    let fuzz = fuzz.runs(result.executions).time(budget.left()).jobs(budget.jobs);
    let label = format!("recounting {}", result.target);
    let run = |progress| fuzz.progress(progress).run();
    Some(context.with_progress(&label, Some(result.executions), run).ok()?.result)
}
