//! Finding and reading the results to merge.

use crashbed_checker::text;
use crashbed_harness::Error;
use crashbed_reports::{RESULT_SUFFIX, Results};
use std::fs;
use std::path::{Path, PathBuf};

const BYTES_MAX: u64 = 256 << 20;

/// The results in these files and folders. Each must hold some.
pub(super) fn read(paths: &[PathBuf]) -> Result<Results, Error> {
    let mut results = Results::default();
    for path in paths {
        if !path.is_dir() {
            results.read(path, &text_of(path)?)?;
        } else if read_folder(path, &mut results)? == 0 {
            let why =
                "the folder holds no results; `fuzz`, `explore` and others save them with --out";
            return Err(Error::new(why).at(path.display()));
        }
    }
    Ok(results)
}

/// Reads a folder and those below it, and says how many files held results.
fn read_folder(folder: &Path, results: &mut Results) -> Result<usize, Error> {
    let unreadable = |error| Error::new(error).at(folder.display());
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.map_err(unreadable)?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut files = 0;
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().to_lowercase());
        if name.starts_with('.') {
            continue;
        } else if entry.file_type().map_err(unreadable)?.is_dir() {
            files += read_folder(&path, results)?;
        } else if name.ends_with(".json") || name.ends_with(".jsonl") {
            let text = text_of(&path)?;
            // Counterexamples, histories and earlier reports lie in the same folders.
            if name.ends_with(RESULT_SUFFIX) || !Results::is_foreign(&text) {
                results.read(&path, &text)?;
                files += 1;
            }
        }
    }
    Ok(files)
}

fn text_of(path: &Path) -> Result<String, Error> {
    text::read_file(path, BYTES_MAX).map_err(|error| Error::new(error).at(path.display()))
}
