//! The command line. Each command has a module with its `Args` and its `run`.

#![cfg_attr(
    not(feature = "pmem"),
    allow(dead_code, reason = "the flags of `bench` and `torture` are still shown and parsed")
)]

mod bench;
mod cargo_test;
mod check;
mod compile;
mod context;
mod delays;
mod explore;
mod flags;
mod flushes;
mod fuzz;
mod list;
mod litmus;
mod mend;
mod real;
mod replay;
mod report;
mod signals;
mod torture;

use clap::{CommandFactory, Parser, Subcommand};
use context::Context;
use crashbed_catalog::Catalog;
use crashbed_harness::{Error, Scenario};
use crashbed_reports::Verdict;
use std::process::ExitCode;

const EXAMPLES: &str = "\
Examples:
  crashbed fuzz ./test             run a program under many schedules
  crashbed fuzz rcas/no-notify     find a bug, shrink it and save it
  crashbed replay crashbed-out     run what was saved
  crashbed explore rcas            try every schedule within small bounds

Exit codes: 0 pass, 1 violation, 2 bad usage or input, 3 inconclusive.";

/// Finds the bugs that need one rare interleaving and one crash
#[derive(Parser)]
#[command(name = "crashbed", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    /// Print one JSON object a line, for each target or file in order
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    List(list::Args),
    Fuzz(fuzz::Args),
    Explore(explore::Args),
    Replay(replay::Args),
    Check(check::Args),
    Litmus(litmus::Args),
    Delays(delays::Args),
    Flushes(flushes::Args),
    Mend(mend::Args),
    Report(report::Args),
    Bench(bench::Args),
    Torture(torture::Args),
    /// Compile C into a target
    #[command(after_help = compile::EXAMPLES)]
    Cc(compile::Args),
    /// Compile C++ into a target
    #[command(name = "c++", after_help = compile::EXAMPLES)]
    Cpp(compile::Args),
    /// Fuzz a crate's ordinary tests, or build a cdylib of plain Rust as a target
    #[command(after_help = "Examples:\n  crashbed cargo test\n  crashbed cargo build --release")]
    Cargo(compile::Args),
    /// Print the JSON Schema of scenario files
    #[command(after_help = "Example:\n  crashbed schema > scenario.schema.json")]
    Schema,
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(crashbed completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the `crashbed` command line on a catalog, and gives the exit code.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     crashbed::main(crashbed::Catalog::builtin())
/// }
/// ```
pub fn main(catalog: Catalog) -> ExitCode {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    if arguments.first().is_some_and(|it| it == cargo_test::RUNNER) {
        let context = Context::new(catalog, false);
        return context.exit_code(cargo_test::run(&arguments[1..], &context));
    }
    match compile::run(&arguments) {
        Some(Ok(code)) => return code,
        Some(Err(error)) => return Context::new(catalog, false).exit_code(Err(error)),
        None => {}
    }
    let Cli { json, command } = Cli::parse();
    let context = Context::new(catalog, json);
    let verdict = dispatch(command, &context);
    context.exit_code(verdict)
}

fn dispatch(command: Command, context: &Context) -> Result<Verdict, Error> {
    match command {
        Command::List(args) => list::run(args, context),
        Command::Fuzz(args) => fuzz::run(args, context),
        Command::Explore(args) => explore::run(args, context),
        Command::Replay(args) => replay::run(args, context),
        Command::Check(args) => check::run(args, context),
        Command::Litmus(args) => litmus::run(args, context),
        Command::Delays(args) => delays::run(args, context),
        Command::Flushes(args) => flushes::run(args, context),
        Command::Mend(args) => mend::run(args, context),
        Command::Report(args) => report::run(args, context),
        Command::Bench(args) => bench::run(args, context),
        Command::Torture(args) => torture::run(args, context),
        Command::Cc(_) | Command::Cpp(_) | Command::Cargo(_) => {
            Err(Error::new("a compiler takes none of crashbed's flags"))
        }
        Command::Schema => {
            context.print(Scenario::schema().trim_end());
            Ok(Verdict::Pass)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), &context.program, &mut script);
            context.print(String::from_utf8_lossy(&script).trim_end());
            Ok(Verdict::Pass)
        }
    }
}
