//! Threads that sleep in a system call.
//!
//! A thread sleeps on a *channel*. Whoever changes what the channel stands for wakes it, and it then
//! makes its call again.

use crate::call::{Reply, Stop};
use crate::futex::Key;
use crate::kernel::{Kernel, Pid, Slot};
use crate::{files, ipc};

/// What a thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Futex {
        key: Key,
        address: u64,
        bitset: u32,
        /// Whether it is a lock with priority inheritance.
        inherits: bool,
    },
    /// A change of one of this process's children.
    Children(Pid),
    /// This child's `execve` or exit. No handler runs meanwhile.
    Vfork(Pid),
    /// SIGCONT, since its process is stopped.
    Continuation,
    /// One of these signals, even if it is blocked, or else a handler or the deadline.
    Signals(u64),
    File(files::Channel),
    Ipc(ipc::Channel),
}

/// What becomes of a call after a handler has interrupted it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Restart {
    /// It fails with EINTR.
    Never,
    /// It starts again if the handler has SA_RESTART.
    IfAsked,
    /// It starts again.
    Always,
}

#[derive(Clone, Debug)]
pub(crate) struct Sleep {
    pub channel: Channel,
    pub deadline: Option<u64>,
    /// Its place among all waits.
    pub number: u64,
}

/// What earlier attempts at a thread's present call have done. It is cleared when the call ends.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// Whether there has been such an attempt.
    pub has_begun: bool,
    /// Whether its channel has woken it, and not a signal or the deadline.
    pub was_woken: bool,
    /// For the call's own use, such as the bytes that it has written.
    pub done: u64,
    deadline: Option<u64>,
}

/// What a sleeping thread waits for, for people.
#[derive(Clone, Debug, Default)]
pub struct Obstacle {
    /// Such as "the end of a pipe, or something to read". It is empty for a futex.
    pub what: String,
    /// The address of a futex.
    pub futex: Option<u64>,
    /// The processes or threads that hold it, and so could end the wait.
    pub holders: Vec<Pid>,
}

impl Kernel {
    /// The time so many nanoseconds after the first attempt at the present call.
    pub(crate) fn deadline_after(&mut self, nanoseconds: u64) -> u64 {
        let deadline = self.now().saturating_add(nanoseconds);
        *self.thread_mut().progress.deadline.get_or_insert(deadline)
    }

    /// Puts the caller to sleep, which ends this attempt at its call. It returns `Ok` only if the
    /// deadline has passed.
    pub(crate) fn sleep(
        &mut self,
        channel: Channel,
        deadline: Option<u64>,
        restart: Restart,
    ) -> Reply<()> {
        if deadline.is_some_and(|it| it <= self.now()) {
            return Ok(());
        }
        self.thread_mut().progress.was_woken = false;
        if !matches!(channel, Channel::Vfork(_)) && self.has_signal(self.current) {
            // A stop does not end the call, which goes on after SIGCONT.
            self.take_stop();
            return Err(if self.wait_while_stopped() {
                Stop::Again
            } else {
                Stop::Interrupted(restart)
            });
        }
        self.fall_asleep(channel, deadline);
        Err(Stop::Again)
    }

    pub(crate) fn fall_asleep(&mut self, channel: Channel, deadline: Option<u64>) {
        self.note_deadline(deadline.unwrap_or(u64::MAX));
        self.waits_begun += 1;
        self.thread_mut().sleep = Some(Sleep { channel, deadline, number: self.waits_begun });
    }

    /// Wakes every thread whose channel passes a test.
    pub(crate) fn wake(&mut self, test: impl Fn(&Channel) -> bool) {
        for thread in self.threads.iter_mut().flatten() {
            if thread.sleep.take_if(|sleep| test(&sleep.channel)).is_some() {
                thread.progress.was_woken = true;
            }
        }
    }

    /// Wakes a thread for no reason, if it sleeps. It makes its call again, and sleeps on.
    pub fn wake_idly(&mut self, slot: Slot) {
        self.thread_at_mut(slot).sleep = None;
    }

    /// Abandons the call that a thread is in, and gives it the signals of a new thread.
    pub fn interrupt(&mut self, slot: Slot) {
        self.current = slot;
        self.drop_hold(slot);
        let thread = self.thread_mut();
        (thread.sleep, thread.progress, thread.signals) = Default::default();
    }

    /// Whether a thread cannot go on until something wakes it.
    #[inline]
    pub fn sleeps(&self, slot: Slot) -> bool {
        self.thread_at(slot).sleep.is_some()
    }

    /// Whether a thread is in a call that has not ended.
    pub fn is_amid_call(&self, slot: Slot) -> bool {
        self.thread_at(slot).progress.has_begun
    }

    /// What a thread waits for, if it sleeps.
    pub fn obstacle(&self, slot: Slot) -> Option<Obstacle> {
        let plain = |what: &str, holders| Obstacle { what: what.into(), futex: None, holders };
        Some(match &self.thread_at(slot).sleep.as_ref()?.channel {
            &Channel::Futex { address, .. } => {
                let space = self.thread_at(slot).space;
                let ending = self.threads.iter().flatten();
                match { ending }.find(|it| it.space == space && it.cleared_at_exit == address) {
                    Some(thread) => plain("the end of a thread", vec![thread.tid]),
                    None => Obstacle { futex: Some(address), ..Obstacle::default() },
                }
            }
            &Channel::Children(parent) => {
                let children = self.processes.iter().filter(|it| it.1.parent == parent);
                plain("the end of a child", children.map(|it| *it.0).collect())
            }
            &Channel::Vfork(child) => plain("the `exec` of a child", vec![child]),
            Channel::Signals(_) => plain("a signal", Vec::new()),
            Channel::Continuation => plain("SIGCONT", Vec::new()),
            Channel::File(channel) => self.file_obstacle(slot, channel),
            Channel::Ipc(channel) => self.ipc_obstacle(channel),
        })
    }
}
