//! Which calls are about files, and what their arguments mean.

use super::paths::At;
use super::poll::Patience;
use super::transfer::{Buffers, Payload};
use crate::call::{Reach, Reply, Stop, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{EINVAL, EOPNOTSUPP};
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FIOCLEX, FIONBIO, FIONCLEX};

/// Who can tell when a call was made, if it is about files.
pub(crate) fn reach(number: u32, arguments: &[u64; 6]) -> Option<Reach> {
    let of_open = |flags: u64| match flags as u32 & (O_CREAT | O_TRUNC) {
        0 => Reach::Change,
        _ => Reach::Lasting,
    };
    Some(match number {
        __NR_open => of_open(arguments[1]),
        __NR_openat => of_open(arguments[2]),
        __NR_fcntl => match arguments[1] as u32 {
            F_GETFD | F_GETFL | F_GETLK | F_OFD_GETLK | F_GETPIPE_SZ | F_GET_SEALS => Reach::Query,
            _ => Reach::Change,
        },
        __NR_ioctl if matches!(arguments[1] as u32, FIONBIO | FIOCLEX | FIONCLEX) => Reach::Change,
        __NR_lseek if arguments[1] == 0 && arguments[2] as u32 == SEEK_CUR => Reach::Query,
        __NR_stat | __NR_lstat | __NR_fstat | __NR_newfstatat | __NR_statx | __NR_statfs => {
            Reach::Query
        }
        __NR_fstatfs | __NR_access | __NR_faccessat | __NR_faccessat2 | __NR_getcwd => Reach::Query,
        __NR_readlink | __NR_readlinkat | __NR_pread64 | __NR_preadv | __NR_fadvise64 => {
            Reach::Query
        }
        __NR_poll | __NR_ppoll | __NR_select | __NR_pselect6 | __NR_ioctl | __NR_connect => {
            Reach::Query
        }
        __NR_epoll_wait | __NR_epoll_pwait | __NR_epoll_pwait2 => Reach::Query,
        __NR_getsockname | __NR_getpeername | __NR_getsockopt => Reach::Query,
        __NR_setxattr..=__NR_fremovexattr => Reach::Query,
        __NR_read | __NR_readv | __NR_preadv2 | __NR_lseek | __NR_getdents64 | __NR_flock => {
            Reach::Change
        }
        __NR_close | __NR_close_range | __NR_dup | __NR_dup2 | __NR_dup3 | __NR_umask => {
            Reach::Change
        }
        __NR_pipe | __NR_pipe2 | __NR_eventfd | __NR_eventfd2 | __NR_memfd_create => Reach::Change,
        __NR_epoll_create | __NR_epoll_create1 | __NR_epoll_ctl | __NR_chdir | __NR_fchdir => {
            Reach::Change
        }
        __NR_socket | __NR_socketpair | __NR_shutdown | __NR_sendto | __NR_sendmsg => Reach::Change,
        __NR_recvfrom | __NR_recvmsg => Reach::Change,
        __NR_write | __NR_writev | __NR_pwrite64 | __NR_pwritev | __NR_pwritev2 => Reach::Lasting,
        __NR_creat | __NR_truncate | __NR_ftruncate | __NR_fallocate | __NR_sendfile => {
            Reach::Lasting
        }
        __NR_fsync | __NR_fdatasync | __NR_sync | __NR_syncfs | __NR_sync_file_range => {
            Reach::Lasting
        }
        __NR_mkdir | __NR_mkdirat | __NR_mknod | __NR_mknodat | __NR_rmdir => Reach::Lasting,
        __NR_rename | __NR_renameat | __NR_renameat2 | __NR_link | __NR_linkat => Reach::Lasting,
        __NR_symlink | __NR_symlinkat | __NR_unlink | __NR_unlinkat | __NR_utimensat => {
            Reach::Lasting
        }
        __NR_chmod | __NR_fchmod | __NR_fchmodat | __NR_fchmodat2 | __NR_copy_file_range => {
            Reach::Lasting
        }
        __NR_chown | __NR_fchown | __NR_lchown | __NR_fchownat => Reach::Lasting,
        _ => return None,
    })
}

