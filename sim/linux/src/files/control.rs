//! `fcntl` and `ioctl`.

use super::inode::{Body, InodeId, Mount};
use super::pipes::PIPE_BYTES;
use super::table::DescriptionId;
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{EBADF, EINVAL, ENOTTY, EOPNOTSUPP, EPERM, EXDEV};
use linux_raw_sys::general::{
    F_ADD_SEALS, F_DUPFD, F_DUPFD_CLOEXEC, F_GET_SEALS, F_GETFD, F_GETFL, F_GETLK, F_GETPIPE_SZ,
    F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_SEAL_EXEC, F_SEAL_FUTURE_WRITE, F_SEAL_GROW,
    F_SEAL_SEAL, F_SEAL_SHRINK, F_SEAL_WRITE, F_SETFD, F_SETFL, F_SETLK, F_SETLKW, F_SETPIPE_SZ,
    FASYNC, FD_CLOEXEC, O_APPEND, O_CLOEXEC, O_DIRECT, O_NOATIME, O_NONBLOCK,
};
use linux_raw_sys::ioctl::{FICLONE, FICLONERANGE, FIOASYNC, FIOCLEX, FIONBIO, FIONCLEX, FIONREAD};

/// The flags that F_SETFL changes.
const SETTABLE_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME;

const SEALS: u32 = F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;

/// The second byte of the requests that are for terminals.
const TERMINAL_REQUEST: u8 = b'T';

impl Kernel {
    pub(super) fn fcntl(&mut self, number: u64, command: u32, argument: u64) -> Reply {
        let value = argument as u32;
        match command {
            F_GETLK | F_SETLK | F_SETLKW | F_OFD_GETLK | F_OFD_SETLK | F_OFD_SETLKW => {
                self.lock_records(number, command, argument)
            }
            F_DUPFD | F_DUPFD_CLOEXEC => {
                self.descriptor_at(number)?;
                require(u64::from(value) < self.process().open_files_max, EINVAL)?;
                self.duplicate(number, value.into(), if command == F_DUPFD { 0 } else { O_CLOEXEC })
            }
            F_GETFD => Ok(self.descriptor_at(number)?.closes_on_exec.into()),
            F_SETFD => self.set_closes_on_exec(number, value & FD_CLOEXEC != 0),
            F_GETFL => Ok(self.files.description(self.any_description(number)?).flags.into()),
            F_SETFL => self.set_status_flags(self.open_description(number)?, value),
            F_GETPIPE_SZ | F_SETPIPE_SZ => {
                let inode = self.open_inode(number)?;
                match (&self.files.inode(inode).body, command) {
                    (Body::Pipe(pipe), F_GETPIPE_SZ) => Ok(pipe.capacity),
                    (Body::Pipe(_), _) => self.resize_pipe(inode, value),
                    (Body::Sink(_), F_GETPIPE_SZ) => Ok(PIPE_BYTES),
                    // As for a user who has used up the room for pipes.
                    (Body::Sink(_), _) => fail(EPERM),
                    _ => fail(EBADF),
                }
            }
            F_GET_SEALS => Ok(self.seals_of(self.open_inode(number)?)?.into()),
            F_ADD_SEALS => self.add_seals(self.open_description(number)?, value),
            _ => {
                self.open_description(number)?;
                refuse(format!("makes `fcntl` with command {command}"))
            }
        }
    }

    fn set_status_flags(&mut self, id: DescriptionId, flags: u32) -> Reply {
        let (added, inode) = (flags & !self.files.description(id).flags, self.files.behind(id));
        if added & FASYNC != 0 || (added & O_DIRECT != 0 && matches!(inode.body, Body::Pipe(_))) {
            return refuse("makes `fcntl` with O_ASYNC, or with O_DIRECT for a pipe");
        }
        require(added & O_DIRECT == 0 || inode.is_regular(), EINVAL)?;
        let description = self.files.description_mut(id);
        description.flags = description.flags & !SETTABLE_FLAGS | flags & SETTABLE_FLAGS;
        Ok(0)
    }

    fn seals_of(&self, id: InodeId) -> Reply<u32> {
        let inode = self.files.inode(id);
        require(inode.is_regular() && inode.mount != Mount::Disk, EINVAL)?;
        Ok(self.files.regular(id).seals)
    }

    fn add_seals(&mut self, id: DescriptionId, seals: u32) -> Reply {
        let description = self.files.description(id);
        let inode = description.inode;
        require(description.writes(), EPERM)?;
        require(seals & !(SEALS | F_SEAL_EXEC) == 0, EINVAL)?;
        require(self.seals_of(inode)? & F_SEAL_SEAL == 0, EPERM)?;
        if seals & F_SEAL_EXEC != 0 {
            return refuse("makes `fcntl` with F_SEAL_EXEC");
        } else if seals & F_SEAL_WRITE != 0 && self.attachments(inode) > 0 {
            return refuse("makes `fcntl` with F_SEAL_WRITE for a file that is mapped");
        }
        self.await_writers(inode)?;
        self.files.regular_mut(inode).seals |= seals;
        Ok(0)
    }

    pub(super) fn ioctl(&mut self, number: u64, request: u32, argument: u64) -> Reply {
        let id = self.open_description(number)?;
        match request {
            FIOCLEX | FIONCLEX => self.set_closes_on_exec(number, request == FIOCLEX),
            FIONBIO => {
                let added =
                    if self.read_number(argument, size_of::<i32>())? != 0 { O_NONBLOCK } else { 0 };
                self.set_status_flags(id, self.files.description(id).flags & !O_NONBLOCK | added)
            }
            FIONREAD => {
                let inode = self.files.behind(id);
                let count = match &inode.body {
                    Body::Regular(file) => {
                        file.size.wrapping_sub(self.files.description(id).offset)
                    }
                    _ if inode.is_stream() => inode.queued_bytes() as u64,
                    _ => return fail(ENOTTY),
                };
                self.write(argument, &(count as u32).to_le_bytes()).map(|()| 0)
            }
            FICLONE => {
                let source = self.files.inode(self.open_inode(argument)?);
                require(source.mount == self.files.behind(id).mount, EXDEV)?;
                require(source.is_regular() && self.files.behind(id).is_regular(), EINVAL)?;
                fail(EOPNOTSUPP)
            }
            FICLONERANGE => fail(EOPNOTSUPP),
            _ if request != FIOASYNC && request.to_le_bytes()[1] == TERMINAL_REQUEST => {
                fail(ENOTTY)
            }
            _ => refuse(format!("makes `ioctl` with request {request:#x}")),
        }
    }
}
