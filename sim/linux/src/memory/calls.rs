//! The calls that change an address space.

use super::space::{ADDRESS_END, ADDRESS_LEAST, Backing, Guard, Protection, Space, SpaceId};
use super::{PAGE, Place};
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::files::InodeId;
use crate::kernel::{Kernel, Pid};
use crashbed_x86::Use;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use rustc_hash::FxBuildHasher;
use std::collections::btree_map::Entry;
use std::fmt::Write;
use std::hash::BuildHasher;
use std::ops::Range;

const PROTECTIONS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;

/// The flags of `mmap` that are heeded, or that only tell Linux how to spend its memory.
const MAP_FLAGS: u32 = MAP_TYPE
    | MAP_FIXED
    | MAP_FIXED_NOREPLACE
    | MAP_ANONYMOUS
    | MAP_32BIT
    | MAP_SYNC
    | MAP_DENYWRITE
    | MAP_EXECUTABLE
    | MAP_LOCKED
    | MAP_NONBLOCK
    | MAP_NORESERVE
    | MAP_POPULATE
    | MAP_STACK;

/// Linux's usual policy of overcommitting refuses a private mapping that could never be filled.
const COMMITTED_BYTES_MAX: u64 = 1 << 40;

/// The pages of some bytes that start at a page.
fn pages_at(start: u64, bytes: u64, error: u32) -> Reply<Range<u64>> {
    require(start.is_multiple_of(PAGE), EINVAL)?;
    let end = start.checked_add(bytes).and_then(|end| end.checked_next_multiple_of(PAGE));
    Ok(start..end.filter(|&end| end <= ADDRESS_END).ok_or(Stop::Error(error))?)
}

fn numbers(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE..range.end / PAGE
}

impl Kernel {
    fn space(&self) -> &Space {
        &self.spaces[&self.thread().space]
    }

    pub(crate) fn add_space(&mut self, space: Space) -> SpaceId {
        loop {
            self.spaces_made += 1;
            let id = SpaceId((self.spaces_made % SpaceId::COUNT) as u16);
            if let Entry::Vacant(entry) = self.spaces.entry(id) {
                entry.insert(space);
                return id;
            }
        }
    }

    /// Replaces the mappings of a range. Its pages stay only if `keeps_pages`.
    fn remap(
        &mut self,
        id: SpaceId,
        range: Range<u64>,
        new: Option<(Protection, Backing)>,
        keeps_pages: bool,
    ) {
        let space = self.space_mut(id);
        let was_mapped = !space.is_free(range.clone());
        let was_code = space.within(range.clone()).any(|it| it.1.protection.allows(Use::Execute));
        space.set(range.clone(), new);
        if !keeps_pages {
            space.pages.remove(numbers(&range));
        }
        if was_mapped || range.start < self.device.window.end {
            self.note_remapped(id, &range);
        }
        let code = new.filter(|it| it.0.allows(Use::Execute));
        if was_code || code.is_some() {
            let contents = code.map(|it| (it.0.0, self.hash_of(id, &range, it.1)));
            let space = self.space_mut(id);
            space.code_key = FxBuildHasher.hash_one((space.code_key, range, contents));
        }
    }

    /// A hash of the contents of a mapping.
    fn hash_of(&mut self, id: SpaceId, range: &Range<u64>, backing: Backing) -> u64 {
        let (mut pages, mut hash) = (self.spaces[&id].pages.within(numbers(range)), 0);
        if let Some((inode, shift)) = backing.inode() {
            match self.files.host_file(inode) {
                Some(file) => hash = FxBuildHasher.hash_one((file.hash, shift)),
                None => {
                    pages = numbers(range)
                        .take(self.files.size(inode).div_ceil(PAGE) as usize)
                        .collect()
                }
            }
        }
        for page in pages {
            let frame = self.page_at(id, page * PAGE, Use::Read).map(|it| it.frame);
            hash = FxBuildHasher.hash_one((hash, page, frame.map(|it| self.frames.page(it))));
        }
        hash
    }

    /// Maps a range of the caller's space afresh.
    pub(crate) fn map(&mut self, range: Range<u64>, protection: Protection, backing: Backing) {
        self.remap(self.thread().space, range, Some((protection, backing)), false);
    }

