//! `crashbed cargo test`: fuzzes each of a crate's ordinary tests as a program.
//!
//! Cargo builds the tests as it always does, and starts this command as their *runner*. So it is
//! Cargo that picks the tests, their folders and their arguments.

use super::Context;
use crate::testing::environment::{Environment, parsed};
use crashbed_catalog::compiled;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::Explore;
use crashbed_harness::{Entry, Error, Fuzz, Named};
use crashbed_reports::{Plan, Verdict, terminal_safe};
use std::env;
use std::ffi::OsString;
use std::process::Command;

/// The word with which Cargo calls back.
pub(super) const RUNNER: &str = "cargo-runner";

/// Unless `CRASHBED_RUNS` or `CRASHBED_TIME` says otherwise, each test gets so many runs.
const RUNS: u64 = 1_000;

/// Of Cargo's variables, these tell a test where its files are.
const PASSED_ON: [&str; 3] = ["CARGO_MANIFEST_DIR", "CARGO_PKG_NAME", "CARGO_PKG_VERSION"];

/// Cargo with the user's arguments, which start with `test`.
pub(super) fn command(arguments: &[OsString]) -> Result<Command, String> {
    let own = env::current_exe().map_err(|error| format!("cannot find this program: {error}"))?;
    let runner = serde_json::json!([own.to_string_lossy(), RUNNER]);
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command
        .arg("--config")
        .arg(format!("target.x86_64-unknown-linux-gnu.runner={runner}"))
        .args(arguments);
    Ok(command)
}

fn with_arguments(mut entry: Entry, arguments: &[String]) -> Entry {
    entry.launch_mut().into_iter().for_each(|it| it.command.extend_from_slice(arguments));
    entry
}

/// The tests that some arguments select, or `None` if the program has no test harness. Even this
/// is simulated, since the program may do anything.
fn list(entry: &Entry, arguments: &[String]) -> Result<Option<Vec<String>>, Error> {
    let entry = with_arguments(entry.clone(), &[arguments, &["--list".into()]].concat());
    let outputs = Explore::new(entry).preemptions(0).shrink(false).run()?.result.outputs;
    let text = outputs.unwrap_or_default().concat();
    let is_list =
        text.lines().last().is_some_and(|it| it.contains(" test") && it.contains(" benchmark"));
    Ok(is_list.then(|| {
        text.lines().filter_map(|it| Some(it.strip_suffix(": test")?.to_owned())).collect()
    }))
}

/// Each test's name, with the arguments that run just that one.
fn tests(entry: &Entry, arguments: &[String]) -> Result<Vec<(String, Vec<String>)>, Error> {
    let Some(mut names) = list(entry, arguments)? else {
        return Ok(vec![(entry.name().into(), arguments.into())]);
    };
    if !arguments.iter().any(|it| it == "--ignored" || it == "--include-ignored") {
        let ignored = list(entry, &["--ignored".into()])?.unwrap_or_default();
        names.retain(|it| !ignored.contains(it));
    }
    let only = |name: &str| {
        ["--exact", name, "--include-ignored", "--nocapture", "--test-threads=1"]
            .map(String::from)
            .into()
    };
    Ok(names.into_iter().map(|name| (name.clone(), only(&name))).collect())
}

/// Fuzzes the tests of one program. `words` are its path and its arguments.
pub(super) fn run(words: &[OsString], context: &Context) -> Result<Verdict, Error> {
    let words = Vec::from_iter(words.iter().map(|it| it.to_string_lossy().into_owned()));
    let (path, arguments) = words.split_first().ok_or(Error::new("use `crashbed cargo test`"))?;
    let (environment, mut entry) = (Environment::read()?, compiled(path)?);
    if let Some(name) = parsed::<String>("CRASHBED_MACHINE")? {
        entry = entry
            .machine(MachineKind::from_spelling(&name).map_err(|it| it.at("CRASHBED_MACHINE"))?);
    }
    let variables =
        PASSED_ON.iter().filter_map(|name| Some(format!("{name}={}", env::var(name).ok()?)));
    let launch = entry.launch_mut().ok_or(Error::new("it is no program").at(path))?;
    launch.environment.extend(variables);
    launch.early_timeouts = parsed("CRASHBED_EARLY_TIMEOUTS")?.unwrap_or(launch.early_timeouts);
    entry.validate()?;
    let campaign = |arguments: &[String]| {
        let fuzz = Fuzz::new(with_arguments(entry.clone(), arguments).runs(RUNS));
        environment.configure(fuzz).progress(context.progress())
    };
    let (tests, out, mut plan) =
        (tests(&entry, arguments)?, environment.out.as_deref(), Plan::new("fuzz"));
    tests.iter().for_each(|it| plan.add(&campaign(&it.1).blank_result()));
    context.announce(&plan, out);
    let mut verdict = Verdict::Pass;
    for (nth, (name, arguments)) in context.until_interrupted(&tests) {
        let found = campaign(arguments).run().map_err(|error| error.at(name));
        let Some(mut finding) = context.or_complain(found) else { continue };
        finding.result.about = Some(format!("the test {name}"));
        verdict = verdict.and(finding.result.verdict);
        if finding.result.verdict == Verdict::Violation {
            context.print(format_args!("test {} ... FAILED", terminal_safe(name)));
            context.deliver(finding, &plan, nth, out);
        } else {
            context.print(format_args!(
                "test {} ... {}",
                terminal_safe(name),
                finding.result.outcome()
            ));
            context.or_complain(out.map(|out| plan.save(nth, &finding.result, out)).transpose());
        }
    }
    Ok(verdict)
}
