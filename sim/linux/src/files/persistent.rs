//! The files whose contents lie on the [device](crate::Device), and what a loss of power leaves.
//!
//! A file moves there when it is first written or mapped for writing. Its name and its length stay
//! with the kernel, and are durable at once.

use super::Files;
use super::inode::{Body, Folder, Inode, InodeId, Regular, Source};
use super::pipes::Pipe;
use crate::call::{Reply, Stop};
use crate::kernel::Kernel;
use crate::memory::{Need, PAGE, Transfer};
use linux_raw_sys::general::{AT_FDCWD, S_IFDIR};
use std::ops::Range;

/// A file takes room by at least so much. The device spends nothing on room that is never used.
const ROOM_BYTES_LEAST: u64 = 1 << 20;

/// Some whole pages of a file, and where the first of them lies on the device.
#[derive(Clone)]
pub(super) struct Extent {
    offsets: Range<u64>,
    address: u64,
}

impl Regular {
    /// Where a byte lies on the device, if the file is there and has room for it.
    pub(super) fn device_address(&self, offset: u64) -> Option<u64> {
        let extent = self.extents.iter().find(|it| it.offsets.contains(&offset))?;
        Some(extent.address + (offset - extent.offsets.start))
    }
}

impl Files {
    /// Where a byte in one of a file's pages lies on the device, if the file is there.
    pub fn device_address(&self, inode: InodeId, offset: u64) -> Option<u64> {
        let Body::Regular(file) = &self.inode(inode).body else { return None };
        file.device_address(offset).filter(|_| offset / PAGE < file.size.div_ceil(PAGE))
    }

    /// Takes what is volatile from the snapshot's files: who has what open or locked, and all frames.
    pub fn reboot(&mut self, marked: &Self) {
        let mut inodes = std::mem::take(&mut self.inodes);
        inodes.amend(|before, now| match (before, now) {
            (Some(before), None) => Some(Inode { links: 0, ..before.clone() }),
            (before, Some(now)) => Some(now.rebooted(before)),
            (None, None) => None,
        });
        *self = Self { inodes, ..marked.clone() };
    }
}

impl Inode {
    fn rebooted(mut self, before: Option<&Self>) -> Self {
        (self.opens, self.locks, self.watchers) =
            before.map(|it| (it.opens, it.locks.clone(), it.watchers.clone())).unwrap_or_default();
        match (&mut self.body, before.map(|it| &it.body)) {
            (Body::Regular(file), Some(Body::Regular(marked))) if !file.is_modified => {
                file.pages = marked.pages.clone();
            }
            (Body::Regular(file), Some(Body::Regular(marked))) if file.extents.is_empty() => {
                file.pages = marked.pages.clone();
                file.pages.remove(file.size.div_ceil(PAGE)..u64::MAX);
            }
            (Body::Regular(file), _) => file.pages = Default::default(),
            (Body::Folder(_), _) => {}
            (body, Some(marked)) => *body = marked.clone(),
            (Body::Pipe(pipe), None) => *pipe = Pipe::holding(&[]),
            (_, None) => {}
        }
        self
    }
}

impl Kernel {
    /// If there is a device, puts a file there with room for so many bytes. It comes before any
    /// change, since it may need that room.
    pub(crate) fn make_room(&mut self, inode: InodeId, bytes: u64) -> Reply<()> {
        let Body::Regular(file) = &self.files.inode(inode).body else { return Ok(()) };
        let (held, size) = (file.extents.last().map_or(0, |it| it.offsets.end), file.size);
        if !self.device.is_on() || bytes.max(size) <= held {
            return Ok(());
        }
        let more = (bytes.max(size) - held).max(held).max(ROOM_BYTES_LEAST).next_multiple_of(PAGE);
        let address = self.device.room.take().ok_or(Stop::Need(Need::Room(more)))?;
        if held == 0 {
            self.copy_to_device(inode, address)?;
        }
        let file = self.files.regular_mut(inode);
        file.extents.push(Extent { offsets: held..held + more, address });
        (file.pages, file.host_bytes, file.is_modified) = (Default::default(), 0, true);
        self.frames.outdate_all();
        Ok(())
    }

    /// If there is a device, makes the folders that an absolute path lacks up to its last slash. Code
    /// for persistent memory names mount points, such as /mnt/pmem, which the host need not have.
    pub(super) fn mount_device(&mut self, path: &[u8]) -> Reply<()> {
        let ends = (1..path.len()).filter(|&it| path[it] == b'/' && path[0] == b'/');
        for end in ends.filter(|_| self.device.is_on()).collect::<Vec<_>>() {
            let place = self.find_path(AT_FDCWD, &path[..end], true)?;
            if place.inode.is_none() {
                let folder = Body::Folder(Folder::new(Source::Nothing));
                self.create_inode(&place, S_IFDIR | 0o755, folder)?;
            }
        }
        Ok(())
    }

    /// What the file holds so far is durable.
    fn copy_to_device(&mut self, inode: InodeId, address: u64) -> Reply<()> {
        let file = self.files.regular(inode);
        let (of_host, size) = (file.host_bytes.div_ceil(PAGE), file.size);
        for page in (0..of_host).chain(file.pages.within(of_host..u64::MAX)) {
            let mut bytes = [0; PAGE as usize];
            self.read_data(inode, page * PAGE, &mut bytes)?;
            if bytes != [0; PAGE as usize] {
                self.device.write(address + page * PAGE, &bytes);
            }
        }
        self.device.transfers.extend((size > 0).then_some(Transfer::Sync(address..address + size)));
        Ok(())
    }

    /// Gives up the room past a new length, and durably zeroes the rest of its last page.
    pub(super) fn cut_room(&mut self, inode: InodeId, size: u64) {
        let (file, end) = (self.files.regular_mut(inode), size.next_multiple_of(PAGE));
        file.extents.retain(|it| it.offsets.start < end);
        file.extents.iter_mut().for_each(|it| it.offsets.end = it.offsets.end.min(end));
        if let Some(address) = file.device_address(size) {
            self.device.write(address, &vec![0; (end - size) as usize]);
            self.device.transfers.push(Transfer::Sync(address..address + (end - size)));
        }
    }

    /// Makes the part of a file's range durable that lies on the device.
    pub(super) fn sync_room(&mut self, inode: InodeId, range: Range<u64>) {
        let Body::Regular(file) = &self.files.inode(inode).body else { return };
        // A write that syncs can still tear.
        if !self.device.transfers.is_empty() {
            self.device.transfers.push(Transfer::Pause);
        }
        for Extent { offsets, address } in &file.extents {
            let at =
                |offset: u64| offset.clamp(offsets.start, offsets.end) - offsets.start + address;
            self.device.transfers.push(Transfer::Sync(at(range.start)..at(range.end)));
        }
    }

    /// The addresses on the device that hold files, in no particular order.
    pub fn rooms(&self) -> Vec<Range<u64>> {
        let extents = self.files.inodes.all().flat_map(|it| match &it.1.body {
            Body::Regular(file) => &file.extents[..],
            _ => &[],
        });
        extents.map(|it| it.address..it.address + (it.offsets.end - it.offsets.start)).collect()
    }

    /// `sync` and `syncfs`.
    pub(super) fn sync_all(&mut self) -> u64 {
        let mut rooms = self.rooms();
        rooms.sort_by_key(|it| it.start);
        self.device.transfers.extend(rooms.into_iter().map(Transfer::Sync));
        0
    }
}
