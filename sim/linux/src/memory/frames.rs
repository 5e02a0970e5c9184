//! Physical memory, and the tables that say which frame holds a page.
//!
//! A frame that several tables name is never written: a table copies it first. So a copy of a table
//! is a copy of its pages. Frames that no table names any more are collected now and then.

use super::PAGE;
use crate::call::{Reply, refuse};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;
use std::sync::Arc;

/// Each frame is followed by its *shadow*, which has one byte for every so many of its own.
pub const GRANULE_BYTES: u64 = 16;

const STRIDE: usize = (PAGE + PAGE / GRANULE_BYTES) as usize;

/// The first collection comes when there are so many frames.
const COLLECTION_FRAMES_LEAST: usize = 4096;

/// After so many changes, processors that have not kept up empty their translation caches.
const STALE_MAX: usize = 128;

/// Where a frame starts among the bytes of all.
pub(crate) type Frame = u32;

/// All frames.
#[derive(Clone, Default)]
pub struct Frames {
    /// Their bytes, which are lent to the processor that runs.
    pub bytes: Vec<u8>,
    /// How many of those are in use, and how many belong to the snapshot.
    used: usize,
    frozen: usize,
    free: Vec<Frame>,
    /// How many frames have been taken since the last collection, and how many that left.
    taken: usize,
    survivors: usize,
    /// The latest addresses whose translations have changed, and how many came before them.
    stale: Vec<u64>,
    stale_before: u64,
}

impl Frames {
    /// A frame of zeros, which is never written.
    pub(crate) const ZEROS: Frame = 0;

    pub(crate) fn new() -> Self {
        Self { bytes: vec![0; STRIDE], used: STRIDE, frozen: STRIDE, ..Self::default() }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.used
    }

    /// A new frame that holds the same as another.
    pub(crate) fn copy_of(&mut self, original: Frame) -> Reply<Frame> {
        let frame = match self.free.pop() {
            Some(frame) => frame,
            None if self.used + STRIDE > Frame::MAX as usize => {
                return refuse("uses more than 3.7 GiB of memory");
            }
            None => {
                self.used += STRIDE;
                self.bytes.resize(self.bytes.len().max(self.used), 0);
                (self.used - STRIDE) as Frame
            }
        };
        self.taken += 1;
        self.bytes.copy_within(original as usize..original as usize + STRIDE, frame as usize);
        Ok(frame)
    }

    /// The bytes of a frame.
    pub(crate) fn page(&self, frame: Frame) -> &[u8] {
        &self.bytes[frame as usize..][..PAGE as usize]
    }

    /// The same, to change. Only one table may name the frame.
    pub(crate) fn page_mut(&mut self, frame: Frame) -> &mut [u8] {
        &mut self.bytes[frame as usize..][..PAGE as usize]
    }

    /// Where the shadow byte of an address lies among the bytes, given the frame of its page.
    #[inline(always)]
    pub fn shadow_of(frame: u32, address: u64) -> usize {
        frame as usize + (PAGE + address % PAGE / GRANULE_BYTES) as usize
    }

    /// Notes that the page of an address now leads elsewhere, in some address space.
    pub(crate) fn outdate(&mut self, address: u64) {
        if self.stale.len() == STALE_MAX {
            self.outdate_all();
        }
        self.stale.push(address);
    }

    /// Notes that any page may. A change of a file's frames needs this.
    pub(crate) fn outdate_all(&mut self) {
        self.stale_before = self.epoch() + 1;
        self.stale.clear();
    }

    /// A number that grows whenever a translation changes.
    #[inline(always)]
    pub fn epoch(&self) -> u64 {
        self.stale_before + self.stale.len() as u64
    }

    /// The addresses whose translations have changed since an epoch, or `None` if any may have.
    pub fn stale_since(&self, epoch: u64) -> Option<&[u64]> {
        self.stale.get(epoch.checked_sub(self.stale_before)? as usize..)
    }

    pub(crate) fn freeze(&mut self) {
        self.frozen = self.used;
        self.bytes.truncate(self.used);
        self.thaw();
    }

    /// Frees every frame that is newer than the snapshot.
    pub(crate) fn thaw(&mut self) {
        (self.used, self.taken, self.survivors) = (self.frozen, 0, 0);
        self.free.clear();
        self.outdate_all();
    }

    pub(crate) fn wants_collection(&self) -> bool {
        self.taken > COLLECTION_FRAMES_LEAST.max(self.survivors)
    }

