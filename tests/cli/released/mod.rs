//! What users have written or built against the releases. `CONTRIBUTING.md` says how the frozen files
//! are made.

use crate::support::Sandbox;

/// A program that uses the API of release 40df711. The check is that it compiles.
#[cfg(feature = "pmem")]
#[allow(warnings, clippy::all)]
mod api_40df711 {
    include!("api.rs.frozen");
}

/// The same for what release 15f90bb added.
#[cfg(feature = "pmem")]
#[allow(warnings, clippy::all)]
mod api_15f90bb {
    include!("api-15f90bb.rs.frozen");
}

/// With `--help` at the end, the command checks every flag and then exits without running.
#[test]
fn the_released_commands_and_flags_still_parse() {
    let sandbox = Sandbox::new();
    let needs_pmem = |line: &str| line.starts_with("bench") || line.starts_with("torture");
    for line in include_str!("commands-15f90bb.txt.frozen").lines() {
        if !line.starts_with('#') && (cfg!(feature = "pmem") || !needs_pmem(line)) {
            sandbox.run(&format!("{line} --help"), 0);
        }
    }
    assert!(sandbox.run("fuzz --nothing --help", 2).stderr.contains("--nothing"));
}

/// A compiled target contains the C runtime of its release, so this test pins the interface between
/// that runtime and the simulator.
#[test]
fn a_target_that_the_release_built_still_runs() {
    let sandbox = Sandbox::new();
    sandbox.write("target.so", include_bytes!("target-15f90bb.so.frozen"));
    let fuzz = |flags: &str, code| {
        sandbox.run(&format!("fuzz ./target.so --runs 300 --jobs 1 --no-shrink {flags}"), code)
    };
    assert!(fuzz("--json", 0).json()[0]["crashes"].as_u64().unwrap() > 0);
    let unflushed = fuzz("--flush none", 1).stdout;
    assert!(unflushed.contains("through a null pointer (0x0) at target.c:59"), "{unflushed}");
    let aborted = fuzz("--processes 5", 1).stdout;
    let expected = "target.c:37 in crashbed_create: the assertion `processes < 5` fails";
    assert!(aborted.contains(expected), "{aborted}");
}

#[test]
fn a_failure_that_the_release_saved_of_it_still_replays() {
    let sandbox = Sandbox::new();
    sandbox.write("target.so", include_bytes!("target-15f90bb.so.frozen"));
    sandbox.write("stuck.json", include_str!("stuck-15f90bb.json.frozen"));
    let replayed = &sandbox.run("replay stuck.json --json", 1).json()[0];
    let saved: serde_json::Value =
        serde_json::from_str(include_str!("stuck-15f90bb.json.frozen")).unwrap();
    assert_eq!(replayed["trace"]["headline"], saved["description"]);
    assert_eq!(replayed["steps"], saved["schedule"].as_array().unwrap().len());
}
