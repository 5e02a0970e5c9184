//! What `stat` tells of a file, and the calls that change it.

use super::inode::{Body, InodeId, Mount, PERMISSIONS, SECOND, Source, Time};
use super::paths::At;
use crate::abi::{encode, field};
use crate::call::{Reply, fail, require};
use crate::identity::{GROUP, USER};
use crate::kernel::Kernel;
use crate::memory::PAGE;
use linux_raw_sys::errno::{EFAULT, EINVAL, EOPNOTSUPP, EPERM};
use linux_raw_sys::general::{
    AT_EACCESS, AT_EMPTY_PATH, AT_FDCWD, AT_NO_AUTOMOUNT, AT_STATX_SYNC_TYPE, AT_SYMLINK_NOFOLLOW,
    EXT4_SUPER_MAGIC, NAME_MAX, PIPEFS_MAGIC, PROC_SUPER_MAGIC, R_OK, S_ISGID, S_ISUID, S_IXGRP,
    STATX__RESERVED, STATX_BASIC_STATS, SYSFS_MAGIC, TMPFS_MAGIC, UTIME_NOW, UTIME_OMIT, W_OK,
    X_OK, stat, statfs, statx, timespec,
};

/// The flags that say how a path is followed.
const PATH_FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;
const STAT_FLAGS: u32 = PATH_FLAGS | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

/// The unit of `st_blocks`, and of transfers with O_DIRECT.
pub(super) const SECTOR_BYTES: u64 = 512;

const MINOR_BITS: u32 = 8;

/// The room that `statfs` tells of, all of it free.
const BLOCKS: u64 = (64 << 30) / PAGE;
const INODES: u64 = 1 << 22;

const ST_VALID: u64 = 0x20;
const ST_NOATIME: u64 = 0x400;

/// For `chown`, leaves an owner as it is.
const SAME_OWNER: u32 = u32::MAX;

/// What has to be worked out for `stat`.
struct Measures {
    size: u64,
    sectors: u64,
    links: u64,
    device: (u32, u32),
}

fn seconds(time: Time) -> Time {
    time.div_euclid(SECOND)
}

fn nanoseconds(time: Time) -> Time {
    time.rem_euclid(SECOND)
}

impl Kernel {
    fn measures(&self, id: InodeId) -> Measures {
        let inode = self.files.inode(id);
        let links = if inode.mount == Mount::Nowhere { 1 } else { inode.links.into() };
        let mut measures = Measures { size: 0, sectors: 0, links, device: (0, 0) };
        match &inode.body {
            // No file looks sparse, as none does to SEEK_HOLE.
            Body::Regular(file) => {
                measures.size = file.size;
                measures.sectors =
                    file.size.max(file.reserved).next_multiple_of(PAGE) / SECTOR_BYTES;
            }
            Body::Folder(folder) => {
                (measures.size, measures.sectors) = (PAGE, PAGE / SECTOR_BYTES);
                // Other folders have one link, which tells programs that subfolders are not counted.
                if links > 0 && matches!(folder.source, Source::Nothing) {
                    let children = folder.entries.values().flatten();
                    measures.links =
                        2 + children.filter(|&&it| self.files.inode(it).is_folder()).count() as u64;
                }
            }
            Body::Link(target) => measures.size = target.len() as u64,
            Body::Special(special) => measures.device = special.numbers(),
            _ => {}
        }
        measures
    }

    pub(super) fn write_stat(&mut self, id: InodeId, address: u64) -> Reply {
        let (inode, measures) = (self.files.inode(id), self.measures(id));
        let bytes = encode!(stat {
            st_dev: inode.mount.minor(),
            st_ino: id.number(),
            st_nlink: measures.links,
            st_mode: inode.mode,
            st_uid: USER,
            st_gid: GROUP,
            st_rdev: measures.device.0 << MINOR_BITS | measures.device.1,
            st_size: measures.size,
            st_blksize: PAGE,
            st_blocks: measures.sectors,
            st_atime: seconds(inode.accessed),
            st_atime_nsec: nanoseconds(inode.accessed),
            st_mtime: seconds(inode.modified),
            st_mtime_nsec: nanoseconds(inode.modified),
            st_ctime: seconds(inode.changed),
            st_ctime_nsec: nanoseconds(inode.changed),
        });
        self.write(address, &bytes).map(|()| 0)
    }

