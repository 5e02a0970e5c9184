//! Creating and opening pools.

use crate::arena::{SPARE_BYTES, Spare};
use crate::control::{self, BODY, BYTES_MAX, PAGE_BYTES, Slot};
use crate::header::Header;
use crate::host::{self, Draft, Flusher};
use crate::mapping::Mapping;
use crate::roll::{self, Roll};
use crate::{FlushInstruction, Mapped, PoolError, PoolErrorKind};
use crashbed_memory::{Address, FlushPolicy, Instruction, LINE_BYTES, Layout, ProcessId};
use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

/// The room for allocation that a new pool has if no size is asked for.
const HEAP_BYTES_DEFAULT: u64 = 64 << 20;

/// What a pool's contents outlive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// The death of any or all of its processes, but not a power loss or a crash of the kernel.
    /// The file system has no DAX, so a flush reaches only the page cache.
    ProcessDeath,
    /// A power loss too. The file is mapped with `MAP_SYNC`, straight onto persistent memory.
    PowerLoss,
}

impl fmt::Display for Durability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ProcessDeath => "survives a process's death, but not a power loss (no DAX)",
            Self::PowerLoss => "survives a power loss (DAX, mapped with MAP_SYNC)",
        })
    }
}

/// Is told of each instruction, and its address, just before it is issued.
pub type Watch = Arc<dyn Fn(Instruction, Address) + Send + Sync>;

/// How a pool is made and used.
#[derive(Clone, Default)]
pub struct Settings {
    /// Says what the pool holds. It is stored, and must be the same at every opening.
    pub name: String,
    /// The size of a new file. A smaller pool grows to it if it is opened alone.
    pub bytes: Option<u64>,
    /// What a flush is.
    pub instruction: FlushInstruction,
    /// Where flushes come from.
    pub policy: FlushPolicy,
    /// Whether a process that has stopped must stay away until the pool has been repaired.
    pub system_crashes_only: bool,
    /// Lets a test stop a process between any two steps. It slows every step.
    pub watch: Option<Watch>,
}

/// What the views of one open pool share.
pub(super) struct Shared {
    pub path: PathBuf,
    pub settings: Settings,
    pub processes: usize,
    pub flusher: Flusher,
    pub mapping: Arc<Mapping>,
    pub end: Address,
    pub roll: Roll,
}

impl Shared {
    #[inline]
    pub fn word(&self, slot: Slot) -> &AtomicU64 {
        &self.mapping.words()[slot.0]
    }

    pub fn persist(&self, slot: Slot) {
        self.flusher.flush(self.word(slot));
        host::sfence();
    }

    fn words(&self, start: Address, bytes: u64) -> &[AtomicU64] {
        let first = (start.get() - Layout::START.get() + BODY) as usize / 8;
        &self.mapping.words()[first..][..bytes as usize / 8]
    }
}

/// Code that runs alone, as process 0, before a pool is opened to others.
type Alone<'a> = &'a dyn Fn(&Mapped) -> Result<(), PoolError>;

/// An open pool. It stays open until it and all its views are dropped.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

impl Pool {
    /// Makes a pool, which appears at `path` whole or not at all. It never replaces a file.
    pub fn create(
        path: &Path,
        settings: &Settings,
        layout: &Layout,
        initialize: Alone,
    ) -> Result<Self, PoolError> {
        let fail = |kind| PoolError::new(path, kind);
        let plan = Plan::new(path, settings, layout).map_err(fail)?;
        let (pool, draft) = plan.draft().map_err(fail)?;
        pool.renew_spares();
        initialize(&Mapped::new(&pool.0, ProcessId::new(0), false))?;
        pool.persist_all();
        let roll = &pool.0.roll;
        let published = draft.publish(&roll.file, path).and_then(|()| roll.admit());
        published.map_err(|error| fail(error.into()))?;
        Ok(pool)
    }

