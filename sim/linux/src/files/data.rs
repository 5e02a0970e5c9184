//! The contents of regular files: one cache of pages, which calls and mappings share.

use super::inode::{Body, InodeId, Regular};
use super::{Files, HostFile};
use crate::call::Reply;
use crate::kernel::Kernel;
use crate::memory::{Frame, Frames, PAGE, Place};
use crashbed_x86::{Use, pieces};
use std::ops::Range;
use std::sync::Arc;

impl Files {
    /// The size of a regular file, and 0 for anything else.
    pub fn size(&self, inode: InodeId) -> u64 {
        if let Body::Regular(file) = &self.inode(inode).body { file.size } else { 0 }
    }

    /// The host's file that an inode stands for, unless it has been modified or cannot be read.
    pub fn host_file(&self, inode: InodeId) -> Option<Arc<HostFile>> {
        let Body::Regular(file) = &self.inode(inode).body else { return None };
        self.host.contents(file.host.as_ref().filter(|_| !file.is_modified)?).ok().cloned()
    }

    /// The frame of a page, for a mapping, or `None` past the last page. It may be written only if
    /// it was asked for with `writes`.
    pub fn frame(
        &mut self,
        inode: InodeId,
        page: u64,
        writes: bool,
        frames: &mut Frames,
    ) -> Reply<Option<Frame>> {
        if page >= self.size(inode).div_ceil(PAGE) {
            return Ok(None);
        } else if !self.regular(inode).was_mapped {
            self.regular_mut(inode).was_mapped = true;
        }
        let file = self.regular(inode);
        Ok(Some(match file.pages.get(page) {
            _ if writes => self.writable_frame(inode, page, frames)?,
            Some(frame) => frame,
            None if page * PAGE < file.host_bytes => self.load_page(inode, page, frames)?,
            None => Frames::ZEROS,
        }))
    }

    pub(super) fn regular(&self, inode: InodeId) -> &Regular {
        let Body::Regular(file) = &self.inode(inode).body else { unreachable!("it is regular") };
        file
    }

    pub(super) fn regular_mut(&mut self, inode: InodeId) -> &mut Regular {
        let Body::Regular(file) = &mut self.inode_mut(inode).body else {
            unreachable!("it is regular")
        };
        file
    }

    /// Reads from a page that has no frame.
    fn read_uncached(&self, file: &Regular, offset: u64, into: &mut [u8]) -> Reply<()> {
        let count = file.host_bytes.saturating_sub(offset).min(into.len() as u64) as usize;
        if let Some(entry) = file.host.as_ref().filter(|_| count > 0) {
            let bytes = &self.host.contents(entry)?.bytes;
            into[..count].copy_from_slice(&bytes[offset as usize..][..count]);
        }
        into[count..].fill(0);
        Ok(())
    }

    /// Gives a page its first frame.
    fn load_page(&mut self, inode: InodeId, page: u64, frames: &mut Frames) -> Reply<Frame> {
        let mut bytes = [0; PAGE as usize];
        self.read_uncached(self.regular(inode), page * PAGE, &mut bytes)?;
        let frame = self.regular_mut(inode).pages.renew(page, Frames::ZEROS, frames)?;
        frames.page_mut(frame).copy_from_slice(&bytes);
        Ok(frame)
    }

    fn writable_frame(&mut self, inode: InodeId, page: u64, frames: &mut Frames) -> Reply<Frame> {
        let file = self.regular_mut(inode);
        let was_the_hosts = !std::mem::replace(&mut file.is_modified, true) && file.host.is_some();
        let own = file.pages.own(page);
        if file.was_mapped && (own.is_none() || was_the_hosts) {
            frames.outdate_all();
        }
        match (own, file.pages.get(page)) {
            (Some(frame), _) => Ok(frame),
            (None, Some(original)) => file.pages.renew(page, original, frames),
            (None, None) => self.load_page(inode, page, frames),
        }
    }

    /// Zeroes the rest of the page of an offset. Mappings can write there, past the file's end.
    fn clear_tail(&mut self, inode: InodeId, offset: u64, frames: &mut Frames) -> Reply<()> {
        let (page, start) = (offset / PAGE, (offset % PAGE) as usize);
        let frame = self.regular(inode).pages.get(page);
        if frame.is_some_and(|it| frames.page(it)[start..].iter().any(|&byte| byte != 0)) {
            let frame = self.writable_frame(inode, page, frames)?;
            frames.page_mut(frame)[start..].fill(0);
        }
        Ok(())
    }
}

