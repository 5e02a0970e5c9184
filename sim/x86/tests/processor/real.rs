//! Runs cases on the real processor, through the program in `real.c`.
//!
//! A batch is its length and then records, each a `struct record`. It comes back without the
//! length, with the state at the end of each case in place of that at its start.

use crate::layout::*;
use crate::state::{ARITHMETIC, Case, DIRECTION, Ending, LEGACY_BYTES, Outcome, X87, number};
use crashbed_x86::PAGE_BYTES;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs};

/// The most cases in a batch.
pub const BATCH_MAX: usize = 128;
const RECORD_BYTES_MAX: u64 = 4 * PAGE_BYTES;
const HEADER_WORDS: usize = 23;

/// Linux's names for the features of x86-64-v3 that imply the others.
const LEVEL_3: [&str; 8] = ["avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"];

/// Whether the host has a feature, by its name in `/proc/cpuinfo`.
pub fn host_has(feature: &str) -> bool {
    static FLAGS: LazyLock<String> = LazyLock::new(|| {
        let all = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        all.lines().find(|line| line.starts_with("flags")).unwrap_or_default().to_owned()
    });
    FLAGS.split(' ').any(|flag| flag == feature)
}

fn build() -> Result<PathBuf, &'static str> {
    if !cfg!(all(target_os = "linux", target_arch = "x86_64")) || !LEVEL_3.into_iter().all(host_has)
    {
        return Err("the host is not Linux on x86-64-v3");
    }
    // It gets its name only when it is whole, since another process may be running it.
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("real-processor");
    let unfinished = program.with_extension(std::process::id().to_string());
    let constants = [
        ("CODE", CODE),
        ("START", START),
        ("DATA", DATA),
        ("DATA_BYTES", DATA_BYTES),
        ("READ_ONLY", READ_ONLY),
        ("FS_BASE", FS_BASE),
        ("GS_BASE", GS_BASE),
        ("BATCH_BYTES_MAX", BATCH_MAX as u64 * RECORD_BYTES_MAX),
    ];
    let status = Command::new("cc")
        .args(["-Wall", "-Wextra", "-Werror", "-O1", "-fPIE", "-pie"])
        // The stack protector and lazy binding both use `fs`.
        .args(["-fno-stack-protector", "-Wl,-z,now"])
        .args(constants.map(|(name, value)| format!("-D{name}={value}UL")))
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/processor/real.c"))
        .arg("-o")
        .arg(&unfinished)
        .status()
        .or(Err("there is no `cc`"))?;
    assert!(status.success(), "real.c must compile");
    fs::rename(unfinished, &program).unwrap();
    Ok(program)
}

/// The running program.
pub struct Processor(Child);

impl Processor {
    /// Starts it, or says why the test is skipped.
    pub fn start() -> Option<Self> {
        static PROGRAM: LazyLock<Result<PathBuf, &str>> = LazyLock::new(build);
        match &*PROGRAM {
            Ok(path) => {
                let child = Command::new(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
                Some(Self(child.unwrap()))
            }
            Err(reason) => {
                assert!(env::var_os("CRASHBED_TOOLS_REQUIRED").is_none(), "{reason}");
                // Unlike `eprintln`, this is shown even though the test passes.
                _ = writeln!(std::io::stderr(), "skipped: {reason}");
                None
            }
        }
    }

    /// Runs up to [`BATCH_MAX`] cases.
    pub fn run(&mut self, cases: &[&Case]) -> Vec<Outcome> {
        if cases.is_empty() {
            return Vec::new();
        }
        let mut batch = Vec::new();
        cases.iter().for_each(|case| write_record(case, &mut batch));
        let (input, output) = (self.0.stdin.as_mut().unwrap(), self.0.stdout.as_mut().unwrap());
        input.write_all(&batch.len().to_le_bytes()).unwrap();
        input.write_all(&batch).unwrap();
        if output.read_exact(&mut batch).is_err() {
            panic!("real.c has died of {:?}: {:?}", cases[0].instruction.code(), self.0.wait());
        }
        let mut rest = &batch[..];
        cases.iter().map(|case| read_record(case, &mut rest)).collect()
    }
}

impl Drop for Processor {
    fn drop(&mut self) {
        // This closes its input first, at which it ends.
        _ = self.0.wait();
    }
}

fn write_record(Case { state, code, .. }: &Case, batch: &mut Vec<u8>) {
    let sizes = [state.memory.len() as u64, code.len() as u64];
    let words = [&state.general[..], &[state.rip, state.flags, 0, 0, state.window], &sizes];
    words.concat().iter().for_each(|word| batch.extend(word.to_le_bytes()));
    batch.extend(state.image());
    state.vectors.iter().for_each(|vector| batch.extend(&vector.0[16..]));
    batch.extend(&state.memory);
    batch.extend(code);
    batch.resize(batch.len().next_multiple_of(8), 0);
}

fn read_record(case: &Case, batch: &mut &[u8]) -> Outcome {
    let mut take = |bytes| batch.split_off(..bytes).unwrap();
    let words: [u64; HEADER_WORDS] = std::array::from_fn(|_| number(take(8)) as u64);
    let [general @ .., rip, rflags, trap, fault_address, _, _, _] = words;
    let ending = match trap {
        0 => Ending::Divide,
        3 => Ending::Completed,
        6 => Ending::Undefined,
        12 | 13 => Ending::Protection,
        14 => Ending::Page(fault_address / PAGE_BYTES * PAGE_BYTES),
        16 | 19 => Ending::Float,
        _ => panic!("{:?} has raised exception {trap}", case.instruction.code()),
    };
    let (mut state, image) = (case.state.clone(), take(LEGACY_BYTES));
    state.general = general;
    // The interpreter stops before an `int3`, and the processor after it.
    state.rip = rip - u64::from(ending == Ending::Completed);
    state.flags = rflags & (ARITHMETIC | DIRECTION);
    state.mxcsr = number(&image[24..28]) as u32;
    state.x87 = state.x87.map(|_| X87::from_image(image));
    for (vector, lower) in state.vectors.iter_mut().zip(image[160..].chunks(16)) {
        vector.0[..16].copy_from_slice(lower);
        vector.0[16..].copy_from_slice(take(16));
    }
    let bytes = state.memory.len();
    state.memory.copy_from_slice(&take((bytes + case.code.len()).next_multiple_of(8))[..bytes]);
    Outcome { ending, state }
}
