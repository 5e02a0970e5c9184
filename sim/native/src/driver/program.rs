//! A loaded library, which all threads share.

use super::image::Image;
use crate::source::Source;
use crashbed_memory::{Compiled, Shape, Site};
use crashbed_x86::Code;
use rustc_hash::FxHashMap;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

const FILE_BYTES_MAX: u64 = 1 << 30;
const NAME_LETTERS_MAX: usize = 16;

/// The source lines of the instructions that have been asked about.
pub(crate) struct Lines {
    all: FxHashMap<u64, Option<Site>>,
    /// Those that were asked for last, by the low bits of their addresses.
    recent: Box<[(u64, Option<Site>); RECENT_LINES]>,
}

const RECENT_LINES: usize = 4_096;

impl Default for Lines {
    fn default() -> Self {
        Self { all: FxHashMap::default(), recent: Box::new([(0, None); RECENT_LINES]) }
    }
}

impl Lines {
    /// The line of an instruction, if it is the user's.
    #[inline(always)]
    pub fn own(&mut self, program: &Program, rip: u64) -> Option<Site> {
        let (held, site) = self.recent[rip as usize % RECENT_LINES];
        if held == rip { site } else { self.look_up(program, rip) }
    }

    #[cold]
    fn look_up(&mut self, program: &Program, rip: u64) -> Option<Site> {
        let find = || lock(&program.source).site(rip.wrapping_sub(program.image.base));
        let site = *self.all.entry(rip).or_insert_with(find);
        self.recent[rip as usize % RECENT_LINES] = (rip, site);
        site
    }

    /// The line that a step is shown at: its instruction's, or else that of the user's last jump.
    #[inline(always)]
    pub fn site(&mut self, program: &Program, rip: u64, landmark: u64) -> Site {
        self.own(program, rip).or_else(|| self.own(program, landmark)).unwrap_or(program.library)
    }
}

/// What has been learned about a program's code by running it. One thread uses it at a time.
#[derive(Default)]
pub(crate) struct Decoded {
    pub code: Code,
    pub lines: Lines,
}

/// A function of a [`Program`].
#[derive(Clone, Copy, Debug)]
pub struct Function(pub(crate) u64);

/// An allocation site with its arguments. Blocks with the same key share a [`Shape`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Allocation {
    /// The user's instruction that asks for it.
    pub caller: u64,
    pub bytes: u64,
    pub origin: u64,
    pub is_zeroed: bool,
    pub is_volatile: bool,
}

/// A library that `crashbed cc` has built.
pub struct Program {
    pub(crate) image: Image,
    pub(crate) globals: &'static Shape,
    source: Mutex<Source>,
    /// The site of a step that no line of the user's has led to.
    library: Site,
    /// What the instances that have been dropped had decoded.
    spare: Mutex<Vec<Decoded>>,
    shapes: Mutex<FxHashMap<Allocation, &'static Shape>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn shape(name: String, compiled: Compiled) -> Shape {
    Shape::of_compiled(name.leak(), Box::leak(Box::new(compiled)))
}

impl Program {
    /// Reads a library.
    ///
    /// # Errors
    /// If it cannot be read, or was built in another way.
    pub fn open(path: &Path) -> Result<Self, String> {
        let about = path.metadata().map_err(|error| error.to_string())?;
        if !about.is_file() || about.len() > FILE_BYTES_MAX {
            return Err("a target is a file of at most 1 GiB".into());
        }
        let data = std::fs::read(path).map_err(|error| error.to_string())?;
        let file = Image::parse(&data)?;
        let mut image = Image::load(&file)?;
        let members = std::mem::take(&mut image.globals);
        Ok(Self {
            globals: Box::leak(Box::new(shape(
                String::new(),
                Compiled { members, ..Compiled::default() },
            ))),
            image,
            source: Mutex::new(Source::new(&file)?),
            library: Site::compiled("library", 0, ""),
            spare: Mutex::default(),
            shapes: Mutex::default(),
        })
    }

    /// The function `crashbed_NAME`, if the library has it.
    pub fn function(&self, name: &str) -> Option<Function> {
        self.image.functions.get(name).copied().map(Function)
    }

    pub(crate) fn lend(&self) -> Decoded {
        lock(&self.spare).pop().unwrap_or_default()
    }

    pub(crate) fn give_back(&self, decoded: Decoded) {
        lock(&self.spare).push(decoded);
    }

    /// How traces name a block: by its type, or else by the function that allocates it.
    pub(crate) fn shape(&self, allocation: Allocation, site: Site) -> &'static Shape {
        let Allocation { caller, bytes, origin, is_zeroed, is_volatile } = allocation;
        lock(&self.shapes).entry(allocation).or_insert_with(|| {
            let typed =
                lock(&self.source).allocated(caller.wrapping_sub(self.image.base), site, bytes);
            let (name, members) =
                typed.unwrap_or((site.function().unwrap_or("block").into(), Vec::new()));
            let name = name.trim_start_matches("crashbed_").replace(' ', "_");
            let shape = shape(
                name.chars().take(NAME_LETTERS_MAX).collect(),
                Compiled { origin, members, is_volatile },
            );
            Box::leak(Box::new(if is_zeroed { shape } else { shape.unzeroed() }))
        })
    }
}