/// A path that starts from the working folder.
fn here(address: u64) -> At {
    At(AT_FDCWD, address)
}

fn at(folder: u64, address: u64) -> At {
    At(folder as i32, address)
}

/// The offset of `preadv2` and `pwritev2`, for which -1 means that of the description.
fn offset_unless_flags(offset: u64, flags: u64) -> Reply<Option<u64>> {
    match flags as u32 {
        0 => Ok(Some(offset).filter(|&it| it != u64::MAX)),
        flags => refuse(format!("makes `preadv2` or `pwritev2` with flags {flags:#x}")),
    }
}

impl Kernel {
    /// Makes an attempt at a call, if it is about files.
    pub(crate) fn file_call(&mut self, number: u32, arguments: [u64; 6]) -> Option<Reply> {
        reach(number, &arguments)?;
        self.drop_holds(|_| false);
        let reply = self.data_call(number, arguments);
        if !matches!(reply, Err(Stop::Again | Stop::Need(_))) {
            self.drop_hold(self.current);
        }
        Some(reply)
    }

    // Each of these serves one group of calls, and hands the others to the next.

    fn data_call(&mut self, number: u32, arguments: [u64; 6]) -> Reply {
        let [a, b, c, d, _, f] = arguments;
        match number {
            __NR_read => self.read_file(a, &Buffers::one(b, c)?, None),
            __NR_pread64 => self.read_file(a, &Buffers::one(b, c)?, Some(d)),
            __NR_write => self.write_file(a, &Payload::Memory(Buffers::one(b, c)?), None),
            __NR_pwrite64 => self.write_file(a, &Payload::Memory(Buffers::one(b, c)?), Some(d)),
            __NR_readv | __NR_preadv | __NR_preadv2 | __NR_writev | __NR_pwritev
            | __NR_pwritev2 => {
                let offset = match number {
                    __NR_readv | __NR_writev => None,
                    __NR_preadv | __NR_pwritev => Some(d),
                    _ => offset_unless_flags(d, f)?,
                };
                let buffers = self.read_buffers(b, c)?;
                match number {
                    __NR_readv | __NR_preadv | __NR_preadv2 => self.read_file(a, &buffers, offset),
                    _ => self.write_file(a, &Payload::Memory(buffers), offset),
                }
            }
            __NR_lseek => self.lseek(a, b as i64, c as u32),
            __NR_sendfile => self.sendfile(a, b, c, d),
            __NR_copy_file_range => self.copy_file_range(arguments),
            __NR_truncate => self.truncate(here(a), b),
            __NR_ftruncate => self.ftruncate(a, b),
            __NR_fallocate => self.fallocate(a, b as u32, c, d),
            __NR_fsync | __NR_fdatasync => self.fsync(a),
            __NR_sync => Ok(self.sync_all()),
            __NR_syncfs => self.open_description(a).map(|_| self.sync_all()),
            __NR_sync_file_range => self.sync_file_range(a, b, c, d as u32),
            __NR_fadvise64 => self.fadvise(a, c, d as u32),
            _ => self.descriptor_call(number, arguments),
        }
    }

