//! The commands behind `crashbed cc`, `crashbed c++` and `crashbed cargo`.
//!
//! They are the user's own tools with the user's own flags. What they add is `crashbed.h` with its
//! runtime, debugging information, and what it takes to link a driver as a library.

use crate::rebuild::record_command;
use crate::source::Elf;
use object::{Object, ObjectSymbol};
use std::ffi::OsString;
use std::hash::BuildHasher;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output, Stdio};
use std::{env, fs, io};

macro_rules! embedded {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../runtime/", $name)))),+] };
}

const FILES: [(&str, &str); 4] =
    embedded!("include/crashbed.h", "include/libpmem.h", "crashbed.c", "pmem.c");

/// The flags with which a compiler does not link.
const UNLINKED: [&str; 6] = ["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only"];

/// These make the tables that a driver calls through constants, whose reads are no steps.
const CONSTANT_TABLES: &str = "-Wl,-z,now,-z,relro";

/// The flags that ask for a program. A driver is a library all the same.
const OF_PROGRAMS: [&str; 4] = ["-static", "-static-pie", "-pie", "-no-pie"];

/// The libraries that a driver may use without naming them.
const IMPLIED: [&str; 3] = ["m", "atomic", "pmem"];

/// The libraries that a driver may name although they are not installed: the runtime stands in for
/// the first, and the heap for the others.
const OPTIONAL: [&str; 6] =
    ["pmem", "jemalloc", "tcmalloc", "tcmalloc_minimal", "tbbmalloc", "tbbmalloc_proxy"];

/// The allocator that cannot start without a pool of its own. A driver's heap is persistent already.
const NEEDLESS: &str = "-lvmmalloc";

const TARGET: &str = "x86_64-unknown-linux-gnu";

/// Which compiler to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    /// `$CRASHBED_CC`, `$CC` or `cc`.
    C,
    /// `$CRASHBED_CXX`, `$CXX` or `c++`.
    Cpp,
}

impl Language {
    fn compiler(self) -> Vec<String> {
        let (variable, usual) = if self == Self::C { ("CC", "cc") } else { ("CXX", "c++") };
        // Under make and CMake, `$CC` is this program.
        let own = env::current_exe().unwrap_or_default();
        let is_own = |word: &str| {
            word.ends_with("crashbed") || Path::new(word).file_name() == own.file_name()
        };
        let is_ours = |words: &String| words.split_whitespace().any(is_own);
        let named = env::var(format!("CRASHBED_{variable}"))
            .ok()
            .or_else(|| env::var(variable).ok().filter(|it| !is_ours(it)));
        let named = named.filter(|it| !it.trim().is_empty()).unwrap_or(usual.into());
        named.split_whitespace().map(String::from).collect()
    }

    fn command(self) -> Command {
        let words = self.compiler();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command
    }
}

/// One command line of a compiler.
struct Invocation<'a> {
    language: Language,
    arguments: &'a [OsString],
    /// Where the runtime has been unpacked.
    folder: PathBuf,
}

