//! A shared library, laid out and relocated so that its globals lie where the simulator has them.

use crate::source::{Elf, plain_name};
use crashbed_memory::Layout;
use object::elf;
use object::read::elf::{ProgramHeader, SectionHeader};
use object::{Architecture, LittleEndian, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable};
use object::{RelocationFlags, RelocationTarget, SymbolKind};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// A symbol of the runtime. Raise its number when the system calls that it makes to us change.
const MARK: &str = "__crashbed_runtime_1";

pub(crate) const GLOBALS: u64 = Layout::GLOBALS.get();
const GLOBALS_BYTES_MAX: u64 = 256 << 20;
const THREAD_LOCALS_BYTES_MAX: u64 = 1 << 20;
const PAGE: u64 = 4096;

/// Below this, an address is a null pointer with an offset.
pub(crate) const LOWEST: u64 = 1 << 20;

/// Each symbol that the library lacks is given a page from here, so that a fault there can name it.
const IMPORTS: u64 = 0x6000_0000_0000;

/// A page of code that the loader supplies. It begins with the resolver of thread-locals.
pub(crate) const STUBS: u64 = 0x6fff_0000_0000;

pub(crate) struct Image {
    /// The address of the file's first byte.
    pub base: u64,
    /// Code, constants, and then the globals that do not start as zero.
    pub bytes: Arc<[u8]>,
    pub code: Range<u64>,
    pub globals_bytes: u64,
    /// Each global's offset from [`GLOBALS`], its size and its name.
    pub globals: Vec<(u64, u64, String)>,
    /// What a process's thread-locals start as.
    pub thread_locals: Vec<u8>,
    pub constructors: Vec<u64>,
    /// The address of each function `crashbed_NAME`, by `NAME`.
    pub functions: BTreeMap<String, u64>,
    imports: Vec<String>,
}

fn damaged<T>(_: T) -> String {
    "the library is damaged".into()
}

