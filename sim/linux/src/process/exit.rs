//! The ends of threads and processes, and their stops.

use super::{INIT, Status};
use crate::call::{Reply, Stop};
use crate::kernel::{Event, Kernel, Pid, Slot};
use crate::signals::SignalInfo;
use crate::waits::Channel;
use linux_raw_sys::general::*;

impl Kernel {
    pub(crate) fn exit_thread(&mut self, code: u8) -> Reply {
        let pid = self.pid();
        if self.slots_of(pid).len() == 1 {
            return self.exit_group(code);
        }
        self.end_thread(self.current);
        self.pass_on_signals(pid);
        Err(Stop::Diverted)
    }

    pub(crate) fn exit_group(&mut self, code: u8) -> Reply {
        self.end_process(self.pid(), Status::Exited(code));
        Err(Stop::Diverted)
    }

    /// Does what must be done when the caller stops using its address space.
    pub(super) fn leave_space(&mut self) {
        // The kernel's user has seen to the locks on a device.
        let _ = self.abandon_locks(self.current);
        self.thread_mut().robust_list = 0;
        let address = std::mem::take(&mut self.thread_mut().cleared_at_exit);
        if !self.has_company(self.current) {
            let space = self.thread().space;
            self.spaces.remove(&space);
        } else if address != 0 && self.write(address, &0u32.to_le_bytes()).is_ok() {
            self.wake_one(address);
        }
        let tid = self.thread().tid;
        self.wake(|it| *it == Channel::Vfork(tid));
    }

    /// Ends one thread. Its process goes on, even if it has no other.
    pub fn end_thread(&mut self, slot: Slot) {
        let caller = std::mem::replace(&mut self.current, slot);
        self.thread_mut().sleep = None;
        self.leave_space();
        let spent = self.thread().spent;
        self.process_mut().spent += spent;
        self.threads[usize::from(slot)] = None;
        self.events.push(Event::Ended(slot));
        (self.current, self.has_changed) = (caller, true);
    }

    /// Ends a process at once.
    pub fn end_process(&mut self, pid: Pid, status: Status) {
        let slots = self.slots_of(pid);
        // A dying waiter must not take a wake-up that another thread's death brings about.
        slots.iter().for_each(|&slot| self.thread_at_mut(slot).sleep = None);
        slots.into_iter().for_each(|slot| self.end_thread(slot));
        self.release_table(pid);
        self.undo_semaphores(pid);
        self.orphan_children(pid);
        self.events.push(Event::Exited(pid, status));
        let process = self.process_of_mut(pid);
        (process.status, process.is_stopped, process.timers) = (Some(status), false, Vec::new());
        let (parent, number) = (process.parent, process.exit_signal);
        let is_disowned = self
            .processes
            .get(&parent)
            .is_none_or(|it| number == SIGCHLD && it.signals.disowns_children());
        if is_disowned {
            self.processes.remove(&pid);
        }
        let (code, value) = match status {
            Status::Exited(code) => (CLD_EXITED, code.into()),
            Status::Killed(signal) => (CLD_KILLED, signal.into()),
        };
        self.tell_parent(parent, SignalInfo::new(number, code as i32, pid, value));
    }

    /// Ends every process, as SIGKILL would.
    pub fn end_all(&mut self) {
        loop {
            let Some(slot) = self.slots().next() else { return };
            self.end_process(self.ids(slot).0, Status::Killed(SIGKILL));
        }
    }

    fn orphan_children(&mut self, parent: Pid) {
        self.processes.retain(|_, it| it.parent != parent || it.status.is_none());
        let mut told = Vec::new();
        for (&pid, child) in self.processes.iter_mut().filter(|it| it.1.parent == parent) {
            child.parent = INIT;
            told.extend((child.orphan_signal != 0).then_some((pid, child.orphan_signal)));
        }
        told.into_iter()
            .for_each(|(pid, number)| self.send(pid, None, SignalInfo::of_kernel(number)));
    }

    fn tell_parent(&mut self, parent: Pid, info: SignalInfo) {
        self.wake(|it| *it == Channel::Children(parent));
        let is_deaf = self
            .processes
            .get(&parent)
            .is_none_or(|it| info.number == SIGCHLD && it.signals.ignores_children());
        if info.number != 0 && !is_deaf {
            self.send(parent, None, info);
        }
    }

    fn tell_news(&mut self, pid: Pid, signal: u32, code: u32) {
        let process = self.process_of_mut(pid);
        process.news = Some(signal);
        let parent = process.parent;
        let hears = self.processes.get(&parent).is_some_and(|it| it.signals.hears_of_stops());
        let number = if hears { SIGCHLD } else { 0 };
        self.tell_parent(parent, SignalInfo::new(number, code as i32, pid, signal.into()));
        self.has_changed = true;
    }

    /// Stops the calling process. Each of its threads goes to sleep before it next acts.
    pub(crate) fn stop_process(&mut self, signal: u32) {
        if !std::mem::replace(&mut self.process_mut().is_stopped, true) {
            let pid = self.pid();
            for thread in self.threads.iter_mut().flatten().filter(|it| it.pid == pid) {
                thread.sleep.take_if(|it| !matches!(it.channel, Channel::Vfork(_)));
            }
            self.tell_news(pid, signal, CLD_STOPPED);
        }
    }

    /// Puts the caller to sleep if its process is stopped, and says whether it is.
    pub(crate) fn wait_while_stopped(&mut self) -> bool {
        let is_stopped = self.process().is_stopped;
        if is_stopped {
            self.fall_asleep(Channel::Continuation, None);
        }
        is_stopped
    }

    /// Lets a process go on if it is stopped.
    pub(crate) fn resume_process(&mut self, pid: Pid, tells_parent: bool) {
        if std::mem::take(&mut self.process_of_mut(pid).is_stopped) {
            for thread in self.threads.iter_mut().flatten().filter(|it| it.pid == pid) {
                thread.sleep.take_if(|it| it.channel == Channel::Continuation);
            }
            if tells_parent {
                self.tell_news(pid, SIGCONT, CLD_CONTINUED);
            }
        }
    }
}
