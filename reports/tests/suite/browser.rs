//! The pages in headless Chromium. `CRASHBED_BROWSER_REQUIRED` makes its absence a failure.

use crate::samples::{HOSTILE, every_kind, trace_saying};
use crashbed_reports::{Report, terminal_safe};
use serde_json::{Value, json};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --enable-logging=stderr \
    --window-size=500,900 --virtual-time-budget=5000 --dump-dom";

fn chromium() -> Option<PathBuf> {
    let folders: Vec<_> = env::split_paths(&env::var_os("PATH")?).collect();
    let names = ["google-chrome", "chromium", "chromium-browser"];
    let mut paths = names.iter().flat_map(|name| folders.iter().map(move |at| at.join(name)));
    paths.find(|path| path.is_file())
}

/// What `browser.js` saw in the page, which must have logged nothing. None without a browser.
fn visit(page: &str) -> Option<Value> {
    let Some(chromium) = chromium() else {
        assert!(env::var_os("CRASHBED_BROWSER_REQUIRED").is_none(), "no chromium on PATH");
        // Written past the test harness, which would hide it.
        std::io::stderr().write_all(b"skipping a browser test: no chromium on PATH\n").unwrap();
        return None;
    };
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("page.html");
    let driver = format!("<script>{}</script></head>", include_str!("browser.js"));
    fs::write(&path, page.replacen("</head>", &driver, 1)).unwrap();
    let is_root = fs::metadata(&path).unwrap().uid() == 0;
    let output = Command::new(chromium)
        .args(FLAGS.split_whitespace())
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", folder.path().join("profile").display()))
        .arg(format!("file://{}", path.display()))
        .output()
        .unwrap();
    let [dom, log] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(!log.contains(":CONSOLE"), "{log}");
    let (_, seen) = dom.split_once("<body>SEEN").unwrap_or_else(|| panic!("no result:\n{log}"));
    let seen = seen.split_once("SEEN").unwrap().0;
    let seen = seen.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&");
    let seen: Value = serde_json::from_str(&seen).unwrap();
    assert_eq!((&seen["errors"], &seen["alerts"]), (&json!([]), &json!(0)));
    assert_eq!(seen["overflows"], false, "the page is wider than a narrow window");
    Some(seen)
}

#[test]
fn a_failure_opens_and_steps_by_keyboard() {
    let Some(seen) = visit(&Report::new(every_kind(HOSTILE)).html()) else { return };
    assert_eq!(seen["lanes"], json!(["p0", "p1"]));
    assert_eq!(seen["atFault"], json!(["dequeue() → empty\nat fault; allowed: 7"]));
    assert_eq!(seen["bands"], 2);
    assert_eq!(seen["steps"], json!([15, 14, 1, 1, 2, 15, 8, 15]));
    let [dirty, lost] = [["n0.next", "n1", "null"], ["n0.next", "null", "null"]];
    assert_eq!(seen["memory"], json!([dirty, dirty, lost]));
    assert_eq!(seen["clicked"], "Step 3: p1 enqueue(8)");
}

#[test]
fn names_stay_text_in_the_timeline() {
    let Some(seen) = visit(&trace_saying(HOSTILE).html()) else { return };
    assert_eq!(seen["clicked"], format!("Step 3: p1 {}", terminal_safe(HOSTILE)));
}
