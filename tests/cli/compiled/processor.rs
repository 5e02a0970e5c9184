//! Whole programs compute in crashbed what they do on the real processor.

use super::{build, compilers, has, program};
use crate::support::Sandbox;
use std::process::Command;

/// Sets of flags for C, without those that this processor could not run.
fn flag_sets() -> &'static [&'static str] {
    let has_v3 = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    let sets = &["-O0", "-Os", "-O3", "-O3 -march=x86-64-v2", "-O3 -march=x86-64-v3"];
    &sets[..4 + usize::from(has_v3)]
}

fn shell(sandbox: &Sandbox, script: &str) -> String {
    let ran = Command::new("sh").args(["-c", script]).current_dir(sandbox.path("")).output();
    let ran = ran.unwrap();
    assert!(ran.status.success(), "{script}: {}", String::from_utf8_lossy(&ran.stderr));
    String::from_utf8(ran.stdout).unwrap()
}

/// Builds a source that includes `verdict.h` both ways, and compares the two results.
fn assert_agrees(sandbox: &Sandbox, compiler: &str, flags: &str) {
    let flags = format!("{flags} -fno-strict-aliasing -lm -latomic");
    let sum = shell(sandbox, &format!("{compiler} -w {flags} -o real && ./real"));
    build(sandbox, compiler, &flags);
    let said = sandbox.run("fuzz ./t.so --no-shrink --jobs 1", 1).stdout;
    assert!(sum.len() > 4 && said.contains(&sum), "{compiler} {flags}: not {sum} in {said}");
}

#[test]
fn c_computes_as_on_the_real_processor() {
    let source = program("workout.c");
    for compiler in compilers() {
        for flags in flag_sets() {
            assert_agrees(
                &Sandbox::new(),
                compiler,
                &format!("{flags} -ffp-contract=off {source}"),
            );
        }
    }
}

#[test]
fn so_does_cpp_with_its_library_and_exceptions() {
    let source = program("workout.cpp");
    for (compiler, flags) in [("g++", "-O0"), ("clang++", "-O2")] {
        if has(&format!("{compiler} --version")) {
            assert_agrees(&Sandbox::new(), compiler, &format!("{flags} -std=c++17 {source}"));
        }
    }
}

/// `CRASHBED_PROGRAMS` asks for more programs.
#[test]
fn so_do_the_programs_of_csmith() {
    let sandbox = Sandbox::new();
    if !has("test -f /usr/include/csmith/csmith.h && command -v csmith") {
        return;
    }
    let builds = Vec::from_iter(
        compilers().flat_map(|compiler| flag_sets().iter().map(move |flags| (compiler, flags))),
    );
    let cases = std::env::var("CRASHBED_PROGRAMS").map_or(builds.len(), |it| it.parse().unwrap());
    let sources = format!("-I. -I/usr/include/csmith {}", program("csmith.c"));
    // Some programs never end. This lets through those that run fewer than so many blocks.
    let ends = |seed: &u32| {
        shell(&sandbox, &format!("csmith --seed {seed} --no-argc --max-funcs 5 -o drawn.c"));
        let counted = "-DBLOCKS_MAX=300000 -fsanitize-coverage=trace-pc";
        !shell(&sandbox, &format!("gcc -w {counted} {sources} -o real && ./real")).is_empty()
    };
    for (seed, (compiler, flags)) in (1..).filter(ends).zip(builds.iter().cycle()).take(cases) {
        assert_agrees(&sandbox, compiler, &format!("{flags} -DSEED={seed} {sources}"));
    }
}