    /// Maps private zeros with a guard, in the place of whatever was there.
    pub fn map_guarded(&mut self, space: SpaceId, range: Range<u64>, guard: Guard) {
        self.remap(space, range, Some((Protection::DATA, Backing::Anonymous(guard))), false);
    }

    /// Makes a mapping lead to the device, from the address `to` on. It keeps its protection.
    pub fn map_device(&mut self, space: SpaceId, range: Range<u64>, to: u64) {
        let backing = Backing::Device { shift: to.wrapping_sub(range.start) };
        let protection = self.spaces[&space].at(range.start).map(|it| it.1.protection);
        self.remap(space, range, protection.map(|it| (it, backing)), false);
    }

    /// Unmaps a range.
    pub fn unmap(&mut self, space: SpaceId, range: Range<u64>) {
        self.remap(space, range, None, false);
    }

    /// Where so many bytes go, given the address that is asked for and the flags of `mmap`.
    fn place_mapping(&self, address: u64, bytes: u64, flags: u32) -> Reply<Range<u64>> {
        let bytes = bytes.checked_next_multiple_of(PAGE).ok_or(Stop::Error(ENOMEM))?;
        if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0 {
            let range = pages_at(address, bytes, ENOMEM)?;
            require(address >= ADDRESS_LEAST, EPERM)?;
            require(
                flags & MAP_FIXED_NOREPLACE == 0 || self.space().is_free(range.clone()),
                EEXIST,
            )?;
            return Ok(range);
        }
        let hint = pages_at(address - address % PAGE, bytes, ENOMEM).ok();
        let is_good =
            |it: &Range<u64>| it.start >= ADDRESS_LEAST && self.space().is_free(it.clone());
        let ceiling = if flags & MAP_32BIT == 0 { self.space().ceiling } else { 1 << 31 };
        let found = || self.space().find_room(bytes, ceiling).map(|start| start..start + bytes);
        hint.filter(is_good).or_else(found).ok_or(Stop::Error(ENOMEM))
    }

    pub(crate) fn mmap(
        &mut self,
        [address, bytes, protection, flags, descriptor, offset]: [u64; 6],
    ) -> Reply {
        let (protection, flags) = (Protection(protection as u32 & PROTECTIONS), flags as u32);
        require(offset.is_multiple_of(PAGE), EINVAL)?;
        let file = (flags & MAP_ANONYMOUS == 0).then(|| self.mappable(descriptor)).transpose()?;
        let kind = flags & MAP_TYPE;
        require(
            bytes > 0 && matches!(kind, MAP_SHARED | MAP_PRIVATE | MAP_SHARED_VALIDATE),
            EINVAL,
        )?;
        require(kind != MAP_SHARED_VALIDATE || file.is_some(), EINVAL)?;
        // No huge pages have been set aside.
        require(flags & MAP_HUGETLB == 0, if file.is_some() { EINVAL } else { ENOMEM })?;
        if flags & !MAP_FLAGS != 0 {
            return refuse(format!("makes `mmap` with the flags {:#x}", flags & !MAP_FLAGS));
        }
        let denial = if file.as_ref().is_some_and(|it| it.is_sealed) { EPERM } else { EACCES };
        let (inode, may_write) = file.map_or((None, true), |it| (it.inode, it.may_write));
        let can_sync = flags & MAP_SYNC == 0 || self.device.is_on();
        require(kind != MAP_SHARED_VALIDATE || can_sync, EOPNOTSUPP)?;
        let writes = protection.allows(Use::Write);
        require(kind == MAP_PRIVATE || may_write || !writes, denial)?;
        require(
            bytes <= COMMITTED_BYTES_MAX
                || !writes
                || inode.is_some()
                || flags & MAP_NORESERVE != 0,
            ENOMEM,
        )?;
        let range = self.place_mapping(address, bytes, flags)?;
        require(
            inode.is_none() || offset.checked_add(bytes).is_some_and(|end| end <= i64::MAX as u64),
            EOVERFLOW,
        )?;
        let shift = if inode.is_some() { offset } else { 0 }.wrapping_sub(range.start);
        let backing = match (kind, inode) {
            (MAP_PRIVATE, None) => Backing::ZEROS,
            (MAP_PRIVATE, Some(inode)) if self.files.device_address(inode, 0).is_some() => {
                return refuse("makes a private `mmap` of a file in persistent memory");
            }
            (MAP_PRIVATE, Some(inode)) => Backing::Private { inode, shift },
            (_, Some(inode)) => {
                may_write.then(|| self.make_room(inode, 0)).transpose()?;
                Backing::Shared { inode, shift, may_write }
            }
            (_, None) => {
                let inode = self.files.new_anonymous(range.end - range.start, "shared");
                Backing::Shared { inode, shift, may_write }
            }
        };
        self.map(range.clone(), protection, backing);
        Ok(range.start)
    }

