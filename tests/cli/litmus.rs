//! Tests of `litmus`.

use crate::support::{Sandbox, repository};

fn sample() -> String {
    std::fs::read_to_string(repository("scenarios/catalog/tests/frozen/litmus-v1.json.frozen"))
        .unwrap()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\r\n{}", sample().trim_end().replace('\n', "\r\n\r\n"));
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let sandbox = Sandbox::new();
    sandbox.write("plain.json", sample());
    let wanted = sandbox.run("litmus plain.json", 0).stdout;
    assert!(wanted.ends_with("1 test on shared-cache: 1 as allowed\n"), "{wanted}");
    let files: [Vec<u8>; 5] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        marked.into(),
        windows.into(),
    ];
    for bytes in files {
        sandbox.write("saved.json", bytes);
        assert_eq!(sandbox.run("litmus saved.json", 0).stdout, wanted);
    }
}

#[test]
fn each_stricter_option_lets_the_flag_outlive_the_data() {
    let sandbox = Sandbox::new();
    sandbox.write("failed-cas-no-fence", sample().replace("sfence", "cas ready 7 8"));
    let one_line =
        sample().replace("\"], [\"", "\", \"").replace("\"clwb data\", \"sfence\", ", "");
    sandbox.write("words-persist-apart", one_line);
    for machine in ["shared-cache", "x86"] {
        for option in ["failed-cas-no-fence", "words-persist-apart"] {
            let command = format!("litmus {option} --machine {machine} --json");
            sandbox.run(&command, 0);
            let strict = sandbox.run(&format!("{command} --machine-option {option}"), 1).json();
            assert_eq!(strict[0]["unexpected"], serde_json::json!([{"data": 0, "ready": 1}]));
        }
    }
}

#[test]
fn a_test_that_is_too_large_does_not_hide_the_others() {
    let names: Vec<String> = (0..16).map(|line| format!("x{line}")).collect();
    let stores = names.iter().flat_map(|name| (1..=4).map(move |n| format!("store {name} {n}")));
    let lines: Vec<_> = names.iter().map(|name| [name]).collect();
    let threads = [stores.collect::<Vec<_>>()];
    let huge = serde_json::json!({"name": "huge", "lines": lines, "threads": threads});
    let sandbox = Sandbox::new();
    sandbox.write("both.json", sample().replacen('[', &format!("[{huge},"), 1));
    let ran = sandbox.run("litmus both.json --machine x86", 2);
    assert!(ran.stderr.contains("both.json: test `huge` is too large"), "{}", ran.stderr);
    assert!(ran.stdout.ends_with("2 tests on x86: 1 as allowed, 1 too large\n"), "{}", ran.stdout);
}

#[test]
fn names_stay_text_in_a_terminal() {
    let sandbox = Sandbox::new();
    let text = sample().replace("publish", "\\u001b[2J").replace("ready", "\\u001b[1m");
    sandbox.write("escapes.json", text);
    assert!(!sandbox.run("litmus escapes.json", 0).stdout.contains('\u{1b}'));
}
