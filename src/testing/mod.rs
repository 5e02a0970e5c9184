//! Fuzzing, exploration, flush analysis and replay from a `#[test]`.
//!
//! Each function takes an [`Entry`], and panics with the shrunk trace if the algorithm fails. The
//! failure is saved in `crashbed-regressions/`, and later runs replay what is there before they
//! search. Commit that folder.
//!
//! ```
//! use crashbed::algorithms::general::MsqGeneral;
//! use crashbed::{Entry, Property, QueueSubject, testing};
//!
//! let queue = Entry::new::<QueueSubject<MsqGeneral>>("queue", "The paper's general queue");
//! testing::fuzz(queue.property(Property::Detectable).runs(100));
//! ```
//!
//! | variable | sets |
//! |---|---|
//! | `CRASHBED_SEED` | the seed: a number, or `random`; 0 by default |
//! | `CRASHBED_RUNS` | the runs on each machine, in place of the entry's |
//! | `CRASHBED_TIME` | a time limit for each machine, such as `30s`. Unless `CRASHBED_RUNS` is set too, fuzzing goes on until then. An exploration gets `5m` by default. |
//! | `CRASHBED_JOBS` | the number of threads; all cores by default |
//! | `CRASHBED_SHARD` | the share of the runs to make, such as `2/4` for the second of four |
//! | `CRASHBED_OUT` | a folder in which to save results for `crashbed report` |
//! | `CRASHBED_REGRESSIONS` | the folder of saved failures |

pub(crate) mod environment;
#[cfg(doctest)]
mod manual;

use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::{Engine, Explore};
use crashbed_harness::flushes::{FlushAudit, Flushes};
use crashbed_harness::{Entry, Error, Finding, Fuzz, Replay, Scenario};
use crashbed_reports::{Plan, RunResult, Verdict, terminal_safe};
use environment::Environment;
use std::path::Path;
use std::time::Duration;

/// The default time limit, so that an exploration that is too large fails instead of hanging.
const EXPLORATION_TIME: Duration = Duration::from_secs(5 * 60);

/// Runs seeded schedules and crashes on each machine that the entry lists, and gives the results.
///
/// # Panics
/// If a saved scenario or a run fails, or if a setting is wrong.
#[track_caller]
pub fn fuzz(entry: Entry) -> Vec<RunResult> {
    or_panic(search(&entry, Fuzz::blank_result, Fuzz::run, |entry, environment| {
        environment.configure(Fuzz::new(entry))
    }))
}

/// Tries every schedule and crash on each machine that the entry lists, and gives the results.
///
/// The entry's numbers of processes, operations and crashes bound the search. The defaults suit
/// fuzzing, and are usually too large to explore. Begin with
/// `entry.processes(2).ops(2).crashes(1)`. Several workloads are explored and printed, chosen so
/// that every kind of operation runs against every other.
///
/// # Panics
/// If a saved scenario or a run fails, if time or memory runs out, or if a setting is wrong.
#[track_caller]
pub fn explore(entry: Entry) -> Vec<RunResult> {
    explore_with(entry, |explore| explore)
}

/// Like [`explore`](fn@explore), with each exploration changed by `adjust`, for instance to bound
/// its preemptions.
#[track_caller]
pub fn explore_with(entry: Entry, adjust: impl Fn(Explore) -> Explore) -> Vec<RunResult> {
    or_panic(search(&entry, Explore::blank_result, Explore::run, |entry, environment| {
        let explore = Explore::new(entry).seed(environment.seed);
        let explore = explore.time(environment.time.unwrap_or(EXPLORATION_TIME));
        adjust(environment.jobs.into_iter().fold(explore, Explore::jobs))
    }))
}

/// Like [`explore`](fn@explore), but loom enumerates the runs, on each listed machine without store buffers.
/// Begin with `entry.processes(2).ops(1).crashes(1)`.
#[track_caller]
pub fn loom(entry: Entry) -> Vec<RunResult> {
    let mut machines = machines_of(&entry);
    // If every listed machine has store buffers, keep them, so that the engine reports an error
    // instead of passing with nothing explored.
    if !machines.iter().all(|machine| machine.has_store_buffers()) {
        machines.retain(|machine| !machine.has_store_buffers());
    }
    explore_with(entry.machines(&machines), |explore| explore.engine(Engine::Loom))
}

/// Leaves out each flush and fence in turn, and tells which were shown to be needed.
///
/// A flush that was not shown to be needed does not fail the test. If it should, assert
/// [`FlushAudit::all_needed`].
///
/// # Panics
/// If the algorithm fails as written, if time runs out before every flush has had its turn, or if a
/// setting is wrong.
#[track_caller]
pub fn flushes(entry: Entry) -> FlushAudit {
    or_panic(Environment::read().and_then(|environment| {
        replay_saved(&entry, &environment)?;
        let search = Flushes::new(entry).seed(environment.seed);
        let search = environment.runs.into_iter().fold(search, Flushes::runs);
        let search = environment.time.into_iter().fold(search, Flushes::time);
        let audit = environment.jobs.into_iter().fold(search, Flushes::jobs).run()?;
        if !audit.as_written.passed() {
            judge(audit.as_written.clone(), None, &environment)?;
        }
        if audit.verdict() != Verdict::Pass {
            return Err(Error::new(audit));
        }
        println!("{audit}");
        Ok(audit)
    }))
}

