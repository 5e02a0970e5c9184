//! Jepsen's store, which has a folder for each test, and in that a folder for each run.

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::history::error::HistoryError;
use crate::history::values::sorted;
use crate::text::TextError;

/// The files in which a run may have its history, the most exact first.
const HISTORIES: [&str; 5] =
    ["history.edn", "history.jsonl", "history.json", "history.txt", "jepsen.log"];
/// Other files that only a run has.
const TRACES: [&str; 4] = ["test.jepsen", "test.fressian", "results.edn", "history.fressian"];
/// How far below a folder runs are looked for.
const DEPTH_MAX: usize = 8;

/// The history file of each run in `folder`, which is a Jepsen store or any part of one, by name.
///
/// Links such as `latest` are not followed. A run without a history is listed as its folder, so that
/// reading it gives an error.
pub fn runs_in(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>, HistoryError> {
    let mut runs = Vec::new();
    collect(folder.as_ref(), 0, &mut runs).map_err(TextError::from)?;
    if runs.is_empty() { Err(no_history()) } else { Ok(runs) }
}

/// The history file of the one run in `folder`.
pub(in crate::history) fn only_run(folder: &Path) -> Result<PathBuf, HistoryError> {
    match &runs_in(folder)?[..] {
        [run] if run.is_dir() => Err(no_history()),
        [run] => Ok(run.clone()),
        runs => Err(HistoryError::Folder(format!("the folder has {} runs; name one", runs.len()))),
    }
}

fn no_history() -> HistoryError {
    HistoryError::Folder(format!("the folder has no history: none of {}", HISTORIES.join(", ")))
}

fn collect(folder: &Path, depth: usize, runs: &mut Vec<PathBuf>) -> io::Result<()> {
    let names = HISTORIES.iter().flat_map(|name| [name.to_string(), format!("{name}.gz")]);
    let mut files = names.map(|name| folder.join(name));
    let best = files.clone().find(|it| it.metadata().is_ok_and(|it| it.is_file() && it.len() > 0));
    let traced = || TRACES.iter().any(|name| folder.join(name).exists()).then(|| folder.to_owned());
    // The folders within a run hold the logs of its nodes, and parts of the same history.
    if let Some(run) = best.or_else(|| files.find(|it| it.is_file())).or_else(traced) {
        runs.push(run);
        return Ok(());
    }
    let (mut inner, mut aliases) = (Vec::new(), Vec::new());
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && depth < DEPTH_MAX {
            // Some tools that copy a store make folders of its links.
            let is_alias = matches!(entry.file_name().to_str(), Some("latest" | "current"));
            if is_alias { &mut aliases } else { &mut inner }.push(entry.path());
        }
    }
    let inner = sorted(if inner.is_empty() { aliases } else { inner });
    inner.iter().try_for_each(|folder| collect(folder, depth + 1, runs))
}
