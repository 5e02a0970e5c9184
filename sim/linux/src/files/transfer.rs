//! Reading, writing and seeking.

use super::attributes::SECTOR_BYTES;
use super::inode::{Body, InodeId, Mount};
use super::synthetic::{Special, Text};
use super::table::DescriptionId;
use crate::abi::field;
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::Kernel;
use crate::memory::PAGE;
use crashbed_x86::pieces;
use linux_raw_sys::errno::{
    EBADF, EFAULT, EFBIG, EINVAL, EISDIR, ENOSPC, ENXIO, EOVERFLOW, EPERM, ESPIPE, EXDEV,
};
use linux_raw_sys::general::{
    F_SEAL_FUTURE_WRITE, F_SEAL_GROW, F_SEAL_WRITE, O_APPEND, O_DIRECT, O_DSYNC, SEEK_CUR,
    SEEK_DATA, SEEK_END, SEEK_HOLE, SEEK_MAX, SEEK_SET, UIO_MAXIOV, iovec,
};

/// The most bytes that one call moves.
const COUNT_MAX: u64 = 0x7fff_f000;

/// The largest file, as on ext4.
pub(super) const SIZE_MAX: u64 = (1 << 44) - PAGE;

/// Devices without an end are read in parts of this size.
const CHUNK_BYTES: u64 = 1 << 16;

/// Some of the caller's memory, as addresses and lengths.
pub(super) struct Buffers(Vec<(u64, u64)>);

/// What is to be written.
pub(super) enum Payload {
    Memory(Buffers),
    File { inode: InodeId, offset: u64, length: u64 },
}

impl Buffers {
    pub fn one(address: u64, length: u64) -> Reply<Self> {
        require(length as i64 >= 0, EFAULT)?;
        Ok(Self(vec![(address, length.min(COUNT_MAX))]))
    }

    pub fn length(&self) -> u64 {
        self.0.iter().map(|it| it.1).sum()
    }

    /// The addresses and lengths of up to `most` bytes after the first `skipped`, page by page.
    fn parts(&self, mut skipped: u64, mut most: u64) -> impl Iterator<Item = (u64, usize)> {
        self.0.iter().flat_map(move |&(address, length)| {
            let start = skipped.min(length);
            let count = (length - start).min(most);
            (skipped, most) = (skipped - start, most - count);
            pieces(address.wrapping_add(start), count as usize, PAGE, usize::MAX)
                .map(|it| (it.0, it.1.len()))
        })
    }
}

impl Payload {
    pub fn length(&self) -> u64 {
        match self {
            Self::Memory(buffers) => buffers.length(),
            Self::File { length, .. } => *length,
        }
    }
}

/// An offset or a size, which may not be negative.
pub(super) fn position(value: u64) -> Reply {
    require(value as i64 >= 0, EINVAL).map(|()| value)
}

/// A call that has moved some bytes reports those, and not the error or signal that came next.
pub(super) fn or_partial(reply: Reply, done: u64) -> Reply {
    match reply {
        Err(Stop::Error(_) | Stop::Interrupted(_)) if done > 0 => Ok(done),
        other => other,
    }
}

impl Kernel {
    /// The buffers that an array of `iovec` names.
    pub(super) fn read_buffers(&mut self, address: u64, count: u64) -> Reply<Buffers> {
        require(count <= UIO_MAXIOV.into(), EINVAL)?;
        let (mut buffers, mut left) = (Vec::new(), COUNT_MAX);
        for it in
            self.read(address, count as usize * size_of::<iovec>())?.chunks(size_of::<iovec>())
        {
            let length = position(field!(it, iovec, iov_len))?.min(left);
            buffers.push((field!(it, iovec, iov_base), length));
            left -= length;
        }
        Ok(Buffers(buffers))
    }

