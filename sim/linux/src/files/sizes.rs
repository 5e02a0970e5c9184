//! The calls that size files, reserve room in them and make them durable.

use super::inode::{Body, InodeId, Mount};
use super::paths::At;
use super::transfer::{SIZE_MAX, position};
use crate::call::{Reply, refuse, require};
use crate::kernel::Kernel;
use crate::memory::PAGE;
use crashbed_x86::pieces;
use linux_raw_sys::errno::{EBADF, EFBIG, EINVAL, EISDIR, ENODEV, EOPNOTSUPP, EPERM, ESPIPE};
use linux_raw_sys::general::{
    F_SEAL_FUTURE_WRITE, F_SEAL_GROW, F_SEAL_SHRINK, F_SEAL_WRITE, FALLOC_FL_KEEP_SIZE,
    FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE, POSIX_FADV_NOREUSE, SYNC_FILE_RANGE_WRITE_AND_WAIT,
    W_OK,
};
use std::ops::Range;

/// Zeroing looks at every page, so it must have a limit.
const ZEROED_BYTES_MAX: u64 = 1 << 30;

impl Kernel {
    pub(super) fn truncate(&mut self, path: At, size: u64) -> Reply {
        let (size, id) = (position(size)?, self.inode_at(path, 0)?);
        let inode = self.files.inode(id);
        require(!inode.is_folder(), EISDIR)?;
        require(inode.is_regular(), EINVAL)?;
        inode.permit(W_OK)?;
        self.resize_file(id, size)
    }

    pub(super) fn ftruncate(&mut self, number: u64, size: u64) -> Reply {
        let (size, id) = (position(size)?, self.open_description(number)?);
        let description = self.files.description(id);
        require(description.writes() && self.files.behind(id).is_regular(), EINVAL)?;
        self.resize_file(description.inode, size)
    }

    /// Sets the size of a regular file, if its seals allow that.
    pub(super) fn resize_file(&mut self, inode: InodeId, size: u64) -> Reply {
        require(size <= SIZE_MAX, EFBIG)?;
        self.await_writers(inode)?;
        let file = self.files.regular(inode);
        let seal = if size < file.size { F_SEAL_SHRINK } else { F_SEAL_GROW };
        require(size == file.size || file.seals & seal == 0, EPERM)?;
        self.set_size(inode, size)?;
        self.stamp_inode(inode);
        Ok(0)
    }

    pub(super) fn fallocate(&mut self, number: u64, mode: u32, offset: u64, length: u64) -> Reply {
        let id = self.open_description(number)?;
        require(position(length)? > 0, EINVAL)?;
        let end = position(offset)? + length;
        let (keeps_size, operation) =
            (mode & FALLOC_FL_KEEP_SIZE != 0, mode & !FALLOC_FL_KEEP_SIZE);
        if !matches!(operation, 0 | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) {
            return refuse(format!("makes `fallocate` with mode {mode:#x}"));
        }
        require(operation != FALLOC_FL_PUNCH_HOLE || keeps_size, EOPNOTSUPP)?;
        let (description, about) = (self.files.description(id), self.files.behind(id));
        require(description.writes(), EBADF)?;
        require(!matches!(about.body, Body::Pipe(_) | Body::Sink(_)), ESPIPE)?;
        require(about.is_regular(), ENODEV)?;
        require(end <= SIZE_MAX, EFBIG)?;
        require(operation != FALLOC_FL_ZERO_RANGE || about.mount == Mount::Disk, EOPNOTSUPP)?;
        let inode = description.inode;
        self.await_writers(inode)?;
        let (size, seals) = (self.files.size(inode), self.files.regular(inode).seals);
        if operation != 0 {
            require(seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) == 0, EPERM)?;
            self.zero_data(inode, offset..end.min(size))?;
        }
        if operation != FALLOC_FL_PUNCH_HOLE {
            require(end <= size || seals & F_SEAL_GROW == 0, EPERM)?;
            self.set_size(inode, if keeps_size { size } else { size.max(end) })?;
            let file = self.files.regular_mut(inode);
            file.reserved = file.reserved.max(end);
        }
        self.stamp_inode(inode);
        Ok(0)
    }

    /// Holes stay holes. All is read before anything is written, since reading may need the device.
    fn zero_data(&mut self, inode: InodeId, range: Range<u64>) -> Reply<()> {
        let length = range.end.saturating_sub(range.start);
        if length > ZEROED_BYTES_MAX {
            return refuse("zeroes more than 1 GiB with one `fallocate`");
        }
        let (mut page, mut filled) = ([0; PAGE as usize], Vec::new());
        for (offset, piece) in pieces(range.start, length as usize, PAGE, usize::MAX) {
            let count = self.read_data(inode, offset, &mut page[..piece.len()])?;
            filled.extend(page[..count].iter().any(|&it| it != 0).then_some((offset, count)));
        }
        page.fill(0);
        filled
            .into_iter()
            .try_for_each(|(offset, count)| self.write_data(inode, offset, &page[..count]))
    }

    /// `fsync` and `fdatasync`.
    pub(super) fn fsync(&mut self, number: u64) -> Reply {
        let id = self.open_inode(number)?;
        let inode = self.files.inode(id);
        match inode.is_regular() {
            true => self.sync_data(id, 0..self.files.size(id))?,
            false => require(inode.is_folder() && inode.mount != Mount::Proc, EINVAL)?,
        }
        Ok(0)
    }

    /// It promises no durability, so it has nothing to do.
    pub(super) fn sync_file_range(
        &mut self,
        number: u64,
        offset: u64,
        length: u64,
        flags: u32,
    ) -> Reply {
        let inode = self.files.inode(self.open_inode(number)?);
        require(flags & !SYNC_FILE_RANGE_WRITE_AND_WAIT == 0, EINVAL)?;
        position(position(offset)? + position(length)?)?;
        require(inode.is_regular() || inode.is_folder(), ESPIPE)?;
        Ok(0)
    }

    /// Advice changes nothing that a program can see.
    pub(super) fn fadvise(&mut self, number: u64, length: u64, advice: u32) -> Reply {
        let inode = self.files.inode(self.open_inode(number)?);
        require(!matches!(inode.body, Body::Pipe(_) | Body::Sink(_)), ESPIPE)?;
        position(length)?;
        require(advice <= POSIX_FADV_NOREUSE, EINVAL)?;
        Ok(0)
    }
}
