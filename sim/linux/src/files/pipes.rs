//! Pipes, FIFOs and eventfds.

use super::Files;
use super::inode::{Body, InodeId};
use super::table::{Description, DescriptionId};
use super::transfer::{Buffers, Payload, or_partial};
use super::waiting::{ANY_EVENT, Awaited};
use crate::abi::number;
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::Kernel;
use crate::memory::PAGE;
use linux_raw_sys::errno::{EAGAIN, EBUSY, EFAULT, EINVAL, ENXIO, EPERM, EPIPE};
use linux_raw_sys::general::{
    EFD_SEMAPHORE, O_ACCMODE, O_CLOEXEC, O_DIRECT, O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY, POLLERR,
    POLLHUP, POLLIN, POLLOUT, POLLRDNORM, POLLWRNORM, S_IFIFO, SIGPIPE,
};
use std::collections::VecDeque;

pub(super) const READABLE: u32 = POLLIN | POLLRDNORM;
pub(super) const WRITABLE: u32 = POLLOUT | POLLWRNORM;

/// The size of a new pipe, and the most that a user may ask for.
pub(super) const PIPE_BYTES: u64 = 16 * PAGE;
const PIPE_BYTES_MAX: u64 = 1 << 20;

/// The largest value of an eventfd.
pub(super) const COUNTER_MAX: u64 = u64::MAX - 1;
const COUNTER_BYTES: u64 = 8;

/// Bytes on their way, in the parts that they were sent in.
#[derive(Clone, Default)]
pub(super) struct Queue {
    pub parts: VecDeque<Vec<u8>>,
    /// How much of the first part has been read.
    taken: usize,
}

/// As on Linux, each part is a page, so a pipe can be full with less than its size.
#[derive(Clone)]
pub(super) struct Pipe {
    pub queue: Queue,
    pub capacity: u64,
    readers: u32,
    writers: u32,
    /// How many there have ever been.
    readers_seen: u64,
    writers_seen: u64,
}

impl Queue {
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Vec::len).sum::<usize>() - self.taken
    }

    /// The first bytes.
    pub fn peek(&self, most: u64) -> Vec<u8> {
        let (mut bytes, mut skipped) = (Vec::new(), self.taken);
        for part in &self.parts {
            let (rest, room) = (&part[std::mem::take(&mut skipped)..], most as usize - bytes.len());
            bytes.extend_from_slice(&rest[..rest.len().min(room)]);
            if rest.len() >= room {
                break;
            }
        }
        bytes
    }

    pub fn consume(&mut self, count: u64) {
        self.taken += count as usize;
        while let Some(length) = self.parts.front().map(Vec::len).filter(|&it| it <= self.taken) {
            self.taken -= length;
            self.parts.pop_front();
        }
    }
}

impl Pipe {
    /// One that nobody has opened.
    pub fn holding(bytes: &[u8]) -> Self {
        let queue = Queue { parts: bytes.chunks(PAGE as usize).map(Vec::from).collect(), taken: 0 };
        Self {
            queue,
            capacity: PIPE_BYTES,
            readers: 0,
            writers: 0,
            readers_seen: 0,
            writers_seen: 0,
        }
    }

    /// Counts a new description.
    pub fn join(&mut self, description: &Description) {
        self.readers += u32::from(description.reads());
        self.writers += u32::from(description.writes());
        self.readers_seen += u64::from(description.reads());
        self.writers_seen += u64::from(description.writes());
    }

    fn free_pages(&self) -> u64 {
        (self.capacity / PAGE).saturating_sub(self.queue.parts.len() as u64)
    }

    /// What `poll` reports of one of its ends.
    pub fn readiness(&self, end: &Description) -> u32 {
        let when = |holds: bool, events| if holds { events } else { 0 };
        let has_hung_up = self.writers == 0 && end.writers_missed != Some(self.writers_seen);
        when(end.reads() && !self.queue.parts.is_empty(), READABLE)
            | when(end.reads() && has_hung_up, POLLHUP)
            | when(end.writes() && self.free_pages() > 0, WRITABLE)
            | when(end.writes() && self.readers == 0, POLLERR)
    }
}

impl Files {
    fn pipe(&self, inode: InodeId) -> &Pipe {
        let Body::Pipe(pipe) = &self.inode(inode).body else { unreachable!("it is a pipe") };
        pipe
    }

