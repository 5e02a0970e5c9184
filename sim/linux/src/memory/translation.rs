//! What an address leads to.

use super::PAGE;
use super::frames::{Frame, Frames, GRANULE_BYTES};
use super::space::{Backing, CodeMapping, Guard, Protection, Space, SpaceId};
use crate::call::{Refusal, Reply, Stop};
use crate::files::InodeId;
use crate::kernel::{Kernel, Slot};
use crashbed_x86::{Use, pieces};
use rustc_hash::FxHashSet;
use std::ops::Range;

/// Names a byte of memory, whichever address leads to it and whichever frame holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(pub u64);

impl Place {
    /// Every place has this bit, which no address has.
    pub const MARK: u64 = 1 << 63;
    /// How many places an address space has.
    pub const SPACE_BYTES: u64 = 1 << Self::ADDRESS_BITS;
    const OF_FILE: u64 = 1 << 62;
    const ADDRESS_BITS: u32 = 47;
    const OFFSET_BITS: u32 = 40;

    /// The place of a private byte.
    pub fn of_space(space: SpaceId, address: u64) -> Self {
        Self(Self::MARK | u64::from(space.0) << Self::ADDRESS_BITS | address)
    }

    pub(crate) fn of_file(inode: InodeId, offset: u64) -> Self {
        let offset = offset % (1 << Self::OFFSET_BITS);
        Self(Self::MARK | Self::OF_FILE | u64::from(inode.0) << Self::OFFSET_BITS | offset)
    }

    /// The space and the address of a private byte.
    pub fn private(self) -> Option<(SpaceId, u64)> {
        let space = SpaceId(((self.0 & !Self::MARK) >> Self::ADDRESS_BITS) as u16);
        (self.0 & Self::OF_FILE == 0).then_some((space, self.0 % (1 << Self::ADDRESS_BITS)))
    }

    fn in_file(self) -> (InodeId, u64) {
        let inode = (self.0 % Self::OF_FILE) >> Self::OFFSET_BITS;
        (InodeId(inode as u32), self.0 % (1 << Self::OFFSET_BITS))
    }
}

/// A page in a frame.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    /// Where the frame starts among the bytes of all [`Frames`].
    pub frame: u32,
    /// The place of its first byte.
    pub place: Place,
    /// Whether its mapping allows writing.
    pub is_writable: bool,
    /// Whether other processes may map or change it too.
    pub is_shared: bool,
    /// Which of its bytes may be used.
    pub guard: Guard,
}

impl Page {
    /// Where the byte at an address in this page lies among the bytes of all frames.
    #[inline(always)]
    pub fn offset_of(&self, address: u64) -> usize {
        self.frame as usize + (address % PAGE) as usize
    }

    /// The place of that byte.
    #[inline(always)]
    pub fn place_of(&self, address: u64) -> Place {
        Place(self.place.0 + address % PAGE)
    }

    /// The first of some bytes in this page that its guard forbids, given the bytes of all frames.
    #[inline(always)]
    pub fn first_forbidden(&self, frames: &[u8], address: u64, bytes: usize) -> Option<u64> {
        let (mut at, end) = (address, address + bytes as u64);
        match self.guard {
            Guard::None => None,
            Guard::Bounds(low, _) if at < low => (at < end).then_some(at),
            Guard::Bounds(_, high) => (high.max(at) < end).then_some(high.max(at)),
            Guard::Shadow => {
                while at < end {
                    let (start, shadow) = (
                        at - at % GRANULE_BYTES,
                        u64::from(frames[Frames::shadow_of(self.frame, at)]),
                    );
                    let allowed = start + if shadow > GRANULE_BYTES { 0 } else { shadow };
                    if allowed < end.min(start + GRANULE_BYTES) {
                        return Some(allowed.max(at));
                    }
                    at = start + GRANULE_BYTES;
                }
                None
            }
        }
    }
}

