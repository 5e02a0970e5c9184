//! Reads the headers of an ELF file, and maps its segments.

use crate::call::{Reply, Stop, refuse, require};
use crate::files::InodeId;
use crate::kernel::Kernel;
use crate::memory::{ADDRESS_END, Backing, PAGE, Protection};
use linux_raw_sys::errno::ENOEXEC;
use linux_raw_sys::general::{PATH_MAX, PROT_EXEC, PROT_READ, PROT_WRITE};
use object::LittleEndian as Le;
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

/// The program headers must lie within so many bytes of the start.
const HEADERS_BYTES_MAX: u64 = 1 << 16;

pub(super) const HEADER_BYTES: u64 = size_of::<ProgramHeader64<Le>>() as u64;

struct Segment {
    address: u64,
    offset: u64,
    file_bytes: u64,
    bytes: u64,
    protection: Protection,
}

/// An executable or a library. Its addresses are those in the file.
pub(super) struct Elf {
    inode: InodeId,
    segments: Vec<Segment>,
    /// Whether it may be loaded anywhere.
    pub is_movable: bool,
    pub entry: u64,
    /// Where its program headers are, and how many.
    pub headers: (u64, u64),
    pub interpreter: Option<Vec<u8>>,
}

fn protection_of(header: &ProgramHeader64<Le>) -> Protection {
    let rights = [(elf::PF_R, PROT_READ), (elf::PF_W, PROT_WRITE), (elf::PF_X, PROT_EXEC)];
    let given = rights.into_iter().filter(|it| header.p_flags(Le) & it.0 == it.0);
    Protection(given.map(|it| it.1).sum())
}

impl Elf {
    /// The end of its last page.
    pub fn end(&self) -> u64 {
        let ends = self.segments.iter().map(|it| it.address + it.bytes);
        ends.max().unwrap_or(0).next_multiple_of(PAGE)
    }
}

impl Kernel {
    /// Up to so many bytes of a file.
    pub(super) fn bytes_of(&mut self, inode: InodeId, offset: u64, most: u64) -> Reply<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.files.size(inode).saturating_sub(offset)) as usize];
        self.read_data(inode, offset, &mut bytes)?;
        Ok(bytes)
    }

    pub(super) fn read_elf(&mut self, inode: InodeId) -> Reply<Elf> {
        let bad = |_| Stop::Error(ENOEXEC);
        let bytes = self.bytes_of(inode, 0, HEADERS_BYTES_MAX)?;
        let header = FileHeader64::<Le>::parse(&*bytes).ok();
        let Some(header) =
            header.filter(|it| it.is_little_endian() && it.e_machine(Le) == elf::EM_X86_64)
        else {
            require(bytes.starts_with(&elf::ELFMAG), ENOEXEC)?;
            return refuse("runs a program that is not for x86-64");
        };
        require([elf::ET_EXEC, elf::ET_DYN].contains(&header.e_type(Le)), ENOEXEC)?;
        let all = header.program_headers(Le, &*bytes).map_err(bad)?;
        let (mut segments, mut interpreter, mut headers) = (Vec::new(), None, 0);
        for it in all {
            let (address, offset) = (it.p_vaddr(Le), it.p_offset(Le));
            let (file_bytes, bytes) = (it.p_filesz(Le), it.p_memsz(Le));
            if it.p_type(Le) == elf::PT_INTERP {
                let text = self.bytes_of(inode, offset, file_bytes.min(PATH_MAX.into()))?;
                interpreter = text.split(|&it| it == 0).next().map(<[u8]>::to_vec);
            } else if it.p_type(Le) == elf::PT_LOAD && bytes > 0 {
                let fits = address.checked_add(bytes).is_some_and(|end| end <= ADDRESS_END / 4);
                let is_held =
                    offset.checked_add(file_bytes).is_some_and(|end| end <= self.files.size(inode));
                require(
                    fits && is_held && file_bytes <= bytes && address % PAGE == offset % PAGE,
                    ENOEXEC,
                )?;
                if (offset..offset + file_bytes).contains(&header.e_phoff(Le)) {
                    headers = address + header.e_phoff(Le) - offset;
                }
                segments.push(Segment {
                    address,
                    offset,
                    file_bytes,
                    bytes,
                    protection: protection_of(it),
                });
            }
        }
        require(!segments.is_empty(), ENOEXEC)?;
        let (is_movable, entry) = (header.e_type(Le) == elf::ET_DYN, header.e_entry(Le));
        Ok(Elf {
            inode,
            segments,
            is_movable,
            entry,
            headers: (headers, all.len() as u64),
            interpreter,
        })
    }

    /// Writes a library's headers below `top`, after the two that the loader expects of a program.
    /// It gives the new top, and their address and count.
    pub(super) fn add_headers(
        &mut self,
        library: &Elf,
        bias: u64,
        top: u64,
        loader: &[u8],
    ) -> Reply<(u64, (u64, u64))> {
        let count = library.headers.1 + 2;
        let start = (top - count * HEADER_BYTES - loader.len() as u64 - 1) & !15;
        let header = |kind: elf::ProgramType, address: u64| {
            [kind.0.into(), 0, address.wrapping_sub(bias), 0, 0, 0, 0].map(u64::to_le_bytes)
        };
        let added =
            [header(elf::PT_PHDR, start), header(elf::PT_INTERP, start + count * HEADER_BYTES)];
        let mut own =
            self.read(bias + library.headers.0, (library.headers.1 * HEADER_BYTES) as usize)?;
        // Some linkers give a library the first of them, which would now be wrong.
        for header in own.chunks_mut(HEADER_BYTES as usize) {
            if header.starts_with(&elf::PT_PHDR.0.to_le_bytes()) {
                header.fill(0);
            }
        }
        self.force(start, &[added.as_flattened().as_flattened(), &own, loader].concat())?;
        Ok((start, (start, count)))
    }

    /// Maps a file into the caller's space, so much above its own addresses.
    pub(super) fn map_elf(&mut self, file: &Elf, bias: u64) -> Reply<()> {
        for segment in &file.segments {
            let address = bias + segment.address;
            let (start, filled) = (address - address % PAGE, address + segment.file_bytes);
            let cut = if segment.file_bytes == 0 { start } else { filled.next_multiple_of(PAGE) };
            let backing =
                Backing::Private { inode: file.inode, shift: segment.offset.wrapping_sub(address) };
            self.map(start..cut, segment.protection, backing);
            if segment.bytes > segment.file_bytes {
                let end = (address + segment.bytes).next_multiple_of(PAGE);
                self.map(cut..end, segment.protection, Backing::ZEROS);
                self.force(filled, &vec![0; cut.saturating_sub(filled) as usize])?;
            }
        }
        Ok(())
    }
}
