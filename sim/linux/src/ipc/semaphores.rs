//! Sets of semaphores.
//!
//! As on Linux, the call that makes a sleeper's operations possible also carries them out, so nobody
//! can get in between.

use super::objects::{IPC_RMID, IPC_SET, IPC_STAT, Permissions, READ, WRITE};
use crate::abi::{encode, field, number};
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::{Kernel, Pid, Slot};
use crate::waits::{self, Obstacle, Restart};
use linux_raw_sys::errno::{E2BIG, EAGAIN, EFBIG, EIDRM, EINVAL, ERANGE};
use std::collections::BTreeMap;

const IPC_NOWAIT: u16 = 0o4000;
const SEM_UNDO: u16 = 0x1000;

const GETPID: u32 = 11;
const GETVAL: u32 = 12;
const GETALL: u32 = 13;
const GETNCNT: u32 = 14;
const GETZCNT: u32 = 15;
const SETVAL: u32 = 16;
const SETALL: u32 = 17;

/// Linux's default limits.
const SETS_MAX: usize = 32_000;
const SEMAPHORES_MAX: u32 = 32_000;
const OPERATIONS_MAX: u32 = 500;
const VALUE_MAX: i32 = 32_767;

/// The results of the calls that others have ended, by thread, until those threads run again.
pub(super) type Endings = BTreeMap<Pid, Reply>;

/// The end of a thread's wait for a set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Channel {
    set: u32,
    tid: Pid,
}

/// Linux's `sembuf`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Operation {
    index: u16,
    change: i16,
    flags: u16,
}

/// Linux's `semid64_ds`.
#[repr(C)]
struct Status {
    permissions: Permissions,
    operated: u64,
    unused_time: u64,
    changed: u64,
    unused_change: u64,
    count: u64,
    unused: [u64; 2],
}

#[derive(Clone, Copy, Default)]
struct Semaphore {
    value: i32,
    last_user: Pid,
}

#[derive(Clone)]
struct Waiter {
    slot: Slot,
    /// Of its process and its thread.
    ids: (Pid, Pid),
    operations: Vec<Operation>,
    /// The one of those that could not be made last.
    blocked: Operation,
}

#[derive(Clone, Default)]
pub(super) struct Set {
    semaphores: Vec<Semaphore>,
    /// What the end of a process adds to a semaphore.
    adjustments: BTreeMap<(Pid, u16), i16>,
    /// The oldest first.
    waiters: Vec<Waiter>,
    /// When the last operation was, in seconds.
    operated: u64,
}

/// Whether a command of `semctl` changes nothing.
pub(super) fn only_looks(command: u32) -> bool {
    matches!(command, IPC_STAT | GETPID..=GETZCNT)
}

impl Set {
    /// Makes all operations, or none. Then it gives the one that has to wait.
    fn attempt(
        &mut self,
        pid: Pid,
        operations: &[Operation],
        now: u64,
    ) -> Reply<Option<Operation>> {
        let mut changed = BTreeMap::new();
        for &operation in operations {
            let Operation { index, change, flags } = operation;
            let (value, adjustment) = changed.entry(index).or_insert_with(|| {
                let adjustment = self.adjustments.get(&(pid, index)).copied().unwrap_or(0);
                (self.semaphores[usize::from(index)].value, adjustment)
            });
            *value += i32::from(change);
            if *value < 0 || (change == 0 && *value != 0) {
                return require(flags & IPC_NOWAIT == 0, EAGAIN).map(|()| Some(operation));
            }
            require(*value <= VALUE_MAX, ERANGE)?;
            if flags & SEM_UNDO != 0 {
                *adjustment = adjustment.checked_sub(change).ok_or(Stop::Error(ERANGE))?;
            }
        }
        for (index, (value, adjustment)) in changed {
            self.semaphores[usize::from(index)] = Semaphore { value, last_user: pid };
            match adjustment {
                0 => self.adjustments.remove(&(pid, index)),
                _ => self.adjustments.insert((pid, index), adjustment),
            };
        }
        self.operated = now;
        Ok(None)
    }

    /// Takes out the first waiter whose call can end. Those that only wait for zero come first.
    fn serve_one(&mut self, now: u64) -> Option<(Pid, Reply)> {
        let mut order: Vec<usize> = (0..self.waiters.len()).collect();
        order.sort_by_key(|&nth| self.waiters[nth].operations.iter().any(|it| it.change != 0));
        for nth in order {
            let Waiter { ids: (pid, tid), operations, .. } = self.waiters[nth].clone();
            match self.attempt(pid, &operations, now) {
                Ok(Some(blocked)) => self.waiters[nth].blocked = blocked,
                ending => {
                    self.waiters.remove(nth);
                    return Some((tid, ending.map(|_| 0)));
                }
            }
        }
        None
    }
}

