//! An address space: its mappings, its page table, and a translation cache in front of that.

use crate::stop::{Fault, Use};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// The size of a page.
pub const PAGE_BYTES: u64 = 4096;
const PAGE: usize = PAGE_BYTES as usize;
const TLB_ENTRIES: usize = 256;

/// What may be done with a page. None is both writable and executable, so decoded code stays true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// Only reading.
    Read,
    /// Reading and writing.
    ReadWrite,
    /// Reading and running.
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

/// Where the contents of a mapping come from.
#[derive(Clone, Debug)]
pub enum Backing {
    /// The pages are private. They start as the bytes from this offset on, and then as zeros.
    Private(Arc<[u8]>, usize),
    /// Every access goes to the [`Bus`](crate::Bus).
    Bus,
}

impl Backing {
    /// Private pages that start as zeros.
    pub fn zeros() -> Self {
        Self::Private(Arc::default(), 0)
    }
}

#[derive(Clone, Debug)]
struct Mapping {
    end: u64,
    protection: Protection,
    backing: Backing,
}

/// A private page that has been touched.
#[derive(Clone, Copy, Debug)]
struct Resident {
    /// Where it lies in [`AddressSpace::frames`].
    frame: u32,
    protection: Protection,
    is_written: bool,
}

/// Remembers the frames of some private pages that allow one use.
#[derive(Clone, Debug)]
struct Tlb {
    pages: [u64; TLB_ENTRIES],
    /// What to add to the low half of an address, to get its place among the frames.
    shifts: [u32; TLB_ENTRIES],
}

impl Tlb {
    const NO_PAGE: u64 = u64::MAX;
    const EMPTY: Self = Self { pages: [Self::NO_PAGE; TLB_ENTRIES], shifts: [0; TLB_ENTRIES] };

    /// Where some bytes lie among the frames. Bytes that cross into the next page always miss,
    /// because that page has another entry.
    #[inline(always)]
    fn find(&self, address: u64, bytes: usize) -> Option<Range<usize>> {
        let entry = (address / PAGE_BYTES) as usize % TLB_ENTRIES;
        let start = (address as u32).wrapping_add(self.shifts[entry]) as usize;
        let last_page = address.wrapping_add(bytes as u64 - 1) / PAGE_BYTES;
        (self.pages[entry] == last_page).then_some(start..start + bytes)
    }

    fn insert(&mut self, page: u64, frame: u32) {
        let entry = page as usize % TLB_ENTRIES;
        (self.pages[entry], self.shifts[entry]) =
            (page, frame.wrapping_sub((page * PAGE_BYTES) as u32));
    }
}

/// What an address leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    /// The byte at this place among the frames.
    Private(usize),
    Bus,
}

/// The memory that a processor sees. A private page takes room only once it has been touched.
#[derive(Clone, Debug)]
pub struct AddressSpace {
    readable: Tlb,
    writable: Tlb,
    /// The entries that are in use in either.
    filled: Vec<usize>,
    frames: Vec<u8>,
    /// The writable mapping of the bus that was used last.
    bus: Range<u64>,
    /// By their first addresses.
    mappings: BTreeMap<u64, Mapping>,
    pages: FxHashMap<u64, Resident>,
    written: Vec<u64>,
}

impl Default for AddressSpace {
    fn default() -> Self {
        let (filled, frames, bus, mappings, pages, written) = Default::default();
        Self {
            readable: Tlb::EMPTY,
            writable: Tlb::EMPTY,
            filled,
            frames,
            bus,
            mappings,
            pages,
            written,
        }
    }
}

impl AddressSpace {
    /// Maps whole pages.
    ///
    /// # Panics
    /// If the range is not one of whole pages, or any of them is mapped already.
    pub fn map(&mut self, range: Range<u64>, protection: Protection, backing: Backing) {
        let Range { start, end } = range;
        assert!((start | end).is_multiple_of(PAGE_BYTES), "a mapping has whole pages");
        if start < end {
            let before = self.mappings.range(..end).next_back();
            assert!(before.is_none_or(|it| it.1.end <= start), "mappings may not overlap");
            self.mappings.insert(start, Mapping { end, protection, backing });
        }
    }

    /// Gives each private page the contents that it started with, and empties the translation cache.
    /// Handlers that miss there set flags that others leave out, so no earlier use may show in it.
    pub fn restore(&mut self) {
        for entry in self.filled.drain(..) {
            (self.readable.pages[entry], self.writable.pages[entry]) = (Tlb::NO_PAGE, Tlb::NO_PAGE);
        }
        for page in self.written.drain(..) {
            let resident = self.pages.get_mut(&page).expect("it has been written");
            resident.is_written = false;
            fill(&mut self.frames[resident.frame as usize..][..PAGE], page, &self.mappings);
        }
    }

