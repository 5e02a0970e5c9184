//! C, C++ and plain Rust as targets.
//!
//! What needs more than gcc is skipped where that is missing, unless `CRASHBED_TOOLS_REQUIRED` is set.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

mod building;
mod faults;
mod glibc;
mod in_rust;
mod libraries;
mod litmus;
mod opens;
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

/// A sandbox with one of the programs built as `t.so`, without a warning.
#[track_caller]
fn built(source: &str, flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(&format!("cc -O2 -Wall -Werror {} {flags} -o t.so", program(source)), 0);
    sandbox
}

/// Runs a search, such as `fuzz --runs 5`, which must end with this code and say these words.
#[track_caller]
fn assert_says(sandbox: &Sandbox, search: &str, code: i32, words: &str) {
    let ran = sandbox.run(&format!("{search} ./t.so --jobs 1"), code);
    let said = format!("{}{}", ran.stdout, ran.stderr).replace('\n', " ");
    assert!(said.contains(words), "{search}: {said}");
}

/// Each search must pass the program, and must fail it in these words once it has its fault.
#[track_caller]
fn assert_judged(source: &str, flags: &str, searches: &[&str], words: &str) {
    let (right, faulty) = (built(source, flags), built(source, &format!("{flags} -DFAULT=1")));
    for search in searches {
        assert_says(&right, search, 0, "pass");
        assert_says(&faulty, search, 1, words);
    }
}