    /// Up to `most` bytes after the first `skipped`. There are fewer if a bad address comes later.
    pub(super) fn fetch_payload(
        &mut self,
        payload: &Payload,
        skipped: u64,
        most: u64,
    ) -> Reply<Vec<u8>> {
        let mut bytes = Vec::new();
        match *payload {
            Payload::Memory(ref buffers) => {
                for (address, length) in buffers.parts(skipped, most) {
                    let done = bytes.len();
                    bytes.resize(done + length, 0);
                    if let Err(stop) = self.read_into(address, &mut bytes[done..]) {
                        bytes.truncate(or_partial(Err(stop), done as u64)? as usize);
                        break;
                    }
                }
            }
            Payload::File { inode, offset, length } => {
                bytes.resize(length.saturating_sub(skipped).min(most) as usize, 0);
                let count = self.read_data(inode, offset + skipped, &mut bytes)?;
                bytes.truncate(count);
            }
        }
        Ok(bytes)
    }

    /// Copies bytes into buffers after the first `skipped`, and says how many have arrived.
    pub(super) fn scatter(&mut self, buffers: &Buffers, skipped: u64, bytes: &[u8]) -> Reply {
        let mut done = 0;
        for (address, length) in buffers.parts(skipped, bytes.len() as u64) {
            if let Err(stop) = self.write(address, &bytes[done..][..length]) {
                return or_partial(Err(stop), done as u64);
            }
            done += length;
        }
        Ok(done as u64)
    }

    /// `read` and its kin. Without an offset it uses and moves that of the description.
    pub(super) fn read_file(
        &mut self,
        number: u64,
        buffers: &Buffers,
        offset: Option<u64>,
    ) -> Reply {
        let id = self.held_description(number)?;
        self.check_offset(id, offset)?;
        let description = self.files.description(id);
        require(description.reads(), EBADF)?;
        let (inode, start) = (description.inode, offset.unwrap_or(description.offset));
        let count = match self.files.inode(inode).body {
            Body::Regular(ref file) => {
                let length = buffers.length().min(file.size.saturating_sub(start));
                if length > 0 {
                    self.check_direct(id, buffers, start)?;
                }
                if offset.is_none() {
                    self.await_offset(id)?;
                }
                let mut bytes = vec![0; length as usize];
                self.read_data(inode, start, &mut bytes)?;
                self.scatter(buffers, 0, &bytes)?
            }
            Body::Text(text) => self.read_synthetic(id, text, buffers, start)?,
            Body::Special(special) => return self.read_special(special, buffers),
            Body::Pipe(_) => return self.read_pipe(id, buffers),
            Body::Counter { .. } => return self.read_counter(id, buffers),
            Body::Socket(_) if buffers.length() == 0 => return Ok(0),
            Body::Socket(_) => return Ok(self.receive_bytes(id, buffers, 0)?.0),
            Body::Sink(_) => return refuse("reads from its standard output or standard error"),
            Body::Folder(_) => return fail(EISDIR),
            _ => return fail(EINVAL),
        };
        if offset.is_none() {
            self.files.description_mut(id).offset = start + count;
        }
        Ok(count)
    }

    fn check_offset(&self, id: DescriptionId, offset: Option<u64>) -> Reply<()> {
        let Some(offset) = offset else { return Ok(()) };
        position(offset)?;
        let inode = self.files.behind(id);
        require(
            !inode.is_stream() && !matches!(inode.body, Body::Counter { .. } | Body::Epoll(_)),
            ESPIPE,
        )
    }

    /// With O_DIRECT, a disk takes only whole sectors, from memory that is aligned like them.
    fn check_direct(&self, id: DescriptionId, buffers: &Buffers, start: u64) -> Reply<()> {
        if self.files.description(id).flags & O_DIRECT == 0
            || self.files.behind(id).mount != Mount::Disk
        {
            return Ok(());
        }
        let bits =
            buffers.0.iter().filter(|it| it.1 > 0).fold(start, |bits, it| bits | it.0 | it.1);
        require(bits.is_multiple_of(SECTOR_BYTES), EINVAL)
    }

    fn read_synthetic(
        &mut self,
        id: DescriptionId,
        text: Text,
        buffers: &Buffers,
        start: u64,
    ) -> Reply {
        let bytes = match self.files.description(id).text.clone() {
            Some(bytes) if start > 0 => bytes,
            _ => self.text_of(text)?.into(),
        };
        self.files.description_mut(id).text = Some(bytes.clone());
        self.scatter(buffers, 0, bytes.get(start as usize..).unwrap_or_default())
    }