impl Kernel {
    /// Reads from a regular file, and says how many bytes there were.
    pub(crate) fn read_data(
        &mut self,
        inode: InodeId,
        offset: u64,
        into: &mut [u8],
    ) -> Reply<usize> {
        self.note_access(inode);
        let file = self.files.regular(inode);
        let count = file.size.saturating_sub(offset).min(into.len() as u64) as usize;
        for (at, piece) in pieces(offset, count, PAGE, usize::MAX) {
            let into = &mut into[piece];
            match file.pages.get(at / PAGE) {
                Some(frame) => {
                    into.copy_from_slice(
                        &self.frames.page(frame)[(at % PAGE) as usize..][..into.len()],
                    );
                }
                None => match file.device_address(at) {
                    Some(address) => self.device.read(address, into)?,
                    None => self.files.read_uncached(file, at, into)?,
                },
            }
        }
        self.touch_data(inode, offset..offset + count as u64, Use::Read);
        Ok(count)
    }

    /// Writes to a regular file, which grows if it must.
    pub(crate) fn write_data(&mut self, inode: InodeId, offset: u64, from: &[u8]) -> Reply<()> {
        self.make_room(inode, offset + from.len() as u64)?;
        if offset > self.files.size(inode) && !from.is_empty() {
            self.set_size(inode, offset)?;
        }
        for (at, piece) in pieces(offset, from.len(), PAGE, usize::MAX) {
            let from = &from[piece];
            if let Some(address) = self.files.regular(inode).device_address(at) {
                self.device.write(address, from);
            } else {
                let frame = self.files.writable_frame(inode, at / PAGE, &mut self.frames)?;
                let page = self.frames.page_mut(frame);
                page[(at % PAGE) as usize..][..from.len()].copy_from_slice(from);
            }
            let file = self.files.regular_mut(inode);
            file.size = file.size.max(at + from.len() as u64);
        }
        self.touch_data(inode, offset..offset + from.len() as u64, Use::Write);
        Ok(())
    }

    /// Cuts a regular file, or adds zeros.
    pub(crate) fn set_size(&mut self, inode: InodeId, size: u64) -> Reply<()> {
        let old = self.files.size(inode);
        if size == old {
            return Ok(());
        } else if size > 0 {
            self.make_room(inode, size)?;
        }
        if size < old && self.device.is_on() {
            self.cut_room(inode, size);
            self.frames.outdate_all();
        }
        let file = self.files.regular_mut(inode);
        if size < old {
            file.pages.remove(size.div_ceil(PAGE)..old.div_ceil(PAGE));
            (file.host_bytes, file.reserved) = (file.host_bytes.min(size), file.reserved.min(size));
        }
        if file.was_mapped && (size < old || !file.is_modified) {
            self.frames.outdate_all();
        }
        (file.size, file.is_modified) = (size, true);
        self.files.clear_tail(inode, size.min(old), &mut self.frames)?;
        self.touch_data(inode, size.min(old)..size.max(old), Use::Write);
        Ok(())
    }

    /// Makes a part of a regular file durable, which all frames are while power is never lost.
    pub(crate) fn sync_data(&mut self, inode: InodeId, range: Range<u64>) -> Reply<()> {
        self.sync_room(inode, range);
        if matches!(&self.files.inode(inode).body, Body::Regular(file) if file.is_dirty) {
            self.files.regular_mut(inode).is_dirty = false;
            self.frames.outdate_all();
        }
        Ok(())
    }

    /// Notes a store through a mapping. The first since a sync changes the file's times.
    pub(crate) fn note_mapped_store(&mut self, inode: InodeId) {
        if matches!(&self.files.inode(inode).body, Body::Regular(file) if !file.is_dirty) {
            self.files.regular_mut(inode).is_dirty = true;
            self.stamp_inode(inode);
        }
    }

    /// Notes that a file is read or mapped, as the mount option `relatime` does. The host's files
    /// keep their times until they are changed.
    pub(super) fn note_access(&mut self, inode: InodeId) {
        let it = self.files.inode(inode);
        if it.accessed <= it.modified && self.files.regular(inode).is_modified {
            self.files.inode_mut(inode).accessed = self.real_time().into();
        }
    }

    fn touch_data(&mut self, inode: InodeId, range: Range<u64>, how: Use) {
        if !range.is_empty() {
            self.touched.push((Place::of_file(inode, range.start), range.end - range.start, how));
        }
    }
}
