//! What a driver's file says: its functions, its globals, and the symbols that it lacks.

use super::released::Linkage;
use crate::source::{Elf, plain_name};
use crashbed_memory::{Compiled, Layout, Shape};
use crashbed_x86::PAGE_BYTES;
use object::elf::{self, ProgramHeader64, ProgramType};
use object::read::elf::{Dyn, ProgramHeader};
use object::{Architecture, LittleEndian, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable};
use object::{RelocationTarget, SymbolKind};
use std::collections::BTreeMap;
use std::ops::Range;

/// In a shared space, the library lies so that its globals start here, where the machine has them.
pub(super) const GLOBALS: u64 = Layout::GLOBALS.get();
const CODE_BYTES_MAX: u64 = 15 << 20;
const GLOBALS_BYTES_MAX: u64 = 256 << 20;

/// Each symbol that nothing defines is given a page from here, so that a fault there can name it.
const MISSING: u64 = 0x5100_0000_0000;

/// A function of a driver.
#[derive(Clone, Copy, Debug)]
pub struct Function(pub(super) u64);

/// A place that is to hold the address of a symbol that the library needs from another.
pub(super) struct Import {
    pub name: String,
    pub place: u64,
    pub addend: u64,
    /// Where the symbol's binding lies in the library's table.
    pub binding: u64,
}

/// Its addresses are those of the file.
pub(in crate::system) struct Library {
    /// Each function `crashbed_NAME`, by `NAME`.
    functions: BTreeMap<String, u64>,
    pub(super) constructors: Range<u64>,
    pub(super) imports: Vec<Import>,
    /// Its globals, and the end of those that do not start as zero.
    pub(super) globals: Range<u64>,
    pub(super) filled: u64,
    pub(super) shape: &'static Shape,
    /// Whether it names the C library among those that it needs.
    pub needs_libc: bool,
    /// How to link it, if it has the C library of release 15f90bb in it.
    pub(super) released: Option<Linkage>,
}

pub(super) fn damaged<T>(_: T) -> String {
    "the library is damaged".into()
}

pub(super) fn headers<'a>(
    file: &Elf<'a>,
    kind: ProgramType,
) -> impl Iterator<Item = &'a ProgramHeader64<LittleEndian>> {
    file.elf_program_headers().iter().filter(move |it| it.p_type(LittleEndian) == kind)
}

pub(super) fn shape(name: String, compiled: Compiled) -> Shape {
    Shape::of_compiled(name.leak(), Box::leak(Box::new(compiled)))
}

/// The pages that stay writable once a library is linked, and the end of what the file has of them.
fn globals_of(file: &Elf) -> Result<(Range<u64>, u64), String> {
    let start = |it: &ProgramHeader64<LittleEndian>| it.p_vaddr(LittleEndian);
    let end = |it: &_| start(it).saturating_add(it.p_memsz(LittleEndian)).min(1 << 46);
    let last = headers(file, elf::PT_LOAD).max_by_key(|it| end(it)).ok_or_else(|| damaged(()))?;
    let is_writable = |it: &&ProgramHeader64<_>| it.p_flags(LittleEndian) & elf::PF_W == elf::PF_W;
    let writable = headers(file, elf::PT_LOAD).filter(is_writable).map(start).min();
    let first = match headers(file, elf::PT_GNU_RELRO).next() {
        Some(constants) => end(constants).next_multiple_of(PAGE_BYTES),
        None => writable.map_or(end(last).next_multiple_of(PAGE_BYTES), |it| it - it % PAGE_BYTES),
    };
    let filled = start(last).saturating_add(last.p_filesz(LittleEndian)).min(end(last));
    Ok((first..end(last).max(first + 1).next_multiple_of(8), filled))
}

