//! Runs the code and the commands of `README.md` and `docs/*.md`.
//!
//! A block's info string says what to do with it:
//!
//! - `sh` runs it in the page's own empty folder. Add `exit=N` for an exit code other than 0, `pmem`
//!   if it needs that feature, or `no-run` to check only the flags of its `crashbed` commands.
//! - `output` must be what the block before it printed, apart from the time taken.
//! - `excerpt` must have only lines that it printed, apart from spaces.
//! - `file=NAME` writes it to that file first.
//! - `rust` makes it a doctest, through `src/testing/manual.rs`.
//! - Any other language is only shown.
#![cfg(unix)]

mod tutorial;

use crate::support::{CRASHBED, Sandbox, repository};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

struct Block {
    /// The page and the line, for messages.
    place: String,
    info: Vec<String>,
    text: String,
}

impl Block {
    fn has(&self, word: &str) -> bool {
        self.info.iter().any(|other| other == word)
    }

    fn option(&self, name: &str) -> Option<&str> {
        self.info.iter().find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
    }
}

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    paths.sort();
    paths
}

fn pages() -> Vec<PathBuf> {
    [vec![repository("README.md")], files_in("docs", "md")].concat()
}

fn blocks(page: &Path) -> Vec<Block> {
    let text = fs::read_to_string(page).unwrap();
    let mut lines = text.lines().enumerate();
    let mut blocks = Vec::new();
    while let Some((index, line)) = lines.next() {
        let Some(info) = line.trim_start().strip_prefix("```") else { continue };
        let place = format!("{}:{}", page.display(), index + 1);
        assert!(!info.trim().is_empty(), "{place}: the block names no language");
        let body = lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim() != "```");
        let text = body.flat_map(|line| [line, "\n"]).collect();
        blocks.push(Block { place, info: info.split([' ', ',']).map(Into::into).collect(), text });
    }
    blocks
}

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

fn check_output(shown: &str, printed: &str) -> Result<(), String> {
    fn untimed(line: &str) -> &str {
        line.strip_suffix(" s)")
            .and_then(|rest| rest.rsplit_once('('))
            .map_or(line, |split| split.0)
    }
    match shown.lines().map(untimed).eq(printed.lines().map(untimed)) {
        true => Ok(()),
        false => Err(format!("the command prints:\n{printed}")),
    }
}

/// `printed` holds what the latest script printed.
fn run_block(block: &Block, sandbox: &Sandbox, printed: &mut String) -> Result<(), String> {
    if block.has("output") {
        check_output(&block.text, printed)
    } else if block.has("excerpt") {
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let is_printed = |line| printed.lines().any(|other| words(other) == words(line));
        block.text.lines().all(is_printed).then_some(()).ok_or(format!("it prints:\n{printed}"))
    } else if let Some(name) = block.option("file") {
        fs::create_dir_all(sandbox.path(name).parent().unwrap()).unwrap();
        sandbox.write(name, &block.text);
        Ok(())
    } else if block.has("no-run") || block.has("yaml") {
        check_flags(&block.text)
    } else if block.has("sh") && (cfg!(feature = "pmem") || !block.has("pmem")) {
        run_script(
            &block.text,
            block.option("exit").map_or(0, |code| code.parse().unwrap()),
            sandbox,
        )
        .map(|output| *printed = output)
    } else {
        Ok(())
    }
}

fn failures_of(page: &Path) -> Vec<String> {
    let (sandbox, mut printed) = (Sandbox::new(), String::new());
    for folder in ["scenarios/library", "examples", "tests/data"] {
        copy_folder(&repository(folder), &sandbox.path(folder));
    }
    let failure = |block: &Block| {
        run_block(block, &sandbox, &mut printed).err().map(|why| format!("{}: {why}", block.place))
    };
    blocks(page).iter().filter_map(failure).collect()
}

#[test]
fn the_commands_of_every_page_work() {
    let compiles_c = cfg!(all(target_os = "linux", target_arch = "x86_64"));
    let pages = pages().into_iter().filter(|page| compiles_c || !page.ends_with("c.md"));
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
    assert!(check_output("2 runs (0.1 s)\n", "2 runs (3.0 s)\n").is_ok());
    assert!(check_output("2 runs (0.1 s)\n", "3 runs (0.1 s)\n").is_err());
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
fn links_between_pages_lead_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
        let local = targets.filter(|target| !target.contains("://") && !target.contains(' '));
        let missing = local.filter(|target| !page.parent().unwrap().join(target).exists());
        broken.extend(missing.map(|target| format!("{}: {target}", page.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_counter_example_fits_in_60_lines() {
    assert!(fs::read_to_string(repository("examples/counter.rs")).unwrap().lines().count() <= 60);
}
