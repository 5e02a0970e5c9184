//! Builds a target again with changed source files, without touching the user's own.
//!
//! `crashbed cc` records each command in the user's cache. A command is never read from the target
//! itself, since opening someone else's target must not run anything.

use crate::compile::{place, unpack};
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

/// Flags that a path can be attached to, as in `-Iinclude`. The empty one stands for a bare path.
const PATH_FLAGS: [&str; 5] = ["-I", "-iquote", "-isystem", "-include", ""];

/// Flags that write files, and whose value is the next argument.
const OUTPUT_FLAGS: [&str; 5] = ["-o", "-MF", "-MT", "-MQ", "-MJ"];

/// Prefixes of the other flags that write files.
const OUTPUT_PREFIXES: [&str; 5] = ["-M", "-Wp,-M", "-Wl,-Map", "-Wl,--dependency", "-save-temps"];

/// How many steps there may be from a source file to the target, such as compiling and linking.
const STEPS_MAX: usize = 4;

/// The file that records the command for an output, and a digest of the output's contents.
fn record_of(output: &Path) -> Option<(PathBuf, String)> {
    let digest = |bytes: &[u8]| format!("{:016x}", rustc_hash::FxBuildHasher.hash_one(bytes));
    let output = output.canonicalize().ok().filter(|it| it.is_file())?;
    let name = digest(output.as_os_str().as_encoded_bytes());
    Some((unpack().ok()?.join("commands").join(name), digest(&fs::read(output).ok()?)))
}

/// Records a compiler command that has succeeded, so that [`rebuild`] can repeat it.
///
/// Returns `None` if it was not recorded, which only means that a patch cannot be verified.
pub(crate) fn record_command(command: &Command) -> Option<()> {
    let output = command.get_args().skip_while(|it| *it != "-o").nth(1)?;
    let ((path, digest), folder) = (record_of(output.as_ref())?, env::current_dir().ok()?);
    let start = [digest.as_ref(), folder.as_os_str(), command.get_program()];
    let words: Option<Vec<_>> =
        start.into_iter().chain(command.get_args()).map(|it| it.to_str()).collect();
    place(&path, &words?.join("\0")).ok()
}

/// A recorded command, without the flags that name its outputs.
struct Recipe {
    folder: PathBuf,
    compiler: String,
    arguments: Vec<String>,
}

impl Recipe {
    fn of(output: &Path) -> Option<Self> {
        let (path, digest) = record_of(output)?;
        let record = fs::read_to_string(path).ok()?;
        let mut words = record.strip_prefix(&digest)?.split('\0').skip(1);
        let (folder, compiler) = (words.next()?.into(), words.next()?.into());
        let mut arguments = Vec::new();
        while let Some(word) = words.next() {
            if OUTPUT_FLAGS.contains(&word) {
                words.next();
            } else if !OUTPUT_PREFIXES.iter().any(|it| word.starts_with(it)) {
                arguments.push(word.to_owned());
            }
        }
        Some(Self { folder, compiler, arguments })
    }

    /// Runs the compiler, and returns its standard output or else its first error.
    fn run(&self, arguments: &[String], more: &[&str]) -> Result<String, String> {
        let mut command = Command::new(&self.compiler);
        command.args(arguments).args(more).current_dir(&self.folder).env("LC_ALL", "C");
        let output = command.stdin(Stdio::null()).output();
        let output = output.map_err(|error| format!("cannot run `{}`: {error}", self.compiler))?;
        if output.status.success() {
            return Ok(String::from_utf8_lossy(&output.stdout).into());
        }
        let said = String::from_utf8_lossy(&output.stderr);
        // The assembler writes "Error".
        let error = said.lines().find_map(|line| line.split_once("rror: "));
        Err(error.map_or("the compiler fails", |it| it.1).into())
    }

    /// The source files and headers that these arguments lead to, apart from the system's.
    fn sources(&self, arguments: &[String]) -> Result<Vec<PathBuf>, String> {
        let rules = self.run(arguments, &["-MM", "-w"])?;
        // Make's syntax escapes these characters. No path has a NUL, so it can stand for a space.
        let rules = rules.replace("$$", "$").replace("\\#", "#").replace("\\ ", "\0");
        let paths = rules.split([' ', '\n']).map(|it| it.replace('\0', " "));
        Ok(paths.map(|it| self.folder.join(it)).filter(|it| it.is_file()).collect())
    }
}