    /// Gives the free parts of a range in the device's window mappings of their own.
    fn map_window(&mut self, range: &Range<u64>) {
        let (id, window) = (self.thread().space, &self.device.window);
        if window.contains(&range.start) && range.end <= window.end {
            let mapped = Vec::from_iter(self.space().within(range.clone()));
            let space = self.space_mut(id);
            space.set(range.clone(), Some((Protection::DATA, Backing::Device { shift: 0 })));
            mapped
                .into_iter()
                .for_each(|(range, it)| space.set(range, Some((it.protection, it.backing))));
        }
    }

    pub(crate) fn munmap(&mut self, address: u64, bytes: u64) -> Reply {
        let (id, range) = (self.thread().space, pages_at(address, bytes, EINVAL)?);
        require(bytes > 0, EINVAL)?;
        // In the window, a page that is not mapped would lead to the device again.
        let is_window =
            self.device.window.contains(&address) && self.space().is_free(range.clone());
        self.remap(
            id,
            range,
            is_window.then_some((Protection(0), Backing::Device { shift: 0 })),
            false,
        );
        Ok(0)
    }

    pub(crate) fn mprotect(&mut self, address: u64, bytes: u64, protection: u64) -> Reply {
        let range = pages_at(address, bytes, ENOMEM)?;
        if protection & u64::from(PROT_GROWSDOWN | PROT_GROWSUP) != 0 {
            return refuse("makes `mprotect` with PROT_GROWSDOWN or PROT_GROWSUP");
        }
        require(protection & !u64::from(PROTECTIONS | PROT_SEM) == 0, EINVAL)?;
        let (protection, mut done) = (Protection(protection as u32 & PROTECTIONS), range.start);
        self.map_window(&range);
        for (part, mapping) in Vec::from_iter(self.space().within(range.clone())) {
            require(part.start == done, ENOMEM)?;
            let is_read_only = matches!(mapping.backing, Backing::Shared { may_write: false, .. });
            require(!is_read_only || !protection.allows(Use::Write), EACCES)?;
            done = part.end;
            // Nobody can have used pages that allowed nothing, so there is no translation to outdate.
            match mapping.protection.0 == 0 && !protection.allows(Use::Execute) {
                true => self
                    .space_mut(self.thread().space)
                    .set(part, Some((protection, mapping.backing))),
                false => {
                    self.remap(self.thread().space, part, Some((protection, mapping.backing)), true)
                }
            }
        }
        require(done == range.end, ENOMEM).map(|()| 0)
    }

    pub(crate) fn mremap(&mut self, [address, bytes, wanted, flags, target, _]: [u64; 6]) -> Reply {
        let (id, flags) = (self.thread().space, flags as u32);
        if flags & MREMAP_DONTUNMAP != 0 || bytes == 0 || self.device.window.contains(&address) {
            return refuse(
                "makes `mremap` with MREMAP_DONTUNMAP, of no bytes, or of persistent memory",
            );
        }
        require(
            [0, MREMAP_MAYMOVE, MREMAP_MAYMOVE | MREMAP_FIXED].contains(&flags) && wanted > 0,
            EINVAL,
        )?;
        let (old, size) = (pages_at(address, bytes, EINVAL)?, pages_at(0, wanted, ENOMEM)?.end);
        let mapping = self.space().at(address).map(|it| *it.1).ok_or(Stop::Error(EFAULT))?;
        let kept = address..old.end.min(address + size);
        let only_shrinks = kept.end == address + size && flags & MREMAP_FIXED == 0;
        require(only_shrinks || kept.end <= mapping.end, EFAULT)?;
        let rest = old.end..(address + size).max(old.end);
        let new = if flags & MREMAP_FIXED != 0 {
            let new = self.place_mapping(target, size, MAP_FIXED)?;
            require(new.end <= old.start || old.end <= new.start, EINVAL).map(|()| new)?
        } else if rest.is_empty() || rest.end <= ADDRESS_END && self.space().is_free(rest.clone()) {
            let cut = kept.end..old.end;
            self.unmap(id, cut);
            self.map(rest, mapping.protection, mapping.backing);
            return Ok(address);
        } else {
            require(flags & MREMAP_MAYMOVE != 0, ENOMEM)?;
            self.place_mapping(0, size, 0)?
        };
        self.unmap(id, new.clone());
        self.space_mut(id).pages.shift(numbers(&kept), new.start / PAGE);
        let backing = mapping.backing.moved(new.start.wrapping_sub(address));
        self.remap(id, new.clone(), Some((mapping.protection, backing)), true);
        self.unmap(id, old);
        Ok(new.start)
    }