impl Kernel {
    pub(super) fn semget(&mut self, key: u32, count: u32, flags: u32) -> Reply {
        require(count <= SEMAPHORES_MAX, EINVAL)?;
        if let Some(id) =
            self.ipc.sets.find(key, flags, |it| count as usize <= it.semaphores.len())?
        {
            return Ok(id.into());
        }
        require(count > 0, EINVAL)?;
        let set = Set { semaphores: vec![Semaphore::default(); count as usize], ..Set::default() };
        self.ipc.sets.add(key, flags, self.ipc_seconds(), SETS_MAX, set)
    }

    pub(super) fn semtimedop(&mut self, id: u32, address: u64, count: u32, timeout: u64) -> Reply {
        let (slot, ids) = (self.current, self.ids(self.current));
        if let Some(ending) = self.ipc.endings.remove(&ids.1) {
            return ending;
        }
        let patience = (timeout != 0).then(|| self.read_timespec(timeout)).transpose()?;
        let deadline = patience.map(|it| self.deadline_after(it));
        if !self.ipc.sets.get(id).is_ok_and(|it| it.body.waiters.iter().any(|it| it.ids == ids)) {
            let (operations, now) = (self.read_operations(address, count)?, self.ipc_seconds());
            let set = self.ipc.sets.get_mut(id)?;
            require(
                operations.iter().all(|it| usize::from(it.index) < set.body.semaphores.len()),
                EFBIG,
            )?;
            set.permit(if operations.iter().any(|it| it.change != 0) { WRITE } else { READ })?;
            let Some(blocked) = set.body.attempt(ids.0, &operations, now)? else {
                return self.serve_waiters(id);
            };
            set.body.waiters.push(Waiter { slot, ids, operations, blocked });
            // GETNCNT shows it.
            self.has_changed = true;
        }
        let channel = waits::Channel::Ipc(Channel { set: id, tid: ids.1 });
        let reply = self.sleep(channel, deadline, Restart::Never).and(fail(EAGAIN));
        if reply != Err(Stop::Again) {
            self.ipc.sets.get_mut(id)?.body.waiters.retain(|it| it.ids != ids);
        }
        reply
    }

    fn read_operations(&mut self, address: u64, count: u32) -> Reply<Vec<Operation>> {
        require(count <= OPERATIONS_MAX, E2BIG)?;
        require(count > 0, EINVAL)?;
        let bytes = self.read(address, count as usize * size_of::<Operation>())?;
        let operations = bytes.chunks(size_of::<Operation>()).map(|it| Operation {
            index: field!(it, Operation, index) as u16,
            change: field!(it, Operation, change) as i16,
            flags: field!(it, Operation, flags) as u16,
        });
        Ok(operations.collect())
    }

    /// The waiters of a set whose threads have not been killed.
    fn living_waiters<'a>(&'a self, set: &'a Set) -> impl Iterator<Item = &'a Waiter> {
        set.waiters.iter().filter(|it| self.lives(it.slot) && self.ids(it.slot) == it.ids)
    }

    /// Ends the calls that a change of a set has made possible.
    fn serve_waiters(&mut self, id: u32) -> Reply {
        let living = self.living_waiters(&self.ipc.sets.get(id)?.body).cloned().collect();
        let now = self.ipc_seconds();
        self.ipc.sets.get_mut(id)?.body.waiters = living;
        while let Some((tid, ending)) = self.ipc.sets.get_mut(id)?.body.serve_one(now) {
            self.end_semop(tid, ending);
        }
        Ok(0)
    }

    fn end_semop(&mut self, tid: Pid, ending: Reply) {
        self.ipc.endings.insert(tid, ending);
        self.wake(|it| matches!(it, waits::Channel::Ipc(it) if it.tid == tid));
    }

    /// Takes back what a process that ends has done with SEM_UNDO.
    pub(crate) fn undo_semaphores(&mut self, pid: Pid) {
        let concerns = |set: &Set| {
            set.adjustments.keys().any(|it| it.0 == pid)
                || set.waiters.iter().any(|it| it.ids.0 == pid)
        };
        let ids: Vec<u32> =
            self.ipc.sets.iter().filter(|it| concerns(&it.1.body)).map(|it| it.0).collect();
        for id in ids {
            let set = &mut self.ipc.sets.get_mut(id).expect("the set exists").body;
            set.waiters.retain(|it| it.ids.0 != pid);
            for (&(_, index), &adjustment) in set.adjustments.range((pid, 0)..=(pid, u16::MAX)) {
                let semaphore = &mut set.semaphores[usize::from(index)];
                let value = (semaphore.value + i32::from(adjustment)).clamp(0, VALUE_MAX);
                *semaphore = Semaphore { value, last_user: pid };
            }
            set.adjustments.retain(|it, _| it.0 != pid);
            self.has_changed = true;
            self.serve_waiters(id).expect("the set exists");
        }
    }

