//! Segments of shared memory. Each is a file that is in no folder.

use super::objects::{IPC_PRIVATE, IPC_RMID, IPC_SET, IPC_STAT, Permissions, READ, WRITE};
use crate::abi::encode;
use crate::call::{Reply, refuse, require};
use crate::files::InodeId;
use crate::kernel::{Kernel, Pid};
use crate::memory::PAGE;
use linux_raw_sys::errno::{EINVAL, ENOMEM};

const SHM_HUGETLB: u32 = 0o4000;
const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;

/// The bit of the mode that says that a segment ends with its last mapping.
const SHM_DEST: u32 = 0o1000;

const SEGMENTS_MAX: usize = 4096;
const SEGMENT_BYTES_MAX: u64 = 1 << 40;

#[derive(Clone)]
pub(super) struct Segment {
    pub inode: InodeId,
    bytes: u64,
    creator: Pid,
    last_user: Pid,
    attached: u64,
    detached: u64,
}

/// Linux's `shmid64_ds`.
#[repr(C)]
struct Status {
    permissions: Permissions,
    bytes: u64,
    attached: u64,
    detached: u64,
    changed: u64,
    creator: Pid,
    last_user: Pid,
    attachments: u64,
    unused: [u64; 2],
}

impl Kernel {
    /// Drops the removed segments that are no longer mapped. Only the calls here could tell sooner.
    fn sweep_segments(&mut self) {
        let removed = self.ipc.segments.iter().filter(|it| it.1.mode & SHM_DEST != 0);
        let unused = removed.filter(|it| self.attachments(it.1.body.inode) == 0);
        unused
            .map(|it| it.0)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.ipc.segments.remove(id));
    }

    pub(super) fn shmget(&mut self, key: u32, bytes: u64, flags: u32) -> Reply {
        self.sweep_segments();
        if let Some(id) = self.ipc.segments.find(key, flags, |it| bytes <= it.bytes)? {
            return Ok(id.into());
        } else if flags & SHM_HUGETLB != 0 {
            return refuse("makes `shmget` with SHM_HUGETLB");
        }
        require(bytes as i64 > 0, EINVAL)?;
        require(bytes <= SEGMENT_BYTES_MAX, ENOMEM)?;
        let inode = self.files.new_anonymous(bytes, &format!("SYSV{key:08x}"));
        let segment =
            Segment { inode, bytes, creator: self.pid(), last_user: 0, attached: 0, detached: 0 };
        self.ipc.segments.add(key, flags, self.ipc_seconds(), SEGMENTS_MAX, segment)
    }

    pub(super) fn shmat(&mut self, id: u32, address: u64, flags: u32) -> Reply {
        self.sweep_segments();
        if flags & SHM_EXEC != 0 {
            return refuse("makes `shmat` with SHM_EXEC");
        }
        let (writes, replaces) = (flags & SHM_RDONLY == 0, flags & SHM_REMAP != 0);
        let start = address - address % PAGE;
        require((start == address || flags & SHM_RND != 0) && (start != 0 || !replaces), EINVAL)?;
        let segment = self.ipc.segments.get(id)?;
        segment.permit(if writes { READ | WRITE } else { READ })?;
        let (inode, bytes) = (segment.body.inode, segment.body.bytes.next_multiple_of(PAGE));
        let start = self.map_segment(inode, bytes, start, writes, replaces)?;
        let used = (self.pid(), self.ipc_seconds());
        let segment = &mut self.ipc.segments.get_mut(id)?.body;
        (segment.last_user, segment.attached) = used;
        Ok(start)
    }

    pub(super) fn shmdt(&mut self, address: u64) -> Reply {
        require(address.is_multiple_of(PAGE), EINVAL)?;
        let (inode, used) = (self.unmap_segment(address)?, (self.pid(), self.ipc_seconds()));
        let Some(id) = self.ipc.segments.iter().find(|it| it.1.body.inode == inode).map(|it| it.0)
        else {
            return refuse("makes `shmdt` for a shared mapping that is no segment");
        };
        let segment = &mut self.ipc.segments.get_mut(id)?.body;
        (segment.last_user, segment.detached) = used;
        self.sweep_segments();
        Ok(0)
    }

    pub(super) fn shmctl(&mut self, id: u32, command: u32, address: u64) -> Reply {
        self.sweep_segments();
        match command {
            IPC_RMID => {
                let segment = self.ipc.segments.get_mut(id)?;
                (segment.key, segment.mode) = (IPC_PRIVATE, segment.mode | SHM_DEST);
                self.sweep_segments();
                Ok(0)
            }
            IPC_SET => {
                let (status, now) = (self.read_struct::<Status>(address)?, self.ipc_seconds());
                self.ipc.segments.get_mut(id)?.set(&status, now)
            }
            IPC_STAT => {
                let segment = self.ipc.segments.get(id)?;
                segment.permit(READ)?;
                let mut status = encode!(Status {
                    bytes: segment.body.bytes,
                    attached: segment.body.attached,
                    detached: segment.body.detached,
                    changed: segment.changed,
                    creator: segment.body.creator,
                    last_user: segment.body.last_user,
                    attachments: self.attachments(segment.body.inode),
                });
                segment.describe(&mut status);
                self.write(address, &status).map(|()| 0)
            }
            _ => refuse(format!("makes `shmctl` with command {command}")),
        }
    }
}