    /// Frees every frame but these and the snapshot's.
    pub(crate) fn keep_only(&mut self, named: &FxHashSet<Frame>) {
        let frames = (self.frozen..self.used).step_by(STRIDE).rev().map(|it| it as Frame);
        self.free = frames.filter(|it| !named.contains(it)).collect();
        (self.taken, self.survivors) = (0, named.len());
    }
}

#[derive(Clone, Copy)]
enum Entry {
    Gone,
    Shared(Frame),
    Own(Frame),
}

/// The frames of the pages of an address space or a file, by the pages' numbers.
#[derive(Clone, Default)]
pub(crate) struct Pages {
    /// As the snapshot has them.
    frozen: Option<Arc<FxHashMap<u64, Frame>>>,
    changed: FxHashMap<u64, Entry>,
}

impl Pages {
    #[inline]
    pub fn get(&self, page: u64) -> Option<Frame> {
        match self.changed.get(&page) {
            Some(&(Entry::Own(frame) | Entry::Shared(frame))) => Some(frame),
            Some(Entry::Gone) => None,
            None => self.frozen.as_ref()?.get(&page).copied(),
        }
    }

    /// The frame of a page, if it may be written as it is.
    #[inline]
    pub fn own(&self, page: u64) -> Option<Frame> {
        if let Entry::Own(frame) = *self.changed.get(&page)? { Some(frame) } else { None }
    }

    /// Gives a page a frame of its own, as a copy of another. The caller outdates its translations.
    pub fn renew(&mut self, page: u64, original: Frame, frames: &mut Frames) -> Reply<Frame> {
        let frame = frames.copy_of(original)?;
        self.changed.insert(page, Entry::Own(frame));
        Ok(frame)
    }

    /// Gives a page of its own the bytes that the snapshot has, or else zeros.
    pub fn revert(&self, page: u64, frames: &mut Frames) {
        if let Some(own) = self.own(page) {
            let frozen = self.frozen.as_ref().and_then(|it| it.get(&page));
            let original = *frozen.unwrap_or(&Frames::ZEROS) as usize;
            frames.bytes.copy_within(original..original + PAGE as usize, own as usize);
        }
    }

    /// The numbers of the pages in a range that have frames, in order.
    pub fn within(&self, range: Range<u64>) -> Vec<u64> {
        let frozen = self.frozen.iter().flat_map(|it| it.keys());
        let count = self.changed.len() + self.frozen.as_ref().map_or(0, |it| it.len());
        let mut pages: Vec<u64> = match range.end.saturating_sub(range.start) <= count as u64 {
            true => range.collect(),
            false => {
                frozen.chain(self.changed.keys()).copied().filter(|it| range.contains(it)).collect()
            }
        };
        pages.retain(|&page| self.get(page).is_some());
        pages.sort_unstable();
        pages.dedup();
        pages
    }

    /// Drops some pages, and gives the numbers of those that had frames.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<u64> {
        let pages = self.within(range);
        for page in &pages {
            match self.frozen.as_ref().is_some_and(|it| it.contains_key(page)) {
                true => self.changed.insert(*page, Entry::Gone),
                false => self.changed.remove(page),
            };
        }
        pages
    }

    /// Gives some pages other numbers, from `to` on. None of those may have a frame.
    pub fn shift(&mut self, range: Range<u64>, to: u64) {
        for page in self.within(range.clone()) {
            let frame = self.get(page).expect("it has one");
            let entry = self.own(page).map_or(Entry::Shared(frame), Entry::Own);
            self.changed.insert(page - range.start + to, entry);
        }
        self.remove(range);
    }

    /// A copy. Both now share all their frames, so the caller outdates all translations.
    pub fn share(&mut self) -> Self {
        for entry in self.changed.values_mut() {
            if let Entry::Own(frame) = *entry {
                *entry = Entry::Shared(frame);
            }
        }
        self.clone()
    }

    /// Makes the present frames those of the snapshot.
    pub fn freeze(&mut self) {
        for (page, entry) in std::mem::take(&mut self.changed) {
            let frozen = Arc::make_mut(self.frozen.get_or_insert_default());
            match entry {
                Entry::Own(frame) | Entry::Shared(frame) => frozen.insert(page, frame),
                Entry::Gone => frozen.remove(&page),
            };
        }
    }

    /// The frames that it names, apart from the snapshot's.
    pub fn frames(&self) -> impl Iterator<Item = Frame> {
        self.changed.values().filter_map(|entry| match *entry {
            Entry::Own(frame) | Entry::Shared(frame) => Some(frame),
            Entry::Gone => None,
        })
    }
}
