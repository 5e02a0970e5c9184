//! Calls on files that take more than one attempt: what they wait for, and what they hold meanwhile.

use super::inode::{Body, InodeId, Mount};
use super::locks::Lock;
use super::table::{Description, DescriptionId};
use crate::call::{Reply, Stop};
use crate::kernel::{Kernel, Pid, Slot};
use crate::waits::{self, Obstacle, Restart, Sleep};

/// Stands for every event, when a change may matter to anyone.
pub(super) const ANY_EVENT: u32 = u32::MAX;

/// A change of one of some inodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Channel {
    pub(super) inodes: Vec<InodeId>,
    pub(super) awaited: Awaited,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Awaited {
    Input,
    Room,
    /// That the other end of a FIFO is opened.
    Partner,
    Lock(Lock),
    /// The end of a write that goes page by page.
    Writer,
    Readiness,
}

/// A description that a call keeps between its attempts.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    /// Of the calling process and thread.
    ids: (Pid, Pid),
    pub description: DescriptionId,
    /// Where a write that goes page by page has started.
    pub write_start: Option<u64>,
}

impl Kernel {
    /// What an earlier attempt at the present call holds.
    pub(super) fn own_hold(&self) -> Option<Hold> {
        self.files.holds.get(&self.current).copied()
    }

    /// The description that a descriptor named at the first attempt at the present call.
    pub(super) fn held_description(&self, number: u64) -> Reply<DescriptionId> {
        self.own_hold().map_or_else(|| self.open_description(number), |it| Ok(it.description))
    }

    /// Keeps a description until the present call ends.
    pub(super) fn hold_description(
        &mut self,
        description: DescriptionId,
        write_start: Option<u64>,
    ) {
        let hold = Hold { ids: self.ids(self.current), description, write_start };
        if self.files.holds.insert(self.current, hold).is_none() {
            self.files.description_mut(description).references += 1;
        }
    }

    pub(crate) fn drop_hold(&mut self, slot: Slot) {
        let Some(hold) = self.files.holds.remove(&slot) else { return };
        if hold.write_start.is_some() {
            self.announce_change(self.files.description(hold.description).inode, 0);
        }
        self.unrefer(hold.description);
    }

    /// Drops the holds of the threads that are no longer in their calls, and of ending processes.
    pub(super) fn drop_holds(&mut self, ends: impl Fn(Pid) -> bool) {
        let is_over = |slot: Slot, hold: &Hold| {
            ends(hold.ids.0)
                || !self.lives(slot)
                || self.ids(slot) != hold.ids
                || !self.is_amid_call(slot)
        };
        let over = self.files.holds.iter().filter(|it| is_over(*it.0, it.1));
        over.map(|it| *it.0).collect::<Vec<_>>().into_iter().for_each(|slot| self.drop_hold(slot));
    }

    /// Sleeps until the file of a description changes, which ends this attempt.
    pub(super) fn await_file<T>(&mut self, id: DescriptionId, awaited: Awaited) -> Reply<T> {
        self.hold_description(id, None);
        let channel = Channel { inodes: vec![self.files.description(id).inode], awaited };
        self.sleep(waits::Channel::File(channel), None, Restart::IfAsked)?;
        Err(Stop::Again)
    }

    /// The other thread that is amid a write through a description that passes a test.
    fn other_writer(&self, slot: Slot, test: impl Fn(DescriptionId) -> bool) -> Option<Hold> {
        let mut writers =
            self.files.holds.iter().filter(|it| *it.0 != slot && it.1.write_start.is_some());
        writers.find(|it| test(it.1.description)).map(|it| *it.1)
    }

    /// Waits while another thread is amid a write to a file.
    pub(super) fn await_writers(&mut self, inode: InodeId) -> Reply<()> {
        match self.other_writer(self.current, |it| self.files.description(it).inode == inode) {
            Some(_) => self.sleep_behind_writer(inode),
            None => Ok(()),
        }
    }

