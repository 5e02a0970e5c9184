//! An address space: which ranges are mapped, and to what.

use super::PAGE;
use super::frames::{Frames, Pages};
use crate::files::{HostFile, InodeId};
use crashbed_x86::Use;
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// The end of the addresses that a program can map.
pub(crate) const ADDRESS_END: u64 = (1 << 47) - PAGE;

/// Nothing is mapped below this, so that a null pointer faults.
pub(crate) const ADDRESS_LEAST: u64 = 1 << 16;

/// Names an address space while it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpaceId(pub(crate) u16);

impl SpaceId {
    /// How many there are. One fits in a [`Place`](super::Place) beside an address.
    pub(crate) const COUNT: u32 = 1 << 15;
}

/// The `PROT_` bits of a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Protection(pub u32);

impl Protection {
    pub const DATA: Self = Self(PROT_READ | PROT_WRITE);

    /// On x86, whatever may be written or run may be read.
    pub fn allows(self, how: Use) -> bool {
        match how {
            Use::Read => self.0 != 0,
            Use::Write => self.0 & PROT_WRITE != 0,
            Use::Execute => self.0 & PROT_EXEC != 0,
        }
    }
}

/// Which bytes of a mapping a program may use. An allocator sets this, to catch misuse of its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// All of them.
    None,
    /// In each [granule](super::GRANULE_BYTES), as many as its shadow byte says, or none if that is
    /// more than a granule has.
    Shadow,
    /// Those from the first address up to the second.
    Bounds(u64, u64),
}

/// Where a mapping's contents come from. A `shift` is what to add to an address, to get its offset in
/// the file or its address on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backing {
    Anonymous(Guard),
    /// A page shows the file until it is written, and is then a copy.
    Private {
        inode: InodeId,
        shift: u64,
    },
    Shared {
        inode: InodeId,
        shift: u64,
        may_write: bool,
    },
    Device {
        shift: u64,
    },
}

impl Backing {
    pub const ZEROS: Self = Self::Anonymous(Guard::None);

    pub fn inode(self) -> Option<(InodeId, u64)> {
        match self {
            Self::Private { inode, shift } | Self::Shared { inode, shift, .. } => {
                Some((inode, shift))
            }
            _ => None,
        }
    }

    /// The backing that gives the same contents so much further up.
    pub fn moved(mut self, by: u64) -> Self {
        if let Self::Private { shift, .. } | Self::Shared { shift, .. } | Self::Device { shift } =
            &mut self
        {
            *shift = shift.wrapping_sub(by);
        }
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub end: u64,
    pub protection: Protection,
    pub backing: Backing,
}

/// A part of a host's file that may be run.
#[derive(Clone)]
pub struct CodeMapping {
    /// Its addresses.
    pub range: Range<u64>,
    /// The offset of the first of them in the file.
    pub offset: u64,
    /// The file.
    pub file: Arc<HostFile>,
}

#[derive(Clone, Default)]
pub(crate) struct Space {
    /// By their first addresses.
    mappings: Arc<BTreeMap<u64, Mapping>>,
    /// The private pages that have been written.
    pub pages: Pages,
    /// The heap of `brk`.
    pub heap: Range<u64>,
    /// Mappings go below this, unless they ask for an address.
    pub ceiling: u64,
    /// The first thread's stack.
    pub stack: Range<u64>,
    /// A hash of every change to what may be run.
    pub code_key: u64,
}

impl Space {
    pub fn freeze(&mut self) {
        self.pages.freeze();
    }

    /// A copy, as `fork` makes it.
    pub fn fork(&mut self, frames: &mut Frames) -> Self {
        frames.outdate_all();
        let pages = self.pages.share();
        Self {
            pages,
            mappings: self.mappings.clone(),
            heap: self.heap.clone(),
            stack: self.stack.clone(),
            ..*self
        }
    }

    /// The mapping that holds an address, with its start.
    #[inline]
    pub fn at(&self, address: u64) -> Option<(u64, &Mapping)> {
        let (&start, mapping) = self.mappings.range(..=address).next_back()?;
        (address < mapping.end).then_some((start, mapping))
    }

    /// The parts of the mappings that lie in a range, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Mapping)> {
        let first = self.at(range.start).map_or(range.start, |it| it.0);
        let all = self.mappings.range(first..range.end.max(first));
        all.map(move |(&start, it)| (start.max(range.start)..it.end.min(range.end), *it))
    }

    pub fn all(&self) -> impl Iterator<Item = (Range<u64>, Mapping)> {
        self.within(0..u64::MAX)
    }

    pub fn is_free(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_none()
    }

    pub fn is_mapped(&self, range: Range<u64>) -> bool {
        self.within(range.clone()).map(|it| it.0.end - it.0.start).sum::<u64>()
            == range.end - range.start
    }

    /// The widest range around an address in which nothing is mapped.
    pub fn gap_around(&self, address: u64) -> Range<u64> {
        let start = self.mappings.range(..=address).next_back().map_or(0, |it| it.1.end);
        start..self.mappings.range(address..).next().map_or(u64::MAX, |it| *it.0)
    }

    /// The highest free range of this size that ends below `ceiling`.
    pub fn find_room(&self, bytes: u64, mut ceiling: u64) -> Option<u64> {
        for (&start, mapping) in self.mappings.range(..ceiling).rev() {
            if ceiling.saturating_sub(mapping.end) >= bytes {
                break;
            }
            ceiling = start;
        }
        ceiling.checked_sub(bytes).filter(|&start| start >= ADDRESS_LEAST)
    }

    /// Replaces the mappings of a range, and leaves its pages as they are.
    pub fn set(&mut self, range: Range<u64>, new: Option<(Protection, Backing)>) {
        if range.is_empty() {
            return;
        }
        let mappings = Arc::make_mut(&mut self.mappings);
        for cut in [range.start, range.end] {
            if let Some((_, before)) =
                mappings.range_mut(..cut).next_back().filter(|it| it.1.end > cut)
            {
                let after = *before;
                before.end = cut;
                mappings.insert(cut, after);
            }
        }
        while let Some((&start, _)) = mappings.range(range.clone()).next() {
            mappings.remove(&start);
        }
        let Some((protection, backing)) = new else { return };
        let is_alike = |it: &Mapping| (it.protection, it.backing) == (protection, backing);
        let before = mappings.range(..range.start).next_back();
        let start = before.filter(|it| it.1.end == range.start && is_alike(it.1)).map(|it| *it.0);
        let end = mappings.get(&range.end).filter(|it| is_alike(it)).map(|it| it.end);
        if end.is_some() {
            mappings.remove(&range.end);
        }
        let mapping = Mapping { end: end.unwrap_or(range.end), protection, backing };
        mappings.insert(start.unwrap_or(range.start), mapping);
    }
}
