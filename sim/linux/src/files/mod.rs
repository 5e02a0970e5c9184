//! Files, and everything else that a descriptor can stand for.
//!
//! A *descriptor* is a number in a process's [`Table`]. It names a *description*, which has the offset
//! and the flags, and that names an *inode*. The tree of inodes starts as the host's, and is filled in
//! as names are looked up. All changes stay in the simulation.

// What there is.
mod data;
mod host;
mod inode;
mod paths;
mod persistent;
mod slab;
mod synthetic;
mod table;
mod tasks;
mod waiting;

// The calls.
mod attributes;
mod calls;
mod control;
mod epoll;
mod folders;
mod locks;
mod open;
mod pipes;
mod poll;
mod sinks;
mod sizes;
mod sockets;
mod transfer;

pub(crate) use calls::reach;
pub use host::{Host, HostFile};
pub(crate) use inode::InodeId;
pub use sinks::Sink;
pub(crate) use table::Table;
pub(crate) use waiting::Channel;

use crate::kernel::Slot;
use crate::memory::Frame;
use inode::{Body, Folder, Inode, Mount, Regular, Source};
use linux_raw_sys::general::{S_IFDIR, S_IFREG};
use rustc_hash::FxHashSet;
use sinks::Sinks;
use slab::Slab;
use std::collections::BTreeMap;
use std::sync::Arc;
use table::Description;
use waiting::Hold;

/// All inodes and descriptions.
#[derive(Clone)]
pub(crate) struct Files {
    host: Arc<Host>,
    inodes: Slab<Inode>,
    descriptions: Slab<Description>,
    /// The descriptions that calls which have not ended are using.
    holds: BTreeMap<Slot, Hold>,
    sinks: Sinks,
}

impl Files {
    /// The host's tree, with /dev, /proc and /sys of its own.
    pub fn new(host: Arc<Host>) -> Self {
        let root = Body::Folder(Folder::new(Source::Host(host.root())));
        let mut files = Self {
            host,
            inodes: Slab::default(),
            descriptions: Slab::default(),
            holds: BTreeMap::new(),
            sinks: Sinks::default(),
        };
        files.add(Inode { links: 1, ..Inode::new(S_IFDIR | 0o755, Mount::Disk, root, 0) });
        files.mount_synthetic();
        files
    }

    /// Makes the present state that of the snapshot, after which a clone costs nearly nothing.
    pub fn freeze(&mut self) {
        for inode in self.inodes.changed_mut() {
            if let Body::Regular(file) = &mut inode.body {
                file.pages.freeze();
            }
        }
        self.inodes.freeze();
        self.descriptions.freeze();
    }

    /// About how much memory it takes outside frames.
    pub fn bytes(&self) -> usize {
        let queued: usize = self.inodes.changed().map(|it| it.1.queued_bytes()).sum();
        self.inodes.bytes() + self.descriptions.bytes() + self.sinks.bytes() + queued
    }

    /// A file of zeros that is in no folder.
    pub fn new_anonymous(&mut self, bytes: u64, name: &str) -> InodeId {
        let body = Body::Regular(Regular::of_zeros(bytes));
        let inode = Inode::new(S_IFREG | 0o777, Mount::Memory, body, 0);
        self.add(Inode { name: name.as_bytes().into(), ..inode })
    }

    /// Drops the files that have no name and no description and are not `kept`, and adds the frames
    /// of the others to `named`.
    pub fn collect(&mut self, kept: &FxHashSet<InodeId>, named: &mut FxHashSet<Frame>) {
        let mut unused = Vec::new();
        // The snapshot's frames are never freed, so its inodes may as well stay.
        for (id, inode) in self.inodes.changed() {
            let Body::Regular(file) = &inode.body else { continue };
            if inode.links == 0 && inode.opens == 0 && !kept.contains(&InodeId(id)) {
                unused.push(id);
            } else {
                named.extend(file.pages.frames());
            }
        }
        unused.into_iter().for_each(|id| self.inodes.remove(id));
    }

    fn add(&mut self, inode: Inode) -> InodeId {
        InodeId(self.inodes.add(inode))
    }

    fn inode(&self, id: InodeId) -> &Inode {
        self.inodes.get(id.0).expect("the inode exists")
    }

    fn inode_mut(&mut self, id: InodeId) -> &mut Inode {
        self.inodes.get_mut(id.0)
    }
}
