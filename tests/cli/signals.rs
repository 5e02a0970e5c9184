//! Ctrl-C, SIGTERM and SIGHUP.

#![cfg(target_os = "linux")]

use crate::support::{CRASHBED, Sandbox};
use serde_json::{Value, json};
use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// Polls until `holds` is true. It gives up after half a minute, so that a failing test ends.
pub fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    (0..6000).any(|_| {
        std::thread::sleep(Duration::from_millis(5));
        holds()
    })
}

pub fn send(signal: &str, child: &Child) {
    let script = format!("kill -s {signal} {}", child.id());
    assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
}

/// Whether a signal is in one of the process's sets, such as `SigCgt` for those that it catches.
fn has(child: &Child, set: &str, signal: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix(set)).unwrap();
    u64::from_str_radix(mask[1..].trim(), 16).unwrap() >> (signal - 1) & 1 == 1
}

/// The signals to try. Under `nohup` the tests' children ignore SIGHUP, as they should.
pub fn all() -> Vec<(&'static str, u32)> {
    let survives = Command::new("sh").args(["-c", "kill -s HUP $$"]).status().unwrap().success();
    [("INT", 2), ("TERM", 15)].into_iter().chain((!survives).then_some(("HUP", 1))).collect()
}

#[test]
fn each_signal_ends_a_campaign_as_inconclusive() {
    for (name, number) in all() {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command("fuzz rcas --runs 1000000000 --jobs 1 --json");
        let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        assert!(eventually(|| has(&child, "SigCgt", number)), "{name}");
        send(name, &child);
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(3), "{name}");
        assert!(String::from_utf8(output.stdout).unwrap().contains(r#""inconclusive""#));
    }
}

/// The processor time that a process has used, in clock ticks.
fn ticks_used(child: &Child) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", child.id())).unwrap();
    let times = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    times.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

/// Sends a signal to a command that is well under way, and gives its standard output.
#[track_caller]
pub fn interrupted(sandbox: &Sandbox, arguments: &str, signal: &str) -> String {
    let mut command = sandbox.command(arguments);
    command.stdout(fs::File::create(sandbox.path("lines")).unwrap()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let is_catching = eventually(|| has(&child, "SigCgt", 15));
    let before = ticks_used(&child);
    if !(is_catching && eventually(|| ticks_used(&child) > before + 10)) {
        child.kill().unwrap();
    }
    send(signal, &child);
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(3), "{arguments}: {said}");
    assert!(said.contains("interrupted by a signal"), "{arguments}: {said}");
    sandbox.read("lines")
}

#[test]
fn no_search_passes_once_it_is_interrupted_and_neither_does_its_report() {
    let sandbox = Sandbox::new();
    let long =
        json!({ "version": 1, "algorithm": "msq", "seed": 1, "workload": { "ops": 300_000 } });
    sandbox.write("long.json", long.to_string());
    let searches = [
        "fuzz rcas --time 1h --jobs 1",
        "explore msq --processes 4 --ops 3 --jobs 1",
        "explore msq --processes 4 --engine loom",
        // Its first size is soon exhausted, which is a pass if the search ends for lack of time.
        "explore shm-ring --time 1h --jobs 1",
        "flushes msq-general --time 1h --jobs 1",
        "mend msq --runs 9000000000 --jobs 1",
        "replay long.json",
    ];
    for (search, signal) in searches.into_iter().zip(["TERM", "INT"].into_iter().cycle()) {
        let line = interrupted(&sandbox, &format!("{search} --json"), signal);
        let line: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(line["verdict"], "inconclusive", "{search}");
        assert!(line["note"].as_str().unwrap().starts_with("interrupted"), "{search}: {line}");
        assert!(sandbox.run("report lines", 3).stdout.contains("interrupted"), "{search}");
    }
}

#[test]
fn a_series_that_is_interrupted_leaves_a_report_that_misses_the_rest() {
    let sandbox = Sandbox::new();
    let threads = r#"[["store x 1", "store y 1", "store x 2"], ["store y 3", "store x 4"]]"#;
    let test = format!(r#"{{"name": "race", "lines": [["x"], ["y"]], "threads": {threads}}}"#);
    sandbox.write("many.json", format!("[{}]", vec![test; 3_000].join(",")));
    for series in ["litmus many.json --machine x86", "delays rcas --effort 9000000000"] {
        interrupted(&sandbox, &format!("{series} --json"), "TERM");
        assert!(sandbox.run("report lines", 3).stderr.contains("missing"), "{series}");
    }
    interrupted(&sandbox, "report --budget 1h --jobs 1 --out suite", "TERM");
    assert!(sandbox.run("report suite", 3).stderr.contains("a signal interrupted"));
}

#[test]
fn a_check_that_waits_for_its_input_can_be_interrupted() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("check --model queue");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    assert!(eventually(|| has(&child, "SigCgt", 15)));
    send("TERM", &child);
    assert!(eventually(|| child.try_wait().unwrap().is_some()), "it still waits");
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert!(String::from_utf8(output.stdout).unwrap().contains("Interrupted"));
}

#[test]
fn a_hangup_that_is_ignored_stays_ignored() {
    let script = r#"trap '' HUP; exec "$0" fuzz rcas --runs 1000000000 --jobs 1"#;
    let mut command = Command::new("sh");
    let mut child = command.args(["-c", script, CRASHBED]).stdout(Stdio::null()).spawn().unwrap();
    let ignores = eventually(|| has(&child, "SigCgt", 15)) && has(&child, "SigIgn", 1);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(ignores);
}
