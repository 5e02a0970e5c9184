//! Record locks, of processes and of descriptions, and `flock`.

use super::inode::InodeId;
use super::table::DescriptionId;
use super::waiting::{Awaited, Channel};
use crate::abi::{encode, field, put, span};
use crate::call::{Reply, Stop, fail, require};
use crate::kernel::{Kernel, Pid};
use crate::waits;
use linux_raw_sys::errno::{EAGAIN, EBADF, EDEADLK, EINVAL, EOVERFLOW};
use linux_raw_sys::general::{
    F_GETLK, F_OFD_GETLK, F_OFD_SETLKW, F_RDLCK, F_SETLK, F_SETLKW, F_UNLCK, F_WRLCK, LOCK_EX,
    LOCK_NB, LOCK_SH, LOCK_UN, SEEK_CUR, SEEK_END, SEEK_SET, flock,
};

/// The end of a lock that covers all that a file may ever hold.
const NO_END: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Process(Pid),
    Description(DescriptionId),
    /// A description, by `flock`. Such locks and record locks do not see each other.
    Whole(DescriptionId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lock {
    owner: Owner,
    start: u64,
    end: u64,
    is_exclusive: bool,
}

impl Lock {
    fn conflicts_with(self, other: Self) -> bool {
        self.owner != other.owner
            && matches!(self.owner, Owner::Whole(_)) == matches!(other.owner, Owner::Whole(_))
            && (self.is_exclusive || other.is_exclusive)
            && self.start < other.end
            && other.start < self.end
    }
}

impl Kernel {
    fn conflicts(&self, inode: InodeId, wanted: Lock) -> impl Iterator<Item = Lock> {
        self.files.inode(inode).locks.iter().copied().filter(move |it| it.conflicts_with(wanted))
    }

    /// The processes whose locks are in the way of one.
    pub(super) fn lock_holders(&self, inode: InodeId, wanted: Lock) -> Vec<Pid> {
        let holders = self.conflicts(inode, wanted).flat_map(|lock| match lock.owner {
            Owner::Process(pid) => vec![pid],
            Owner::Description(id) | Owner::Whole(id) => self.processes_with(|it| it == id),
        });
        holders.collect()
    }

    /// Drops all that an owner has locked of a file.
    pub(super) fn drop_locks(&mut self, inode: InodeId, owner: Owner) {
        if self.files.inode(inode).locks.iter().any(|it| it.owner == owner) {
            self.files.inode_mut(inode).locks.retain(|it| it.owner != owner);
            self.announce_change(inode, 0);
        }
    }

    /// Drops every record lock of a process.
    pub fn drop_record_locks(&mut self, pid: Pid) {
        let locked = self.files.inodes.all().filter(|it| !it.1.locks.is_empty());
        let mut inodes = Vec::from_iter(locked.map(|it| InodeId(it.0)));
        inodes.sort();
        inodes.into_iter().for_each(|inode| self.drop_locks(inode, Owner::Process(pid)));
    }

    /// Clears a lock's range of its owner's locks, and then takes it if `takes`.
    fn change_locks(&mut self, inode: InodeId, mut new: Lock, takes: bool) {
        let (locks, mut kept) = (&mut self.files.inode_mut(inode).locks, Vec::new());
        for old in std::mem::take(locks) {
            if old.owner != new.owner || old.end < new.start || new.end < old.start {
                kept.push(old);
            } else if takes && old.is_exclusive == new.is_exclusive {
                (new.start, new.end) = (new.start.min(old.start), new.end.max(old.end));
            } else {
                let rests = [Lock { end: new.start, ..old }, Lock { start: new.end, ..old }];
                kept.extend(rests.into_iter().filter(|it| it.start < it.end));
            }
        }
        kept.extend(takes.then_some(new));
        kept.sort_by_key(|it| it.start);
        *locks = kept;
        self.announce_change(inode, 0);
    }

    /// The range of a `struct flock`.
    fn locked_range(&self, id: DescriptionId, bytes: &[u8]) -> Reply<(u64, u64)> {
        let description = self.files.description(id);
        let base = match field!(bytes, flock, l_whence) as u32 {
            SEEK_SET => 0,
            SEEK_CUR => description.offset,
            SEEK_END => self.files.size(description.inode),
            _ => return fail(EINVAL),
        };
        let start = (base as i64).checked_add(field!(bytes, flock, l_start) as i64);
        let (start, length) =
            (start.ok_or(Stop::Error(EOVERFLOW))?, field!(bytes, flock, l_len) as i64);
        require(start >= 0 && start + length.min(0) >= 0, EINVAL)?;
        let (start, end) = match length {
            0 => (start as u64, NO_END),
            1.. => (start as u64, start as u64 + length as u64),
            _ => ((start + length) as u64, start as u64),
        };
        require(end <= NO_END, EOVERFLOW).map(|()| (start, end))
    }

    /// The commands of `fcntl` that take a `struct flock`.
    pub(super) fn lock_records(&mut self, number: u64, command: u32, address: u64) -> Reply {
        let (id, bytes) = (self.held_description(number)?, self.read_struct::<flock>(address)?);
        let ((start, end), kind) =
            (self.locked_range(id, &bytes)?, field!(bytes, flock, l_type) as u32);
        require(matches!(kind, F_RDLCK | F_WRLCK | F_UNLCK), EINVAL)?;
        let is_of_process = matches!(command, F_GETLK | F_SETLK | F_SETLKW);
        require(is_of_process || field!(bytes, flock, l_pid) == 0, EINVAL)?;
        let owner = if is_of_process {
            Owner::Process(self.device.process.unwrap_or(self.pid()))
        } else {
            Owner::Description(id)
        };
        let lock = Lock { owner, start, end, is_exclusive: kind == F_WRLCK };
        let description = self.files.description(id);
        let inode = description.inode;
        if matches!(command, F_GETLK | F_OFD_GETLK) {
            require(kind != F_UNLCK, EINVAL)?;
            return self.report_conflict(inode, lock, bytes, address);
        }
        require(kind != F_RDLCK || description.reads(), EBADF)?;
        require(kind != F_WRLCK || description.writes(), EBADF)?;
        if kind != F_UNLCK && self.conflicts(inode, lock).next().is_some() {
            require(matches!(command, F_SETLKW | F_OFD_SETLKW), EAGAIN)?;
            require(!is_of_process || !self.would_deadlock(inode, lock), EDEADLK)?;
            return self.await_file(id, Awaited::Lock(lock));
        }
        // If the descriptor was closed during the wait, nothing would ever drop the lock.
        require(!is_of_process || self.any_description(number) == Ok(id), EBADF)?;
        self.change_locks(inode, lock, kind != F_UNLCK);
        Ok(0)
    }

    fn report_conflict(
        &mut self,
        inode: InodeId,
        wanted: Lock,
        mut bytes: Vec<u8>,
        address: u64,
    ) -> Reply {
        match self.conflicts(inode, wanted).next() {
            None => put(&mut bytes[span!(flock, l_type)], F_UNLCK.into()),
            Some(lock) => bytes.copy_from_slice(&encode!(flock {
                l_type: if lock.is_exclusive { F_WRLCK } else { F_RDLCK },
                l_whence: SEEK_SET,
                l_start: lock.start,
                l_len: if lock.end == NO_END { 0 } else { lock.end - lock.start },
                l_pid: if let Owner::Process(pid) = lock.owner { pid } else { Pid::MAX },
            })),
        }
        self.write(address, &bytes).map(|()| 0)
    }

    /// Whether waiting for a lock closes a ring of processes. Like Linux, it follows only the first
    /// conflict of each, and takes a process to wait if any of its threads does.
    fn would_deadlock(&self, inode: InodeId, wanted: Lock) -> bool {
        const STEPS_MAX: usize = 11;
        let blocker = |inode, lock| self.conflicts(inode, lock).next().map(|it| it.owner);
        let next = |owner: &Owner| {
            self.slots().find_map(|slot| match &self.thread_at(slot).sleep.as_ref()?.channel {
                waits::Channel::File(Channel { inodes, awaited: Awaited::Lock(lock) })
                    if lock.owner == *owner =>
                {
                    blocker(inodes[0], *lock)
                }
                _ => None,
            })
        };
        std::iter::successors(blocker(inode, wanted), next)
            .take(STEPS_MAX)
            .any(|it| it == wanted.owner)
    }

    pub(super) fn flock(&mut self, number: u64, operation: u32) -> Reply {
        let kind = operation & !LOCK_NB;
        require(matches!(kind, LOCK_SH | LOCK_EX | LOCK_UN), EINVAL)?;
        let id = self.held_description(number)?;
        let inode = self.files.description(id).inode;
        let lock =
            Lock { owner: Owner::Whole(id), start: 0, end: NO_END, is_exclusive: kind == LOCK_EX };
        if kind != LOCK_UN && self.files.inode(inode).locks.contains(&lock) {
            return Ok(0);
        }
        // A conversion is not atomic: the old lock is lost even if the new one is not won.
        self.drop_locks(inode, lock.owner);
        if kind != LOCK_UN {
            if self.conflicts(inode, lock).next().is_some() {
                require(operation & LOCK_NB == 0, EAGAIN)?;
                return self.await_file(id, Awaited::Lock(lock));
            }
            self.change_locks(inode, lock, true);
        }
        Ok(0)
    }
}
