//! A program with all that it is run with, which the jobs of a campaign share.

use super::conflicts::Spots;
use super::driver::{Function, Library, RETURN, Shapes};
use super::port::View;
use crate::code::{Modules, lock};
use crate::source::Elf;
use crashbed_engine::execution::Launch;
use crashbed_linux::{Command, Host, Image};
use crashbed_x86::Code;
use object::elf::{EM_X86_64, ET_EXEC, FileHeader64, PT_INTERP};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, Object, ObjectSymbol};
use rustc_hash::FxHashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

const FILE_BYTES_MAX: u64 = 1 << 30;
const PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// The loader binds every symbol at the start. Otherwise threads would race to bind them.
const ENVIRONMENT: [&str; 4] = ["HOME=/tmp", "LANG=C", "LD_BIND_NOW=1", "USER=user"];

/// What running the code has taught. One simulation uses it at a time.
#[derive(Default)]
pub(super) struct Studied {
    pub spots: Spots,
    pub views: Views,
}

/// What is known of each layout of code, with its decoded instructions.
#[derive(Default)]
pub(super) struct Views {
    pub all: Vec<(View, Code)>,
    /// Their numbers, by the kernel's code keys.
    pub by_key: FxHashMap<u64, usize>,
}

/// A program or a driver that can be simulated.
pub struct Executable {
    pub(super) program: Command,
    pub(super) setup: Option<Command>,
    pub(super) recovery: Command,
    pub(super) early_timeouts: u32,
    pub(super) host: Arc<Host>,
    pub(super) modules: Modules,
    /// What its file says, if it is a driver.
    pub(super) library: Option<Library>,
    /// The shapes of a driver's blocks, which all jobs must agree on.
    pub(super) shapes: Mutex<Shapes>,
    /// What the simulations that have been dropped had studied.
    spare: Mutex<Vec<Studied>>,
}

/// A name without a slash is looked for on the fixed `PATH`, and then in the folder.
fn command(words: &[String], launch: &Launch) -> Command {
    let name = words.first().cloned().unwrap_or_default();
    let mut on_path =
        PATH.split(':').map(|it| format!("{it}/{name}")).filter(|_| !name.contains('/'));
    let path = on_path.find(|it| Path::new(it).is_file()).unwrap_or(name.clone());
    let variable = |it: &str| it.split('=').next().map(str::to_owned);
    let fixed = [format!("PATH={PATH}")].into_iter().chain(ENVIRONMENT.map(String::from));
    let kept =
        fixed.filter(|it| launch.environment.iter().all(|given| variable(given) != variable(it)));
    Command {
        path: path.into(),
        arguments: words.iter().map(|it| it.clone().into()).collect(),
        environment: kept.chain(launch.environment.iter().cloned()).map(Vec::from).collect(),
        image: Image::Program,
    }
}

impl Executable {
    /// The program at an absolute path.
    pub fn new(path: &Path, launch: &Launch) -> Self {
        let program = Command {
            path: path.as_os_str().as_encoded_bytes().into(),
            ..command(&launch.command, launch)
        };
        let optional = |words: &Option<Vec<String>>| words.as_ref().map(|it| command(it, launch));
        let folder = Path::new(&launch.folder).canonicalize().unwrap_or("/".into());
        Self {
            setup: optional(&launch.setup),
            recovery: optional(&launch.recover).unwrap_or_else(|| program.clone()),
            program,
            early_timeouts: launch.early_timeouts,
            host: Arc::new(Host::new(folder)),
            modules: Modules::default(),
            library: None,
            shapes: Mutex::default(),
            spare: Mutex::default(),
        }
    }

    /// The driver in a file. It runs in the file's folder.
    ///
    /// # Errors
    /// If that cannot be read, or is no library.
    pub fn of_driver(path: &Path) -> Result<Self, String> {
        let about = path.metadata().map_err(|error| error.to_string())?;
        if !about.is_file() || about.len() > FILE_BYTES_MAX {
            return Err("a target is a file of at most 1 GiB".into());
        }
        let path = path.canonicalize().map_err(|error| error.to_string())?;
        let library = Library::read(&std::fs::read(&path).map_err(|error| error.to_string())?)?;
        let (shares, mut launch) = (!library.opens(), Launch::new("driver"));
        launch.folder = path.parent().unwrap_or(&path).to_string_lossy().into();
        // libpmem must take the heap for persistent memory too.
        launch.environment.extend(shares.then(|| "PMEM_IS_PMEM_FORCE=1".into()));
        launch.environment.extend((!library.needs_libc).then(|| "LD_PRELOAD=libc.so.6".into()));
        let mut executable = Self::new(&path, &launch);
        let (base, is_linked) = (shares.then(|| library.base()), !library.is_released());
        executable.program.image = Image::Library { base, entry: RETURN, is_linked };
        Ok(Self { modules: Modules::new(shares), library: Some(library), ..executable })
    }

    /// The function `crashbed_NAME`, if it is a driver that has it.
    pub fn function(&self, name: &str) -> Option<Function> {
        self.library.as_ref()?.function(name)
    }

    /// Whether it is a driver whose processes are real ones.
    pub fn opens(&self) -> bool {
        self.library.as_ref().is_some_and(Library::opens)
    }

    pub(super) fn library(&self) -> &Library {
        self.library.as_ref().expect("it is a driver")
    }

    /// The absolute path of a file, if it is a program and not a library.
    pub fn find(path: &Path) -> Option<PathBuf> {
        path.metadata().ok().filter(|it| it.is_file() && it.len() <= FILE_BYTES_MAX)?;
        let bytes = std::fs::read(path).ok()?;
        let header = FileHeader64::<LittleEndian>::parse(&*bytes).ok()?;
        let segments = header.program_headers(LittleEndian, &*bytes).unwrap_or_default();
        let has_loader = segments.iter().any(|it| it.p_type(LittleEndian) == PT_INTERP);
        let is_driver = |file: Elf| {
            file.dynamic_symbols().any(|it| it.name().is_ok_and(|it| it.starts_with("crashbed_")))
        };
        // A static program that can be moved differs from a library only in that it can be started.
        let can_start =
            header.e_entry(LittleEndian) != 0 && Elf::parse(&*bytes).is_ok_and(|it| !is_driver(it));
        let is_program = header.e_machine(LittleEndian) == EM_X86_64
            && (has_loader || header.e_type(LittleEndian) == ET_EXEC || can_start);
        path.canonicalize().ok().filter(|_| is_program)
    }

    pub(super) fn lend(&self) -> Studied {
        lock(&self.spare).pop().unwrap_or_default()
    }

    pub(super) fn give_back(&self, studied: Studied) {
        lock(&self.spare).push(studied);
    }
}