/// What an address leads to.
#[derive(Clone, Copy, Debug)]
pub enum Translation {
    /// A page in a frame.
    Page(Page),
    /// This address on the [device](crate::Device).
    Device(u64),
}

/// Why an address leads nowhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PageFault {
    /// Nothing is mapped there.
    Unmapped,
    /// The mapping's protection forbids that use.
    Forbidden,
    /// The page lies past the end of its file.
    PastEnd,
    /// It is past a limit of the simulation.
    Refused(Refusal),
}

impl From<Stop> for PageFault {
    fn from(stop: Stop) -> Self {
        if let Stop::Refused(refusal) = stop { Self::Refused(refusal) } else { Self::PastEnd }
    }
}

impl Kernel {
    /// A thread's address space.
    #[inline]
    pub fn space_of(&self, slot: Slot) -> SpaceId {
        self.thread_at(slot).space
    }

    pub(crate) fn space_mut(&mut self, space: SpaceId) -> &mut Space {
        self.spaces.get_mut(&space).expect("the space exists")
    }

    /// Translates an address. For a write, the page gets a frame that may be changed.
    ///
    /// # Errors
    /// If the processor would fault.
    pub fn translate(
        &mut self,
        space: SpaceId,
        address: u64,
        how: Use,
    ) -> Result<Translation, PageFault> {
        match self.spaces[&space].at(address) {
            Some((_, &it)) if it.protection.allows(how) => {
                self.resolve(space, address, (it.protection, it.backing), how == Use::Write)
            }
            Some(_) => Err(PageFault::Forbidden),
            None if self.device.window.contains(&address) && how != Use::Execute => {
                Ok(Translation::Device(address))
            }
            None => Err(PageFault::Unmapped),
        }
    }

    fn resolve(
        &mut self,
        space: SpaceId,
        address: u64,
        (protection, backing): (Protection, Backing),
        writes: bool,
    ) -> Result<Translation, PageFault> {
        let (start, is_writable) = (address - address % PAGE, protection.allows(Use::Write));
        let (frame, place, guard) = match backing {
            Backing::Device { shift } => {
                return Ok(Translation::Device(address.wrapping_add(shift)));
            }
            Backing::Shared { inode, shift, .. } => {
                let offset = start.wrapping_add(shift);
                if let Some(page) = self.files.device_address(inode, offset) {
                    return Ok(Translation::Device(page + address % PAGE));
                }
                (
                    self.file_frame(inode, offset, writes)?,
                    Place::of_file(inode, offset),
                    Guard::None,
                )
            }
            Backing::Anonymous(guard) => (
                self.private_frame(space, start, backing, writes)?,
                Place::of_space(space, start),
                guard,
            ),
            Backing::Private { inode, shift } => {
                let frame = self.private_frame(space, start, backing, writes)?;
                // Until it is copied, the page shows what others write to the file.
                let is_copied = self.spaces[&space].pages.get(start / PAGE).is_some();
                match is_copied || self.files.host_file(inode).is_some() {
                    true => (frame, Place::of_space(space, start), Guard::None),
                    false => (frame, Place::of_file(inode, start.wrapping_add(shift)), Guard::None),
                }
            }
        };
        let is_shared = place.private().is_none();
        Ok(Translation::Page(Page { frame, place, is_writable, is_shared, guard }))
    }

    fn file_frame(
        &mut self,
        inode: InodeId,
        offset: u64,
        writes: bool,
    ) -> Result<Frame, PageFault> {
        if writes {
            self.note_mapped_store(inode);
        }
        self.files.frame(inode, offset / PAGE, writes, &mut self.frames)?.ok_or(PageFault::PastEnd)
    }

