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
//! | `CRASHBED_TIME` | a time limit for each machine, such as `30s`; alone, fuzzing goes on until then |
//! | `CRASHBED_JOBS` | the number of threads; all cores by default |
//! | `CRASHBED_SHARD` | the part `I/N` of the runs to make |
//! | `CRASHBED_OUT` | a folder in which to save results for `crashbed report` |
//! | `CRASHBED_REGRESSIONS` | the folder of saved failures |

mod environment;
#[cfg(doctest)]
mod manual;

use crashbed_reports::{RunResult, Verdict};
use crashbed_scenarios::{Entry, Error, Finding, Fuzz, Replay, Scenario};
use environment::Environment;
use std::path::Path;

/// Runs seeded schedules and crashes on each machine that the entry lists, and gives the results.
///
/// # Panics
/// If a saved scenario or a run fails, or if a setting is wrong.
#[track_caller]
pub fn fuzz(entry: Entry) -> Vec<RunResult> {
    or_panic(search(&entry, |entry, environment| {
        let fuzz = Fuzz::new(entry).seed(environment.seed).shard(environment.shard);
        let fuzz = environment.runs.into_iter().fold(fuzz, Fuzz::runs);
        let fuzz = environment.time.into_iter().fold(fuzz, Fuzz::time);
        environment.jobs.into_iter().fold(fuzz, Fuzz::jobs).run()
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
        replay_all(&entry, scenarios, &environment)
    }))
}

#[track_caller]
fn or_panic<T>(outcome: Result<T, Error>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}

/// Replays what is saved, and then calls `run` for the entry's machine and each other that it lists.
fn search(
    entry: &Entry,
    run: impl Fn(Entry, &Environment) -> Result<Finding, Error>,
) -> Result<Vec<RunResult>, Error> {
    let environment = Environment::read()?;
    replay_saved(entry, &environment)?;
    let first = entry.settings().machine;
    let others = entry.listed_machines().iter().copied().filter(|&machine| machine != first);
    let machines = std::iter::once(first).chain(others);
    machines
        .map(|machine| judge(run(entry.clone().machine(machine), &environment)?, &environment))
        .collect()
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
    let replay = |scenario| judge(Replay::on(scenario, entry.clone()).run()?, environment);
    scenarios.into_iter().map(replay).collect()
}

fn scenarios_of(entry: &Entry, folder: &Path) -> Result<Vec<Scenario>, Error> {
    let files = Scenario::files_in(folder)?;
    let mut scenarios = files.iter().map(Scenario::read).collect::<Result<Vec<_>, _>>()?;
    scenarios.retain(|scenario| scenario.algorithm() == entry.name());
    Ok(scenarios)
}

/// Gives a pass back. Anything else is saved, and becomes the text to panic with.
fn judge(mut finding: Finding, environment: &Environment) -> Result<RunResult, Error> {
    let saved = finding.save_counterexample(&environment.regressions);
    // The `crashbed` command does not know this algorithm, but the test does.
    finding.result.reproduce = environment::reproduce(&finding.result);
    if let Some(trace) = &mut finding.result.trace {
        trace.replay = match &saved {
            Ok(_) => environment::this_test(),
            Err(_) => finding.result.reproduce.clone(),
        };
    }
    if let Some(out) = &environment.out {
        finding.result.save_in(out)?;
    }
    if finding.result.verdict == Verdict::Pass {
        println!("{}", finding.result.summary());
        return Ok(finding.result);
    }
    let note = match saved {
        Ok(Some(path)) => format!("saved as {}\n", path.display()),
        Ok(None) => String::new(),
        Err(error) => format!("not saved: {error}\n"),
    };
    let trace = finding.result.trace.as_ref().map(|trace| format!("\n{trace}")).unwrap_or_default();
    Err(Error::new(format!("{}\n{note}{trace}", finding.result.summary())))
}
