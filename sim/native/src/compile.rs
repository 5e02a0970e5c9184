//! The commands behind `crashbed cc`, `crashbed c++` and `crashbed cargo`.

use std::ffi::OsString;
use std::hash::BuildHasher;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

macro_rules! embedded {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../runtime/", $name)))),+] };
}

const FILES: [(&str, &str); 11] = embedded!(
    "include/crashbed.h",
    "include/libpmem.h",
    "atomics.c",
    "heap.c",
    "locks.c",
    "pmem.c",
    "print.c",
    "process.c",
    "runtime.c",
    "strings.c",
    "time.c"
);

/// These follow the user's flags, to override them. The interpreter has no AVX-512.
const COMPILING: [&str; 4] = ["-fPIC", "-g", "-U_FORTIFY_SOURCE", "-mno-avx512f"];

/// All code must be in the one file, and the tables that it calls through must be constants.
const LINKING: [&str; 2] = ["-Wl,-Bsymbolic,-z,now,-z,relro", "-static-libgcc"];

/// Flags that would undo those, and libraries that the runtime stands in for.
const DROPPED: [&str; 12] = [
    "-s",
    "-static",
    "-pie",
    "-no-pie",
    "-fpie",
    "-fPIE",
    "-gsplit-dwarf",
    "-latomic",
    "-lpmem",
    "-lvmmalloc",
    "-ljemalloc",
    "-ltcmalloc",
];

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

/// The compiler with the user's arguments and ours.
///
/// # Errors
/// If the host is not Linux on x86-64, or the runtime cannot be built.
pub fn compiler_command(language: Language, arguments: &[OsString]) -> Result<Command, String> {
    let folder = unpack()?;
    let words = || arguments.iter().map(|it| it.to_string_lossy());
    let has = |flags: &[&str]| words().any(|word| flags.contains(&&*word));
    let mut command = language.command();
    if words().all(|word| word.starts_with('-') && word != "-") {
        command.args(arguments);
        return Ok(command);
    }
    for (argument, word) in arguments.iter().zip(words()) {
        if word == "-lstdc++" {
            command.arg("-l:libstdc++.a");
        } else if !DROPPED.contains(&&*word) && !word.starts_with("-fsanitize") {
            command.arg(argument);
        }
    }
    command.args(COMPILING).args(["-D__CRASHBED__", "-idirafter"]).arg(folder.join("include"));
    if !has(&["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only"]) {
        command.args(["-shared", "-x", "none"]).arg(runtime(language, &folder)?).args(LINKING);
        command.args((language == Language::Cpp).then_some("-static-libstdc++"));
        // Build systems link a program to test whether a function exists, so a missing one must fail.
        if !has(&["-shared"]) && !words().any(|word| word.ends_with(".so")) {
            command.arg("-Wl,-z,defs");
        }
    }
    Ok(command)
}

/// Cargo with the user's arguments, set up to build a `cdylib` that can be a target.
///
/// # Errors
/// As [`compiler_command`].
pub fn cargo_command(arguments: &[OsString]) -> Result<Command, String> {
    let runtime = runtime(Language::C, &unpack()?)?;
    let inherited = env::var("RUSTFLAGS").unwrap_or_default();
    let mut flags: Vec<_> = inherited.split_whitespace().map(String::from).collect();
    let ours = ["--cfg=crashbed", "-Cpanic=abort", "-Cdebuginfo=2", "-Cstrip=none"];
    flags.extend(ours.map(String::from));
    flags.extend(
        [runtime.display().to_string(), LINKING[0].into()].map(|it| format!("-Clink-arg={it}")),
    );
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // With a target named, build scripts and macros are built without these flags.
    command.env("CARGO_BUILD_TARGET", "x86_64-unknown-linux-gnu");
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

/// The runtime's object file, which each compiler builds once.
fn runtime(language: Language, folder: &Path) -> Result<PathBuf, String> {
    let compiler = language.compiler().join(" ");
    let object = folder.join(format!("{:016x}.o", rustc_hash::FxBuildHasher.hash_one(&compiler)));
    if object.exists() {
        return Ok(object);
    }
    let in_folder = |error: io::Error| format!("{}: {error}", folder.display());
    let draft = tempfile::NamedTempFile::new_in(folder).map_err(in_folder)?.into_temp_path();
    // Without debugging information, the runtime's steps are shown at the line that calls it.
    let flags = "-x c -std=gnu11 -c -O1 -g0 -w -fPIC -ffreestanding -fno-builtin -fno-lto \
                 -fno-strict-aliasing -fno-stack-protector -fexceptions -mcx16 -o";
    let mut command = language.command();
    let built = command.args(flags.split(' ')).arg(&draft).arg(folder.join("runtime.c")).output();
    let built = built.map_err(|error| format!("cannot run the compiler `{compiler}`: {error}"))?;
    if !built.status.success() {
        let said = String::from_utf8_lossy(&built.stderr);
        return Err(format!("`{compiler}` cannot build crashbed's runtime: {said}"));
    }
    draft.persist(&object).map_err(|error| in_folder(error.into()))?;
    Ok(object)
}