    fn private_frame(
        &mut self,
        space: SpaceId,
        start: u64,
        backing: Backing,
        writes: bool,
    ) -> Result<Frame, PageFault> {
        let (pages, page) = (&self.spaces[&space].pages, start / PAGE);
        if writes && let Some(own) = pages.own(page) {
            return Ok(own);
        }
        let shown = match (pages.get(page), backing.inode()) {
            (Some(frame), _) => frame,
            (None, Some((inode, shift))) => {
                self.file_frame(inode, start.wrapping_add(shift), false)?
            }
            (None, None) => Frames::ZEROS,
        };
        if !writes {
            return Ok(shown);
        }
        self.frames.outdate(start);
        let pages = &mut self.spaces.get_mut(&space).expect("the space exists").pages;
        Ok(pages.renew(page, shown, &mut self.frames)?)
    }

    /// Where the byte at a place lies among the bytes of all frames, whatever its protection and its
    /// guard. It is `None` if the place has been unmapped.
    pub fn offset_of(&mut self, place: Place, how: Use) -> Option<usize> {
        let Some((space, address)) = place.private() else {
            let (inode, offset) = place.in_file();
            let frame = self.file_frame(inode, offset, how == Use::Write).ok()?;
            return Some(frame as usize + (offset % PAGE) as usize);
        };
        Some(self.page_at(space, address, how)?.offset_of(address))
    }

    /// The page of an address, whatever its protection.
    pub fn page_at(&mut self, space: SpaceId, address: u64, how: Use) -> Option<Page> {
        let it = *self.spaces.get(&space)?.at(address)?.1;
        match self.resolve(space, address, (it.protection, it.backing), how == Use::Write) {
            Ok(Translation::Page(page)) => Some(page),
            _ => None,
        }
    }

    /// Reads bytes as a debugger would. It gives `None` unless they are all in frames.
    pub fn peek(&mut self, space: SpaceId, address: u64, into: &mut [u8]) -> Option<()> {
        pieces(address, into.len(), PAGE, usize::MAX).try_for_each(|(address, piece)| {
            let (start, bytes) =
                (self.page_at(space, address, Use::Read)?.offset_of(address), piece.len());
            into[piece].copy_from_slice(&self.frames.bytes[start..][..bytes]);
            Some(())
        })
    }

    /// The same, for one word.
    pub fn peek_word(&mut self, space: SpaceId, address: u64) -> Option<u64> {
        let mut word = [0; 8];
        self.peek(space, address, &mut word).map(|()| u64::from_le_bytes(word))
    }

    /// Writes bytes as a debugger would.
    pub fn poke(&mut self, space: SpaceId, address: u64, from: &[u8]) -> Option<()> {
        pieces(address, from.len(), PAGE, usize::MAX).try_for_each(|(address, piece)| {
            let start = self.page_at(space, address, Use::Write)?.offset_of(address);
            self.frames.bytes[start..][..piece.len()].copy_from_slice(&from[piece]);
            Some(())
        })
    }

    /// Copies some code from one page.
    ///
    /// # Errors
    /// If it may not be run, or could change while it runs.
    pub fn fetch(
        &mut self,
        space: SpaceId,
        address: u64,
        into: &mut [u8],
    ) -> Result<(), PageFault> {
        let it = *self.spaces[&space].at(address).ok_or(PageFault::Unmapped)?.1;
        if !it.protection.allows(Use::Execute) {
            return Err(PageFault::Forbidden);
        } else if it.protection.allows(Use::Write) || matches!(it.backing, Backing::Shared { .. }) {
            let why = "runs code in a mapping that is writable or shared";
            return Err(PageFault::Refused(Refusal(why.into())));
        }
        // Code that has been decoded is not fetched again, so a fetch may leave no trace.
        let own = self.spaces[&space].pages.get(address / PAGE);
        if let Some((inode, shift)) = it.backing.inode().filter(|_| own.is_none())
            && let Some(file) = self.files.host_file(inode)
        {
            let rest = file.bytes.get(address.wrapping_add(shift) as usize..).unwrap_or_default();
            let (held, past) = into.split_at_mut(rest.len().min(into.len()));
            held.copy_from_slice(&rest[..held.len()]);
            past.fill(0);
            return Ok(());
        }
        self.peek(space, address, into).ok_or(PageFault::PastEnd)
    }

