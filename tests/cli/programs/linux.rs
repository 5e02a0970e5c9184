//! The simulated Linux does what the real one does, or refuses, and never changes the host.

use crate::support::{Sandbox, has, repository};
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

fn folder_of_programs() -> PathBuf {
    repository("tests/cli/programs/linux")
}

/// Runs a command on the real Linux, where it must succeed, and gives its standard output.
#[track_caller]
fn natively(sandbox: &Sandbox, command: &mut Command) -> String {
    let output = command.current_dir(sandbox.path("")).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// A sandbox with a C file built as `program`.
#[track_caller]
fn built(source: &Path, flags: &[&str]) -> Sandbox {
    let (sandbox, mut gcc) = (Sandbox::new(), Command::new("gcc"));
    gcc.args(["-Wall", "-O1", "-pthread", "-o", "program", "-I"]).arg(folder_of_programs());
    natively(&sandbox, gcc.args(flags).arg(source));
    sandbox
}

/// The same, from the body of `main`.
#[track_caller]
fn built_from(headers: &[&str], body: &str) -> Sandbox {
    let includes = String::from_iter(headers.iter().map(|it| format!("#include <{it}>\n")));
    let sources = Sandbox::new();
    let main = format!("int main(int count, char **words) {{ {body} }}");
    sources.write("main.c", format!("#include \"check.h\"\n{includes}{main}"));
    built(&sources.path("main.c"), &[])
}

#[test]
fn conformance_programs_pass_natively_and_simulated() {
    let files = fs::read_dir(folder_of_programs()).unwrap().map(|it| it.unwrap().path());
    let sources = Vec::from_iter(files.filter(|it| it.extension().is_some_and(|it| it == "c")));
    assert!(!sources.is_empty());
    std::thread::scope(|scope| {
        for source in &sources {
            let check = || {
                let sandbox = built(source, &[]);
                natively(&Sandbox::new(), &mut Command::new(sandbox.path("program")));
                let program = sandbox.path("program");
                let program = shlex::try_quote(program.to_str().unwrap()).unwrap();
                Sandbox::new().run(&format!("fuzz {program} --runs 10 --jobs 1"), 0);
            };
            // A panic names its thread, and so the program.
            let name = source.file_name().unwrap().display().to_string();
            std::thread::Builder::new().name(name).spawn_scoped(scope, check).unwrap();
        }
    });
}

#[test]
fn a_static_program_may_use_the_string_routines() {
    built(&folder_of_programs().join("heap.c"), &["-static"]).run("fuzz ./program --runs 10", 0);
}

/// The contents, modes and times of change of all that lies in a folder.
fn state_of(folder: &Path) -> BTreeMap<PathBuf, (Vec<u8>, u32, i64, i64)> {
    let state = |path: PathBuf| {
        let (bytes, facts) = (fs::read(&path).unwrap_or_default(), fs::metadata(&path).unwrap());
        (path, (bytes, facts.mode(), facts.ctime(), facts.ctime_nsec()))
    };
    let entries = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    entries.chain([folder.into()]).map(state).collect()
}

#[test]
fn the_host_is_untouched() {
    let body = r#"
        int file = open("written", O_RDWR);
        assert(write(file, "new", 3) == 3 && fsync(file) == 0);
        char *page = mmap(0, 3, PROT_WRITE, MAP_SHARED, open("mapped", O_RDWR), 0);
        page[0] = 'n';
        assert(msync(page, 3, MS_SYNC) == 0);
        assert(truncate("truncated", 1) == 0 && chmod("sealed", 0400) == 0);
        assert(rename("renamed", "replaced") == 0 && unlink("unlinked") == 0);
        assert(mkdir("folder", 0700) == 0 && creat("created", 0600) >= 0);
        assert(write(shm_open(words[1], O_RDWR | O_CREAT | O_EXCL, 0600), "new", 3) == 3);
        sync();"#;
    let sandbox = built_from(&["fcntl.h", "stdio.h", "sys/mman.h", "sys/stat.h"], body);
    for name in ["written", "mapped", "truncated", "sealed", "renamed", "replaced", "unlinked"] {
        sandbox.write(name, name);
    }
    let before = state_of(&sandbox.path(""));
    let object = format!("crashbed-untouched-{}", std::process::id());
    sandbox.run(&format!("fuzz ./program --runs 10 -- /{object}"), 0);
    assert!(state_of(&sandbox.path("")) == before);
    assert!(!Path::new("/dev/shm").join(object).exists());
}

#[test]
fn what_is_not_simulated_is_refused_by_name() {
    for (header, call, name) in [
        ("sys/ptrace.h", "ptrace(PTRACE_TRACEME, 0, 0, 0);", "`ptrace`"),
        ("sys/socket.h", "socket(AF_INET, SOCK_STREAM, 0);", "`socket`"),
    ] {
        let ran = built_from(&[header], call).run("fuzz ./program --runs 10", 2);
        assert!(ran.stderr.contains(name), "{ran:?}");
    }
}

#[track_caller]
fn prints_the_same(program: &str, arguments: &[&str]) {
    let expected = natively(&Sandbox::new(), Command::new(program).args(arguments).env_clear());
    assert!(!expected.is_empty());
    let arguments = shlex::try_join(arguments.iter().copied()).unwrap();
    let ran = Sandbox::new().run(&format!("explore {program} --json -- {arguments}"), 0);
    assert_eq!(ran.json()[0]["outputs"], serde_json::json!([expected]));
}

#[test]
fn a_shell_prints_what_it_prints_natively() {
    prints_the_same("/bin/sh", &["-c", "echo $((6 * 7)) >file; exec /bin/cat file"]);
    // A pipeline has too many schedules to explore, so the shell compares its output.
    let script =
        r#"test "$(printf 'b\na\n' | sort | head -n 1; (exit 3); echo $?)" = "$(printf 'a\n3')""#;
    natively(&Sandbox::new(), Command::new("/bin/sh").args(["-c", script]));
    let script = shlex::try_quote(script).unwrap();
    Sandbox::new().run(&format!("fuzz /bin/sh --runs 10 -- -c {script}"), 0);
}

#[test]
fn sqlite_prints_what_it_prints_natively() {
    let script = "create table t(n); insert into t values (1), (2.5); select sum(n) from t";
    if has("/usr/bin/sqlite3 --version") {
        prints_the_same("/usr/bin/sqlite3", &["-init", "/dev/null", "data.db", script]);
    }
}

#[test]
fn python_prints_what_it_prints_natively() {
    let script = "open('file', 'w').write(str(3 ** 99)); print(open('file').read(), 2 ** 0.5)";
    if has("/usr/bin/python3 --version") {
        prints_the_same("/usr/bin/python3", &["-I", "-S", "-c", script]);
    }
}
