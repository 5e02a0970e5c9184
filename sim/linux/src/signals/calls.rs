//! The calls that send signals, block them and wait for them.

use super::{Action, Signal, SignalInfo, UNBLOCKABLE};
use crate::abi::{encode, field, number};
use crate::call::{Reply, Stop, fail, require};
use crate::kernel::{Kernel, Pid};
use crate::waits::{Channel, Restart};
use linux_raw_sys::errno::{EAGAIN, EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::*;
use std::mem::offset_of;

const MASK_BYTES: u64 = 8;

/// The signal that a call is to send, or `None` for 0, which only asks whether it could.
fn sent(number: u64) -> Reply<Option<Signal>> {
    (number as u32 != 0).then(|| Signal::new(number)).transpose()
}

impl Kernel {
    fn read_mask(&mut self, address: u64, bytes: u64) -> Reply {
        require(bytes == MASK_BYTES, EINVAL)?;
        self.read_number(address, MASK_BYTES as usize)
    }

    pub(crate) fn rt_sigaction(
        &mut self,
        number: u64,
        new: u64,
        old: u64,
        mask_bytes: u64,
    ) -> Reply {
        let signal = Signal::new(number)?;
        require(mask_bytes == MASK_BYTES && (new == 0 || signal.bit() & UNBLOCKABLE == 0), EINVAL)?;
        let before = self.process().signals.action(signal);
        if new != 0 {
            let bytes = self.read_struct::<kernel_sigaction>(new)?;
            let action = Action {
                handler: field!(bytes, kernel_sigaction, sa_handler_kernel),
                flags: field!(bytes, kernel_sigaction, sa_flags),
                restorer: field!(bytes, kernel_sigaction, sa_restorer),
                mask: field!(bytes, kernel_sigaction, sa_mask) & !UNBLOCKABLE,
            };
            self.process_mut().signals.set_action(signal, action);
            if self.process().signals.ignores(signal) {
                self.drop_pending(self.pid(), |other| other.signal() == signal);
            }
        }
        let bytes = encode!(kernel_sigaction {
            sa_handler_kernel: before.handler,
            sa_flags: before.flags,
            sa_restorer: before.restorer,
            sa_mask: before.mask,
        });
        self.write_optional(old, &bytes).map(|()| 0)
    }

    pub(crate) fn rt_sigprocmask(&mut self, how: u64, new: u64, old: u64, bytes: u64) -> Reply {
        require(bytes == MASK_BYTES, EINVAL)?;
        let before = self.thread().signals.mask;
        if new != 0 {
            let given = self.read_mask(new, bytes)?;
            self.set_mask(match how as u32 {
                SIG_BLOCK => before | given,
                SIG_UNBLOCK => before & !given,
                SIG_SETMASK => given,
                _ => return fail(EINVAL),
            });
        }
        self.write_optional(old, &before.to_le_bytes()).map(|()| 0)
    }

    pub(crate) fn rt_sigpending(&mut self, address: u64, bytes: u64) -> Reply {
        require(bytes <= MASK_BYTES, EINVAL)?;
        let pending = Signal::set_of(self.pending(self.current));
        let blocked = pending & self.thread().signals.mask;
        self.write(address, &blocked.to_le_bytes()[..bytes as usize]).map(|()| 0)
    }

    /// Gives the caller the mask at an address, unless that is null, until its call ends.
    pub(crate) fn mask_during_call(&mut self, address: u64, bytes: u64) -> Reply<()> {
        if address != 0 {
            let mask = self.read_mask(address, bytes)?;
            let signals = &mut self.thread_mut().signals;
            signals.suspended_mask.get_or_insert(signals.mask);
            self.set_mask(mask);
        }
        Ok(())
    }

    pub(crate) fn pause(&mut self) -> Reply {
        self.sleep(Channel::Signals(0), None, Restart::Never).map(|()| 0)
    }

    pub(crate) fn rt_sigsuspend(&mut self, mask: u64, bytes: u64) -> Reply {
        self.read_mask(mask, bytes)?;
        self.mask_during_call(mask, bytes)?;
        self.pause()
    }

    pub(crate) fn rt_sigtimedwait(
        &mut self,
        set: u64,
        about: u64,
        timeout: u64,
        bytes: u64,
    ) -> Reply {
        let awaited = self.read_mask(set, bytes)? & !UNBLOCKABLE;
        let timeout = (timeout != 0).then(|| self.read_timespec(timeout)).transpose()?;
        if let Some(info) = self.dequeue(awaited, awaited) {
            self.has_changed = true;
            return self.write_optional(about, &info.encode()).map(|()| info.number.into());
        }
        let deadline = timeout.map(|it| self.deadline_after(it));
        self.sleep(Channel::Signals(awaited), deadline, Restart::Never)?;
        fail(EAGAIN)
    }

    pub(crate) fn kill(&mut self, target: i32, number: u64) -> Reply {
        let (signal, own) = (sent(number)?, self.pid());
        // The process that adopts orphans is another user's.
        require(target != 1, EPERM)?;
        let victims = Vec::from_iter(self.processes.iter().filter_map(|(&pid, process)| {
            let is_meant = match target {
                0 => process.group == self.process().group,
                -1 => pid != own,
                ..0 => process.group == target.unsigned_abs(),
                _ => {
                    pid == target as Pid
                        || self.slot_of(target as Pid).is_some_and(|it| self.ids(it).0 == pid)
                }
            };
            is_meant.then_some(pid)
        }));
        require(!victims.is_empty(), ESRCH)?;
        for (pid, Signal(number)) in victims.into_iter().filter_map(|pid| Some((pid, signal?))) {
            self.send(pid, None, SignalInfo::new(number, SI_USER as i32, own, 0));
        }
        Ok(0)
    }

    /// Serves the calls that signal one thread or process, perhaps with a `siginfo` at `about`.
    pub(crate) fn signal_one(
        &mut self,
        pid: Option<u64>,
        tid: Option<u64>,
        number: u64,
        about: Option<u64>,
    ) -> Reply {
        type Head = siginfo__bindgen_ty_1__bindgen_ty_1;
        let (mut code, mut value) = (SI_TKILL, 0);
        if let Some(about) = about {
            let bytes = self.read_struct::<siginfo>(about)?;
            let at = offset_of!(Head, _sifields) + offset_of!(__sifields__bindgen_ty_3, _sigval);
            (code, value) = (field!(bytes, Head, si_code) as i32, self::number(&bytes[at..][..8]));
        }
        let (signal, pid) = (sent(number)?, pid.map(|it| it as Pid));
        require(
            tid.is_none_or(|tid| tid as i32 > 0 && pid.is_none_or(|it| it as i32 > 0)),
            EINVAL,
        )?;
        let slot = tid.map(|tid| self.slot_of(tid as Pid).ok_or(Stop::Error(ESRCH))).transpose()?;
        let owner =
            slot.map(|it| self.ids(it).0).or(pid).filter(|it| self.processes.contains_key(it));
        let owner =
            owner.filter(|&it| pid.is_none_or(|pid| pid == it)).ok_or(Stop::Error(ESRCH))?;
        let is_forged = about.is_some() && (code >= 0 || code == SI_TKILL);
        require(!is_forged || owner == self.pid(), EPERM)?;
        if let Some(Signal(number)) = signal {
            self.send(owner, slot, SignalInfo::new(number, code, self.pid(), value));
        }
        Ok(0)
    }
}