    fn descriptor_call(&mut self, number: u32, arguments: [u64; 6]) -> Reply {
        let [a, b, c, d, ..] = arguments;
        match number {
            __NR_open => self.openat(here(a), b as u32, c as u32),
            __NR_openat => self.openat(at(a, b), c as u32, d as u32),
            __NR_creat => self.openat(here(a), O_CREAT | O_WRONLY | O_TRUNC, b as u32),
            __NR_memfd_create => self.memfd_create(a, b as u32),
            __NR_close => self.close(a),
            __NR_close_range => self.close_range(a as u32, b as u32, c as u32),
            __NR_dup => self.duplicate(a, 0, 0),
            __NR_dup2 if a as u32 == b as u32 => self.descriptor_at(a).map(|_| (a as u32).into()),
            __NR_dup2 => self.dup3(a as u32, b as u32, 0),
            __NR_dup3 => self.dup3(a as u32, b as u32, c as u32),
            __NR_fcntl => self.fcntl(a, b as u32, c),
            __NR_ioctl => self.ioctl(a, b as u32, c),
            __NR_flock => self.flock(a, b as u32),
            __NR_pipe => self.pipe2(a, 0),
            __NR_pipe2 => self.pipe2(a, b as u32),
            __NR_eventfd => self.eventfd2(a as u32, 0),
            __NR_eventfd2 => self.eventfd2(a as u32, b as u32),
            _ => self.attribute_call(number, arguments),
        }
    }

    fn attribute_call(&mut self, number: u32, arguments: [u64; 6]) -> Reply {
        let [a, b, c, d, e, _] = arguments;
        match number {
            __NR_stat => self.fstatat(here(a), b, 0),
            __NR_lstat => self.fstatat(here(a), b, AT_SYMLINK_NOFOLLOW),
            __NR_fstat => self.write_stat(self.any_inode(a)?, b),
            __NR_newfstatat => self.fstatat(at(a, b), c, d as u32),
            __NR_statx => self.statx(at(a, b), c as u32, d as u32, e),
            __NR_statfs => self.inode_at(here(a), 0).and_then(|it| self.write_statfs(it, b)),
            __NR_fstatfs => self.write_statfs(self.any_inode(a)?, b),
            __NR_access => self.faccessat(here(a), b as u32, 0),
            __NR_faccessat => self.faccessat(at(a, b), c as u32, 0),
            __NR_faccessat2 => self.faccessat(at(a, b), c as u32, d as u32),
            __NR_chmod => self.inode_at(here(a), 0).and_then(|it| self.change_mode(it, b as u32)),
            __NR_fchmod => self.change_mode(self.open_inode(a)?, b as u32),
            __NR_fchmodat | __NR_fchmodat2 => {
                let flags = if number == __NR_fchmodat { 0 } else { d as u32 };
                self.inode_to_change(at(a, b), flags).and_then(|it| self.change_mode(it, c as u32))
            }
            __NR_chown | __NR_lchown => {
                let flags = if number == __NR_chown { 0 } else { AT_SYMLINK_NOFOLLOW };
                self.inode_at(here(a), flags)
                    .and_then(|it| self.change_owner(it, b as u32, c as u32))
            }
            __NR_fchown => self.change_owner(self.open_inode(a)?, b as u32, c as u32),
            __NR_fchownat => {
                let inode = self.inode_to_change(at(a, b), e as u32)?;
                self.change_owner(inode, c as u32, d as u32)
            }
            __NR_utimensat => self.utimensat(at(a, b), c, d as u32),
            __NR_umask => self.umask(a as u32),
            __NR_setxattr | __NR_getxattr | __NR_listxattr | __NR_removexattr => {
                self.inode_at(here(a), 0).and(fail(EOPNOTSUPP))
            }
            __NR_lsetxattr | __NR_lgetxattr | __NR_llistxattr | __NR_lremovexattr => {
                self.inode_at(here(a), AT_SYMLINK_NOFOLLOW).and(fail(EOPNOTSUPP))
            }
            __NR_fsetxattr | __NR_fgetxattr | __NR_flistxattr | __NR_fremovexattr => {
                self.open_inode(a).and(fail(EOPNOTSUPP))
            }
            _ => self.folder_call(number, arguments),
        }
    }

