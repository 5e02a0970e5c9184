//! `list`, `fuzz`, `replay`, `litmus` and `delays`.

use crate::support::{Sandbox, repository};

#[test]
fn the_list_has_every_name_of_the_contract() {
    let entries = Sandbox::new().run("list --json", 0).json();
    let names = "rcas rcas-attiya writable-cas writable-cas-deamortized msq msq-single msq-general msq-normalized \
                 msq-general-opt msq-normalized-opt msq-izraelevitz stack-general stack-normalized list-normalized \
                 durable-queue log-queue romulus-queue pb-queue rcas/no-notify executor/as-printed writable-cas/as-printed";
    for name in names.split(' ') {
        let entry = entries.iter().find(|entry| entry["name"] == name).expect(name);
        assert_eq!(entry["faulty"], name.contains('/'));
        assert!(
            entry["model"].is_string()
                && entry["property"].is_string()
                && entry["machines"].is_array()
        );
    }
}

#[test]
fn a_pass_says_what_it_rests_on() {
    let text = Sandbox::new().run("fuzz rcas --runs 2000", 0).stdout;
    assert!(
        text.contains("2,000 runs with")
            && text.contains("crashes followed:")
            && text.contains("rcas/paper.rs:"),
        "{text}"
    );
}

#[test]
fn a_saved_failure_replays_in_another_process() {
    let sandbox = Sandbox::new();
    let found =
        sandbox.run("fuzz rcas rcas/no-notify --runs 500 --json --out 'my results'", 1).json();
    assert_eq!((&found[0]["verdict"], &found[0]["executions"]), (&"pass".into(), &500.into()));
    assert_eq!(found[1]["verdict"], "violation");
    let command = found[1]["trace"]["replay"].as_str().unwrap().strip_prefix("crashbed ").unwrap();
    let replayed = sandbox.run(&format!("{command} --exact --json --html page.html"), 1).json();
    assert_eq!(replayed[0]["trace"], found[1]["trace"]);
    assert_eq!(replayed[0]["counterexample"], found[1]["counterexample"]);
    assert!(sandbox.read("page.html").contains("rcas/no-notify"));
    assert_eq!(sandbox.run("replay 'my results' --json", 1).json().len(), 1);
}

#[test]
fn the_printed_command_makes_the_same_runs() {
    let sandbox = Sandbox::new();
    let flags = "--seed 3 --runs 300 --machine x86 --crash-kinds system --machine-option failed-cas-no-fence --strategy pct --shard 2/3";
    let first = sandbox.run(&format!("fuzz msq-izraelevitz {flags} --json"), 0).json().remove(0);
    let command = first["reproduce"].as_str().unwrap().strip_prefix("crashbed ").unwrap();
    let again = sandbox.run(&format!("{command} --json"), 0).json().remove(0);
    assert_eq!(
        (&again["steps"], &again["crash_points"]),
        (&first["steps"], &first["crash_points"])
    );
}

#[test]
fn a_scenario_file_is_a_target_in_any_encoding() {
    let sandbox = Sandbox::new();
    let text = std::fs::read_to_string(repository(
        "scenarios/catalog/tests/frozen/scenario-v1-saved.json.frozen",
    ))
    .unwrap();
    let utf16: Vec<u8> = format!("\u{feff}{}", text.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    sandbox.write("saved.json", utf16);
    assert_eq!(sandbox.run("fuzz saved.json --json", 1).json()[0]["target"], "saved.json");
}

#[test]
fn bad_input_exits_with_2_and_says_why() {
    let sandbox = Sandbox::new();
    sandbox.write("cut.json", "{\"version\": 1,\n\"algorithm\": \"rc");
    sandbox.write("escape.json", r#"{"version": 1, "algorithm": "\u001b[2J"}"#);
    std::fs::create_dir(sandbox.path("empty")).unwrap();
    for (command, wanted) in [
        ("fuzz racs", "did you mean `rcas`?"),
        ("fuzz rcas --processes 65", "from 1 to 64"),
        ("fuzz rcas --shard 0/4", "I/N"),
        ("fuzz rcas --time soon", "30s"),
        ("fuzz rcas/no-notify --out cut.json", "cut.json"),
        ("replay missing.json", "missing.json"),
        ("replay cut.json", "cut.json: line 2"),
        ("replay escape.json", "unknown algorithm"),
        ("replay empty", "no scenario files"),
        ("litmus cut.json", "cut.json: line 2"),
        ("delays rcas --processes 0", "from 1 to 64"),
    ] {
        let message = sandbox.run(command, 2).stderr;
        assert!(message.contains(wanted) && !message.contains('\u{1b}'), "{command}: {message}");
    }
}

#[test]
fn litmus_lists_the_states() {
    let sandbox = Sandbox::new();
    let text =
        std::fs::read_to_string(repository("scenarios/catalog/tests/frozen/litmus-v1.json.frozen"))
            .unwrap();
    sandbox.write("fenced.json", &text);
    sandbox.write("unfenced.json", text.replace("\"sfence\", ", ""));
    let outcome = sandbox.run("litmus fenced.json --machine x86 --json", 0).json().remove(0);
    assert_eq!(
        (&outcome["name"], outcome["states"].as_array().unwrap().len()),
        (&"publish".into(), 3)
    );
    assert!(
        sandbox
            .run("litmus unfenced.json", 1)
            .stdout
            .contains("data=0 ready=1   found, but not allowed")
    );
}

#[cfg(unix)]
#[test]
fn ctrl_c_prints_and_saves_what_was_found() {
    use std::io::{BufRead, BufReader};
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("fuzz rcas/no-notify rcas --time 10m --json --out out");
    let mut child = command.stdout(std::process::Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("\"violation\""));
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let second = lines.next().unwrap();
    assert!(second.contains("\"inconclusive\"") && second.contains("interrupted"), "{second}");
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(std::fs::read_dir(sandbox.path("out")).unwrap().count(), 3);
}
