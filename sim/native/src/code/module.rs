//! One file of code, with what its symbols and its debugging information say.

use super::hooks;
use super::symbols::Symbols;
use crate::source::{Elf, Member, Source};
use crashbed_linux::HostFile;
use crashbed_memory::Site;
use object::read::elf::ProgramHeader;
use object::{LittleEndian, Object, ObjectSection, elf};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// The folders of the system's libraries. Their steps are shown at the user's call.
const SYSTEM_FOLDERS: [&str; 3] = ["/lib", "/usr/lib", "/usr/local/lib"];

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A part of a file that is loaded. Here as elsewhere in a module, addresses are the file's own.
pub(crate) struct Segment {
    pub offset: u64,
    pub range: Range<u64>,
    pub is_writable: bool,
}

#[derive(Default)]
pub(crate) struct Module {
    /// The file's name without its folder.
    pub name: Arc<str>,
    file: Option<Arc<HostFile>>,
    pub segments: Vec<Segment>,
    /// The code through which it calls other modules.
    stubs: Vec<Range<u64>>,
    pub symbols: Symbols,
    pub is_system: bool,
    /// Whether it has glibc's code, as its loader and a static program do too.
    pub has_glibc: bool,
    /// The code that stands in the place of the file's.
    pub patches: BTreeMap<u64, Vec<u8>>,
    /// Where its functions start, if it has glibc's code.
    function_starts: Vec<u64>,
    source: OnceLock<Option<Mutex<Source>>>,
}

/// The modules that have been met, which all jobs share.
#[derive(Default)]
pub(crate) struct Modules {
    by_hash: Mutex<FxHashMap<u64, Arc<Module>>>,
    /// Whether they run in the shared space of a driver, which has more [hooks].
    is_shared: bool,
}

impl Modules {
    pub fn new(is_shared: bool) -> Self {
        Self { is_shared, ..Self::default() }
    }

    pub fn of(&self, file: &Arc<HostFile>) -> Arc<Module> {
        let read = || Arc::new(Module::read(file, self.is_shared).unwrap_or_default());
        lock(&self.by_hash).entry(file.hash).or_insert_with(read).clone()
    }
}

/// The starts of the functions in the table of `.eh_frame_hdr`, which stripping leaves.
fn function_starts(file: &Elf) -> Option<Vec<u64>> {
    /// The header, if the table has 32-bit offsets from the section, as linkers write it.
    const HEADER: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
    let section = file.section_by_name(".eh_frame_hdr")?;
    let rows = section.data().ok()?.strip_prefix(&HEADER)?.get(8..)?.as_chunks::<4>().0;
    let start =
        |row: &[u8; 4]| section.address().wrapping_add_signed(i32::from_le_bytes(*row).into());
    Some(rows.iter().step_by(2).map(start).collect())
}

impl Module {
    fn read(host_file: &Arc<HostFile>, is_shared: bool) -> Option<Self> {
        let file = Elf::parse(&*host_file.bytes).ok()?;
        let headers = |kind| {
            file.elf_program_headers().iter().filter(move |it| it.p_type(LittleEndian) == kind)
        };
        let span = |it: &elf::ProgramHeader64<LittleEndian>| {
            it.p_vaddr(LittleEndian)
                ..it.p_vaddr(LittleEndian).saturating_add(it.p_memsz(LittleEndian))
        };
        let segment = |it: &elf::ProgramHeader64<LittleEndian>| Segment {
            offset: it.p_offset(LittleEndian),
            range: span(it),
            is_writable: it.p_flags(LittleEndian) & elf::PF_W == elf::PF_W,
        };
        let section = |name| {
            file.section_by_name(name)
                .map(|it| it.address()..it.address().saturating_add(it.size()))
        };
        let (name, symbols) = (host_file.path.file_name()?.to_string_lossy(), Symbols::read(&file));
        let has = |name: &&str| symbols.address_of(name).is_some();
        let has_glibc = ["__libc_start_main", "_rtld_global"].iter().any(has);
        let path = host_file.path.to_string_lossy();
        let mut module = Self {
            segments: headers(elf::PT_LOAD).map(segment).collect(),
            stubs: [".plt", ".plt.got", ".plt.sec"].into_iter().filter_map(section).collect(),
            is_system: name.contains(".so")
                && (has_glibc || SYSTEM_FOLDERS.iter().any(|it| path.starts_with(it))),
            has_glibc,
            patches: BTreeMap::new(),
            function_starts: has_glibc
                .then(|| function_starts(&file))
                .flatten()
                .unwrap_or_default(),
            name: name.into(),
            file: Some(host_file.clone()),
            symbols,
            source: OnceLock::new(),
        };
        module.patches = hooks::patches(&module, is_shared);
        Some(module)
    }

