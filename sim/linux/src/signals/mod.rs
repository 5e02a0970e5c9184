//! Signals: what processes do with them, and how they are sent.

mod calls;
mod delivery;

use crate::abi::put;
use crate::call::{Reply, Stop};
use crate::identity::USER;
use crate::kernel::{Kernel, Pid, Slot};
use crate::process::Thread;
use crate::waits::Channel;
pub(crate) use delivery::AlternateStack;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::*;
use std::mem::offset_of;
use std::sync::Arc;

const SIGNALS: usize = 64;
const REAL_TIME_LEAST: u32 = 32;

pub(crate) const OVERRUNS_MAX: u32 = i32::MAX as u32;

/// The handlers that are none.
const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;

/// The signals that no mask blocks.
const UNBLOCKABLE: u64 = Signal(SIGKILL).bit() | Signal(SIGSTOP).bit();

/// A valid signal number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signal(u32);

impl Signal {
    pub fn new(number: u64) -> Reply<Self> {
        let number = number as u32;
        (1..=SIGNALS as u32).contains(&number).then_some(Self(number)).ok_or(Stop::Error(EINVAL))
    }

    const fn bit(self) -> u64 {
        1 << (self.0 - 1)
    }

    fn set_of(signals: impl Iterator<Item = Self>) -> u64 {
        signals.fold(0, |all, it| all | it.bit())
    }

    fn stops(self) -> bool {
        matches!(self.0, SIGSTOP | SIGTSTP | SIGTTIN | SIGTTOU)
    }
}

/// A signal that has been sent, with what its handler is told.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SignalInfo {
    pub number: u32,
    pub code: i32,
    /// The process that has sent it, the child that it tells of, or its timer.
    pub sender: Pid,
    /// The value that came with it, the child's status, or the address of a fault.
    pub value: u64,
    /// How often its timer has expired again before it was taken.
    pub overruns: u32,
}

impl SignalInfo {
    pub fn of_kernel(number: u32) -> Self {
        Self::new(number, SI_KERNEL as i32, 0, 0)
    }

    pub fn new(number: u32, code: i32, sender: Pid, value: u64) -> Self {
        Self { number, code, sender, value, overruns: 0 }
    }

    /// The id of the timer that has sent it.
    pub fn timer(&self) -> Option<u32> {
        (self.code == SI_TIMER).then_some(self.sender)
    }

    pub fn signal(&self) -> Signal {
        Signal(self.number)
    }

    /// It as a `siginfo`. All the members of that union start with the same three fields, apart from
    /// that of faults.
    pub fn encode(&self) -> [u8; size_of::<siginfo>()] {
        type Head = siginfo__bindgen_ty_1__bindgen_ty_1;
        type Sent = __sifields__bindgen_ty_3;
        let (mut bytes, rest) = ([0; _], offset_of!(Head, _sifields));
        let mut set = |offset, size, value| put(&mut bytes[offset..][..size], value);
        set(offset_of!(Head, si_signo), 4, self.number.into());
        set(offset_of!(Head, si_code), 4, self.code as u64);
        if self.code > 0 && matches!(self.number, SIGSEGV | SIGBUS | SIGFPE | SIGILL | SIGTRAP) {
            set(rest, 8, self.value);
        } else {
            let user = match self.code {
                SI_TIMER => self.overruns,
                code if code == SI_KERNEL as i32 => 0,
                _ => USER,
            };
            set(rest + offset_of!(Sent, _pid), 4, self.sender.into());
            set(rest + offset_of!(Sent, _uid), 4, user.into());
            set(rest + offset_of!(Sent, _sigval), 8, self.value);
        }
        bytes
    }
}

/// What a process does with a signal, as `rt_sigaction` has it.
#[derive(Clone, Copy, Default)]
struct Action {
    handler: u64,
    flags: u64,
    restorer: u64,
    mask: u64,
}

/// A process's part.
#[derive(Clone)]
pub(crate) struct Dispositions {
    actions: Arc<[Action; SIGNALS]>,
    pending: Vec<SignalInfo>,
}

impl Default for Dispositions {
    fn default() -> Self {
        Self { actions: Arc::new([Action::default(); SIGNALS]), pending: Vec::new() }
    }
}

impl Dispositions {
    fn action(&self, signal: Signal) -> Action {
        self.actions[signal.0 as usize - 1]
    }

    fn set_action(&mut self, signal: Signal, action: Action) {
        Arc::make_mut(&mut self.actions)[signal.0 as usize - 1] = action;
    }

    fn ignores(&self, signal: Signal) -> bool {
        let is_harmless = matches!(signal.0, SIGCHLD | SIGCONT | SIGURG | SIGWINCH);
        let handler = self.action(signal).handler;
        handler == IGNORE || handler == DEFAULT && is_harmless
    }

    /// A child's: the same actions, and nothing pending.
    pub fn inherited(&self) -> Self {
        Self { actions: self.actions.clone(), pending: Vec::new() }
    }