    /// Whether a private page in this range has been written since it was last restored.
    pub fn is_written(&self, range: Range<u64>) -> bool {
        let pages = range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES);
        self.written.iter().any(|page| pages.contains(page))
    }

    /// How much of the host's memory the private pages take.
    pub fn bytes(&self) -> usize {
        self.frames.len()
    }

    /// Copies bytes out of private pages.
    ///
    /// # Errors
    /// If one is not private, or may not be read.
    pub fn read(&mut self, address: u64, into: &mut [u8]) -> Result<(), Fault> {
        pieces(address, into.len(), PAGE_BYTES, PAGE).try_for_each(|(address, piece)| {
            let bytes = piece.len();
            into[piece].copy_from_slice(self.private(address, bytes, Use::Read)?);
            Ok(())
        })
    }

    /// Copies bytes into private pages.
    ///
    /// # Errors
    /// If one is not private, or may not be written. The earlier pages have then been written.
    pub fn write(&mut self, address: u64, from: &[u8]) -> Result<(), Fault> {
        pieces(address, from.len(), PAGE_BYTES, PAGE).try_for_each(|(address, piece)| {
            self.private(address, piece.len(), Use::Write)?.copy_from_slice(&from[piece]);
            Ok(())
        })
    }

    /// Some bytes of one private page.
    pub(crate) fn private(
        &mut self,
        address: u64,
        bytes: usize,
        how: Use,
    ) -> Result<&mut [u8], Fault> {
        match self.translate(address, how)? {
            Target::Private(start) => Ok(self.frame(start, bytes)),
            Target::Bus => Err(Fault::Page(address, how)),
        }
    }

    #[inline(always)]
    pub(crate) fn frame(&mut self, start: usize, bytes: usize) -> &mut [u8] {
        &mut self.frames[start..][..bytes]
    }

    /// Some bytes to read, if the translation cache has their page.
    #[inline(always)]
    pub(crate) fn cached(&self, address: u64, bytes: usize) -> Option<&[u8]> {
        self.frames.get(self.readable.find(address, bytes)?)
    }

    /// Some bytes to write, if the translation cache has their page.
    #[inline(always)]
    pub(crate) fn cached_mut(&mut self, address: u64, bytes: usize) -> Option<&mut [u8]> {
        self.frames.get_mut(self.writable.find(address, bytes)?)
    }

    /// Whether an address is in the writable mapping of the bus that was used last.
    #[inline(always)]
    pub(crate) fn is_known_bus(&self, address: u64) -> bool {
        self.bus.contains(&address)
    }

    #[inline(always)]
    pub(crate) fn translate(&mut self, address: u64, how: Use) -> Result<Target, Fault> {
        let cached = match how {
            Use::Execute => None,
            _ if self.is_known_bus(address) => return Ok(Target::Bus),
            Use::Read => self.readable.find(address, 1),
            Use::Write => self.writable.find(address, 1),
        };
        cached.map_or_else(|| self.walk(address, how), |found| Ok(Target::Private(found.start)))
    }

    /// Looks in the page table, and enters the page there if this is its first use.
    #[inline(never)]
    fn walk(&mut self, address: u64, how: Use) -> Result<Target, Fault> {
        let (page, fault) = (address / PAGE_BYTES, Fault::Page(address, how));
        if !self.pages.contains_key(&page) {
            let found = mapping_at(&self.mappings, address);
            let (start, mapping) = found.filter(|it| it.1.protection.allows(how)).ok_or(fault)?;
            if let Backing::Bus = mapping.backing {
                if mapping.protection == Protection::ReadWrite {
                    self.bus = start..mapping.end;
                }
                return Ok(Target::Bus);
            }
            let frame = u32::try_from(self.frames.len()).or(Err(Fault::OutOfMemory))?;
            self.frames.resize(self.frames.len() + PAGE, 0);
            fill(&mut self.frames[frame as usize..], page, &self.mappings);
            let resident = Resident { frame, protection: mapping.protection, is_written: false };
            self.pages.insert(page, resident);
        }
        let resident = self.pages.get_mut(&page).filter(|it| it.protection.allows(how));
        let Resident { frame, is_written, .. } = resident.ok_or(fault)?;
        if self.readable.pages[page as usize % TLB_ENTRIES] == Tlb::NO_PAGE {
            self.filled.push(page as usize % TLB_ENTRIES);
        }
        self.readable.insert(page, *frame);
        if how == Use::Write {
            self.writable.insert(page, *frame);
            if !std::mem::replace(is_written, true) {
                self.written.push(page);
            }
        }
        Ok(Target::Private(*frame as usize + address as usize % PAGE))
    }
}

fn mapping_at(mappings: &BTreeMap<u64, Mapping>, address: u64) -> Option<(u64, &Mapping)> {
    let (&start, mapping) = mappings.range(..=address).next_back()?;
    (address < mapping.end).then_some((start, mapping))
}

/// Gives the frame of a private page its first contents.
fn fill(frame: &mut [u8], page: u64, mappings: &BTreeMap<u64, Mapping>) {
    let address = page * PAGE_BYTES;
    let Some((start, Mapping { backing: Backing::Private(bytes, offset), .. })) =
        mapping_at(mappings, address)
    else {
        unreachable!("the page is private")
    };
    let rest = bytes.get(offset + (address - start) as usize..).unwrap_or_default();
    let (copied, zeroed) = frame.split_at_mut(rest.len().min(PAGE));
    copied.copy_from_slice(&rest[..copied.len()]);
    zeroed.fill(0);
}

/// Cuts some bytes into pieces of at most `most` that cross no multiple of `boundary`. It gives the
/// address of each piece, and its place among the bytes.
#[inline(always)]
pub(crate) fn pieces(
    address: u64,
    bytes: usize,
    boundary: u64,
    most: usize,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, at) = (done, address.wrapping_add(done as u64));
        done += (bytes - done).min(most).min((boundary - at % boundary) as usize);
        (start < bytes).then_some((at, start..done))
    })
}