    /// Waits while another thread's write is moving the offset of a description.
    pub(super) fn await_offset(&mut self, id: DescriptionId) -> Reply<()> {
        if self.other_writer(self.current, |it| it == id).is_none() {
            return Ok(());
        }
        self.hold_description(id, None);
        self.sleep_behind_writer(self.files.description(id).inode)
    }

    /// No signal interrupts the wait for an inode's mutex, so this is no ordinary sleep.
    fn sleep_behind_writer(&mut self, inode: InodeId) -> Reply<()> {
        let channel =
            waits::Channel::File(Channel { inodes: vec![inode], awaited: Awaited::Writer });
        self.waits_begun += 1;
        self.thread_mut().sleep = Some(Sleep { channel, deadline: None, number: self.waits_begun });
        Err(Stop::Again)
    }

    /// Wakes whoever waits for an inode, and tells its epolls that these events may have come.
    pub(super) fn announce_change(&mut self, inode: InodeId, events: u32) {
        self.has_changed = true;
        self.wake(|it| matches!(it, waits::Channel::File(it) if it.inodes.contains(&inode)));
        self.tell_watchers(inode, events);
    }

    /// What a thread waits for on a channel, and who could end that.
    pub(crate) fn file_obstacle(&self, slot: Slot, channel: &Channel) -> Obstacle {
        let mut inodes =
            channel.inodes.iter().copied().filter(|it| self.files.inodes.get(it.0).is_some());
        let (what, mut holders): (String, Vec<Pid>) = match (channel.awaited, inodes.clone().next())
        {
            (_, None) => ("a signal".into(), Vec::new()),
            (Awaited::Readiness, _) => {
                let others = inodes.by_ref().flat_map(|it| self.other_ends(it, |_| true));
                (
                    "a descriptor to become ready".into(),
                    others.filter(|&it| it != self.ids(slot).0).collect(),
                )
            }
            (Awaited::Input, Some(inode)) => {
                let what = format!("the end of {}, or something to read", self.stream_name(inode));
                (what, self.other_ends(inode, Description::writes))
            }
            (Awaited::Room, Some(inode)) => (
                format!("room in {}", self.stream_name(inode)),
                self.other_ends(inode, Description::reads),
            ),
            (Awaited::Partner, Some(inode)) => {
                (format!("the other end of {} to be opened", self.stream_name(inode)), Vec::new())
            }
            (Awaited::Lock(lock), Some(inode)) => {
                (format!("a lock on `{}`", self.inode_name(inode)), self.lock_holders(inode, lock))
            }
            (Awaited::Writer, Some(inode)) => {
                let writer =
                    self.other_writer(slot, |it| self.files.description(it).inode == inode);
                let what = format!("the end of a write to `{}`", self.inode_name(inode));
                (what, writer.iter().map(|it| it.ids.1).collect())
            }
        };
        holders.sort_unstable();
        holders.dedup();
        Obstacle { what, futex: None, holders }
    }

    fn stream_name(&self, id: InodeId) -> String {
        let inode = self.files.inode(id);
        match inode.body {
            _ if inode.mount != Mount::Nowhere => format!("the FIFO `{}`", self.inode_name(id)),
            Body::Counter { .. } => "an eventfd".into(),
            Body::Socket(_) => "a socket".into(),
            _ => "a pipe".into(),
        }
    }

    /// The processes that have the other end of a stream open in some way.
    fn other_ends(&self, inode: InodeId, test: fn(&Description) -> bool) -> Vec<Pid> {
        let other = match &self.files.inode(inode).body {
            Body::Socket(socket) => socket.peer,
            Body::Epoll(epoll) => {
                return epoll.inodes().flat_map(|it| self.other_ends(it, test)).collect();
            }
            _ => Some(inode),
        };
        self.processes_with(|id| {
            let description = self.files.description(id);
            Some(description.inode) == other && test(description)
        })
    }

    /// The processes that have a description which passes a test.
    pub(super) fn processes_with(&self, test: impl Fn(DescriptionId) -> bool) -> Vec<Pid> {
        let having =
            self.processes.iter().filter(|it| it.1.table.iter().any(|it| test(it.1.description)));
        having.map(|it| *it.0).collect()
    }
}