/// Runs a scenario file, or those in a folder that name this entry, and gives the results.
///
/// # Panics
/// If a scenario fails or cannot be read, or if there is none.
#[track_caller]
pub fn replay(entry: Entry, path: impl AsRef<Path>) -> Vec<RunResult> {
    let path = path.as_ref();
    or_panic(Environment::read().and_then(|environment| {
        let scenarios = match path.is_dir() {
            true => scenarios_of(&entry, path)?,
            false => vec![Scenario::read(path)?],
        };
        if scenarios.is_empty() {
            return Err(
                Error::new(format!("no scenario names `{}`", entry.name())).at(path.display())
            );
        }
        let mut plan = Plan::new("replay");
        plan.add_named(&format!("{} in {}", entry.name(), path.display()));
        environment.out.iter().try_for_each(|out| plan.announce(out))?;
        let results = replay_all(&entry, scenarios, &environment)?;
        environment.out.iter().try_for_each(|out| plan.settle(0, out))?;
        Ok(results)
    }))
}

/// Prints the error and unwinds. This skips the panic hook, whose backtrace would bury the trace.
#[track_caller]
fn or_panic<T>(outcome: Result<T, Error>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) => {
            eprintln!("failed at {}:\n{error}", std::panic::Location::caller());
            std::panic::resume_unwind(Box::new(error.to_string()))
        }
    }
}

/// The entry's machine, and then each other that it lists.
fn machines_of(entry: &Entry) -> Vec<MachineKind> {
    let first = entry.settings().machine;
    let others = entry.listed_machines().iter().copied().filter(|&machine| machine != first);
    std::iter::once(first).chain(others).collect()
}

/// Replays the saved scenarios, and then runs the search that `make` builds for each machine.
fn search<C>(
    entry: &Entry,
    blank: fn(&C) -> RunResult,
    run: fn(&C) -> Result<Finding, Error>,
    make: impl Fn(Entry, &Environment) -> C,
) -> Result<Vec<RunResult>, Error> {
    let environment = Environment::read()?;
    let on = |machine| make(entry.clone().machine(machine), &environment);
    let campaigns: Vec<C> = machines_of(entry).into_iter().map(on).collect();
    let blanks: Vec<_> = campaigns.iter().map(blank).collect();
    carry_out(entry, &blanks, &|nth| run(&campaigns[nth]), &environment)
}

/// Runs the searches in order, until one fails. With `CRASHBED_OUT` set, each is first announced in
/// a [`Plan`] of its own, so that `crashbed report` notices one that never finished. A violation
/// withdraws the plans of the later searches, since the test of a faulty variant is meant to stop
/// there.
fn carry_out(
    entry: &Entry,
    blanks: &[RunResult],
    run: &dyn Fn(usize) -> Result<Finding, Error>,
    environment: &Environment,
) -> Result<Vec<RunResult>, Error> {
    let mut plans = Vec::new();
    for blank in blanks {
        let mut plan = Plan::new(blank.command.name());
        plan.add(blank);
        environment.out.iter().try_for_each(|out| plan.announce(out))?;
        plans.push(plan);
    }
    replay_saved(entry, environment)?;
    let mut results = Vec::new();
    for (nth, plan) in plans.iter().enumerate() {
        let finding = run(nth)?;
        if let (Some(out), Verdict::Violation) = (&environment.out, finding.result.verdict) {
            plans[nth + 1..].iter().try_for_each(|later| later.settle(0, out))?;
        }
        results.push(judge(finding, Some(plan), environment)?);
    }
    Ok(results)
}

fn replay_saved(entry: &Entry, environment: &Environment) -> Result<(), Error> {
    if environment.regressions.exists() {
        replay_all(entry, scenarios_of(entry, &environment.regressions)?, environment)?;
    }
    Ok(())
}

fn replay_all(
    entry: &Entry,
    scenarios: Vec<Scenario>,
    environment: &Environment,
) -> Result<Vec<RunResult>, Error> {
    let time = environment.time.unwrap_or_default().max(Replay::TIME);
    let replay =
        |scenario| judge(Replay::on(scenario, entry.clone()).time(time).run()?, None, environment);
    scenarios.into_iter().map(replay).collect()
}

fn scenarios_of(entry: &Entry, folder: &Path) -> Result<Vec<Scenario>, Error> {
    let files = Scenario::files_in(folder)?;
    let mut scenarios = files.iter().map(Scenario::read).collect::<Result<Vec<_>, _>>()?;
    scenarios.retain(|scenario| scenario.algorithm() == entry.name());
    Ok(scenarios)
}

/// Saves the finding. Returns its result if it passed, and otherwise the text to panic with.
fn judge(
    mut finding: Finding,
    plan: Option<&Plan>,
    environment: &Environment,
) -> Result<RunResult, Error> {
    let saved = finding.save_counterexample(&environment.regressions);
    // The `crashbed` command does not know this algorithm, so tell the user to rerun the test.
    finding.result.reproduce = environment::reproduce(&finding.result);
    if let Some(trace) = &mut finding.result.trace {
        trace.replay = match &saved {
            Ok(_) => environment::this_test(),
            Err(_) => finding.result.reproduce.clone(),
        };
    }
    match (&environment.out, plan) {
        (Some(out), Some(plan)) => plan.save(0, &finding.result, out)?,
        (Some(out), None) => drop(finding.result.save_in(out)?),
        (None, _) => {}
    }
    if finding.result.verdict == Verdict::Pass {
        let trace = finding.result.trace.take();
        print!("{finding}");
        finding.result.trace = trace;
        return Ok(finding.result);
    }
    let note = match saved {
        Ok(Some(path)) => format!("saved as {}\n", terminal_safe(&path.to_string_lossy())),
        Ok(None) if finding.result.verdict == Verdict::Inconclusive => {
            "Try fewer processes, operations or crashes, or a longer CRASHBED_TIME.\n".to_owned()
        }
        Ok(None) => String::new(),
        Err(error) => format!("not saved: {error}\n"),
    };
    let trace = finding.result.trace.take().map(|trace| format!("\n{trace}")).unwrap_or_default();
    Err(Error::new(format!("{finding}{note}{trace}")))
}
