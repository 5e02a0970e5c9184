//! `crashbed cargo test`.

use crate::support::Sandbox;

const TESTS: &str = r#"
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

fn twice(add: fn(&AtomicU32)) {
    let total = AtomicU32::new(0);
    std::thread::scope(|scope| drop([scope.spawn(|| add(&total)), scope.spawn(|| add(&total))]));
    assert_eq!(total.into_inner(), 2);
}

#[test]
fn racy() {
    twice(|it| it.store(it.load(SeqCst) + 1, SeqCst));
}

#[test]
fn sound() {
    assert!(cfg!(own_flag) && std::path::Path::new("Cargo.toml").exists());
    twice(|it| _ = it.fetch_add(1, SeqCst));
}

#[test]
#[should_panic]
fn sound_panic() {
    panic!();
}

#[test]
#[ignore]
fn sound_but_ignored() {
    panic!();
}
"#;

#[test]
fn each_test_is_fuzzed_with_the_crates_own_flags() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path(".cargo")).unwrap();
    sandbox.write(".cargo/config.toml", "build.rustflags = ['--cfg=own_flag']");
    let manifest = "package = { name = 'tested', edition = '2021' }\nlib = { path = 'lib.rs', doctest = false }\n[workspace]";
    sandbox.write("Cargo.toml", manifest);
    sandbox.write("lib.rs", TESTS);
    let test = |filter: &str, runs: &str, code| {
        let mut command = sandbox.command(&format!("cargo test --offline {filter}"));
        command
            .env("CRASHBED_RUNS", runs)
            .env("CRASHBED_MACHINE", "x86")
            .env("CARGO_TARGET_DIR", sandbox.path("target"));
        let output =
            command.env_remove("RUSTFLAGS").env_remove("CARGO_ENCODED_RUSTFLAGS").output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let passed = test("sound", "20", 0);
    let lines = Vec::from_iter(passed.lines().map(|it| it.split(" with ").next().unwrap()));
    assert_eq!(
        lines,
        ["test sound ... pass, sampled 20 runs", "test sound_panic ... pass, sampled 20 runs"]
    );
    let failed = test("racy", "5000", 1);
    for words in [
        "test racy ... FAILED",
        " on x86",
        "main exits with 101, after a panic at lib.rs:7:5",
        "lib.rs:12",
    ] {
        assert!(failed.contains(words), "{failed}");
    }
    sandbox.run("replay crashbed-out", 1);
}