    fn read_special(&mut self, special: Special, buffers: &Buffers) -> Reply {
        let (length, mut done) = (if special == Special::Null { 0 } else { buffers.length() }, 0);
        while done < length {
            let mut bytes = vec![0; (length - done).min(CHUNK_BYTES) as usize];
            if matches!(special, Special::Random | Special::Urandom) {
                self.fill_entropy(&mut bytes);
            }
            match self.scatter(buffers, done, &bytes) {
                Ok(count) => done += count,
                stop => return or_partial(stop, done),
            }
        }
        Ok(done)
    }

    /// `write` and its kin. Without an offset it uses and moves that of the description.
    pub(super) fn write_file(
        &mut self,
        number: u64,
        payload: &Payload,
        offset: Option<u64>,
    ) -> Reply {
        let id = self.held_description(number)?;
        self.check_offset(id, offset)?;
        require(self.files.description(id).writes(), EBADF)?;
        match self.files.behind(id).body {
            Body::Regular(_) => self.write_regular(id, payload, offset),
            Body::Special(Special::Full) => fail(ENOSPC),
            Body::Special(_) => Ok(payload.length()),
            Body::Text(Text::Command(pid, tid)) => self.rename_task(pid, tid, payload),
            Body::Sink(sink) => self.write_sink(sink, payload),
            Body::Pipe(_) => self.write_pipe(id, payload),
            Body::Counter { .. } => self.write_counter(id, payload),
            Body::Socket(_) => self.send_bytes(id, payload, 0),
            _ => fail(EINVAL),
        }
    }

    fn write_regular(
        &mut self,
        id: DescriptionId,
        payload: &Payload,
        offset: Option<u64>,
    ) -> Reply {
        let (description, length) = (self.files.description(id), payload.length());
        let (inode, flags, current) = (description.inode, description.flags, description.offset);
        if length == 0 {
            return Ok(0);
        } else if let Err(stop) = self.await_writers(inode) {
            self.hold_description(id, None);
            return Err(stop);
        }
        let (size, seals) = (self.files.size(inode), self.files.regular(inode).seals);
        let (start, done) = match self.own_hold().and_then(|it| it.write_start) {
            Some(start) => (start, self.thread().progress.done),
            // On Linux even `pwrite` appends.
            None if flags & O_APPEND != 0 => (size, 0),
            None => (offset.unwrap_or(current), 0),
        };
        position(start + length)?;
        if let Payload::Memory(buffers) = payload {
            self.check_direct(id, buffers, start)?;
        }
        require(start < SIZE_MAX, EFBIG)?;
        let length = length.min(SIZE_MAX - start);
        require(seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) == 0, EPERM)?;
        require(seals & F_SEAL_GROW == 0 || start + length <= size, EPERM)?;

