//! Runs the code and the commands of `README.md`, `CONTRIBUTING.md` and `docs/*.md`, and checks the
//! output that they show.
//!
//! The tags after a block's opening fence say what to do with it:
//!
//! - `sh` runs it in the page's own folder. Add `exit=N` for an exit code other than 0, `pmem` if it
//!   needs that feature, or `no-run` to check only the flags of its `crashbed` commands.
//! - `output` must be exactly what the last `sh` block printed to standard output, apart from the
//!   time taken. Set `CRASHBED_BLESS` to rewrite such blocks.
//! - `excerpt` is the same, but may leave whole lines out.
//! - `file=NAME` writes it to that file.
//! - `rust` makes it a doctest, through `src/testing/manual.rs`.
//! - `not-output` marks a block that no command prints, such as a diagram or the form of a line.
//!
//! A block with none of these tags must be in one of the [`SOURCE_LANGUAGES`], so that no output goes
//! unchecked. The one exception is the tutorial's `failure`, which `tutorial.rs` checks.
#![cfg(unix)]

mod links;
mod output;
mod page;
mod tutorial;

use crate::support::{CRASHBED, Sandbox, repository};
use page::{Block, blocks, files_in, pages};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Languages that users write, and that no command prints.
const SOURCE_LANGUAGES: [&str; 7] = ["c", "cpp", "edn", "rust", "sh", "toml", "yaml"];

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).into_iter().flatten().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => drop(fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

/// Runs a script with the built command on its path, and gives what it prints if it exits with `code`.
fn run_script(script: &str, code: i32, sandbox: &Sandbox) -> Result<String, String> {
    let folder = Path::new(CRASHBED).parent().unwrap().display();
    let path = format!("{folder}:{}", env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    let output = shell
        .args(["-ec", script])
        .env("PATH", path)
        .current_dir(sandbox.path(""))
        .output()
        .unwrap();
    match output.status.code() {
        Some(actual) if actual == code => Ok(String::from_utf8_lossy(&output.stdout).into()),
        actual => {
            Err(format!("exit {actual:?}, not {code}: {}", String::from_utf8_lossy(&output.stderr)))
        }
    }
}

/// The arguments of each `crashbed` command in a script, with `1` for whatever a shell fills in.
fn commands(script: &str) -> Vec<Vec<String>> {
    let script = script.replace("\\\n", " ");
    let commands = script.lines().filter_map(|line| {
        let words = shlex::split(line)?;
        let is_program = |word: &String| word == "crashbed" || word.ends_with("/crashbed");
        let start = words.iter().position(is_program)?;
        let is_setup = ["cargo", "git", "cd", "chmod", "path:", "name:"].contains(&&*words[0]);
        let ends =
            |word: &&String| word.starts_with(['|', '&', '>', '<', ';']) || word.starts_with(":::");
        let fill = |part| if str::contains(part, ['$', '{']) { "1" } else { part };
        let arguments = words[start + 1..].iter().take_while(|word| !ends(word));
        let arguments: Vec<_> =
            arguments.map(|word| word.split('/').map(fill).collect::<Vec<_>>().join("/")).collect();
        (!is_setup && !arguments.is_empty()).then_some(arguments)
    });
    commands.collect()
}

/// `--help` comes last, so the command reads every flag before it, and then does nothing.
fn check_flags(script: &str) -> Result<(), String> {
    commands(script).into_iter().try_for_each(|arguments| {
        let output = Command::new(CRASHBED).args(&arguments).arg("--help").output().unwrap();
        let is_built = cfg!(feature = "pmem") || !["bench", "torture"].contains(&&*arguments[0]);
        match output.status.success() || !is_built {
            true => Ok(()),
            false => Err(format!("{arguments:?}: {}", String::from_utf8_lossy(&output.stderr))),
        }
    })
}

/// Runs a block, and gives what it printed if it is a script that can be run here.
fn run_block(block: &Block, sandbox: &Sandbox) -> Result<Option<String>, String> {
    if let Some(name) = block.option("file") {
        fs::create_dir_all(sandbox.path(name).parent().unwrap()).unwrap();
        sandbox.write(name, &block.text);
    } else if block.has("no-run") || block.has("yaml") {
        check_flags(&block.text)?;
    } else if block.has("sh") && (cfg!(feature = "pmem") || !block.has("pmem")) {
        let code = block.option("exit").map_or(0, |code| code.parse().unwrap());
        return run_script(&block.text, code, sandbox).map(Some);
    } else if !is_accounted_for(block) {
        return Err("nothing checks this block; tag it `output`, `excerpt` or `not-output`".into());
    }
    Ok(None)
}

/// Whether a block that is not run is known to be no output, or is checked elsewhere.
fn is_accounted_for(block: &Block) -> bool {
    SOURCE_LANGUAGES.contains(&&*block.tags[0])
        || block.has("not-output")
        || block.has("failure") && block.page.ends_with("tutorial.md")
}

fn failures_of(page: &Path) -> Vec<String> {
    let sandbox = Sandbox::new();
    for folder in ["scenarios/library", "examples", "tests/data"] {
        copy_folder(&repository(folder), &sandbox.path(folder));
    }
    let (mut failures, mut shown) = (Vec::new(), Vec::new());
    // What the last script printed, and whether it was skipped for lack of a feature.
    let (mut printed, mut is_skipped) = (None, false);
    for block in blocks(page) {
        if !block.has("output") && !block.has("excerpt") {
            let ran = run_block(&block, &sandbox).unwrap_or_else(|why| {
                failures.push(format!("{}: {why}", block.place()));
                None
            });
            if block.has("sh") {
                (printed, is_skipped) = (ran, block.has("pmem") && !cfg!(feature = "pmem"));
            }
        } else if let Some(printed) = &printed {
            shown.push((block, printed.clone()));
        } else if !is_skipped {
            failures.push(format!("{}: the script before this block did not run", block.place()));
        }
    }
    let checks = shown.iter().rev().map(|(block, printed)| output::check(block, printed));
    failures.extend(checks.filter_map(Result::err));
    failures
}

/// Every page, or those whose file names `CRASHBED_PAGES` lists with commas between them.
fn chosen_pages() -> Vec<PathBuf> {
    let Ok(names) = env::var("CRASHBED_PAGES") else { return pages() };
    let find = |name| {
        let page = pages().into_iter().find(|page| page.ends_with(name));
        page.unwrap_or_else(|| panic!("CRASHBED_PAGES: there is no page `{name}`"))
    };
    names.split(',').map(find).collect()
}

#[test]
fn the_commands_of_every_page_work() {
    let compiles_c = cfg!(all(target_os = "linux", target_arch = "x86_64"));
    let needs_c =
        |page: &std::path::PathBuf| page.ends_with("drivers.md") || page.ends_with("programs.md");
    let pages = chosen_pages().into_iter().filter(|page| compiles_c || !needs_c(page));
    let runs = Vec::from_iter(pages.map(|page| std::thread::spawn(move || failures_of(&page))));
    let failures = Vec::from_iter(runs.into_iter().flat_map(|run| run.join().unwrap()));
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn the_workflows_use_flags_that_exist() {
    for workflow in files_in(".github/workflows", "yml") {
        let text = fs::read_to_string(workflow).unwrap();
        assert!(!commands(&text).is_empty());
        check_flags(&text).unwrap();
    }
}

#[test]
fn a_wrong_command_would_be_noticed() {
    assert!(check_flags("parallel crashbed fuzz rcas --shard {}/4 ::: 1 2").is_ok());
    assert!(check_flags("parallel crashbed fuzz rcas --shards {}/4 ::: 1 2").is_err());
    assert!(check_flags("crashbed fuzz rcas \\\n --machine arm").is_err());
    assert!(run_script("crashbed fuzz nothing\ntrue", 0, &Sandbox::new()).is_err());
}

#[test]
fn output_that_is_wrong_or_unchecked_would_be_noticed() {
    let sandbox = Sandbox::new();
    let failures = |script_tags: &str, shown_tags: &str| {
        sandbox
            .write("page.md", format!("```{script_tags}\necho a\n```\n```{shown_tags}\nb\n```\n"));
        failures_of(&sandbox.path("page.md")).concat()
    };
    assert_eq!(failures("sh", "text not-output"), "");
    assert!(failures("sh", "text excerpt").contains("page.md:4: the block differs"));
    assert!(failures("sh no-run", "text output").contains("did not run"));
    for tags in ["", "text", "json", "text failure"] {
        assert!(failures("sh", tags).contains("nothing checks this block"), "{tags}");
    }
}

#[test]
fn every_page_with_rust_in_it_is_a_doctest() {
    let listed = fs::read_to_string(repository("src/testing/manual.rs")).unwrap();
    for page in pages() {
        let name = page.file_name().unwrap().to_str().unwrap();
        let has_rust = blocks(&page).iter().any(|block| block.has("rust") && !block.has("ignore"));
        assert!(
            !has_rust || listed.contains(&format!("/{name}\"")),
            "list {name} in src/testing/manual.rs"
        );
    }
}

#[test]
fn the_counter_example_fits_in_60_lines() {
    assert!(fs::read_to_string(repository("examples/counter.rs")).unwrap().lines().count() <= 60);
}