/// Builds a copy of a target in the empty folder `scratch`, and returns its path. `changed` has new
/// contents for some source files, by their canonical paths, and `flags` are added to each command.
///
/// # Errors
/// If the commands that built the target from those files are not recorded, or one of them fails.
pub fn rebuild(
    target: &Path,
    changed: &BTreeMap<PathBuf, Vec<u8>>,
    flags: &[&str],
    scratch: &Path,
) -> Result<PathBuf, String> {
    let mut mirror = Mirror { root: scratch, changed, flags, compiled: BTreeSet::new() };
    let built = mirror.build(target, STEPS_MAX)?;
    built.filter(|_| mirror.compiled.len() == changed.len()).ok_or_else(|| {
        "`crashbed cc` has no record of the commands that built the target from the patched files".into()
    })
}

/// A folder that holds copies of source files under their absolute paths, so that `#include`
/// finds the copies as it found the originals.
struct Mirror<'a> {
    root: &'a Path,
    changed: &'a BTreeMap<PathBuf, Vec<u8>>,
    flags: &'a [&'a str],
    /// The changed files that a command has read.
    compiled: BTreeSet<PathBuf>,
}

impl Mirror<'_> {
    /// The place of an absolute path in the mirror, which no number of `..` can leave.
    fn path(&self, original: &Path) -> PathBuf {
        let mut path = PathBuf::new();
        for component in original.components() {
            match component {
                Component::Normal(name) => path.push(name),
                Component::ParentDir => drop(path.pop()),
                _ => {}
            }
        }
        self.root.join(path)
    }

    /// Makes the folders that lead to a file, also those that its path leaves again by `..`.
    fn prepare(&self, original: &Path) -> io::Result<PathBuf> {
        original.ancestors().skip(1).try_for_each(|it| fs::create_dir_all(self.path(it)))?;
        Ok(self.path(original))
    }

    /// Builds the copy of an output. Returns `None` if no changed file is known to affect it.
    fn build(&mut self, output: &Path, steps: usize) -> Result<Option<PathBuf>, String> {
        let Some(recipe) = Recipe::of(output).filter(|_| steps > 0) else { return Ok(None) };
        let in_scratch = |error: io::Error| format!("cannot copy the source files: {error}");
        let mut is_affected = false;
        for object in recipe.arguments.iter().filter(|it| it.ends_with(".o")) {
            is_affected |= self.build(&recipe.folder.join(object), steps - 1)?.is_some();
        }
        for source in recipe.sources(&recipe.arguments)? {
            is_affected |= self.copy(&source).map_err(in_scratch)?;
        }
        if !is_affected {
            return Ok(None);
        }
        let redirect = |argument: &String| {
            let (flag, path) =
                PATH_FLAGS.iter().find_map(|it| Some((it, argument.strip_prefix(it)?)))?;
            let copy = self.path(&recipe.folder.join(path));
            (!path.is_empty() && copy.exists()).then(|| format!("{flag}{}", copy.display()))
        };
        let arguments: Vec<_> =
            recipe.arguments.iter().map(|it| redirect(it).unwrap_or(it.clone())).collect();
        let is_changed =
            |it: &PathBuf| it.canonicalize().is_ok_and(|it| self.changed.contains_key(&it));
        if let Some(original) = recipe.sources(&arguments)?.into_iter().find(is_changed) {
            return Err(format!(
                "the compiler cannot be made to read a copy of `{}`",
                original.display()
            ));
        }
        let copy =
            std::path::absolute(output).and_then(|it| self.prepare(&it)).map_err(in_scratch)?;
        recipe.run(&arguments, &[self.flags, &["-o", &copy.to_string_lossy()]].concat())?;
        Ok(Some(copy))
    }

    /// Copies a source file, and returns whether it is one of the changed ones.
    fn copy(&mut self, source: &Path) -> io::Result<bool> {
        let (copy, canonical) = (self.prepare(source)?, source.canonicalize()?);
        let changed = self.changed.get(&canonical);
        fs::write(copy, changed.map_or_else(|| fs::read(source), |it| Ok(it.clone()))?)?;
        self.compiled.extend(changed.map(|_| canonical));
        Ok(changed.is_some())
    }
}
