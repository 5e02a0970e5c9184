//! Runs the built command in a folder of its own.

use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// The built command.
pub const CRASHBED: &str = env!("CARGO_BIN_EXE_crashbed");

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Whether a command, with its arguments, works here. If not, the test is skipped, unless
/// `CRASHBED_TOOLS_REQUIRED` is set.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub fn has(tool: &str) -> bool {
    let works = Command::new("sh").args(["-c", tool]).output().is_ok_and(|it| it.status.success());
    assert!(works || std::env::var_os("CRASHBED_TOOLS_REQUIRED").is_none(), "`{tool}` must work");
    if !works {
        // Write to standard error directly, since the test harness captures `eprintln!`.
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), "skipped, since `{tool}` fails");
    }
    works
}

/// An empty working folder, removed when dropped.
pub struct Sandbox(TempDir);

/// What a command did.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The command with arguments split as a shell would, ready to start.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(CRASHBED);
        command.args(shlex::split(arguments).unwrap()).current_dir(self.0.path());
        command
    }

    /// Runs the command, which must exit with `code`.
    #[track_caller]
    pub fn run(&self, arguments: &str, code: i32) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let ran = Ran {
            code: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        };
        assert_eq!(ran.code, code, "crashbed {arguments}\n{}\n{}", ran.stdout, ran.stderr);
        ran
    }
}

impl Ran {
    /// Standard output as JSON Lines.
    pub fn json(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