fn imports_of(file: &Elf) -> Vec<Import> {
    let (table, symbols) = (file.section_by_name(".dynsym"), file.dynamic_symbol_table());
    let import = |(place, relocation): (u64, object::Relocation)| {
        let RelocationTarget::Symbol(index) = relocation.target() else { return None };
        let symbol = symbols.as_ref()?.symbol_by_index(index).ok()?;
        let is_needed =
            symbol.is_undefined() && !symbol.is_weak() && symbol.kind() != SymbolKind::Tls;
        let within = index.0 * size_of::<elf::Sym64<LittleEndian>>()
            + std::mem::offset_of!(elf::Sym64<LittleEndian>, st_info);
        Some(Import {
            name: symbol.name().ok().filter(|_| is_needed)?.into(),
            place,
            addend: relocation.addend() as u64,
            binding: table.as_ref()?.address().wrapping_add(within as u64),
        })
    };
    file.dynamic_relocations().into_iter().flatten().filter_map(import).collect()
}

fn needs_libc(file: &Elf) -> Option<bool> {
    let (table, data) = (file.elf_section_table(), file.data());
    let (entries, link) = table.dynamic(LittleEndian, data).ok()??;
    let texts = table.strings(LittleEndian, data, link).ok()?;
    let needed = entries.iter().filter(|it| it.d_tag(LittleEndian) == elf::DT_NEEDED);
    Some({ needed }.any(|it| it.string(LittleEndian, texts) == Ok(b"libc.so.6")))
}

impl Library {
    pub fn read(data: &[u8]) -> Result<Self, String> {
        let advice = "build it with `crashbed cc`, `crashbed c++` or `crashbed cargo build`";
        let file = Elf::parse(data).ok().filter(|it| it.architecture() == Architecture::X86_64);
        let file = file.ok_or(format!("it is no program or library for x86-64; {advice}"))?;
        if file.kind() != object::ObjectKind::Dynamic {
            return Err(format!("it is not linked; {advice}, without `-c`"));
        }
        let ((globals, filled), mut functions) = (globals_of(&file)?, BTreeMap::new());
        let mut members = Vec::new();
        for symbol in file.symbols().chain(file.dynamic_symbols()).filter(|it| it.is_definition()) {
            let (name, address) = (symbol.name().unwrap_or_default(), symbol.address());
            match (symbol.kind(), name.strip_prefix("crashbed_")) {
                (SymbolKind::Text, Some(name)) => drop(functions.insert(name.to_owned(), address)),
                (SymbolKind::Data, _) if globals.contains(&address) && symbol.size() > 0 => {
                    members.push((address - globals.start, symbol.size(), plain_name(name).into()));
                }
                _ => {}
            }
        }
        members.sort();
        let constructors = file.section_by_name(".init_array");
        let mut library = Self {
            functions,
            constructors: constructors.map_or(0..0, |it| it.address()..it.address() + it.size()),
            imports: imports_of(&file),
            globals,
            filled,
            shape: Box::leak(Box::new(shape(
                String::new(),
                Compiled { members, ..Compiled::default() },
            ))),
            needs_libc: needs_libc(&file).unwrap_or(false),
            released: None,
        };
        library.released = Linkage::read(&file, &library)?;
        let Range { start, end } = library.globals;
        if !library.opens() && (start > CODE_BYTES_MAX || end - start > GLOBALS_BYTES_MAX) {
            return Err("it passes the limits of 15 MiB of code and 256 MiB of globals".into());
        }
        Ok(library)
    }

    pub fn function(&self, name: &str) -> Option<Function> {
        self.functions.get(name).copied().map(Function)
    }

    /// Whether its processes are real ones.
    pub fn opens(&self) -> bool {
        self.function("open").is_some() && self.released.is_none()
    }

    pub fn is_released(&self) -> bool {
        self.released.is_some()
    }

    /// What is added to its addresses in a shared space.
    pub fn base(&self) -> u64 {
        GLOBALS.wrapping_sub(self.globals.start)
    }

    /// The address that stands for one of its imports, if nothing defines that.
    pub(super) fn stand_in(nth: usize) -> u64 {
        MISSING + PAGE_BYTES * nth as u64
    }

    /// The missing symbol that an address stands for, if any.
    pub fn missing_at(&self, address: u64) -> Option<&str> {
        Some(&self.imports.get((address.checked_sub(MISSING)? / PAGE_BYTES) as usize)?.name)
    }
}
