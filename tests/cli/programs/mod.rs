//! Ordinary programs as targets.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

mod campaigns;
mod cargo;
mod faults;
mod linux;
mod orders;

use crate::support::{Sandbox, repository};
use std::process::Command;

/// Builds `./t` with the system's compiler, from a source in the sandbox or in this folder.
#[track_caller]
fn build(sandbox: &Sandbox, source: &str, flags: &str) {
    let own = Some(sandbox.path(source)).filter(|it| it.exists());
    let source = own.unwrap_or(repository(&format!("tests/cli/programs/{source}")));
    let mut command = Command::new("gcc");
    command.args(["-O1", "-g", "-Wall", "-Werror", "-pthread", "-o", "t"]).arg(source);
    let built =
        command.args(flags.split_whitespace()).current_dir(sandbox.path("")).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
}
