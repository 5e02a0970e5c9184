//! Compiled targets: a queue beside its twin in Rust, the interpreter's speed, and how costs grow.

pub mod interpreter;
pub mod program;
pub mod queue;
pub mod sizes;

use std::process::Command;
use tempfile::TempDir;

const CRASHBED: &str = env!("CARGO_BIN_EXE_crashbed");

/// What a command took.
#[derive(Clone, Copy)]
struct Cost {
    cpu_seconds: f64,
    peak_kib: f64,
}

/// A folder in which to build C, and to run and measure commands.
struct Workshop(TempDir);

impl Workshop {
    /// `None`, with a note, if C cannot be compiled.
    fn new() -> Option<Self> {
        let workshop = Self(tempfile::tempdir().expect("there is a temporary folder"));
        let can_compile = workshop.compile(&["gcc"], "cost.c", "-o cost");
        if !can_compile {
            println!("skipped: C cannot be compiled here");
        }
        can_compile.then_some(workshop)
    }

    /// Compiles a source of this folder at `-O2`, and says whether that worked.
    fn compile(&self, compiler: &[&str], source: &str, flags: &str) -> bool {
        let source = format!("{}/benches/peers/compiled/{source}", env!("CARGO_MANIFEST_DIR"));
        let mut command = Command::new(compiler[0]);
        command.args(&compiler[1..]).args(["-O2", "-Wall", "-Werror", &source]);
        command.args(flags.split(' ')).current_dir(&self.0).status().is_ok_and(|it| it.success())
    }

    /// Runs a program, which must end with this exit code.
    fn cost(&self, program: &str, arguments: &str, code: i32) -> Cost {
        let mut command = Command::new(self.0.path().join("cost"));
        command.arg(program).args(arguments.split(' ')).current_dir(&self.0);
        let said = String::from_utf8(command.output().expect("it was built").stdout).unwrap();
        let numbers: Vec<f64> = said.split_whitespace().flat_map(str::parse).collect();
        assert_eq!(numbers.first(), Some(&code.into()), "the exit code of {program} {arguments}");
        Cost { cpu_seconds: numbers[1], peak_kib: numbers[2] }
    }
}
