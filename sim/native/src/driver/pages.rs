//! The page table of a process's private memory. Its frames lie in the processor's [`Memory`].

use crashbed_x86::{Fault, Memory, PAGE_BYTES, Use, pieces};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

const PAGE: usize = PAGE_BYTES as usize;

/// What may be done with a page. None is both writable and executable, so decoded code stays true.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protection {
    Read,
    ReadWrite,
    ReadExecute,
}

impl Protection {
    fn allows(self, how: Use) -> bool {
        match how {
            Use::Read => true,
            Use::Write => self == Self::ReadWrite,
            Use::Execute => self == Self::ReadExecute,
        }
    }
}

/// Whole pages, which start as `bytes` from `offset` on, and then as zeros.
pub(super) struct Mapping {
    pub range: Range<u64>,
    pub protection: Protection,
    pub bytes: Arc<[u8]>,
    pub offset: usize,
}

impl Mapping {
    /// Gives the frame of one of its pages its first contents.
    fn fill(&self, frame: &mut [u8], page: u64) {
        let start = self.offset + (page * PAGE_BYTES - self.range.start) as usize;
        let rest = self.bytes.get(start..).unwrap_or_default();
        let (copied, zeroed) = frame.split_at_mut(rest.len().min(PAGE));
        copied.copy_from_slice(&rest[..copied.len()]);
        zeroed.fill(0);
    }
}

/// A page that has been touched.
struct Resident {
    /// Where it lies among the frames.
    frame: u32,
    mapping: usize,
    is_written: bool,
}

/// A page takes room only once it has been touched.
pub(super) struct Pages {
    mappings: Vec<Mapping>,
    resident: FxHashMap<u64, Resident>,
    written: Vec<u64>,
}

impl Pages {
    pub fn new(mappings: Vec<Mapping>) -> Self {
        Self { mappings, resident: FxHashMap::default(), written: Vec::new() }
    }

    /// Gives each page the contents that it started with, and empties the translation cache.
    /// Handlers that miss there set flags that others leave out, so no earlier use may show in it.
    pub fn restore(&mut self, memory: &mut Memory) {
        memory.evict_all();
        for page in self.written.drain(..) {
            let resident = self.resident.get_mut(&page).expect("it has been written");
            resident.is_written = false;
            let frame = &mut memory.frames[resident.frame as usize..][..PAGE];
            self.mappings[resident.mapping].fill(frame, page);
        }
    }

    /// Whether a page in this range has been written since it was last restored.
    pub fn is_written(&self, range: Range<u64>) -> bool {
        let pages = range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES);
        self.written.iter().any(|page| pages.contains(page))
    }

    /// Copies bytes out, for reading or for running.
    pub fn read(
        &mut self,
        memory: &mut Memory,
        address: u64,
        into: &mut [u8],
        how: Use,
    ) -> Result<(), Fault> {
        pieces(address, into.len(), PAGE_BYTES, PAGE).try_for_each(|(address, piece)| {
            let (start, bytes) = (self.place(memory, address, how)?, piece.len());
            into[piece].copy_from_slice(&memory.frames[start..][..bytes]);
            Ok(())
        })
    }

    /// Copies bytes in.
    pub fn write(&mut self, memory: &mut Memory, address: u64, from: &[u8]) -> Result<(), Fault> {
        pieces(address, from.len(), PAGE_BYTES, PAGE).try_for_each(|(address, piece)| {
            let start = self.place(memory, address, Use::Write)?;
            memory.frames[start..][..piece.len()].copy_from_slice(&from[piece]);
            Ok(())
        })
    }

    /// Where a byte lies among the frames. Its page enters the translation cache.
    #[inline]
    pub fn place(&mut self, memory: &mut Memory, address: u64, how: Use) -> Result<usize, Fault> {
        let page = address / PAGE_BYTES;
        let Some(resident) = self.resident.get_mut(&page) else {
            return self.place_first(memory, address, how);
        };
        if !self.mappings[resident.mapping].protection.allows(how) {
            return Err(Fault::Page(address, how));
        }
        if how == Use::Write && !std::mem::replace(&mut resident.is_written, true) {
            self.written.push(page);
        }
        memory.cache(address, resident.frame, how);
        Ok(resident.frame as usize + address as usize % PAGE)
    }

    /// The same for a page that has no frame yet.
    #[cold]
    fn place_first(&mut self, memory: &mut Memory, address: u64, how: Use) -> Result<usize, Fault> {
        let allows = |it: &Mapping| it.range.contains(&address) && it.protection.allows(how);
        let mapping = self.mappings.iter().position(allows).ok_or(Fault::Page(address, how))?;
        let frame = u32::try_from(memory.frames.len()).or(Err(Fault::OutOfMemory))?;
        let page = address / PAGE_BYTES;
        memory.frames.resize(frame as usize + PAGE, 0);
        self.mappings[mapping].fill(&mut memory.frames[frame as usize..], page);
        self.resident.insert(page, Resident { frame, mapping, is_written: false });
        self.place(memory, address, how)
    }
}