    /// Gives the signals that have handlers their default actions.
    pub fn drop_handlers(&mut self) {
        let kept = |it: &Action| if it.handler == IGNORE { IGNORE } else { DEFAULT };
        self.actions = Arc::new(
            self.actions.each_ref().map(|it| Action { handler: kept(it), ..Action::default() }),
        );
    }

    /// Whether SIGCHLD is not even sent.
    pub fn ignores_children(&self) -> bool {
        self.action(Signal(SIGCHLD)).handler == IGNORE
    }

    /// Whether children that end leave no zombie.
    pub fn disowns_children(&self) -> bool {
        self.ignores_children() || self.action(Signal(SIGCHLD)).flags & u64::from(SA_NOCLDWAIT) != 0
    }

    /// Whether SIGCHLD tells of children that stop and continue.
    pub fn hears_of_stops(&self) -> bool {
        self.action(Signal(SIGCHLD)).flags & u64::from(SA_NOCLDSTOP) == 0
    }
}

/// A thread's part.
#[derive(Clone, Default)]
pub(crate) struct Reception {
    mask: u64,
    /// The mask to go back to, while a call such as `sigsuspend` has set another.
    suspended_mask: Option<u64>,
    pending: Vec<SignalInfo>,
    pub stack: AlternateStack,
}

impl Reception {
    /// That of a new thread or process.
    pub fn inherited(&self, keeps_stack: bool) -> Self {
        let stack = if keeps_stack { self.stack } else { AlternateStack::default() };
        Self { mask: self.mask, stack, ..Self::default() }
    }
}

/// Whether a thread can take a signal now.
fn wants(thread: &Thread, signal: Signal) -> bool {
    match thread.sleep.as_ref().map(|it| &it.channel) {
        Some(Channel::Vfork(_) | Channel::Continuation) => signal.0 == SIGKILL,
        Some(Channel::Signals(awaited)) if awaited & signal.bit() != 0 => true,
        _ => thread.signals.mask & signal.bit() == 0,
    }
}

impl Kernel {
    /// Sends a signal to a process, or to one of its threads.
    pub(crate) fn send(&mut self, pid: Pid, slot: Option<Slot>, info: SignalInfo) {
        let signal = info.signal();
        let takers = slot.map_or_else(|| self.slots_of(pid), |slot| vec![slot]);
        let Some(&first) = takers.first() else { return };
        if signal.stops() || signal.0 == SIGCONT {
            self.drop_pending(pid, |other| {
                if signal.stops() { other.number == SIGCONT } else { other.signal().stops() }
            });
        }
        if matches!(signal.0, SIGCONT | SIGKILL) {
            self.resume_process(pid, signal.0 == SIGCONT);
        }
        // A signal that is blocked is kept even if it is ignored, as the action may yet change.
        let is_blocked = self.thread_at(first).signals.mask & signal.bit() != 0;
        if self.processes[&pid].signals.ignores(signal) && !is_blocked {
            return;
        }
        let pending = match slot {
            Some(slot) => &mut self.thread_at_mut(slot).signals.pending,
            None => &mut self.process_of_mut(pid).signals.pending,
        };
        let is_queued = signal.0 >= REAL_TIME_LEAST || info.timer().is_some();
        if let Some(earlier) =
            pending.iter_mut().find(|it| it.timer().is_some() && it.timer() == info.timer())
        {
            earlier.overruns = earlier.overruns.saturating_add(info.overruns + 1).min(OVERRUNS_MAX);
        } else if is_queued || pending.iter().all(|it| it.number != info.number) {
            pending.push(info);
        }
        (self.has_changed, self.has_signalled) = (true, true);
        self.rouse(&takers, signal);
    }

    /// Makes sure that one of some threads will notice a signal. As on Linux, the first thread of a
    /// process is preferred.
    fn rouse(&mut self, takers: &[Slot], signal: Signal) {
        let willing = takers.iter().copied().filter(|&it| wants(self.thread_at(it), signal));
        if let Some(slot) = willing.min_by_key(|&it| self.thread_at(it).tid) {
            self.thread_at_mut(slot).sleep = None;
        }
    }

    /// Has other threads take the signals of a process that one of its threads no longer can.
    pub(crate) fn pass_on_signals(&mut self, pid: Pid) {
        for info in self.processes[&pid].signals.pending.clone() {
            self.rouse(&self.slots_of(pid), info.signal());
        }
    }

    pub(crate) fn drop_pending(&mut self, pid: Pid, drops: impl Fn(&SignalInfo) -> bool) {
        self.process_of_mut(pid).signals.pending.retain(|it| !drops(it));
        for thread in self.threads.iter_mut().flatten().filter(|it| it.pid == pid) {
            thread.signals.pending.retain(|it| !drops(it));
        }
    }

    /// Sends a signal to the calling thread.
    pub(crate) fn raise(&mut self, number: u32) {
        let info = SignalInfo::new(number, SI_USER as i32, self.pid(), 0);
        self.send(self.pid(), Some(self.current), info);
    }

    /// The signals that wait for a thread or for its process.
    fn pending(&self, slot: Slot) -> impl Iterator<Item = Signal> {
        let thread = self.thread_at(slot);
        let shared = &self.processes[&thread.pid].signals.pending;
        thread.signals.pending.iter().chain(shared).map(SignalInfo::signal)
    }

