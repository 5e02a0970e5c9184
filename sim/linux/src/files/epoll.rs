//! epoll. As on Linux, a change puts a watch on a list, and a wait looks only at that list.

use super::Files;
use super::inode::{Body, InodeId};
use super::pipes::READABLE;
use super::poll::{Patience, UNMASKABLE};
use super::table::DescriptionId;
use crate::abi::{encode, field};
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{EEXIST, EINVAL, ELOOP, ENOENT, EPERM};
use linux_raw_sys::general::{
    EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, EPOLLET, EPOLLEXCLUSIVE,
    EPOLLONESHOT, O_RDWR, epoll_event,
};

const EVENTS_MAX: i32 = i32::MAX / size_of::<epoll_event>() as i32;

#[derive(Clone, Default)]
pub(super) struct Epoll {
    /// Those that are pending are in the order in which they will be reported.
    watches: Vec<Watch>,
}

#[derive(Clone, Copy)]
struct Watch {
    number: u32,
    description: DescriptionId,
    inode: InodeId,
    /// It is 0 once a watch with EPOLLONESHOT has been reported.
    events: u32,
    data: u64,
    /// Whether it may have something to report.
    is_pending: bool,
}

impl Epoll {
    /// What it watches.
    pub fn inodes(&self) -> impl Iterator<Item = InodeId> {
        self.watches.iter().map(|it| it.inode)
    }
}

impl Files {
    /// The watches of an inode, if it is an epoll and still exists.
    fn watches(&self, inode: InodeId) -> Option<&[Watch]> {
        if let Body::Epoll(epoll) = &self.inodes.get(inode.0)?.body {
            Some(&epoll.watches)
        } else {
            None
        }
    }

    fn watches_mut(&mut self, inode: InodeId) -> &mut Vec<Watch> {
        let Body::Epoll(epoll) = &mut self.inode_mut(inode).body else {
            unreachable!("it is an epoll")
        };
        &mut epoll.watches
    }

    /// Whether an inode is an epoll, or watches that one through any others.
    fn leads_to(&self, inode: InodeId, epoll: InodeId) -> bool {
        inode == epoll
            || self
                .watches(inode)
                .unwrap_or_default()
                .iter()
                .any(|it| self.leads_to(it.inode, epoll))
    }

    /// The epolls that watch an inode.
    fn watchers(&self, inode: InodeId) -> Vec<InodeId> {
        self.inode(inode)
            .watchers
            .iter()
            .copied()
            .filter(|&it| self.watches(it).is_some())
            .collect()
    }
}

impl Kernel {
    pub(super) fn epoll_create1(&mut self, flags: u32) -> Reply {
        require(flags & !EPOLL_CLOEXEC == 0, EINVAL)?;
        let number = self.free_descriptor(0)?;
        let inode = self.add_nameless(0, Body::Epoll(Epoll::default()), "epoll");
        Ok(self.install_inode(number, inode, O_RDWR | flags))
    }

