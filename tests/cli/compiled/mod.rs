//! C, C++ and plain Rust as targets.
//!
//! What needs more than gcc is skipped where that is missing, unless `CRASHBED_TOOLS_REQUIRED` is set.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

mod building;
mod faults;
mod in_rust;
mod libraries;
mod litmus;
mod patches;
mod processor;
mod shrinking;
mod sizes;
mod twins;

use crate::support::{Sandbox, has, repository};

fn compilers() -> impl Iterator<Item = &'static str> {
    ["gcc", "clang"].into_iter().filter(|it| has(&format!("{it} --version")))
}

fn program(name: &str) -> String {
    let path = repository(&format!("tests/cli/compiled/programs/{name}"));
    shlex::try_quote(path.to_str().unwrap()).unwrap().into()
}

/// Builds `t.so`.
#[track_caller]
fn build(sandbox: &Sandbox, compiler: &str, arguments: &str) {
    let tool = if compiler.ends_with("++") { "c++" } else { "cc" };
    let mut command = sandbox.command(&format!("{tool} -w {arguments} -o t.so"));
    let output =
        command.env("CRASHBED_CC", compiler).env("CRASHBED_CXX", compiler).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