    pub(super) fn semctl(&mut self, id: u32, index: u32, command: u32, argument: u64) -> Reply {
        match command {
            _ if only_looks(command) => self.look_at_set(id, index as usize, command, argument),
            SETVAL => {
                require((0..=VALUE_MAX).contains(&(argument as i32)), ERANGE)?;
                self.set_semaphores(id, index as usize, &[argument as i32])
            }
            SETALL => {
                let count = self.ipc.sets.get(id)?.body.semaphores.len();
                let bytes = self.read(argument, count * size_of::<u16>())?;
                let values: Vec<i32> =
                    bytes.chunks(size_of::<u16>()).map(|it| number(it) as i32).collect();
                require(values.iter().all(|&it| it <= VALUE_MAX), ERANGE)?;
                self.set_semaphores(id, 0, &values)
            }
            IPC_SET => {
                let (status, now) = (self.read_struct::<Status>(argument)?, self.ipc_seconds());
                self.ipc.sets.get_mut(id)?.set(&status, now)
            }
            IPC_RMID => {
                let waiters = self.living_waiters(&self.ipc.sets.get(id)?.body);
                let tids: Vec<Pid> = waiters.map(|it| it.ids.1).collect();
                self.ipc.sets.remove(id);
                tids.into_iter().for_each(|tid| self.end_semop(tid, fail(EIDRM)));
                Ok(0)
            }
            _ => refuse(format!("makes `semctl` with command {command}")),
        }
    }

    fn set_semaphores(&mut self, id: u32, first: usize, values: &[i32]) -> Reply {
        let (last_user, now, range) = (self.pid(), self.ipc_seconds(), first..first + values.len());
        let set = self.ipc.sets.get_mut(id)?;
        require(range.end <= set.body.semaphores.len(), EINVAL)?;
        set.permit(WRITE)?;
        for (semaphore, &value) in set.body.semaphores[first..].iter_mut().zip(values) {
            *semaphore = Semaphore { value, last_user };
        }
        set.body.adjustments.retain(|it, _| !range.contains(&it.1.into()));
        set.changed = now;
        self.serve_waiters(id)
    }

    fn look_at_set(&mut self, id: u32, index: usize, command: u32, address: u64) -> Reply {
        let object = self.ipc.sets.get(id)?;
        object.permit(READ)?;
        let set = &object.body;
        let bytes: Vec<u8> = match (command, set.semaphores.get(index)) {
            (GETALL, _) => {
                set.semaphores.iter().flat_map(|it| (it.value as u16).to_le_bytes()).collect()
            }
            (IPC_STAT, _) => {
                let count = set.semaphores.len();
                let mut status = encode!(Status {
                    operated: set.operated,
                    changed: object.changed,
                    count: count
                });
                object.describe(&mut status);
                status.into()
            }
            (_, None) => return fail(EINVAL),
            (GETVAL, Some(semaphore)) => return Ok(semaphore.value as u64),
            (GETPID, Some(semaphore)) => return Ok(semaphore.last_user.into()),
            _ => {
                let here =
                    self.living_waiters(set).filter(|it| usize::from(it.blocked.index) == index);
                return Ok(
                    here.filter(|it| (it.blocked.change != 0) == (command == GETNCNT)).count()
                        as u64,
                );
            }
        };
        self.write(address, &bytes).map(|()| 0)
    }

    /// What a thread waits for on a channel. The last to use a semaphore most likely holds it.
    pub(crate) fn ipc_obstacle(&self, channel: &Channel) -> Obstacle {
        let set = self.ipc.sets.get(channel.set).ok().map(|it| &it.body);
        let waiter = set.and_then(|it| it.waiters.iter().find(|it| it.ids.1 == channel.tid));
        let Some((set, waiter)) = set.zip(waiter) else { return Obstacle::default() };
        let Operation { index, change, .. } = waiter.blocked;
        let goal = if change == 0 { "to reach zero" } else { "to be raised" };
        let last_user = set.semaphores[usize::from(index)].last_user;
        Obstacle {
            what: format!("semaphore {index} of the System V set {} {goal}", channel.set),
            futex: None,
            holders: Vec::from_iter((last_user != 0).then_some(last_user)),
        }
    }
}