    /// A number that is equal for two spaces only if they have the same code at the same addresses.
    #[inline]
    pub fn code_key(&self, space: SpaceId) -> u64 {
        self.spaces[&space].code_key
    }

    /// The host's files that a space may run.
    pub fn code_mappings(&self, space: SpaceId) -> Vec<CodeMapping> {
        let code = self.spaces[&space].all().filter(|it| it.1.protection.allows(Use::Execute));
        let of_host = |(range, it): (Range<u64>, super::Mapping)| {
            let (inode, shift) = it.backing.inode()?;
            let offset = range.start.wrapping_add(shift);
            Some(CodeMapping { range, offset, file: self.files.host_file(inode)? })
        };
        code.filter_map(of_host).collect()
    }

    /// A number of pages, below 2^22, that differs each time that a space is laid out.
    pub fn layout_shift(&self, space: SpaceId) -> u64 {
        self.spaces[&space].ceiling / PAGE % (1 << 22)
    }

    /// The range of the mapping that holds an address.
    pub fn mapping_at(&self, space: SpaceId, address: u64) -> Option<Range<u64>> {
        self.spaces.get(&space)?.at(address).map(|(start, it)| start..it.end)
    }

    /// The part of the device's window around an address in which nothing else is mapped.
    pub fn window_at(&self, space: SpaceId, address: u64) -> Range<u64> {
        let (gap, window) = (self.spaces[&space].gap_around(address), &self.device.window);
        gap.start.max(window.start)..gap.end.min(window.end)
    }

    /// Gives a private page what it held in the snapshot. It keeps its frame.
    pub fn revert(&mut self, space: SpaceId, address: u64) {
        self.spaces[&space].pages.revert(address / PAGE, &mut self.frames);
    }

    /// The addresses of the private pages that have been written and have no guard.
    pub fn written_pages(&self, space: SpaceId) -> Vec<u64> {
        let space = &self.spaces[&space];
        let is_plain = |address: &u64| {
            let backing = space.at(*address).map(|it| it.1.backing);
            matches!(backing, Some(Backing::ZEROS | Backing::Private { .. }))
        };
        space.pages.within(0..u64::MAX).into_iter().map(|it| it * PAGE).filter(is_plain).collect()
    }

    /// The name of the file that holds a place, with the offset, unless the place is private.
    pub fn file_at(&self, place: Place) -> Option<(String, u64)> {
        let (inode, offset) = place.private().is_none().then(|| place.in_file())?;
        Some((String::from_utf8_lossy(&self.files.path(inode)).into_owned(), offset))
    }

    /// Frees the frames and the files that nothing leads to, if many frames have been taken.
    pub fn collect_garbage(&mut self) {
        if !self.frames.wants_collection() {
            return;
        }
        let mapped =
            self.spaces.values().flat_map(Space::all).filter_map(|it| it.1.backing.inode());
        let kept = mapped.map(|it| it.0).chain(self.ipc.segments()).collect();
        let mut named = FxHashSet::from_iter(self.spaces.values().flat_map(|it| it.pages.frames()));
        self.files.collect(&kept, &mut named);
        self.frames.keep_only(&named);
    }

    /// Notes a change of a range, for translation caches and for those who look for races.
    pub(crate) fn note_remapped(&mut self, space: SpaceId, range: &Range<u64>) {
        const PAGES_LISTED_MAX: u64 = 16;
        self.touched.push((
            Place::of_space(space, range.start),
            range.end - range.start,
            Use::Write,
        ));
        match range.end - range.start <= PAGES_LISTED_MAX * PAGE {
            true => range.clone().step_by(PAGE as usize).for_each(|it| self.frames.outdate(it)),
            false => self.frames.outdate_all(),
        }
    }

    /// Fills a part of the caller's private memory, whatever its protection.
    pub(crate) fn force(&mut self, address: u64, from: &[u8]) -> Reply<()> {
        let poked = self.poke(self.thread().space, address, from);
        poked.ok_or(Stop::Error(linux_raw_sys::errno::EFAULT))
    }
}
