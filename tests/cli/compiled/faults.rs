//! The programs of `programs/faults.c`: each fault is caught, and each corrected version passes.

use super::{build, compilers, program};
use crate::support::Sandbox;

/// Each case has a name, flags for the search, and words of the verdict.
fn assert_caught(cases: &[(&str, &str, &str)], code: i32, has_mend: bool) {
    let sandbox = Sandbox::new();
    for ((name, flags, words), compiler) in
        cases.iter().flat_map(|it| compilers().map(move |by| (it, by)))
    {
        let compile = |more| {
            build(
                &sandbox,
                compiler,
                &format!("-O2 -mavx -mcx16 -D{name} {more} {}", program("faults.c")),
            )
        };
        let fuzz = |runs: u32| format!("fuzz ./t.so {flags} --jobs 1 --runs {runs}");
        compile("");
        let ran = sandbox.run(&fuzz(20_000), code);
        let said = format!("{}{}", ran.stdout, ran.stderr).replace('\n', " ");
        assert!(said.contains(words), "{name} by {compiler}: {said}");
        if has_mend {
            compile("-DMENDED");
            sandbox.run(&fuzz(1_500), 0);
        }
    }
}

#[test]
fn no_access_escapes() {
    let torn = ["RETURNED", "BY_VALUE", "BUILTIN", "VECTOR", "BIT_FIELD"];
    assert_caught(&torn.map(|name| (name, "--crashes 0 --processes 2", "the assertion")), 1, false);
    assert_caught(&[("ASSEMBLY", "--crashes 0", "an addition is lost")], 1, false);
}

#[test]
fn what_is_not_modelled_is_refused_by_name() {
    let cases = [("CIPHER", "", "instruction `aesenc"), ("FORK", "", "`fork`")];
    assert_caught(&cases, 2, false);
}

#[test]
fn a_crash_or_a_hang_of_the_code_is_a_verdict() {
    let cases = [
        ("NUL", "", "reads through a null pointer (0x0) at faults.c:"),
        ("HOISTED", "", "loops for ever without reading"),
        ("RECURSION", "--no-shrink", "overflows its stack"),
        ("DIVISION", "", "divides by zero"),
    ];
    assert_caught(&cases, 1, false);
}

#[test]
fn memory_is_as_the_manual_says() {
    let cases = [
        ("STREAM", "", "nt-store"),
        ("STRADDLE", "", "place in a line: 2 of 2"),
        ("DEAD_STORE", "--processes 1", "the assertion"),
        ("DIRTY_READ", "", "could only have returned"),
        ("UNZEROED", "", "never written"),
        ("REBOOT", "", "the assertion"),
        ("FREED", "--crashes 0", "use after free"),
        ("LEAK", "--leaks --crashes 0", "allocated at faults.c:"),
        ("OVERRUN", "", "an overrun of"),
    ];
    assert_caught(&cases, 1, true);
}

#[test]
fn the_explorer_resets_globals_and_volatile_blocks_of_earlier_moves() {
    let sandbox = Sandbox::new();
    for (flags, code) in [("", 1), ("-DMENDED", 0)] {
        build(
            &sandbox,
            "gcc",
            &format!("-O2 -mavx -mcx16 -DREBOOT {flags} {}", program("faults.c")),
        );
        sandbox.run("explore ./t.so --processes 1 --ops 2 --crashes 2", code);
    }
}

#[test]
fn locks_and_waits_are_the_simulators() {
    let cases = [
        ("HOLDER", "--crash-kinds kill", "(dead) at faults.c:"),
        ("UNPOSTED", "--crashes 0", "shared#1.semaphore"),
        ("WAIT", "--crashes 0", "can never go on"),
    ];
    assert_caught(&cases, 1, true);
}

#[test]
fn workloads_reach_a_full_structure_wide_values_and_recovery() {
    let cases = [
        ("SPLIT", "--crashes 0", "returned false"),
        ("NARROW", "--crashes 0", "4294967296"),
        ("DETECTABLE", "--property detectable --processes 1 --value-bits 20", "had no effect"),
    ];
    assert_caught(&cases, 1, true);
}
