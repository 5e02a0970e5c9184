//! `crashbed cc`, `crashbed c++` and `crashbed cargo`: the usual tools, set up to build a target.

use crashbed_harness::Error;
use crashbed_native::{Language, cargo_command, compiler_command, record_command};
use std::ffi::OsString;
use std::process::ExitCode;

/// Runs the tool that the command line names, if it names one, and gives the tool's exit code.
///
/// This comes before all parsing, since every argument is the tool's, `--json` and `--help` too.
pub(super) fn run(arguments: &[OsString]) -> Option<Result<ExitCode, Error>> {
    let (tool, rest) = arguments.split_first()?;
    let command = match tool.to_str()? {
        _ if rest.is_empty() || rest == ["--help"] || rest == ["-h"] => return None,
        "cc" => compiler_command(Language::C, rest),
        "c++" => compiler_command(Language::Cpp, rest),
        "cargo" if rest[0] == "test" => super::cargo_test::command(rest),
        "cargo" => cargo_command(rest),
        _ => return None,
    };
    Some(command.map_err(Error::new).and_then(|mut command| {
        let name = command.get_program().to_string_lossy().into_owned();
        let status =
            command.status().map_err(|why| Error::new(format!("cannot run `{name}`: {why}")))?;
        if status.success() {
            record_command(&command);
        }
        Ok(ExitCode::from(status.code().map_or(2, |code| code as u8)))
    }))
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
