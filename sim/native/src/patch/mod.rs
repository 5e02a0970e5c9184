//! Turns a plan of flushes and fences into a patch for C or C++ source.
//!
//! A plan names a line and a kind of access. The statements on that line are parsed, and new
//! statements are added next to them. A statement that is not understood in full is left alone.

mod expressions;
mod implicit;
mod names;
mod placement;
mod rewrite;
mod statements;
#[cfg(all(test, target_os = "linux", target_arch = "x86_64"))]
mod tests;
mod tokens;

use crashbed_memory::plan::{Addition, When};
use crashbed_memory::{Instruction, Site};
use names::Declarations;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

/// How deeply statements or expressions may nest. It bounds the parsers' recursion.
const NESTING_MAX: usize = 200;

const SYSTEM_HEADERS: [&str; 2] = ["/usr/include", "/usr/local/include"];

/// Why an addition is left out of a patch, as a clause that can follow "because".
type Refusal = String;

/// A flush or a fence to add after each access of one kind on one line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Request<'a> {
    line: u32,
    function: &'a str,
    access: Instruction,
    is_flush: bool,
    /// Whether it is needed only after a CAS that succeeds.
    needs_success: bool,
}

/// Writes patches for the source files of one target.
pub struct Patcher {
    declarations: Declarations,
    built: SystemTime,
}

/// Changes to source files.
#[derive(Debug, Default)]
pub struct Patch {
    /// The old and the new text of each file, by its canonical path.
    files: BTreeMap<PathBuf, [String; 2]>,
    /// For each addition that was asked for, why it is left out, if it is.
    pub refusals: Vec<Option<String>>,
}

impl Patcher {
    /// Reads the debugging information of a target.
    ///
    /// # Errors
    /// If the file is not a target that can be read.
    pub fn new(library: &Path) -> Result<Self, String> {
        let read = || io::Result::Ok((fs::read(library)?, library.metadata()?.modified()?));
        let (data, built) = read().map_err(|error| error.to_string())?;
        let file = crate::source::Elf::parse(&*data).map_err(|error| error.to_string())?;
        Ok(Self { declarations: Declarations::read(&file)?, built })
    }

    /// Makes as many of the additions as it can. Each comes with the site of its access.
    pub fn patch(&self, additions: &[(Site, &Addition)]) -> Patch {
        let (mut patch, mut accepted) = (Patch::default(), BTreeMap::<_, Vec<_>>::new());
        for &(site, addition) in additions {
            let mut add = || {
                let (path, old) = self.source_of(site)?;
                let requests = accepted.entry(path.clone()).or_default();
                let all = [&requests[..], &[request(site, addition)?]].concat();
                let new = rewrite::rewrite(&path, &old, &self.declarations, &all)?;
                *requests = all;
                patch.files.insert(path, [old, new]);
                Ok(())
            };
            let refusal = add().err();
            patch.refusals.push(refusal);
        }
        patch
    }

    fn source_of(&self, site: Site) -> Result<(PathBuf, String), Refusal> {
        const OTHER_LANGUAGES: [&str; 5] = ["rs", "s", "S", "asm", "zig"];
        let unreadable = |error: io::Error| format!("`{}` cannot be read: {error}", site.file());
        let path = Path::new(site.file());
        if OTHER_LANGUAGES.iter().any(|it| path.extension() == Some(it.as_ref())) {
            return Err("patches are written only for C and C++".into());
        }
        let path = path.canonicalize().map_err(unreadable)?;
        if SYSTEM_HEADERS.iter().any(|folder| path.starts_with(folder)) {
            return Err("it is in a system header".into());
        } else if path.metadata().and_then(|it| it.modified()).map_err(unreadable)? > self.built {
            return Err("its file has changed since the target was built".into());
        }
        let text = read_source(&path).map_err(unreadable)?;
        Ok((path, text))
    }
}

fn request(site: Site, addition: &Addition) -> Result<Request<'static>, Refusal> {
    let Addition { at, when, flushes } = addition;
    if !matches!(when, When::After | When::Won) || flushes.as_ref().is_some_and(|it| it != at) {
        return Err("it does not directly follow the access that it flushes".into());
    }
    Ok(Request {
        line: site.line(),
        function: site.function().unwrap_or_default(),
        access: at.1,
        is_flush: flushes.is_some(),
        needs_success: *when == When::Won,
    })
}

/// Reads a file as one `char` for each byte, so that text in any encoding is written back intact.
fn read_source(path: &Path) -> io::Result<String> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(fs::read(path)?.into_iter().map(char::from).collect())
}

/// The inverse of [`read_source`].
fn bytes(text: &str) -> Vec<u8> {
    text.chars().map(|it| it as u8).collect()
}

impl Patch {
    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// The contents of the changed files before the patch, by their canonical paths.
    pub fn old_contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.files.iter().map(|(path, [old, _])| (path.clone(), bytes(old))).collect()
    }

    /// Their contents after the patch.
    pub fn new_contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.files.iter().map(|(path, [_, new])| (path.clone(), bytes(new))).collect()
    }

    /// Leaves out all the additions that it has, for this reason.
    pub fn withdraw(&mut self, reason: &str) {
        self.files.clear();
        self.refusals.iter_mut().for_each(|it| _ = it.get_or_insert_with(|| reason.into()));
    }

    /// The closest folder at or above `here` that holds all the changed files. `patch` must run
    /// there, because it refuses absolute paths and paths with `..`.
    pub fn folder<'a>(&self, here: &'a Path) -> &'a Path {
        let holds_all = |folder: &&Path| self.files.keys().all(|it| it.starts_with(folder));
        here.ancestors().find(holds_all).unwrap_or(Path::new("/"))
    }

    /// A unified diff that `patch -p1` applies in a [`folder`](Self::folder).
    pub fn diff(&self, folder: &Path) -> Vec<u8> {
        let diffs = self.files.iter().map(|(path, [old, new])| {
            let path = path.strip_prefix(folder).unwrap_or(path);
            let [from, to] = ["a", "b"].map(|side| quoted(&Path::new(side).join(path)));
            similar::TextDiff::from_lines(old, new).unified_diff().header(&from, &to).to_string()
        });
        bytes(&diffs.collect::<String>())
    }
}

/// A path as a diff's header has it: in C's quotes, unless all its characters are ordinary.
fn quoted(path: &Path) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let name = path.as_os_str().as_encoded_bytes();
    let escape = |byte: &u8| match is_plain(byte) || *byte == b' ' {
        true => char::from(*byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    let text: String = name.iter().map(escape).collect();
    if name.iter().all(is_plain) { text } else { format!("\"{text}\"") }
}