impl Invocation<'_> {
    fn words(&self) -> impl Iterator<Item = &str> {
        self.arguments.iter().map(|it| it.to_str().unwrap_or_default())
    }

    fn has(&self, flags: &[&str]) -> bool {
        self.words().any(|word| flags.contains(&word))
    }

    /// The values of a flag, whether they are attached to it or follow it.
    fn values<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        let pairs = self.words().zip(self.words().skip(1).chain([""]));
        pairs.filter_map(move |(word, next)| {
            word.strip_prefix(flag).map(|rest| if rest.is_empty() { next } else { rest })
        })
    }

    fn output(&self) -> &str {
        self.values("-o").last().unwrap_or("a.out")
    }

    /// The compiler with our flags first, so that the user's override them.
    fn command(&self, defaults: &[&str]) -> Command {
        let mut command = self.language.command();
        command.args(["-g", "-D__CRASHBED__"]).args(defaults);
        command
    }

    fn finish(&self, mut command: Command, runtime: Option<&[&str]>) -> Result<Command, String> {
        command.arg("-idirafter").arg(self.folder.join("include"));
        if let Some(sources) = runtime {
            command.args(["-x", "none"]).arg(archive(self.language, &self.folder, sources)?);
        }
        Ok(command)
    }

    /// Where the linker looks for libraries.
    fn library_folders(&self) -> Vec<PathBuf> {
        let asked = self.language.command().arg("-print-search-dirs").env("LC_ALL", "C").output();
        let printed = asked.map_or(String::new(), |it| String::from_utf8_lossy(&it.stdout).into());
        let listed = printed.lines().filter_map(|it| it.strip_prefix("libraries: ="));
        self.values("-L").chain(listed.flat_map(|it| it.split(':'))).map(PathBuf::from).collect()
    }

    /// An object may yet become part of a driver, so it can be moved unless the user says otherwise.
    fn unlinked(&self) -> Result<Command, String> {
        let mut command = self.command(&["-fPIC"]);
        command.args(self.arguments);
        self.finish(command, None)
    }

    fn program(&self) -> Result<Command, String> {
        let mut command = self.command(&[]);
        command.args(self.arguments);
        self.finish(command, Some(&["crashbed"]))
    }

    fn library(&self) -> Result<Command, String> {
        let folders = self.library_folders();
        let is_installed = |library: &str| {
            let names = ["so", "a"].map(|it| format!("lib{library}.{it}"));
            folders.iter().any(|folder| names.iter().any(|it| folder.join(it).exists()))
        };
        let is_dropped = |word: &str| {
            let optional = word.strip_prefix("-l").filter(|it| OPTIONAL.contains(it));
            OF_PROGRAMS.contains(&word)
                || word == NEEDLESS
                || optional.is_some_and(|it| !is_installed(it))
        };
        let mut command = self.command(&[CONSTANT_TABLES]);
        command.args(
            self.arguments.iter().zip(self.words()).filter(|it| !is_dropped(it.1)).map(|it| it.0),
        );
        command.args(["-fPIC", "-shared"]);
        // The simulated loader has no other way to find the user's libraries.
        for folder in self.values("-L").filter_map(|it| Path::new(it).canonicalize().ok()) {
            command.args(["-Xlinker", "-rpath", "-Xlinker"]).arg(folder);
        }
        let implied = Vec::from_iter(IMPLIED.into_iter().filter(|it| is_installed(it)));
        let runtime: &[_] =
            if implied.contains(&"pmem") { &["crashbed"] } else { &["crashbed", "pmem"] };
        let mut command = self.finish(command, Some(runtime))?;
        command.arg("-Wl,--push-state,--as-needed");
        command.args(implied.iter().map(|it| format!("-l{it}"))).arg("-Wl,--pop-state");
        Ok(command)
    }

    /// Whether the output defines the first function of a driver.
    fn has_made_driver(&self) -> bool {
        let bytes = fs::read(self.output()).unwrap_or_default();
        let is_first = |it: object::read::elf::ElfSymbol64<_>| {
            it.is_definition() && matches!(it.name(), Ok("crashbed_create" | "crashbed_open"))
        };
        Elf::parse(&*bytes).is_ok_and(|it| it.symbols().chain(it.dynamic_symbols()).any(is_first))
    }

    /// Links a program, unless that turns out to be a driver.
    fn link_either(&self) -> Result<(Command, ExitStatus), String> {
        let captured = |command: &mut Command| run(command.stderr(Stdio::piped()));
        let mut command = self.program()?;
        let mut output = captured(&mut command)?;
        if !output.status.success() || self.has_made_driver() {
            let mut library = self.library()?;
            let second = captured(&mut library)?;
            if output.status.success() || second.status.success() && self.has_made_driver() {
                (command, output) = (library, second);
            } else if second.status.success() && Path::new(self.output()).is_file() {
                // Build systems link a program to test whether a function exists.
                fs::remove_file(self.output()).map_err(|it| format!("{}: {it}", self.output()))?;
            }
        }
        let _ = io::stderr().write_all(&output.stderr);
        Ok((command, output.status))
    }
}

fn run(command: &mut Command) -> Result<Output, String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let ran = command.spawn().and_then(|it| it.wait_with_output());
    ran.map_err(|why| format!("cannot run `{name}`: {why}"))
}

/// Runs the compiler with the user's arguments and ours. It links a library if it is told to, if the
/// output's name ends in `.so`, or if that defines `crashbed_create` or `crashbed_open`.
///
/// # Errors
/// If the host is not Linux on x86-64, the compiler cannot be run, or the runtime cannot be built.
pub fn compile(language: Language, arguments: &[OsString]) -> Result<ExitStatus, String> {
    let invocation = Invocation { language, arguments, folder: unpack()? };
    let has_input =
        arguments.iter().any(|it| it == "-" || !it.as_encoded_bytes().starts_with(b"-"));
    let mut command = match () {
        () if !has_input => return Ok(run(language.command().args(arguments))?.status),
        () if invocation.has(&UNLINKED) || invocation.has(&["-r"]) => invocation.unlinked()?,
        () if invocation.has(&["-shared"]) || invocation.output().ends_with(".so") => {
            invocation.library()?
        }
        // Standard input cannot be read twice.
        () if invocation.has(&["-"]) => invocation.program()?,
        () => return invocation.link_either().map(recorded),
    };
    let status = run(&mut command)?.status;
    Ok(recorded((command, status)))
}

