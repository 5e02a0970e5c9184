//! What segments and sets of semaphores have in common: keys, ids and permissions.

use crate::abi::{encode, field};
use crate::call::{Reply, Stop, refuse, require};
use crate::identity::{GROUP, USER};
use linux_raw_sys::errno::{EACCES, EEXIST, EINVAL, ENOENT, ENOSPC};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) const IPC_PRIVATE: u32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;

pub(super) const IPC_RMID: u32 = 0;
pub(super) const IPC_SET: u32 = 1;
pub(super) const IPC_STAT: u32 = 2;

/// The owner's permissions.
pub(super) const READ: u32 = 0o400;
pub(super) const WRITE: u32 = 0o200;

const PERMISSIONS: u32 = 0o777;

/// Linux's `ipc64_perm`, which starts the status of each kind of object.
#[repr(C)]
pub(super) struct Permissions {
    key: u32,
    user: u32,
    group: u32,
    creator_user: u32,
    creator_group: u32,
    mode: u32,
    unused: [u64; 3],
}

#[derive(Clone)]
pub(super) struct Object<T> {
    pub key: u32,
    pub mode: u32,
    /// When it was made or last set, in seconds.
    pub changed: u64,
    pub body: T,
}

/// The objects of one kind, by their ids. No id is used twice.
#[derive(Clone)]
pub(super) struct Objects<T> {
    all: BTreeMap<u32, Arc<Object<T>>>,
    next: u32,
}

impl<T> Default for Objects<T> {
    fn default() -> Self {
        Self { all: BTreeMap::new(), next: 0 }
    }
}

/// Whether `shmget` or `semget` can make an object.
pub(super) fn may_create(key: u32, flags: u32) -> bool {
    key == IPC_PRIVATE || flags & IPC_CREAT != 0
}

impl<T> Object<T> {
    /// Fails unless the owner has the permissions that a mode asks for anyone.
    pub fn permit(&self, mode: u32) -> Reply<()> {
        require((mode >> 6 | mode >> 3 | mode) & !(self.mode >> 6) & 0o7 == 0, EACCES)
    }

    /// Fills in the start of its status.
    pub fn describe(&self, status: &mut [u8]) {
        status[..size_of::<Permissions>()].copy_from_slice(&encode!(Permissions {
            key: self.key,
            user: USER,
            group: GROUP,
            creator_user: USER,
            creator_group: GROUP,
            mode: self.mode,
        }));
    }

    /// IPC_SET.
    pub fn set(&mut self, status: &[u8], now: u64) -> Reply {
        if field!(status, Permissions, user) != USER.into()
            || field!(status, Permissions, group) != GROUP.into()
        {
            return refuse("gives an object of System V to another user or group");
        }
        self.mode =
            self.mode & !PERMISSIONS | field!(status, Permissions, mode) as u32 & PERMISSIONS;
        self.changed = now;
        Ok(0)
    }
}

impl<T: Clone> Objects<T> {
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Object<T>)> {
        self.all.iter().map(|(id, object)| (*id, &**object))
    }

    pub fn get(&self, id: u32) -> Reply<&Object<T>> {
        self.all.get(&id).map(|it| &**it).ok_or(Stop::Error(EINVAL))
    }

    pub fn get_mut(&mut self, id: u32) -> Reply<&mut Object<T>> {
        self.all.get_mut(&id).map(Arc::make_mut).ok_or(Stop::Error(EINVAL))
    }

    pub fn remove(&mut self, id: u32) {
        self.all.remove(&id);
    }

    /// The id that a key has, if its object `suffices`, or `None` if one is to be made.
    pub fn find(&self, key: u32, flags: u32, suffices: impl Fn(&T) -> bool) -> Reply<Option<u32>> {
        let Some((id, object)) = self.iter().find(|it| key != IPC_PRIVATE && it.1.key == key)
        else {
            return require(may_create(key, flags), ENOENT).map(|()| None);
        };
        require(flags & (IPC_CREAT | IPC_EXCL) != IPC_CREAT | IPC_EXCL, EEXIST)?;
        require(suffices(&object.body), EINVAL)?;
        object.permit(flags & PERMISSIONS).map(|()| Some(id))
    }

    /// Adds an object, unless there are `most` already.
    pub fn add(&mut self, key: u32, flags: u32, now: u64, most: usize, body: T) -> Reply {
        require(self.all.len() < most, ENOSPC)?;
        self.all.insert(
            self.next,
            Arc::new(Object { key, mode: flags & PERMISSIONS, changed: now, body }),
        );
        self.next += 1;
        Ok((self.next - 1).into())
    }
}