    fn folder_call(&mut self, number: u32, arguments: [u64; 6]) -> Reply {
        let [a, b, c, d, e, _] = arguments;
        match number {
            __NR_getcwd => self.getcwd(a, b),
            __NR_chdir => self.inode_at(here(a), 0).and_then(|it| self.enter_folder(it)),
            __NR_fchdir => self.enter_folder(self.any_inode(a)?),
            __NR_getdents64 => self.getdents64(a, b, c as u32),
            __NR_mkdir => self.mkdirat(here(a), b as u32),
            __NR_mkdirat => self.mkdirat(at(a, b), c as u32),
            __NR_mknod => self.mknodat(here(a), b as u32),
            __NR_mknodat => self.mknodat(at(a, b), c as u32),
            __NR_rmdir => self.unlinkat(here(a), AT_REMOVEDIR),
            __NR_unlink => self.unlinkat(here(a), 0),
            __NR_unlinkat => self.unlinkat(at(a, b), c as u32),
            __NR_rename => self.renameat2(here(a), here(b), 0),
            __NR_renameat => self.renameat2(at(a, b), at(c, d), 0),
            __NR_renameat2 => self.renameat2(at(a, b), at(c, d), e as u32),
            __NR_link => self.linkat(here(a), here(b), 0),
            __NR_linkat => self.linkat(at(a, b), at(c, d), e as u32),
            __NR_symlink => self.symlinkat(a, here(b)),
            __NR_symlinkat => self.symlinkat(a, at(b, c)),
            __NR_readlink => self.readlinkat(here(a), b, c as i32),
            __NR_readlinkat => self.readlinkat(at(a, b), c, d as i32),
            _ => self.stream_call(number, arguments),
        }
    }

    fn stream_call(&mut self, number: u32, arguments: [u64; 6]) -> Reply {
        let [a, b, c, d, e, f] = arguments;
        match number {
            __NR_ppoll => self.mask_during_call(d, e)?,
            __NR_pselect6 => self.mask_during_select(f)?,
            __NR_epoll_pwait | __NR_epoll_pwait2 => self.mask_during_call(e, f)?,
            _ => {}
        }
        match number {
            __NR_poll => self.poll(a, b as u32, Patience::Milliseconds(c as i32)),
            __NR_ppoll => self.poll(a, b as u32, Patience::Timespec(c)),
            __NR_select => self.select(a as i32, [b, c, d], Patience::Timeval(e)),
            __NR_pselect6 => self.select(a as i32, [b, c, d], Patience::Timespec(e)),
            __NR_epoll_create => require(a as i32 > 0, EINVAL).and_then(|()| self.epoll_create1(0)),
            __NR_epoll_create1 => self.epoll_create1(a as u32),
            __NR_epoll_ctl => self.epoll_ctl(a, b as u32, c as u32, d),
            __NR_epoll_wait | __NR_epoll_pwait => {
                self.epoll_wait(a, b, c as i32, Patience::Milliseconds(d as i32))
            }
            __NR_epoll_pwait2 => self.epoll_wait(a, b, c as i32, Patience::Timespec(d)),
            __NR_socket => self.socket(a as u32, b as u32, c as u32),
            __NR_socketpair => self.socketpair(a as u32, b as u32, c as u32, d),
            __NR_connect => self.connect(a, b, c as u32),
            __NR_getsockname => self.socket_address(a, false, b, c),
            __NR_getpeername => self.socket_address(a, true, b, c),
            __NR_getsockopt => self.getsockopt(a, b as u32, c as u32, d, e),
            __NR_shutdown => self.shutdown(a, b as u32),
            __NR_sendto => self.sendto(a, Buffers::one(b, c)?, d as u32, e),
            __NR_sendmsg => self.sendmsg(a, b, c as u32),
            __NR_recvfrom => {
                self.recvfrom(a, &Buffers::one(b, c)?, d as u32, if e == 0 { 0 } else { f })
            }
            __NR_recvmsg => self.recvmsg(a, b, c as u32),
            _ => unreachable!("only the calls that have a reach come here"),
        }
    }
}
