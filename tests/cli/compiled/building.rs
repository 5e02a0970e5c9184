//! Building targets with compilers, build systems and Cargo, and refusing files that are not
//! targets.

use super::{build, has, program};
use crate::support::{CRASHBED, Sandbox};
use std::process::Command;

#[track_caller]
pub(super) fn shell(sandbox: &Sandbox, script: &str) {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).env("BED", CRASHBED).current_dir(sandbox.path(""));
    let output = command.env_remove("CARGO_TARGET_DIR").output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn make_and_cmake_take_it_as_their_compiler() {
    let sandbox = Sandbox::new();
    shell(&sandbox, &format!("cp {} t.c", program("twins.c")));
    if has("make --version") {
        sandbox.write(
            "Makefile",
            "CFLAGS = -O2 -mclwb -DSTACK -MD\nt.so: t.o\n\t$(CC) -shared t.o -o $@\n",
        );
        shell(&sandbox, r#"make CC="$BED cc""#);
        sandbox.run("fuzz t.so --runs 300", 0);
    }
    if has("cmake --version") {
        let lines = "cmake_minimum_required(VERSION 3.13)\nproject(t C)\nadd_library(t SHARED t.c)\n\
                     target_compile_options(t PRIVATE -mclwb -DQUEUE)\n";
        sandbox.write("CMakeLists.txt", lines);
        shell(&sandbox, r#"CC="$BED cc" cmake -B out . && cmake --build out"#);
        sandbox.run("fuzz out/libt.so --runs 300", 0);
    }
}

#[test]
fn a_scenario_finds_its_target_from_anywhere_and_after_a_rebuild() {
    let sandbox = Sandbox::new();
    let source = format!("-DSTRADDLE {}", program("faults.c"));
    build(&sandbox, "gcc", &format!("-O2 {source}"));
    let found = sandbox.run("--json fuzz t.so --out saved/deep", 1).json();
    let step = &found[0]["trace"]["steps"][2];
    assert_eq!(step["function"], "crashbed_run", "{step}");
    assert!(sandbox.read(found[0]["counterexample"].as_str().unwrap()).contains(r#""../../t.so""#));
    build(&sandbox, "gcc", &format!("-O1 {source}"));
    shell(&sandbox, "mkdir moved && mv t.so saved moved");
    sandbox.run("replay moved/saved", 1);
    shell(&sandbox, "rm moved/t.so");
    assert!(sandbox.run("replay moved/saved", 2).stderr.contains("t.so"));
}

#[test]
fn what_is_no_target_is_refused_with_the_cause() {
    let sandbox = Sandbox::new();
    let create = "void *crashbed_create(int n) { return 0; }";
    for (source, cause) in [
        ("int other;", "no driver"),
        ("void crashbed_run(void *s, int p) {}", "lacks `crashbed_create`"),
        (&format!("{create} void crashbed_push() {{}}"), "lacks `crashbed_pop`"),
        (&format!("{create} void crashbed_push() {{}} void crashbed_run() {{}}"), "two models"),
        (
            &format!(
                "{create} void crashbed_run() {{}} int n; int crashbed_prefill() {{ return n; }}"
            ),
            "may only compute",
        ),
    ] {
        sandbox.write("t.c", source);
        build(&sandbox, "gcc", "t.c");
        assert!(sandbox.run("fuzz t.so", 2).stderr.contains(cause), "{cause}");
    }
    shell(&sandbox, "gcc -c t.c; head -c 900 t.so > cut.so");
    for target in ["t.o", "t.c", "cut.so"] {
        assert!(sandbox.run(&format!("explore {target}"), 2).stderr.contains("`crashbed cc`"));
    }
    let missing =
        sandbox.command("cc t.c").env("CRASHBED_CC", "no-such-compiler").output().unwrap();
    assert_eq!(missing.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&missing.stderr).contains("no-such-compiler"));
}

#[test]
fn a_program_that_it_links_runs_natively_and_keeps_its_flags() {
    let sandbox = Sandbox::new();
    let main = "#include <crashbed.h>\n#ifdef __PIC__\n#error moved\n#endif\n\
                int main(void) { return crashbed_random(4) >= 4 || *(int *)crashbed_volatile_alloc(4); }";
    sandbox.write("t.c", main);
    shell(&sandbox, "$BED cc -Wall -Werror -fno-pic -static t.c -o t && ./t");
    shell(&sandbox, "$BED cc -fno-pic -c t.c && $BED cc -no-pie t.o && ./a.out");
    let found = sandbox.run("explore ./t --json", 0).json();
    assert_eq!(found[0]["executions"], 4, "{found:?}");
    // That is how `./configure` finds out whether a function exists.
    sandbox.write("t.c", "int absent(void); int main(void) { return absent(); }");
    assert!(sandbox.run("cc t.c -o probe", 1).stderr.contains("absent"));
    assert!(!sandbox.path("probe").exists());
}

#[test]
fn a_driver_is_a_library_whatever_its_name_and_whoever_builds_it() {
    let sandbox = Sandbox::new();
    let driver = "void *crashbed_create(int n) { return 0; } void crashbed_run(void *s, int p) {}";
    sandbox.write("t.c", driver);
    sandbox.write("main.c", "int main(void) { return 1; }");
    shell(
        &sandbox,
        "$BED cc t.c -o alone; $BED cc -static t.c main.c -o both; gcc -shared -fPIC t.c -o plain",
    );
    sandbox.run("fuzz ./alone ./both ./plain --runs 20", 0);
}

#[test]
fn cargo_keeps_the_projects_flags_and_panic_strategy() {
    let sandbox = Sandbox::new();
    let manifest = "[package]\nname = 't'\nedition = '2021'\n[lib]\npath = 't.rs'\ncrate-type = ['cdylib']\n[workspace]\n";
    sandbox.write("Cargo.toml", manifest);
    let source = r#"
        #[cfg(not(all(crashbed, configured)))]
        compile_error!("a flag is lost");
        extern "C" { fn crashbed_random(bound: u64) -> u64; }
        #[no_mangle]
        extern "C" fn crashbed_create(_: i32) -> usize { 0 }
        #[no_mangle]
        extern "C" fn crashbed_run(_: usize, p: i32) {
            assert!(p < 3, "too many processes");
            let is_odd = unsafe { crashbed_random(2) } == 1;
            assert_eq!(std::panic::catch_unwind(|| assert!(!is_odd)).is_err(), is_odd);
        }"#;
    sandbox.write("t.rs", source);
    let configure =
        "mkdir .cargo; echo 'build.rustflags = [\"--cfg=configured\"]' > .cargo/config.toml";
    shell(&sandbox, &format!("{configure}; unset RUSTFLAGS; $BED cargo build --offline"));
    let target = "target/x86_64-unknown-linux-gnu/debug/libt.so --crashes 0";
    sandbox.run(&format!("fuzz {target} --runs 20"), 0);
    let failed = sandbox.run(&format!("fuzz {target} --processes 4 --no-shrink --json"), 1).json();
    let headline = failed[0]["trace"]["headline"].as_str().unwrap();
    assert!(headline.contains("too many processes"), "{headline}");
}

#[test]
fn plain_rust_is_a_target() {
    let sandbox = Sandbox::new();
    let manifest = "[package]\nname = 't'\nedition = '2021'\n[lib]\npath = 't.rs'\ncrate-type = ['cdylib']\n\
                    [features]\nracy = []\n[workspace]\n";
    sandbox.write("Cargo.toml", manifest);
    shell(&sandbox, &format!("cp {} t.rs", program("stack.rs")));
    let fuzz = |profile| {
        format!("fuzz target/x86_64-unknown-linux-gnu/{profile}/libt.so --crashes 0 --runs 500")
    };
    shell(
        &sandbox,
        "$BED cargo build --offline && $BED cargo build --offline --release --features racy",
    );
    sandbox.run(&fuzz("debug"), 0);
    let said = sandbox.run(&fuzz("release"), 1).stdout;
    assert!(said.contains("t.rs:") && said.contains("went unseen"), "{said}");
}
