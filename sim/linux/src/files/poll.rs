//! `poll` and `select`.

use super::inode::{Body, InodeId};
use super::pipes::{COUNTER_MAX, READABLE, WRITABLE};
use super::table::DescriptionId;
use super::waiting::{Awaited, Channel};
use crate::abi::{encode, field, span};
use crate::call::{Reply, Stop, require};
use crate::kernel::Kernel;
use crate::waits::{self, Restart};
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::{POLLERR, POLLHUP, POLLNVAL, POLLPRI, pollfd, timespec};

const MICROSECOND: u64 = 1000;
const MILLISECOND: u64 = 1000 * MICROSECOND;
const SECOND: u64 = 1000 * MILLISECOND;

/// What is reported whether it is asked for or not.
pub(super) const UNMASKABLE: u32 = POLLERR | POLLHUP;

/// The events that count for each of the sets of `select`.
const SET_EVENTS: [u32; 3] = [READABLE | POLLHUP | POLLERR, WRITABLE | POLLERR, POLLPRI];

/// How a call says for how long it may wait.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    Milliseconds(i32),
    /// The address of a `timespec` or a `timeval`, or null for no limit.
    Timespec(u64),
    Timeval(u64),
}

impl Kernel {
    /// The events that hold for a description now.
    pub(super) fn readiness(&self, id: DescriptionId) -> u32 {
        match &self.files.behind(id).body {
            Body::Pipe(pipe) => pipe.readiness(self.files.description(id)),
            Body::Socket(socket) => self.socket_readiness(socket),
            Body::Epoll(epoll) => self.epoll_readiness(epoll),
            Body::Counter { count: 0, .. } | Body::Sink(_) => WRITABLE,
            Body::Counter { count: COUNTER_MAX, .. } => READABLE,
            _ => READABLE | WRITABLE,
        }
    }

    pub(super) fn deadline_for(&mut self, patience: Patience) -> Reply<Option<u64>> {
        let nanoseconds = match patience {
            Patience::Milliseconds(..0) | Patience::Timespec(0) | Patience::Timeval(0) => {
                return Ok(None);
            }
            Patience::Milliseconds(count) => count as u64 * MILLISECOND,
            Patience::Timespec(address) => self.read_timespec(address)?,
            Patience::Timeval(address) => {
                // The two structs differ only in their unit.
                let bytes = self.read_struct::<timespec>(address)?;
                let (whole, part) =
                    (field!(bytes, timespec, tv_sec), field!(bytes, timespec, tv_nsec));
                require(whole as i64 >= 0 && part as i64 >= 0, EINVAL)?;
                whole.saturating_mul(SECOND).saturating_add(part.saturating_mul(MICROSECOND))
            }
        };
        Ok(Some(self.deadline_after(nanoseconds)))
    }

    /// Makes an attempt at a call, and if that ends it, tells the caller how much time was left.
    fn with_patience(
        &mut self,
        patience: Patience,
        attempt: impl FnOnce(&mut Self, Option<u64>) -> Reply,
    ) -> Reply {
        let deadline = self.deadline_for(patience)?;
        let reply = attempt(self, deadline);
        let (address, unit) = match patience {
            Patience::Timespec(address) => (address, 1),
            Patience::Timeval(address) => (address, MICROSECOND),
            Patience::Milliseconds(_) => return reply,
        };
        if let (Some(deadline), Ok(_) | Err(Stop::Interrupted(_))) = (deadline, &reply) {
            let left = deadline.saturating_sub(self.now());
            let bytes = encode!(timespec { tv_sec: left / SECOND, tv_nsec: left % SECOND / unit });
            // Linux does not mind a time that is read-only.
            if let Err(stop @ (Stop::Guarded(..) | Stop::Refused(_))) = self.write(address, &bytes)
            {
                return Err(stop);
            }
        }
        reply
    }