    /// The sets that /proc shows: pending for a thread and for its process, blocked, ignored, and caught.
    pub(crate) fn signal_sets(&self, slot: Slot) -> [u64; 5] {
        let thread = self.thread_at(slot);
        let (own, shared) = (&thread.signals, &self.processes[&thread.pid].signals);
        let set_of = |all: &[SignalInfo]| all.iter().fold(0, |set, it| set | it.signal().bit());
        let handled = |test: fn(u64) -> bool| {
            shared.actions.iter().rev().fold(0, |set, it| set << 1 | u64::from(test(it.handler)))
        };
        [
            set_of(&own.pending),
            set_of(&shared.pending),
            own.mask,
            handled(|it| it == IGNORE),
            handled(|it| it > IGNORE),
        ]
    }

    /// Whether a process has a handler for a signal, or a thread that sleeps until it comes.
    pub(crate) fn is_awaited(&self, pid: Pid, signal: Signal) -> bool {
        let waits = |slot| {
            let channel = self.thread_at(slot).sleep.as_ref().map(|it| &it.channel);
            matches!(channel, Some(Channel::Signals(awaited)) if awaited & signal.bit() != 0)
        };
        self.processes[&pid].signals.action(signal).handler > IGNORE
            || self.slots_of(pid).into_iter().any(waits)
    }

    /// Whether a thread's process has a handler for any of the signals that faults raise.
    pub fn handles_faults(&self, slot: Slot) -> bool {
        let signals = &self.processes[&self.thread_at(slot).pid].signals;
        let faults = [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP];
        faults.into_iter().any(|it| signals.action(Signal(it)).handler > IGNORE)
    }

    /// Whether a thread has a signal to [deliver](Self::deliver) before it goes on.
    pub fn has_signal(&self, slot: Slot) -> bool {
        let thread = self.thread_at(slot);
        let process = &self.processes[&thread.pid];
        let acts = |it: Signal| thread.signals.mask & it.bit() == 0 && !process.signals.ignores(it);
        let (own, shared) = (&thread.signals.pending, &process.signals.pending);
        process.is_stopped
            || own.iter().map(SignalInfo::signal).any(acts)
            || shared.iter().map(SignalInfo::signal).any(|it| acts(it) && !self.defers(slot, it))
    }

    /// Whether a thread leaves a signal of its process to an older one that can handle it.
    fn defers(&self, slot: Slot, signal: Signal) -> bool {
        let (pid, tid) = self.ids(slot);
        let mut older = self.threads.iter().flatten().filter(|it| it.pid == pid && it.tid < tid);
        self.processes[&pid].signals.action(signal).handler > IGNORE
            && older.any(|it| wants(it, signal))
    }

    /// Whether the caller has been sent SIGKILL, and so may do nothing more.
    pub(crate) fn is_killed(&self) -> bool {
        self.pending(self.current).any(|it| it.0 == SIGKILL)
    }

    /// Stops the calling process if the caller has a signal that does so.
    pub(crate) fn take_stop(&mut self) {
        let signals = &self.process().signals;
        let stops = |it: &Signal| it.stops() && signals.action(*it).handler == DEFAULT;
        let among =
            Signal::set_of(self.pending(self.current).filter(stops)) & !self.thread().signals.mask;
        if let Some(info) = self.dequeue(among, among) {
            self.stop_process(info.number);
        }
    }

    /// Takes the next signal that the caller is to act on.
    fn dequeue_deliverable(&mut self) -> Option<SignalInfo> {
        let shared = self.process().signals.pending.iter().map(SignalInfo::signal);
        let deferred = Signal::set_of(shared.filter(|&it| self.defers(self.current, it)));
        let unblocked = !self.thread().signals.mask;
        match self.is_killed() {
            true => self.dequeue(Signal(SIGKILL).bit(), Signal(SIGKILL).bit()),
            false => self.dequeue(unblocked, unblocked & !deferred),
        }
    }

    /// Takes the lowest pending signal among some of the caller's own, or else of its process's.
    fn dequeue(&mut self, own: u64, shared: u64) -> Option<SignalInfo> {
        let take = |pending: &mut Vec<SignalInfo>, among: u64| {
            let wanted = pending.iter().enumerate().filter(|it| among & it.1.signal().bit() != 0);
            let place = wanted.min_by_key(|it| it.1.number)?.0;
            Some(pending.remove(place))
        };
        let info = take(&mut self.thread_mut().signals.pending, own)
            .or_else(|| take(&mut self.process_mut().signals.pending, shared))?;
        self.note_overruns(&info);
        Some(info)
    }

    fn set_mask(&mut self, mask: u64) {
        self.thread_mut().signals.mask = mask & !UNBLOCKABLE;
        self.pass_on_signals(self.pid());
    }

    /// Gives the caller back the mask that it had before its call.
    pub(crate) fn resume_mask(&mut self) {
        if let Some(mask) = self.thread_mut().signals.suspended_mask.take() {
            self.set_mask(mask);
        }
    }
}