    pub(crate) fn brk(&mut self, end: u64) -> Reply {
        let (id, heap) = (self.thread().space, self.space().heap.clone());
        if end < heap.start || end - heap.start > COMMITTED_BYTES_MAX {
            return Ok(heap.end);
        }
        let (old, new) = (heap.end.next_multiple_of(PAGE), end.next_multiple_of(PAGE));
        if new <= old {
            self.unmap(id, new..old);
        } else if self.space().is_free(old..new + PAGE) {
            self.map(old..new, Protection::DATA, Backing::ZEROS);
        } else {
            return Ok(heap.end);
        }
        self.space_mut(id).heap.end = end;
        Ok(end)
    }

    pub(crate) fn madvise(&mut self, address: u64, bytes: u64, advice: u64) -> Reply {
        let (id, range) = (self.thread().space, pages_at(address, bytes, EINVAL)?);
        let is_device = |it: (_, super::Mapping)| matches!(it.1.backing, Backing::Device { .. });
        self.map_window(&range);
        match advice as u32 {
            MADV_DONTNEED | MADV_FREE if self.space().within(range.clone()).any(is_device) => {
                return refuse("makes `madvise` that drops pages of persistent memory");
            }
            MADV_FREE
                if self.space().within(range.clone()).any(|it| it.1.backing.inode().is_some()) =>
            {
                return fail(EINVAL);
            }
            // Linux may drop the pages of MADV_FREE at any time, and so at once.
            MADV_DONTNEED | MADV_FREE => {
                for page in self.space_mut(id).pages.remove(numbers(&range)) {
                    self.frames.outdate(page * PAGE);
                }
                self.touched.push((
                    Place::of_space(id, range.start),
                    range.end - range.start,
                    Use::Write,
                ));
            }
            MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_DOFORK
            | MADV_KEEPONFORK | MADV_MERGEABLE | MADV_UNMERGEABLE | MADV_HUGEPAGE
            | MADV_NOHUGEPAGE | MADV_DONTDUMP | MADV_DODUMP | MADV_COLD | MADV_PAGEOUT
            | MADV_POPULATE_READ | MADV_POPULATE_WRITE => {}
            MADV_REMOVE | MADV_DONTFORK | MADV_WIPEONFORK | MADV_DONTNEED_LOCKED
            | MADV_COLLAPSE => {
                return refuse(format!("makes `madvise` with the advice {advice}"));
            }
            _ => return fail(EINVAL),
        }
        require(self.space().is_mapped(range), ENOMEM).map(|()| 0)
    }

    pub(crate) fn msync(&mut self, address: u64, bytes: u64, flags: u64) -> Reply {
        let (range, flags) = (pages_at(address, bytes, ENOMEM)?, flags as u32);
        let both = MS_SYNC | MS_ASYNC;
        require(flags & !(both | MS_INVALIDATE) == 0 && flags & both != both, EINVAL)?;
        self.map_window(&range);
        for (part, mapping) in Vec::from_iter(self.space().within(range.clone())) {
            let shifted = |shift: u64| part.start.wrapping_add(shift)..part.end.wrapping_add(shift);
            match mapping.backing {
                _ if flags & MS_SYNC == 0 => {}
                Backing::Shared { inode, shift, .. } => self.sync_data(inode, shifted(shift))?,
                Backing::Device { shift } => {
                    self.device.transfers.push(super::Transfer::Sync(shifted(shift)))
                }
                _ => {}
            }
        }
        require(self.space().is_mapped(range), ENOMEM).map(|()| 0)
    }