    /// What to add to its addresses, if the byte at this offset is loaded at this address.
    pub fn bias(&self, offset: u64, address: u64) -> Option<u64> {
        const PAGE: u64 = crashbed_x86::PAGE_BYTES;
        let segment = self
            .segments
            .iter()
            .rfind(|it| it.offset - it.offset % PAGE <= offset && !it.is_writable)?;
        Some(
            address.wrapping_sub(
                segment.range.start.wrapping_add(offset).wrapping_sub(segment.offset),
            ),
        )
    }

    /// Up to so many bytes of the file, from an address on.
    pub fn code(&self, address: u64, most: u64) -> &[u8] {
        let rest = self.segments.iter().find(|it| it.range.contains(&address)).and_then(|it| {
            self.file
                .as_ref()?
                .bytes
                .get(it.offset.checked_add(address - it.range.start)? as usize..)
        });
        rest.map_or(&[], |rest| &rest[..rest.len().min(most as usize)])
    }

    pub fn is_at(&self, path: &[u8]) -> bool {
        self.file.as_ref().is_some_and(|it| it.path.as_os_str().as_encoded_bytes() == path)
    }

    pub fn holds(&self, address: u64) -> bool {
        self.segments.iter().any(|it| it.range.contains(&address))
    }

    pub fn is_stub(&self, address: u64) -> bool {
        self.stubs.iter().any(|it| it.contains(&address))
    }

    /// Its debugging information, unless that lacks the lines of `main`.
    fn source(&self) -> Option<MutexGuard<'_, Source>> {
        let read = || {
            let file = Elf::parse(&*self.file.as_ref().filter(|_| !self.is_system)?.bytes).ok()?;
            let source =
                file.section_by_name(".debug_line").and_then(|_| Source::new(&file).ok())?;
            // Rust's `main` is the compiler's, and has no lines.
            let is_rust = self.symbols.address_of("rust_eh_personality").is_some();
            let lacks_main =
                self.symbols.address_of("main").is_some_and(|it| source.frames(it).is_empty());
            (is_rust || !lacks_main).then(|| Mutex::new(source))
        };
        self.source.get_or_init(read).as_ref().map(lock)
    }

    /// The place that an instruction is shown at, if it is the user's. Without debugging information
    /// that is its address.
    pub fn site(&self, address: u64) -> Option<Site> {
        if let Some(source) = self.source() {
            return source.site(address);
        }
        (!self.is_system && self.file.is_some() && !self.is_stub(address)).then(|| {
            let function = self.symbols.function_at(address).unwrap_or_default();
            Site::compiled(&format!("{}+{address:#x}", self.name), 0, &function)
        })
    }

    /// The name and the members of the struct that a call at an address allocates so many bytes for.
    pub fn allocated(&self, address: u64, site: Site, bytes: u64) -> Option<(String, Vec<Member>)> {
        self.source()?.allocated(address, site, bytes)
    }

    /// The function of glibc that holds an address.
    pub fn glibc_function(&self, address: u64) -> Option<Range<u64>> {
        // A static program may lack the table.
        if self.function_starts.is_empty() {
            return self.symbols.extent_at(address);
        }
        let next = self.function_starts.partition_point(|&start| start <= address);
        Some(*self.function_starts.get(next.checked_sub(1)?)?..*self.function_starts.get(next)?)
    }
}
