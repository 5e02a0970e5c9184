//! The frames that a processor reaches by itself, and its translation cache.
//!
//! The page table is not here. On a miss the processor asks its [`Bus`](crate::Bus), which may then
//! fill the cache.

use crate::stop::Use;
use std::ops::Range;

/// The size of a page.
pub const PAGE_BYTES: u64 = 4096;
const TLB_ENTRIES: usize = 256;

/// Remembers the frames of some pages that allow one use.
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

    fn evict(&mut self, page: u64) {
        let held = &mut self.pages[page as usize % TLB_ENTRIES];
        if *held == page {
            *held = Self::NO_PAGE;
        }
    }
}

/// The memory that a processor reads and writes in place.
#[derive(Clone, Debug)]
pub struct Memory {
    /// The bytes of all frames, at most 4 GiB. Processors that share them pass them on.
    pub frames: Vec<u8>,
    /// Addresses whose loads and stores go to the bus with no translation.
    pub window: Range<u64>,
    readable: Tlb,
    writable: Tlb,
    /// The entries that may be in use in either, one bit each.
    filled: [u64; TLB_ENTRIES / 64],
}

impl Default for Memory {
    fn default() -> Self {
        let (frames, window, filled) = Default::default();
        Self { frames, window, readable: Tlb::EMPTY, writable: Tlb::EMPTY, filled }
    }
}

impl Memory {
    /// Lets later reads of an address's page, and writes too if `how` is one, go straight to the
    /// frame that starts at this place.
    #[inline]
    pub fn cache(&mut self, address: u64, frame: u32, how: Use) {
        let (page, entry) = (address / PAGE_BYTES, (address / PAGE_BYTES) as usize % TLB_ENTRIES);
        self.filled[entry / 64] |= 1 << (entry % 64);
        self.readable.insert(page, frame);
        if how == Use::Write {
            self.writable.insert(page, frame);
        }
    }

    /// Makes the next use of an address's page miss.
    #[inline]
    pub fn evict(&mut self, address: u64) {
        self.readable.evict(address / PAGE_BYTES);
        self.writable.evict(address / PAGE_BYTES);
    }

    /// Makes the next write to every page miss.
    pub fn evict_writable(&mut self) {
        entries(self.filled).for_each(|entry| self.writable.pages[entry] = Tlb::NO_PAGE);
    }

    /// Empties the translation cache.
    pub fn evict_all(&mut self) {
        for entry in entries(std::mem::take(&mut self.filled)) {
            (self.readable.pages[entry], self.writable.pages[entry]) = (Tlb::NO_PAGE, Tlb::NO_PAGE);
        }
        self.window = 0..0;
    }

    #[inline(always)]
    pub(crate) fn frame(&mut self, start: usize, bytes: usize) -> &mut [u8] {
        &mut self.frames[start..][..bytes]
    }

    /// Where some bytes lie among the frames, if the translation cache has their page.
    #[inline(always)]
    pub(crate) fn place(&self, address: u64, bytes: usize, how: Use) -> Option<usize> {
        let tlb = if how == Use::Write { &self.writable } else { &self.readable };
        tlb.find(address, bytes.max(1)).map(|found| found.start)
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
}

/// The numbers of the bits that are set.
fn entries<const WORDS: usize>(words: [u64; WORDS]) -> impl Iterator<Item = usize> {
    words.into_iter().enumerate().flat_map(|(nth, mut word)| {
        std::iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
            word &= word - 1;
            Some(64 * nth + bit)
        })
    })
}

/// Cuts some bytes into pieces of at most `most` that cross no multiple of `boundary`. It gives the
/// address of each piece, and its place among the bytes.
#[inline(always)]
pub fn pieces(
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
