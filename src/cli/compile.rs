//! `crashbed cc`, `crashbed c++` and `crashbed cargo`: the usual tools, set up to build a target.

use crashbed_harness::Error;
use crashbed_native::{Language, cargo_command, compile};
use std::ffi::OsString;
use std::process::{Command, ExitCode, ExitStatus};

/// Runs the tool that the command line names, if it names one, and gives the tool's exit code.
///
/// This comes before all parsing, since every argument is the tool's, `--json` and `--help` too.
pub(super) fn run(arguments: &[OsString]) -> Option<Result<ExitCode, Error>> {
    let (tool, rest) = arguments.split_first()?;
    let status = match tool.to_str()? {
        _ if rest.is_empty() || rest == ["--help"] || rest == ["-h"] => return None,
        "cc" => compile(Language::C, rest),
        "c++" => compile(Language::Cpp, rest),
        "cargo" if rest[0] == "test" => super::cargo_test::command(rest).and_then(run_cargo),
        "cargo" => cargo_command(rest).and_then(run_cargo),
        _ => return None,
    };
    Some(
        status.map(|it| ExitCode::from(it.code().map_or(2, |code| code as u8))).map_err(Error::new),
    )
}

fn run_cargo(mut command: Command) -> Result<ExitStatus, String> {
    command
        .status()
        .map_err(|why| format!("cannot run `{}`: {why}", command.get_program().display()))
}

/// Only for the help.
#[derive(clap::Args)]
#[command(arg_required_else_help = true)]
pub(super) struct Args {
    /// The tool's own arguments
    #[arg(value_name = "ARGUMENT", allow_hyphen_values = true, trailing_var_arg = true)]
    arguments: Vec<OsString>,
}

pub(super) const EXAMPLES: &str = "\
It runs $CRASHBED_CC or $CRASHBED_CXX, else $CC or $CXX, else the system's compiler.

Examples:
  crashbed cc -O2 queue.c driver.c -o queue.so
  crashbed fuzz ./queue.so
  make CC='crashbed cc' CXX='crashbed c++'";
