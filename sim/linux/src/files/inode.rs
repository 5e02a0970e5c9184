//! What a file is, apart from its names and from who has it open.

use super::epoll::Epoll;
use super::host::Entry;
use super::locks::Lock;
use super::persistent::Extent;
use super::pipes::Pipe;
use super::sinks::Sink;
use super::sockets::Socket;
use super::synthetic::{Dynamic, Magic, Special, Text};
use crate::call::{Reply, require};
use crate::memory::Pages;
use linux_raw_sys::errno::{EACCES, EROFS};
use linux_raw_sys::general::{F_SEAL_SEAL, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, W_OK};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The number of an inode. None is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InodeId(pub u32);

pub(super) const ROOT: InodeId = InodeId(0);

/// One part of a path.
pub(super) type Name = Arc<[u8]>;

/// Nanoseconds since 1970.
pub(super) type Time = i128;

pub(super) const SECOND: Time = 1_000_000_000;

/// The bits of a mode that `chmod` sets.
pub(super) const PERMISSIONS: u32 = 0o7777;

/// Where the owner's permissions lie in a mode.
const OWNER_SHIFT: u32 = 6;

/// A file system. Links and renames stay within one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mount {
    /// All that is the host's.
    Disk,
    /// /dev/shm.
    Shared,
    /// Memory files and shared anonymous mappings.
    Memory,
    Dev,
    Proc,
    Sys,
    /// Pipes, sockets and their kin.
    Nowhere,
}

#[derive(Clone)]
pub(super) struct Inode {
    /// Its type and permissions.
    pub mode: u32,
    pub mount: Mount,
    /// How many names and descriptions it has.
    pub links: u32,
    pub opens: u32,
    /// Its latest name, and the folder of that.
    pub name: Name,
    pub parent: InodeId,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub locks: Vec<Lock>,
    /// The epolls that watch it, or once did.
    pub watchers: Vec<InodeId>,
    pub body: Body,
}

#[derive(Clone)]
pub(super) enum Body {
    Regular(Regular),
    Folder(Folder),
    Link(Name),
    Magic(Magic),
    Text(Text),
    Special(Special),
    Pipe(Pipe),
    Sink(Sink),
    Socket(Socket),
    /// An eventfd.
    Counter {
        count: u64,
        is_semaphore: bool,
    },
    Epoll(Epoll),
    /// A FIFO, socket or device of the host's.
    Foreign,
}

#[derive(Clone, Default)]
pub(super) struct Regular {
    pub size: u64,
    pub pages: Pages,
    /// A page without a frame holds what lies there in the first `host_bytes` of this, or zeros.
    pub host: Option<Arc<Entry>>,
    pub host_bytes: u64,
    pub is_modified: bool,
    /// Its room on the device, in order. If it has any, it has no frames.
    pub extents: Vec<Extent>,
    /// Whether any translation may lead to its pages.
    pub was_mapped: bool,
    /// Whether a mapping has written it since it was last synced.
    pub is_dirty: bool,
    /// Whether it may get its first name, as after O_TMPFILE.
    pub is_linkable: bool,
    pub seals: u32,
    /// Up to where `fallocate` has reserved room.
    pub reserved: u64,
}

#[derive(Clone)]
pub(super) struct Folder {
    pub source: Source,
    /// The names that have been looked up or changed. `None` hides one of the host's.
    pub entries: BTreeMap<Name, Option<InodeId>>,
}

/// Where the other names of a folder come from.
#[derive(Clone)]
pub(super) enum Source {
    Nothing,
    Host(Arc<Entry>),
    Dynamic(Dynamic),
}

impl Mount {
    /// The minor number of its device. The major number is 0.
    pub fn minor(self) -> u64 {
        const FIRST: u64 = 32;
        FIRST + self as u64
    }
}

impl Regular {
    pub fn of_zeros(size: u64) -> Self {
        Self { size, seals: F_SEAL_SEAL, ..Self::default() }
    }
}

impl Folder {
    pub fn new(source: Source) -> Self {
        Self { source, entries: BTreeMap::new() }
    }
}

impl Inode {
    /// One that has no name yet.
    pub fn new(mode: u32, mount: Mount, body: Body, now: Time) -> Self {
        Self {
            mode,
            mount,
            links: 0,
            opens: 0,
            name: Name::default(),
            parent: ROOT,
            accessed: now,
            modified: now,
            changed: now,
            locks: Vec::new(),
            watchers: Vec::new(),
            body,
        }
    }

    pub fn of_host(entry: Arc<Entry>) -> Self {
        let (mode, size, modified) = (entry.mode, entry.size, entry.modified);
        let body = match mode & S_IFMT {
            S_IFREG => Body::Regular(Regular {
                host: Some(entry),
                host_bytes: size,
                ..Regular::of_zeros(size)
            }),
            S_IFDIR => Body::Folder(Folder::new(Source::Host(entry))),
            S_IFLNK => Body::Link(entry.target[..].into()),
            _ => Body::Foreign,
        };
        Self::new(mode, Mount::Disk, body, modified)
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.body, Body::Folder(_))
    }

    /// Whether it has contents of its own, which the files of /proc do not.
    pub fn is_regular(&self) -> bool {
        matches!(self.body, Body::Regular(_))
    }

    pub fn is_link(&self) -> bool {
        self.mode & S_IFMT == S_IFLNK
    }

    /// Whether it has no offset, as a pipe.
    pub fn is_stream(&self) -> bool {
        matches!(self.body, Body::Pipe(_) | Body::Sink(_) | Body::Socket(_))
    }

    /// Fails unless its owner, who is the only user, has these of R_OK, W_OK and X_OK.
    pub fn permit(&self, wanted: u32) -> Reply<()> {
        require((self.mode >> OWNER_SHIFT) & wanted == wanted, EACCES)?;
        require(wanted & W_OK == 0 || self.mount != Mount::Sys, EROFS)
    }

    /// Notes a change of its contents.
    pub fn stamp(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    /// How many bytes wait in it to be read.
    pub fn queued_bytes(&self) -> usize {
        match &self.body {
            Body::Pipe(pipe) => pipe.queue.bytes(),
            Body::Socket(socket) => socket.queue.bytes(),
            _ => 0,
        }
    }
}