impl Image {
    pub fn parse(data: &[u8]) -> Result<Elf<'_>, String> {
        let advice = "build it with `crashbed cc`, `crashbed c++` or `crashbed cargo build`";
        let file = Elf::parse(data).ok().filter(|it| it.architecture() == Architecture::X86_64);
        let file = file.ok_or(format!("it is no library for x86-64; {advice}"))?;
        if file.kind() != object::ObjectKind::Dynamic {
            return Err(format!("it is not linked as a library; {advice}, without `-c`"));
        }
        let mut symbols = file.symbols().chain(file.dynamic_symbols());
        match symbols.any(|it| it.name() == Ok(MARK)) {
            true => Ok(file),
            false => Err(format!("it lacks this crashbed's runtime; {advice}")),
        }
    }

    pub fn load(file: &Elf) -> Result<Self, String> {
        let headers = |kind| {
            file.elf_program_headers().iter().filter(move |it| it.p_type(LittleEndian) == kind)
        };
        let span = |it: &elf::ProgramHeader64<LittleEndian>| {
            it.p_vaddr(LittleEndian)
                ..it.p_vaddr(LittleEndian).saturating_add(it.p_memsz(LittleEndian))
        };
        let fixed = headers(elf::PT_GNU_RELRO).next().map(span).ok_or_else(|| damaged(()))?.end;
        let end = headers(elf::PT_LOAD).map(|it| span(it).end).max().unwrap_or(0);
        let split = fixed.min(GLOBALS).next_multiple_of(PAGE);
        if split > GLOBALS - LOWEST || end.saturating_sub(split) > GLOBALS_BYTES_MAX {
            return Err("it passes the limits of 15 MiB of code and 256 MiB of globals".into());
        }
        let (base, mut bytes, mut code) = (GLOBALS - split, vec![0; split as usize], 0..0);
        for header in headers(elf::PT_LOAD) {
            let (data, span) =
                (header.data(LittleEndian, file.data()).map_err(damaged)?, span(header));
            let filled = span.start as usize..span.start as usize + data.len();
            bytes.resize(bytes.len().max(filled.end.next_multiple_of(8)), 0);
            bytes[filled.clone()].copy_from_slice(data);
            if header.p_flags(LittleEndian) & elf::PF_X == elf::PF_X {
                code = base + span.start..base + filled.end as u64;
            }
        }
        if code.is_empty() || code.end > GLOBALS {
            return Err(damaged(()));
        }
        let locals = headers(elf::PT_TLS).next();
        let locals_bytes = locals.map_or(0, |it| {
            it.p_memsz(LittleEndian)
                .min(u32::MAX.into())
                .next_multiple_of(it.p_align(LittleEndian).clamp(64, PAGE))
        });
        if locals_bytes > THREAD_LOCALS_BYTES_MAX {
            return Err("it passes the limit of 1 MiB of thread-locals".into());
        }
        let mut image = Self {
            base,
            bytes: bytes.into(),
            code,
            globals_bytes: end.saturating_sub(split).next_multiple_of(8).max(8),
            globals: Vec::new(),
            thread_locals: vec![0; locals_bytes as usize],
            constructors: Vec::new(),
            functions: BTreeMap::new(),
            imports: Vec::new(),
        };
        image.relocate(file)?;
        if let Some(header) = locals {
            let first = image.slice(span(header).start, header.p_filesz(LittleEndian))?.to_vec();
            image
                .thread_locals
                .get_mut(..first.len())
                .ok_or_else(|| damaged(()))?
                .copy_from_slice(&first);
        }
        if let Some(section) = file.section_by_name(".init_array") {
            let words = image.slice(section.address(), section.size())?.as_chunks().0;
            image.constructors = words.iter().map(|&word| u64::from_le_bytes(word)).collect();
        }
        image.read_symbols(file);
        Ok(image)
    }

    fn slice(&self, start: u64, bytes: u64) -> Result<&[u8], String> {
        let rest = self.bytes.get(start as usize..);
        rest.and_then(|it| it.get(..bytes as usize)).ok_or_else(|| damaged(()))
    }

    fn relocate(&mut self, file: &Elf) -> Result<(), String> {
        let (symbols, locals) = (file.dynamic_symbol_table(), self.thread_locals.len() as u64);
        for (mut place, relocation) in file.dynamic_relocations().into_iter().flatten() {
            let (mut name, mut offset, mut address) = ("", 0, self.base);
            if let (RelocationTarget::Symbol(index), Some(symbols)) =
                (relocation.target(), &symbols)
            {
                let symbol = symbols.symbol_by_index(index).map_err(damaged)?;
                (name, offset) = (symbol.name().map_err(damaged)?, symbol.address());
                address = match symbol.is_undefined() {
                    true if symbol.kind() == SymbolKind::Tls => {
                        return Err(format!("the thread-local `{name}` is in another library"));
                    }
                    true if symbol.is_weak() => 0,
                    true => self.import(name),
                    false => address.wrapping_add(offset),
                };
            }
            let RelocationFlags::Elf { r_type } = relocation.flags() else { continue };
            let value = match r_type {
                elf::R_X86_64_NONE => continue,
                elf::R_X86_64_64
                | elf::R_X86_64_GLOB_DAT
                | elf::R_X86_64_JUMP_SLOT
                | elf::R_X86_64_RELATIVE => address,
                // The runtime's `__tls_get_addr` adds the two to the thread pointer.
                elf::R_X86_64_DTPMOD64 => locals.wrapping_neg(),
                elf::R_X86_64_DTPOFF64 => offset,
                elf::R_X86_64_TPOFF64 => offset.wrapping_sub(locals),
                elf::R_X86_64_TLSDESC => {
                    self.write(place, STUBS)?;
                    place = place.wrapping_add(8);
                    offset.wrapping_sub(locals)
                }
                elf::R_X86_64_IRELATIVE => self.import("a function that is chosen by `ifunc`"),
                _ => return Err(format!("relocation {r_type:?} of `{name}` is not modelled")),
            };
            let addend = if r_type == elf::R_X86_64_IRELATIVE { 0 } else { relocation.addend() };
            self.write(place, value.wrapping_add_signed(addend))?;
        }
        // A packed relocation is a relative one, whose addend lies at its place.
        for section in file.elf_section_table().iter() {
            for place in
                section.relr(LittleEndian, file.data()).map_err(damaged)?.into_iter().flatten()
            {
                let addend = self.slice(place, 8)?.try_into().map_err(damaged)?;
                self.write(place, self.base.wrapping_add(u64::from_le_bytes(addend)))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, place: u64, word: u64) -> Result<(), String> {
        self.slice(place, 8)?;
        Arc::make_mut(&mut self.bytes)[place as usize..][..8].copy_from_slice(&word.to_le_bytes());
        Ok(())
    }

    fn import(&mut self, name: &str) -> u64 {
        self.imports.push(name.to_owned());
        IMPORTS + PAGE * (self.imports.len() as u64 - 1)
    }

    /// The missing symbol that an address stands for, if any.
    pub fn import_at(&self, address: u64) -> Option<&str> {
        Some(self.imports.get((address.checked_sub(IMPORTS)? / PAGE) as usize)?)
    }

    fn read_symbols(&mut self, file: &Elf) {
        for symbol in file.symbols().chain(file.dynamic_symbols()).filter(|it| it.is_definition()) {
            let name = symbol.name().unwrap_or_default();
            let address = self.base.wrapping_add(symbol.address());
            if let (SymbolKind::Text, Some(name)) = (symbol.kind(), name.strip_prefix("crashbed_"))
            {
                self.functions.insert(name.to_owned(), address);
            } else if symbol.kind() == SymbolKind::Data && address >= GLOBALS && symbol.size() > 0 {
                self.globals.push((address - GLOBALS, symbol.size(), plain_name(name).to_owned()));
            }
        }
        self.globals.sort();
    }
}