    /// Sleeps until one of some inodes changes. It returns `Ok` only if the deadline has passed.
    pub(super) fn await_readiness(
        &mut self,
        inodes: Vec<InodeId>,
        deadline: Option<u64>,
    ) -> Reply<()> {
        let channel = Channel { inodes, awaited: Awaited::Readiness };
        self.sleep(waits::Channel::File(channel), deadline, Restart::Never)
    }

    /// The same for `poll` and `select`, which unlike epoll heed a signal even when their time is up.
    fn await_events(&mut self, inodes: Vec<InodeId>, deadline: Option<u64>) -> Reply<()> {
        self.await_readiness(inodes, deadline.filter(|_| !self.has_signal(self.current)))
    }

    pub(super) fn poll(&mut self, address: u64, count: u32, patience: Patience) -> Reply {
        self.with_patience(patience, |kernel, deadline| kernel.poll_once(address, count, deadline))
    }

    fn poll_once(&mut self, address: u64, count: u32, deadline: Option<u64>) -> Reply {
        const BYTES: usize = size_of::<pollfd>();
        require(u64::from(count) <= self.process().open_files_max, EINVAL)?;
        let (mut inodes, mut results) = (Vec::new(), Vec::new());
        for entry in self.read(address, count as usize * BYTES)?.chunks(BYTES) {
            let (number, wanted) =
                (field!(entry, pollfd, fd), field!(entry, pollfd, events) as u32);
            results.push(match self.open_description(number) {
                _ if (number as i32) < 0 => 0,
                Err(_) => POLLNVAL,
                Ok(id) => {
                    inodes.push(self.files.description(id).inode);
                    self.readiness(id) & (wanted | UNMASKABLE)
                }
            });
        }
        let ready = results.iter().filter(|&&it| it != 0).count();
        let waited = if ready == 0 { self.await_events(inodes, deadline) } else { Ok(()) };
        if waited != Err(Stop::Again) {
            for (nth, events) in results.into_iter().enumerate() {
                let offset = nth * BYTES + span!(pollfd, revents).start;
                self.write(address + offset as u64, &(events as u16).to_le_bytes())?;
            }
        }
        waited.map(|()| ready as u64)
    }

    pub(super) fn select(&mut self, count: i32, sets: [u64; 3], patience: Patience) -> Reply {
        self.with_patience(patience, |kernel, deadline| kernel.select_once(count, sets, deadline))
    }

    fn select_once(&mut self, count: i32, addresses: [u64; 3], deadline: Option<u64>) -> Reply {
        const WORD_BITS: usize = u64::BITS as usize;
        require(count >= 0, EINVAL)?;
        // Linux looks no further than its table is long, which is a power of two.
        let highest = self.process().table.iter().last().map_or(0, |it| it.0 as usize);
        let count = (count as usize).min((highest + 1).next_power_of_two().max(WORD_BITS));
        let (mut inodes, mut results, mut ready) = (Vec::new(), Vec::new(), 0);
        for (address, events) in addresses.into_iter().zip(SET_EVENTS).filter(|it| it.0 != 0) {
            let asked = self.read(address, count.next_multiple_of(WORD_BITS) / 8)?;
            let mut result = vec![0; asked.len()];
            for number in (0..count).filter(|it| asked[it / 8] >> (it % 8) & 1 != 0) {
                let id = self.open_description(number as u64)?;
                inodes.push(self.files.description(id).inode);
                if self.readiness(id) & events != 0 {
                    result[number / 8] |= 1 << (number % 8);
                    ready += 1;
                }
            }
            results.push((address, result));
        }
        if ready == 0 {
            self.await_events(inodes, deadline)?;
        }
        results.iter().try_for_each(|(address, set)| self.write(*address, set))?;
        Ok(ready)
    }

    /// The last argument of `pselect6` is the address of a mask's address and size.
    pub(super) fn mask_during_select(&mut self, address: u64) -> Reply<()> {
        const WORD: usize = size_of::<u64>();
        if address == 0 {
            return Ok(());
        }
        let (mask, size) =
            (self.read_number(address, WORD)?, self.read_number(address + WORD as u64, WORD)?);
        self.mask_during_call(mask, size)
    }
}