    /// Opens a pool. If nobody has it open, that counts as a system crash: volatile cells are
    /// zeroed and `repair` runs, while other openers wait. A file that is refused is not changed.
    pub fn open(
        path: &Path,
        settings: &Settings,
        layout: &Layout,
        repair: Alone,
    ) -> Result<Self, PoolError> {
        let fail = |kind| PoolError::new(path, kind);
        let plan = Plan::new(path, settings, layout).map_err(fail)?;
        let (pool, alone) = plan.attach().map_err(fail)?;
        if alone {
            // Repair may take all that it reads for durable, which a kill does not make it.
            pool.persist_all();
            for region in layout.regions().iter().filter(|region| region.volatile) {
                let words = pool.0.words(region.start, region.bytes());
                words.iter().for_each(|word| word.store(0, Release));
            }
            roll::clear(&pool.0);
            pool.renew_spares();
            repair(&Mapped::new(&pool.0, ProcessId::new(0), false))?;
        }
        pool.0.roll.admit().map_err(|error| fail(error.into()))?;
        Ok(pool)
    }

    /// Takes a process id, and gives that process's view.
    pub fn join(&self, process: usize) -> Result<Mapped, PoolError> {
        let fail = |kind| PoolError::new(&self.0.path, kind);
        let count = self.0.processes;
        if process >= count {
            let cause = format!("there is no process {process}: the ids are 0 to {}", count - 1);
            return Err(fail(PoolErrorKind::Invalid(cause)));
        }
        let process = ProcessId::new(process);
        roll::join(&self.0, process).map_err(fail)?;
        Ok(Mapped::new(&self.0, process, true))
    }

    /// What the pool's contents outlive.
    pub fn durability(&self) -> Durability {
        self.0.mapping.durability
    }

    /// The pool's size.
    pub fn bytes(&self) -> u64 {
        size_of_val(self.0.mapping.words()) as u64
    }

    /// How much of the pool is fixed, spare or handed out.
    pub fn used_bytes(&self) -> u64 {
        self.0.word(control::TOP).load(Acquire) - Layout::START.get() + BODY
    }

    /// The error that opening any pool would give if this machine cannot, without its file's name.
    pub fn check_host(instruction: FlushInstruction) -> Result<(), PoolErrorKind> {
        flusher(instruction).map(drop)
    }

    fn renew_spares(&self) {
        for process in ProcessId::all(self.0.processes) {
            Spare::renew(&self.0, process, &|slot| self.0.persist(slot));
        }
    }

    /// Without DAX no flush makes anything durable, so none is spent.
    fn persist_all(&self) {
        if self.durability() == Durability::PowerLoss {
            let used = &self.0.mapping.words()[..self.used_bytes() as usize / 8];
            used.iter()
                .step_by(LINE_BYTES as usize / 8)
                .for_each(|line| self.0.flusher.flush(line));
            host::sfence();
        }
    }
}

fn flusher(instruction: FlushInstruction) -> Result<Flusher, PoolErrorKind> {
    if !host::is_supported() {
        return Err(PoolErrorKind::UnsupportedHost);
    }
    Flusher::new(instruction).ok_or(PoolErrorKind::UnsupportedInstruction(instruction))
}

/// Settings that have been checked.
struct Plan<'a> {
    path: &'a Path,
    settings: &'a Settings,
    layout: &'a Layout,
    header: Header,
    flusher: Flusher,
    bytes: Option<u64>,
}

impl<'a> Plan<'a> {
    fn new(
        path: &'a Path,
        settings: &'a Settings,
        layout: &'a Layout,
    ) -> Result<Self, PoolErrorKind> {
        let flusher = flusher(settings.instruction)?;
        let header = Header::new(&settings.name, layout)?;
        let least = bytes_min(layout);
        let asked = settings.bytes.unwrap_or(least + HEAP_BYTES_DEFAULT);
        if !(least..=BYTES_MAX).contains(&asked) {
            let cause = format!("the size must be from {least} to {BYTES_MAX} bytes, not {asked}");
            return Err(PoolErrorKind::Invalid(cause));
        }
        let bytes = settings.bytes.map(|bytes| bytes.next_multiple_of(PAGE_BYTES));
        Ok(Self { path, settings, layout, header, flusher, bytes })
    }