    pub(super) fn epoll_ctl(
        &mut self,
        epoll: u64,
        operation: u32,
        number: u32,
        address: u64,
    ) -> Reply {
        let event = match operation {
            EPOLL_CTL_DEL => vec![0; size_of::<epoll_event>()],
            _ => self.read_struct::<epoll_event>(address)?,
        };
        let (epoll, description) = (self.open_inode(epoll)?, self.open_description(number.into())?);
        let (inode, target) =
            (self.files.description(description).inode, self.files.behind(description));
        require(
            target.is_stream() || matches!(target.body, Body::Counter { .. } | Body::Epoll(_)),
            EPERM,
        )?;
        let Some(watches) = self.files.watches(epoll).filter(|_| epoll != inode) else {
            return fail(EINVAL);
        };
        let (events, data) =
            (field!(event, epoll_event, events) as u32, field!(event, epoll_event, data));
        if events & EPOLLEXCLUSIVE != 0 {
            return refuse("makes `epoll_ctl` with EPOLLEXCLUSIVE");
        }
        let place =
            watches.iter().position(|it| (it.number, it.description) == (number, description));
        match (operation, place) {
            (EPOLL_CTL_ADD, None) => require(!self.files.leads_to(inode, epoll), ELOOP)?,
            (EPOLL_CTL_ADD, Some(_)) => return fail(EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, Some(place)) => {
                self.files.watches_mut(epoll).remove(place);
            }
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, None) => return fail(ENOENT),
            _ => return fail(EINVAL),
        }
        if operation == EPOLL_CTL_DEL {
            return Ok(0);
        }
        let events = events | UNMASKABLE;
        let is_pending = self.readiness(description) & events != 0;
        self.files.watches_mut(epoll).push(Watch {
            number,
            description,
            inode,
            events,
            data,
            is_pending,
        });
        let mut watchers = self.files.watchers(inode);
        if !watchers.contains(&epoll) {
            watchers.push(epoll);
        }
        self.files.inode_mut(inode).watchers = watchers;
        if is_pending {
            self.announce_change(epoll, READABLE);
        }
        Ok(0)
    }

    /// Makes pending the watches of an inode that ask for one of some events.
    pub(super) fn tell_watchers(&mut self, inode: InodeId, events: u32) {
        for epoll in self.files.watchers(inode) {
            let is_concerned = |it: &Watch| it.inode == inode && it.events & events != 0;
            let watches = self.files.watches_mut(epoll);
            if watches.iter().any(is_concerned) {
                let woken: Vec<_> =
                    watches.extract_if(.., |it| is_concerned(it) && !it.is_pending).collect();
                watches.extend(woken.into_iter().map(|it| Watch { is_pending: true, ..it }));
                self.announce_change(epoll, READABLE);
            }
        }
    }

    /// Drops the watches of a description that has ended.
    pub(super) fn unwatch_description(&mut self, inode: InodeId, id: DescriptionId) {
        for epoll in self.files.watchers(inode) {
            self.files.watches_mut(epoll).retain(|it| it.description != id);
        }
    }

    fn events_of(&self, watch: &Watch) -> u32 {
        if watch.is_pending { self.readiness(watch.description) & watch.events } else { 0 }
    }

    pub(super) fn epoll_readiness(&self, epoll: &Epoll) -> u32 {
        if epoll.watches.iter().any(|it| self.events_of(it) != 0) { READABLE } else { 0 }
    }

    pub(super) fn epoll_wait(
        &mut self,
        number: u64,
        address: u64,
        most: i32,
        patience: Patience,
    ) -> Reply {
        let deadline = self.deadline_for(patience)?;
        require((1..=EVENTS_MAX).contains(&most), EINVAL)?;
        let id = self.held_description(number)?;
        let epoll = self.files.description(id).inode;
        let Some(watches) = self.files.watches(epoll) else { return fail(EINVAL) };
        let (mut others, mut reported, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        for watch in watches {
            match self.events_of(watch) {
                0 => others.push(Watch { is_pending: false, ..*watch }),
                _ if reported.len() == most as usize => others.push(*watch),
                events => {
                    bytes.extend(encode!(epoll_event { events: events, data: watch.data }));
                    reported.push(*watch);
                }
            }
        }
        self.write(address, &bytes)?;
        let count = reported.len() as u64;
        for watch in &mut reported {
            watch.is_pending = watch.events & (EPOLLET | EPOLLONESHOT) == 0;
            watch.events = if watch.events & EPOLLONESHOT == 0 { watch.events } else { 0 };
            self.has_changed |=
                !watch.is_pending || count == most as u64 && others.iter().any(|it| it.is_pending);
        }
        // Those that stay pending go last, so that none starves.
        others.append(&mut reported);
        *self.files.watches_mut(epoll) = others;
        if count == 0 {
            self.hold_description(id, None);
            self.await_readiness(vec![epoll], deadline)?;
        }
        Ok(count)
    }
}