    fn pipe_mut(&mut self, inode: InodeId) -> &mut Pipe {
        let Body::Pipe(pipe) = &mut self.inode_mut(inode).body else {
            unreachable!("it is a pipe")
        };
        pipe
    }

    /// The value of an eventfd, and whether it is read one by one.
    fn counter_mut(&mut self, inode: InodeId) -> (&mut u64, bool) {
        let Body::Counter { count, is_semaphore } = &mut self.inode_mut(inode).body else {
            unreachable!("it is an eventfd")
        };
        (count, *is_semaphore)
    }
}

impl Kernel {
    pub(super) fn pipe2(&mut self, address: u64, flags: u32) -> Reply {
        if flags & O_DIRECT != 0 {
            return refuse("makes `pipe2` with O_DIRECT");
        }
        require(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
        let [reader, writer] = self.announce_pair(address)?;
        let inode = self.add_nameless(S_IFIFO, Body::Pipe(Pipe::holding(&[])), "pipe");
        self.install_inode(reader, inode, O_RDONLY | flags);
        self.install_inode(writer, inode, O_WRONLY | flags);
        Ok(0)
    }

    /// Opens a FIFO. It counts as open while the call waits for the other end.
    pub(super) fn open_fifo(&mut self, inode: InodeId, flags: u32) -> Reply {
        let (pipe, mode, blocks) =
            (self.files.pipe(inode), flags & O_ACCMODE, flags & O_NONBLOCK == 0);
        require(mode != O_ACCMODE, EINVAL)?;
        let (is_alone, seen) = match mode {
            O_RDONLY => (pipe.writers == 0, pipe.writers_seen),
            _ => (mode == O_WRONLY && pipe.readers == 0, pipe.readers_seen),
        };
        require(!is_alone || blocks || mode == O_RDONLY, ENXIO)?;
        let id = self.files.describe(inode, flags);
        self.hold_description(id, None);
        self.announce_change(inode, 0);
        // A pipe that is opened through /proc does not wait.
        if is_alone && blocks && self.files.inode(inode).links > 0 {
            self.thread_mut().progress.done = seen;
            return self.await_file(id, Awaited::Partner);
        } else if is_alone && !blocks {
            self.files.description_mut(id).writers_missed = Some(seen);
        }
        Ok(self.install_descriptor(self.free_descriptor(0)?, id, flags))
    }

    /// Goes on with that, after a wait.
    pub(super) fn resume_fifo(&mut self, id: DescriptionId, flags: u32) -> Reply {
        let description = self.files.description(id);
        let pipe = self.files.pipe(description.inode);
        let seen = if description.reads() { pipe.writers_seen } else { pipe.readers_seen };
        if seen == self.thread().progress.done {
            return self.await_file(id, Awaited::Partner);
        }
        Ok(self.install_descriptor(self.free_descriptor(0)?, id, flags))
    }

    /// Notes the end of a description of a pipe.
    pub(super) fn leave_pipe(&mut self, description: &Description) {
        let pipe = self.files.pipe_mut(description.inode);
        pipe.readers -= u32::from(description.reads());
        pipe.writers -= u32::from(description.writes());
        match (pipe.readers, pipe.writers) {
            (0, 0) => *pipe = Pipe::holding(&[]),
            (0, _) | (_, 0) => self.announce_change(description.inode, ANY_EVENT),
            _ => {}
        }
    }

    pub(super) fn read_pipe(&mut self, id: DescriptionId, buffers: &Buffers) -> Reply {
        let description = self.files.description(id);
        let (inode, pipe) = (description.inode, self.files.pipe(description.inode));
        if buffers.length() == 0 || (pipe.queue.parts.is_empty() && pipe.writers == 0) {
            return Ok(0);
        } else if pipe.queue.parts.is_empty() {
            require(description.blocks(), EAGAIN)?;
            return self.await_file(id, Awaited::Input);
        }
        let (bytes, was_full) = (pipe.queue.peek(buffers.length()), pipe.free_pages() == 0);
        let count = self.scatter(buffers, 0, &bytes)?;
        self.files.pipe_mut(inode).queue.consume(count);
        if was_full {
            self.announce_change(inode, WRITABLE);
        }
        Ok(count)
    }

    pub(super) fn write_pipe(&mut self, id: DescriptionId, payload: &Payload) -> Reply {
        let reply = self.fill_pipe(id, payload);
        or_partial(reply, self.thread().progress.done)
    }

    fn fill_pipe(&mut self, id: DescriptionId, payload: &Payload) -> Reply {
        let (inode, length) = (self.files.description(id).inode, payload.length());
        let (pipe, done) = (self.files.pipe(inode), self.thread().progress.done);
        if length == 0 {
            return Ok(0);
        } else if pipe.readers == 0 {
            self.raise(SIGPIPE);
            return fail(EPIPE);
        }
        // What is over whole pages joins the last page, if all of it fits there.
        let fits =
            pipe.queue.parts.back().is_some_and(|it| it.len() as u64 + length % PAGE <= PAGE);
        let joined =
            if fits && !self.thread().progress.was_woken && done == 0 { length % PAGE } else { 0 };
        let most = (joined + pipe.free_pages() * PAGE).min(length - done);
        let bytes = self.fetch_payload(payload, done, most)?;
        if !bytes.is_empty() {
            let parts = &mut self.files.pipe_mut(inode).queue.parts;
            let (first, rest) = bytes.split_at(bytes.len().min(joined as usize));
            parts.back_mut().into_iter().for_each(|it| it.extend(first));
            parts.extend(rest.chunks(PAGE as usize).map(Vec::from));
            self.announce_change(inode, READABLE);
        }
        let done = done + bytes.len() as u64;
        self.thread_mut().progress.done = done;
        if done == length || (bytes.len() as u64) < most {
            return Ok(done);
        }
        require(self.files.description(id).blocks(), EAGAIN)?;
        self.await_file(id, Awaited::Room)
    }

    /// F_SETPIPE_SZ.
    pub(super) fn resize_pipe(&mut self, inode: InodeId, bytes: u32) -> Reply {
        require(bytes <= 1 << 31, EINVAL)?;
        let capacity = u64::from(bytes).max(PAGE).next_power_of_two();
        require(capacity <= PIPE_BYTES_MAX, EPERM)?;
        require(capacity / PAGE >= self.files.pipe(inode).queue.parts.len() as u64, EBUSY)?;
        self.files.pipe_mut(inode).capacity = capacity;
        self.announce_change(inode, WRITABLE);
        Ok(capacity)
    }

    pub(super) fn eventfd2(&mut self, count: u32, flags: u32) -> Reply {
        require(flags & !(O_CLOEXEC | O_NONBLOCK | EFD_SEMAPHORE) == 0, EINVAL)?;
        let number = self.free_descriptor(0)?;
        let body = Body::Counter { count: count.into(), is_semaphore: flags & EFD_SEMAPHORE != 0 };
        let inode = self.add_nameless(0, body, "eventfd");
        Ok(self.install_inode(number, inode, O_RDWR | flags & !EFD_SEMAPHORE))
    }

    pub(super) fn read_counter(&mut self, id: DescriptionId, buffers: &Buffers) -> Reply {
        require(buffers.length() >= COUNTER_BYTES, EINVAL)?;
        let inode = self.files.description(id).inode;
        let (&mut count, is_semaphore) = self.files.counter_mut(inode);
        if count == 0 {
            require(self.files.description(id).blocks(), EAGAIN)?;
            return self.await_file(id, Awaited::Input);
        }
        let taken = if is_semaphore { 1 } else { count };
        require(self.scatter(buffers, 0, &taken.to_le_bytes())? == COUNTER_BYTES, EFAULT)?;
        *self.files.counter_mut(inode).0 -= taken;
        self.announce_change(inode, WRITABLE);
        Ok(COUNTER_BYTES)
    }

    pub(super) fn write_counter(&mut self, id: DescriptionId, payload: &Payload) -> Reply {
        require(payload.length() == COUNTER_BYTES, EINVAL)?;
        let bytes = self.fetch_payload(payload, 0, COUNTER_BYTES)?;
        require(bytes.len() as u64 == COUNTER_BYTES, EFAULT)?;
        let (inode, added) = (self.files.description(id).inode, number(&bytes));
        require(added <= COUNTER_MAX, EINVAL)?;
        let count = self.files.counter_mut(inode).0;
        if added > COUNTER_MAX - *count {
            require(self.files.description(id).blocks(), EAGAIN)?;
            return self.await_file(id, Awaited::Room);
        }
        *count += added;
        self.announce_change(inode, READABLE);
        Ok(COUNTER_BYTES)
    }
}