    /// Nothing is ever swapped out, so locking pages only checks that they are mapped.
    pub(crate) fn mlock(&mut self, address: u64, bytes: u64) -> Reply {
        let range =
            pages_at(address - address % PAGE, bytes.saturating_add(address % PAGE), ENOMEM)?;
        self.map_window(&range);
        require(self.space().is_mapped(range), ENOMEM).map(|()| 0)
    }

    /// A page that has been written stays in memory. Whether another one is there depends on reads
    /// and on the page cache, which are not followed.
    pub(crate) fn mincore(&mut self, address: u64, bytes: u64, vector: u64) -> Reply {
        let range = pages_at(address, bytes, ENOMEM)?;
        self.map_window(&range);
        require(self.space().is_mapped(range.clone()), ENOMEM)?;
        if numbers(&range).any(|page| self.space().pages.get(page).is_none()) {
            return refuse("makes `mincore` on a page that is shared or has not been written");
        }
        self.write(vector, &vec![1; numbers(&range).count()]).map(|()| 0)
    }

    /// Attaches a segment of System V.
    pub(crate) fn map_segment(
        &mut self,
        inode: InodeId,
        bytes: u64,
        address: u64,
        writable: bool,
        replaces: bool,
    ) -> Reply {
        let fixed = if replaces { MAP_FIXED } else { MAP_FIXED_NOREPLACE };
        let range = self.place_mapping(address, bytes, if address == 0 { 0 } else { fixed });
        let range = range
            .map_err(|stop| if stop == Stop::Error(EEXIST) { Stop::Error(EINVAL) } else { stop })?;
        self.make_room(inode, 0)?;
        let backing =
            Backing::Shared { inode, shift: range.start.wrapping_neg(), may_write: writable };
        self.map(
            range.clone(),
            if writable { Protection::DATA } else { Protection(PROT_READ) },
            backing,
        );
        Ok(range.start)
    }

    pub(crate) fn unmap_segment(&mut self, address: u64) -> Reply<InodeId> {
        let backing = self.space().at(address).map(|it| it.1.backing);
        let Some(Backing::Shared { inode, shift, .. }) = backing else { return fail(EINVAL) };
        require(
            address.wrapping_add(shift) == 0 && self.ipc.segments().any(|it| it == inode),
            EINVAL,
        )?;
        let parts = self.space().all().filter(|it| it.1.backing.inode() == Some((inode, shift)));
        Vec::from_iter(parts).into_iter().for_each(|it| self.unmap(self.thread().space, it.0));
        Ok(inode)
    }

    /// How many mappings start with the first page of a file.
    pub(crate) fn attachments(&self, inode: InodeId) -> u64 {
        let all = self.spaces.values().flat_map(Space::all);
        all.filter(|(range, it)| it.backing.inode() == Some((inode, range.start.wrapping_neg())))
            .count() as u64
    }

    /// The text of `/proc/PID/maps`.
    pub(crate) fn maps_text(&self, pid: Pid) -> String {
        let mut text = String::new();
        let Some(space) = self.slots_of(pid).first().map(|&it| &self.spaces[&self.space_of(it)])
        else {
            return text;
        };
        for (Range { start, end }, it) in space.all() {
            let letter = |bit, letter| if it.protection.0 & bit != 0 { letter } else { '-' };
            let sharing = if matches!(it.backing, Backing::Shared { .. }) { 's' } else { 'p' };
            let rights =
                [letter(PROT_READ, 'r'), letter(PROT_WRITE, 'w'), letter(PROT_EXEC, 'x'), sharing];
            let (offset, number, name) = match it.backing.inode() {
                Some((inode, shift)) => {
                    let path = String::from_utf8_lossy(&self.files.path(inode)).into_owned();
                    (start.wrapping_add(shift), inode.0, path)
                }
                None if space.stack.contains(&start) => (0, 0, "[stack]".into()),
                None if space.heap.contains(&start) => (0, 0, "[heap]".into()),
                None => (0, 0, String::new()),
            };
            let rights = String::from_iter(rights);
            let head = format!("{start:08x}-{end:08x} {rights} {offset:08x} 00:00 {number}");
            let _ = writeln!(text, "{head:72} {name}");
        }
        text
    }
}