    fn draft(&self) -> Result<(Pool, Draft), PoolErrorKind> {
        // Publishing would fail too, but only after all the space had been reserved.
        if self.path.symlink_metadata().is_ok() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "the file exists").into());
        }
        let bytes = self.bytes.unwrap_or(bytes_min(self.layout) + HEAP_BYTES_DEFAULT);
        let (mut file, draft) = Draft::new(self.path)?;
        host::reserve(&file, bytes)?;
        file.write_all(self.header.bytes())?;
        let pool = self.map(Roll::enter(file)?, bytes)?;
        pool.0.word(control::SIZE).store(control::seal(bytes), Release);
        pool.0.word(control::TOP).store(self.heap().get(), Release);
        Ok((pool, draft))
    }

    /// Maps an existing pool, and says whether nobody else has it open.
    fn attach(&self) -> Result<(Pool, bool), PoolErrorKind> {
        if !self.path.metadata()?.is_file() {
            return Err(PoolErrorKind::Foreign);
        }
        let file = File::options().read(true).write(true).open(self.path)?;
        // Another program's file may be locked for good, so look before waiting. The size is settled
        // only behind the gate.
        if let Err(PoolErrorKind::Foreign) = self.header.check(&file) {
            return Err(PoolErrorKind::Foreign);
        }
        let roll = Roll::enter(file)?;
        let bytes = self.header.check(&roll.file)?;
        let pool = self.map(roll, bytes)?;
        self.check_allocator(&pool.0)?;
        if !pool.0.roll.is_alone()? {
            return Ok((pool, false));
        }
        let grown = self.bytes.unwrap_or(0).max(bytes);
        // Even at the same size, since a copy of a pool may have holes.
        host::reserve(&pool.0.roll.file, grown)?;
        if grown == bytes {
            return Ok((pool, true));
        }
        // Were the size to persist before the file's length, the pool would look truncated.
        pool.0.roll.file.sync_all()?;
        pool.0.word(control::SIZE).store(control::seal(grown), Release);
        pool.0.persist(control::SIZE);
        let smaller = Arc::into_inner(pool.0).expect("the pool has no views yet");
        Ok((self.map(smaller.roll, grown)?, true))
    }

    fn check_allocator(&self, pool: &Shared) -> Result<(), PoolErrorKind> {
        let top = Address::new(pool.word(control::TOP).load(Acquire));
        let within = |start: Address, bytes, end| {
            start == start.line() && self.heap() <= start && start.offset(bytes) <= end
        };
        let spares_fit = ProcessId::all(pool.processes)
            .map(|process| Spare::of(pool, process))
            .all(|spare| spare.bytes <= SPARE_BYTES && within(spare.next, spare.bytes, top));
        match within(top, 0, pool.end) && spares_fit {
            true => Ok(()),
            false => Err(PoolErrorKind::Damaged("the allocator points outside the heap")),
        }
    }

    fn heap(&self) -> Address {
        Layout::START.offset(self.layout.bytes())
    }

    fn map(&self, roll: Roll, bytes: u64) -> io::Result<Pool> {
        Ok(Pool(Arc::new(Shared {
            path: self.path.to_owned(),
            settings: self.settings.clone(),
            processes: self.layout.processes(),
            flusher: self.flusher,
            mapping: Arc::new(Mapping::new(&roll.file, bytes)?),
            end: control::end(bytes),
            roll,
        })))
    }
}

/// The header, the fixed cells, the spare rooms, and a heap as large as one of those.
fn bytes_min(layout: &Layout) -> u64 {
    let spares = (layout.processes() as u64 + 1) * SPARE_BYTES;
    (BODY + layout.bytes() + spares).next_multiple_of(PAGE_BYTES)
}