    /// The calls that look at a file take a null path for an empty one.
    fn inode_to_stat(&mut self, path: At, flags: u32) -> Reply<InodeId> {
        require(flags & !STAT_FLAGS == 0, EINVAL)?;
        match path {
            At(AT_FDCWD, 0) if flags & AT_EMPTY_PATH != 0 => Ok(self.process().table.folder),
            At(number, 0) if flags & AT_EMPTY_PATH != 0 => self.any_inode(number as u64),
            _ => self.inode_at(path, flags),
        }
    }

    /// The inode of one of the caller's descriptors, even if that has O_PATH.
    pub(super) fn any_inode(&self, number: u64) -> Reply<InodeId> {
        Ok(self.files.description(self.any_description(number)?).inode)
    }

    pub(super) fn fstatat(&mut self, path: At, address: u64, flags: u32) -> Reply {
        let inode = self.inode_to_stat(path, flags)?;
        self.write_stat(inode, address)
    }

    pub(super) fn statx(&mut self, path: At, flags: u32, mask: u32, address: u64) -> Reply {
        require(
            mask & STATX__RESERVED == 0 && flags & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE,
            EINVAL,
        )?;
        let id = self.inode_to_stat(path, flags)?;
        let (inode, measures) = (self.files.inode(id), self.measures(id));
        let bytes = encode!(statx {
            stx_mask: STATX_BASIC_STATS,
            stx_blksize: PAGE,
            stx_nlink: measures.links,
            stx_uid: USER,
            stx_gid: GROUP,
            stx_mode: inode.mode,
            stx_ino: id.number(),
            stx_size: measures.size,
            stx_blocks: measures.sectors,
            stx_atime.tv_sec: seconds(inode.accessed),
            stx_atime.tv_nsec: nanoseconds(inode.accessed),
            stx_mtime.tv_sec: seconds(inode.modified),
            stx_mtime.tv_nsec: nanoseconds(inode.modified),
            stx_ctime.tv_sec: seconds(inode.changed),
            stx_ctime.tv_nsec: nanoseconds(inode.changed),
            stx_rdev_major: measures.device.0,
            stx_rdev_minor: measures.device.1,
            stx_dev_minor: inode.mount.minor(),
        });
        self.write(address, &bytes).map(|()| 0)
    }

    pub(super) fn write_statfs(&mut self, inode: InodeId, address: u64) -> Reply {
        let mount = self.files.inode(inode).mount;
        let (magic, blocks, inodes) = match mount {
            Mount::Disk => (EXT4_SUPER_MAGIC, BLOCKS, INODES),
            Mount::Shared | Mount::Memory | Mount::Dev => (TMPFS_MAGIC, BLOCKS, INODES),
            Mount::Proc => (PROC_SUPER_MAGIC, 0, 0),
            Mount::Sys => (SYSFS_MAGIC, 0, 0),
            Mount::Nowhere => (PIPEFS_MAGIC, 0, 0),
        };
        let bytes = encode!(statfs {
            f_type: magic,
            f_bsize: PAGE,
            f_blocks: blocks,
            f_bfree: blocks,
            f_bavail: blocks,
            f_files: inodes,
            f_ffree: inodes,
            f_fsid: mount.minor(),
            f_namelen: NAME_MAX,
            f_frsize: PAGE,
            f_flags: ST_VALID | ST_NOATIME,
        });
        self.write(address, &bytes).map(|()| 0)
    }

