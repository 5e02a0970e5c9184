//! Which file systems other machines may share.

#![allow(unsafe_code, reason = "the standard library cannot ask for a file system's type")]

use std::fs::{self, File};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

/// The magic numbers of network and cluster file systems.
const REMOTE: &[(u32, &str)] = &[
    (0x0000_6969, "nfs"),
    (0x0000_517b, "smb"),
    (0xff53_4d42, "cifs"),
    (0xfe53_4d42, "smb2"),
    (0x0102_1997, "9p"),
    (0x00c3_6400, "ceph"),
    (0x5346_414f, "afs"),
    (0x6b41_4653, "afs"),
    (0x7375_7245, "coda"),
    (0x0bd0_0bd0, "lustre"),
    (0x4750_4653, "gpfs"),
    (0x1983_0326, "beegfs"),
    (0x2003_0528, "orangefs"),
    (0x0116_1970, "gfs2"),
    (0x7461_636f, "ocfs2"),
    (0x786f_4256, "vboxsf"),
];

/// FUSE serves sshfs, GlusterFS, object stores and virtiofs under one number.
const FUSE: u32 = 0x6573_5546;
const LOCAL_FUSE: &[&str] = &["fuseblk", "fuse.fuse-overlayfs"];

/// The name of the file system that holds `file`, unless that is local.
pub fn network_file_system(file: &File) -> io::Result<Option<String>> {
    let mut system = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: the call is given room for its answer, which is read only if the call succeeded.
    let system = unsafe {
        if libc::fstatfs(file.as_raw_fd(), system.as_mut_ptr()) < 0 {
            return Err(io::Error::last_os_error());
        }
        system.assume_init()
    };
    let mounts = || fs::read("/proc/self/mountinfo").unwrap_or_default();
    Ok(remote_name(system.f_type as u32, file.metadata()?.dev(), mounts))
}

fn remote_name(magic: u32, device: u64, mounts: impl FnOnce() -> Vec<u8>) -> Option<String> {
    if magic != FUSE {
        return REMOTE.iter().find(|known| known.0 == magic).map(|known| known.1.to_owned());
    }
    let (device, mounts) = (format!("{}:{}", libc::major(device), libc::minor(device)), mounts());
    let mounts = String::from_utf8_lossy(&mounts);
    let mount = mounts.lines().find(|mount| mount.split(' ').nth(2) == Some(&device));
    let name = mount.and_then(|it| it.split_once(" - ")?.1.split(' ').next()).unwrap_or("fuse");
    (!LOCAL_FUSE.contains(&name)).then(|| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_local_file_systems_are_accepted() {
        let mounts = "61 1 0:52 / /mnt/far rw shared:3 - fuse.sshfs me@far:/ rw\n\
                      62 1 0:5 / / rw - fuse.fuse-overlayfs fuse-overlayfs rw\n";
        let name = |magic, minor| remote_name(magic, libc::makedev(0, minor), || mounts.into());
        assert_eq!(name(libc::NFS_SUPER_MAGIC as u32, 1).as_deref(), Some("nfs"));
        assert_eq!(name(FUSE, 52).as_deref(), Some("fuse.sshfs"));
        assert_eq!(name(FUSE, 9).as_deref(), Some("fuse"));
        assert_eq!(name(FUSE, 5), None);
        for local in [libc::EXT4_SUPER_MAGIC, libc::TMPFS_MAGIC, libc::OVERLAYFS_SUPER_MAGIC] {
            assert_eq!(name(local as u32, 52), None);
        }
    }
}