fn recorded((command, status): (Command, ExitStatus)) -> ExitStatus {
    status.success().then(|| record_command(&command));
    status
}

/// Cargo with the user's arguments and the project's flags, set up to build a `cdylib` that can be
/// a target.
///
/// # Errors
/// As [`compile`], or if Cargo's configuration cannot be read.
pub fn cargo_command(arguments: &[OsString]) -> Result<Command, String> {
    let runtime = archive(Language::C, &unpack()?, &["crashbed"])?;
    let own = cargo_config2::Config::load().and_then(|it| it.rustflags(TARGET));
    let own = own.map_err(|error| format!("cannot read Cargo's configuration: {error}"))?;
    let mut flags =
        Vec::from(["--cfg=crashbed", "-Cdebuginfo=2", "-Cstrip=none"].map(String::from));
    flags.extend(own.into_iter().flat_map(|it| it.flags));
    flags.push(format!("-Clink-arg={}", runtime.display()));
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // With a target named, build scripts and macros are built without these flags.
    command.env("CARGO_BUILD_TARGET", TARGET);
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).args(arguments);
    Ok(command)
}

/// Writes the headers and the runtime's source to the cache, and returns their folder. It must
/// outlast the command, because the dependency files of `make` name the headers.
pub(crate) fn unpack() -> Result<PathBuf, String> {
    if !cfg!(all(target_os = "linux", target_arch = "x86_64")) {
        return Err(
            "compiled targets need a compiler for Linux on x86-64, and this host is another".into(),
        );
    }
    let home = env::var_os("HOME").map(|home| Path::new(&home).join(".cache"));
    let caches = [env::var_os("XDG_CACHE_HOME").map(PathBuf::from), home, Some(".crashbed".into())];
    let name = format!("crashbed/runtime-{:016x}", rustc_hash::FxBuildHasher.hash_one(FILES));
    let mut trouble = String::new();
    for folder in caches.into_iter().flatten().filter(|it| *it != Path::new("")) {
        let folder = folder.join(&name);
        let written = FILES.iter().try_for_each(|(name, text)| place(&folder.join(name), text));
        match written.and_then(|()| folder.canonicalize()) {
            Ok(folder) => return Ok(folder),
            Err(error) => trouble = format!("{}: {error}", folder.display()),
        }
    }
    Err(trouble)
}

/// Writes a file atomically, unless it has this text already.
pub(crate) fn place(path: &Path, text: &str) -> io::Result<()> {
    if fs::read(path).is_ok_and(|held| held == text.as_bytes()) {
        return Ok(());
    }
    let folder = path.parent().expect("it is in a folder");
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    Ok(file.persist(path).map(drop)?)
}

/// An archive of some sources of the runtime, which each compiler builds once. A linker takes from
/// it only what is called.
fn archive(language: Language, folder: &Path, sources: &[&str]) -> Result<PathBuf, String> {
    let compiler = language.compiler().join(" ");
    let path =
        folder.join(format!("{:016x}.a", rustc_hash::FxBuildHasher.hash_one((&compiler, sources))));
    if path.exists() {
        return Ok(path);
    }
    let in_folder = |error: io::Error| format!("{}: {error}", folder.display());
    let draft = tempfile::tempdir_in(folder).map_err(in_folder)?;
    // Without debugging information, the runtime's steps are shown at the line that calls it.
    let (objects, drafted) = (
        sources.iter().map(|it| draft.path().join(format!("{it}.o"))),
        draft.path().join("runtime.a"),
    );
    let mut commands =
        Vec::from_iter(sources.iter().zip(objects.clone()).map(|(source, object)| {
            let mut build = language.command();
            build.args("-x c -std=gnu11 -c -O1 -g0 -fPIC -fno-lto -idirafter".split(' '));
            build
                .arg(folder.join("include"))
                .arg(folder.join(format!("{source}.c")))
                .arg("-o")
                .arg(object);
            build
        }));
    let mut pack = Command::new("ar");
    pack.arg("rcsD").arg(&drafted).args(objects);
    commands.push(pack);
    for mut command in commands {
        let output = run(command.stderr(Stdio::piped()))?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(format!("`{compiler}` cannot build crashbed's runtime: {said}"));
        }
    }
    fs::rename(drafted, &path).map_err(in_folder)?;
    Ok(path)
}