    pub(super) fn faccessat(&mut self, path: At, wanted: u32, flags: u32) -> Reply {
        require(
            wanted & !(R_OK | W_OK | X_OK) == 0 && flags & !(PATH_FLAGS | AT_EACCESS) == 0,
            EINVAL,
        )?;
        let inode = self.inode_at(path, flags)?;
        self.files.inode(inode).permit(wanted).map(|()| 0)
    }

    /// What a path names, for a call that takes no other flags than those of paths.
    pub(super) fn inode_to_change(&mut self, path: At, flags: u32) -> Reply<InodeId> {
        require(flags & !PATH_FLAGS == 0, EINVAL)?;
        self.inode_at(path, flags)
    }

    /// Notes a change of an inode's attributes, unless it is the system's.
    fn change_attributes(&mut self, id: InodeId) -> Reply<()> {
        require(
            !matches!(self.files.inode(id).mount, Mount::Dev | Mount::Proc | Mount::Sys),
            EPERM,
        )?;
        self.files.inode_mut(id).changed = self.real_time().into();
        Ok(())
    }

    pub(super) fn change_mode(&mut self, id: InodeId, mode: u32) -> Reply {
        require(!self.files.inode(id).is_link(), EOPNOTSUPP)?;
        self.change_attributes(id)?;
        let inode = self.files.inode_mut(id);
        inode.mode = inode.mode & !PERMISSIONS | mode & PERMISSIONS;
        Ok(0)
    }

    pub(super) fn change_owner(&mut self, id: InodeId, user: u32, group: u32) -> Reply {
        require([SAME_OWNER, USER].contains(&user) && [SAME_OWNER, GROUP].contains(&group), EPERM)?;
        self.change_attributes(id)?;
        let inode = self.files.inode_mut(id);
        if !inode.is_folder() {
            inode.mode &= !(S_ISUID | if inode.mode & S_IXGRP != 0 { S_ISGID } else { 0 });
        }
        Ok(0)
    }

    /// One of the times of `utimensat`, or `None` if it is to stay.
    fn read_file_time(&mut self, address: u64) -> Reply<Option<Time>> {
        let bytes = self.read_struct::<timespec>(address)?;
        let (whole, part) =
            (field!(bytes, timespec, tv_sec) as i64, field!(bytes, timespec, tv_nsec));
        match u32::try_from(part) {
            Ok(UTIME_OMIT) => Ok(None),
            Ok(UTIME_NOW) => Ok(Some(self.real_time().into())),
            _ if Time::from(part) < SECOND => {
                Ok(Some(Time::from(whole) * SECOND + Time::from(part)))
            }
            _ => fail(EINVAL),
        }
    }

    pub(super) fn utimensat(&mut self, path: At, times: u64, flags: u32) -> Reply {
        let now = Some(self.real_time().into());
        let (accessed, modified) = match times {
            0 => (now, now),
            _ => (
                self.read_file_time(times)?,
                self.read_file_time(times + size_of::<timespec>() as u64)?,
            ),
        };
        if accessed.is_none() && modified.is_none() {
            return Ok(0);
        }
        let id = match path {
            At(AT_FDCWD, 0) => return fail(EFAULT),
            At(number, 0) => {
                require(flags == 0, EINVAL).and_then(|()| self.open_inode(number as u64))?
            }
            _ => self.inode_to_change(path, flags)?,
        };
        // Whoever may write a device may touch it.
        if times != 0 || !matches!(self.files.inode(id).body, Body::Special(_)) {
            self.change_attributes(id)?;
        }
        let inode = self.files.inode_mut(id);
        inode.accessed = accessed.unwrap_or(inode.accessed);
        inode.modified = modified.unwrap_or(inode.modified);
        Ok(0)
    }

    pub(super) fn umask(&mut self, mask: u32) -> Reply {
        Ok(std::mem::replace(&mut self.process_mut().table.umask, mask & 0o777).into())
    }
}