        let at = start + done;
        let most = (length - done).min(if self.splits_writes { PAGE - at % PAGE } else { length });
        let bytes = match self.fetch_payload(payload, done, most) {
            Ok(bytes) => bytes,
            Err(stop) => return or_partial(Err(stop), done),
        };
        self.write_data(inode, at, &bytes)?;
        self.stamp_inode(inode);
        let (count, done) = (bytes.len() as u64, done + bytes.len() as u64);
        if offset.is_none() {
            self.files.description_mut(id).offset = start + done;
        }
        if count == most && done < length {
            self.hold_description(id, Some(start));
            (self.thread_mut().progress.done, self.has_changed) = (done, true);
            return Err(Stop::Again);
        } else if flags & O_DSYNC != 0 {
            self.sync_data(inode, start..start + done)?;
        }
        Ok(done)
    }

    /// Notes that the contents of an inode have changed now.
    pub(super) fn stamp_inode(&mut self, inode: InodeId) {
        let now = self.real_time().into();
        self.files.inode_mut(inode).stamp(now);
    }

    pub(super) fn lseek(&mut self, number: u64, offset: i64, whence: u32) -> Reply {
        let id = self.held_description(number)?;
        require(whence <= SEEK_MAX, EINVAL)?;
        self.await_offset(id)?;
        let (description, inode) = (self.files.description(id), self.files.behind(id));
        require(!inode.is_stream(), ESPIPE)?;
        if matches!(inode.body, Body::Special(_) | Body::Counter { .. } | Body::Epoll(_)) {
            return Ok(0);
        }
        let size = self.files.size(description.inode);
        let new = match whence {
            SEEK_SET => Some(offset as u64),
            SEEK_CUR => description.offset.checked_add_signed(offset),
            _ if !inode.is_regular() => None,
            SEEK_END => size.checked_add_signed(offset),
            _ if offset as u64 >= size => return fail(ENXIO),
            // A file system may call all of a file data.
            SEEK_DATA => Some(offset as u64),
            SEEK_HOLE => Some(size),
            _ => None,
        };
        let new = new.filter(|&it| it <= SIZE_MAX).ok_or(Stop::Error(EINVAL))?;
        self.files.description_mut(id).offset = new;
        Ok(new)
    }

    /// The offset at an address, unless that is null.
    fn optional_offset(&mut self, address: u64) -> Reply<Option<u64>> {
        (address != 0).then(|| self.read_number(address, size_of::<u64>())).transpose()
    }

    /// Copies from a regular file, whose offset is at an address or else in its description.
    fn copy_from(
        &mut self,
        (source, address): (DescriptionId, u64),
        (target, target_offset): (u64, Option<u64>),
        count: u64,
    ) -> Reply {
        let given = self.optional_offset(address)?;
        let description = self.files.description(source);
        let (inode, offset) = (description.inode, position(given.unwrap_or(description.offset))?);
        let length = self.files.size(inode).saturating_sub(offset).min(count).min(COUNT_MAX);
        let length = length.max(self.thread().progress.done);
        let done =
            self.write_file(target, &Payload::File { inode, offset, length }, target_offset)?;
        match given {
            Some(_) => self.write(address, &(offset + done).to_le_bytes())?,
            None => self.files.description_mut(source).offset = offset + done,
        }
        Ok(done)
    }

    pub(super) fn sendfile(&mut self, target: u64, source: u64, address: u64, count: u64) -> Reply {
        let (source, to) = (self.open_description(source)?, self.held_description(target)?);
        let (from, to) = (self.files.description(source), self.files.description(to));
        require(from.reads() && to.writes(), EBADF)?;
        require(address == 0 || !self.files.inode(from.inode).is_stream(), ESPIPE)?;
        require(self.files.inode(from.inode).is_regular() && to.flags & O_APPEND == 0, EINVAL)?;
        self.copy_from((source, address), (target, None), position(count)?)
    }

    pub(super) fn copy_file_range(&mut self, arguments: [u64; 6]) -> Reply {
        let [source, source_address, target, target_address, count, flags] = arguments;
        let (source, to) = (self.open_description(source)?, self.held_description(target)?);
        let (source_offset, target_offset) =
            (self.optional_offset(source_address)?, self.optional_offset(target_address)?);
        let inodes = [self.files.behind(source), self.files.behind(to)];
        require(flags as u32 == 0, EINVAL)?;
        require(!inodes.iter().any(|it| it.is_folder()), EISDIR)?;
        require(
            inodes.iter().all(|it| it.is_regular() || matches!(it.body, Body::Text(_))),
            EINVAL,
        )?;
        let (from, to) = (self.files.description(source), self.files.description(to));
        require(from.reads() && to.writes() && to.flags & O_APPEND == 0, EBADF)?;
        require(inodes[0].mount == inodes[1].mount, EXDEV)?;
        if !inodes[0].is_regular() {
            // The files of /proc have a size of 0.
            return Ok(0);
        }
        let starts = [source_offset.unwrap_or(from.offset), target_offset.unwrap_or(to.offset)];
        require(starts.iter().all(|it| it.checked_add(count).is_some()), EOVERFLOW)?;
        let length = count.min(self.files.size(from.inode).saturating_sub(starts[0]));
        let overlaps = from.inode == to.inode && starts[0].abs_diff(starts[1]) < length;
        require(!overlaps || self.thread().progress.done > 0, EINVAL)?;
        let done = self.copy_from((source, source_address), (target, target_offset), count)?;
        self.write_optional(target_address, &(starts[1] + done).to_le_bytes())?;
        Ok(done)
    }
}
