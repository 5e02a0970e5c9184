//! Clocks, sleeps and timers.
//!
//! Time passes only when the kernel's user says so, and when a clock is read.

use crate::abi::{encode, field, number};
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::{Kernel, Pid, Slot};
use crate::signals::{OVERRUNS_MAX, Signal, SignalInfo};
use crate::waits::{Channel, Restart};
use linux_raw_sys::errno::{EINTR, EINVAL, EOPNOTSUPP};
use linux_raw_sys::general::*;

pub(crate) const SECOND: u64 = 1_000_000_000;
const MICROSECOND: u64 = 1_000;

/// What the monotonic clock shows at the start.
pub const UPTIME: u64 = 1_000 * SECOND;

/// How far the real clock is ahead. It starts on the first of January 2030, after any file of the
/// host was written.
pub const BOOT: u64 = 1_893_456_000 * SECOND - UPTIME;

/// A reading takes a microsecond. But once a thread has made so many in a row, each takes longer by
/// one part in `HASTE_PARTS`, so that a loop that waits for a deadline ends soon.
const UNHURRIED_READINGS: u64 = 2_000;
const HASTE_PARTS: u64 = 128;
const READING_MAX: u64 = 10 * SECOND;

#[derive(Clone)]
pub(crate) struct Clock {
    now: u64,
    /// Nothing is due before this time.
    due: u64,
}

impl Default for Clock {
    fn default() -> Self {
        Self { now: UPTIME, due: u64::MAX }
    }
}

/// A thread's latest readings of the clock, with no other work between them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Haste {
    readings: u64,
    extra: u64,
}

/// A timer that sends a signal.
#[derive(Clone)]
pub(crate) struct Timer {
    /// `None` for that of `alarm` and `setitimer`.
    id: Option<u32>,
    /// How far its clock is ahead of the monotonic one.
    ahead: u64,
    /// What it sends, and to which thread if not to the process.
    signal: Option<(SignalInfo, Option<Pid>)>,
    due: Option<u64>,
    interval: u64,
    /// Those of its last signal that was taken.
    overruns: u32,
}

/// How far a clock that can be waited on is ahead of the monotonic one.
pub(crate) fn lead_of(clock: u64) -> Reply {
    match clock as u32 {
        CLOCK_REALTIME | CLOCK_TAI | CLOCK_REALTIME_COARSE => Ok(BOOT),
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE | CLOCK_BOOTTIME => Ok(0),
        _ if is_processor_clock(clock) => refuse("waits on a clock of processor time"),
        _ => fail(EINVAL),
    }
}

fn is_processor_clock(clock: u64) -> bool {
    matches!(clock as u32, CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID) || (clock as i32) < 0
}

/// A time as a `timespec`, or as a `timeval` if the unit is a microsecond.
fn in_units(time: u64, unit: u64) -> [u8; size_of::<__kernel_timespec>()] {
    encode!(__kernel_timespec { tv_sec: time / SECOND, tv_nsec: time % SECOND / unit })
}

impl Kernel {
    /// The monotonic clock, in nanoseconds.
    #[inline]
    pub fn now(&self) -> u64 {
        self.clock.now
    }

    pub(crate) fn real_time(&self) -> u64 {
        BOOT.saturating_add(self.now())
    }

    /// Lets time pass for a thread's work, and says whether that has ended a sleep or sent a signal.
    #[inline]
    pub fn spend(&mut self, slot: Slot, nanoseconds: u64) -> bool {
        if let Some(Some(thread)) = self.threads.get_mut(usize::from(slot)) {
            thread.spent += nanoseconds;
        }
        self.advance_to(self.now().saturating_add(nanoseconds))
    }

    /// Sets the clock forward, and says whether that has ended a sleep or sent a signal.
    #[inline]
    pub fn advance_to(&mut self, time: u64) -> bool {
        self.clock.now = self.clock.now.max(time);
        self.clock.now >= self.clock.due && self.expire()
    }

    pub(crate) fn note_deadline(&mut self, deadline: u64) {
        self.clock.due = self.clock.due.min(deadline);
    }

    /// The earliest deadline, with the thread that sleeps until then unless it is a timer's.
    pub fn next_deadline(&self) -> Option<(u64, Option<Slot>)> {
        if self.clock.due == u64::MAX {
            return None;
        }
        let of_sleep = |slot| Some((self.thread_at(slot).sleep.as_ref()?.deadline?, Some(slot)));
        let timers = self.processes.values().flat_map(|it| &it.timers).filter_map(|it| it.due);
        self.slots().filter_map(of_sleep).chain(timers.map(|due| (due, None))).min()
    }

    /// Whether a timer is due at a time, whose signal its process handles or waits for.
    pub fn is_timer_awaited(&self, time: u64) -> bool {
        self.processes.iter().any(|(&pid, process)| {
            let due = process.timers.iter().filter(|it| it.due == Some(time));
            due.filter_map(|it| it.signal).any(|it| self.is_awaited(pid, it.0.signal()))
        })
    }

    #[cold]
    fn expire(&mut self) -> bool {
        let (now, mut has_ended, mut signals) = (self.now(), false, Vec::new());
        for thread in self.threads.iter_mut().flatten() {
            has_ended |=
                thread.sleep.take_if(|it| it.deadline.is_some_and(|it| it <= now)).is_some();
        }
        for (&pid, process) in &mut self.processes {
            for timer in &mut process.timers {
                let Some(due) = timer.due.filter(|&due| due <= now) else { continue };
                let missed = (now - due).checked_div(timer.interval).unwrap_or(0);
                let next = due.saturating_add((missed + 1).saturating_mul(timer.interval));
                timer.due = (timer.interval > 0).then_some(next);
                let overruns = missed.min(OVERRUNS_MAX.into()) as u32;
                signals.extend(
                    timer.signal.map(|(info, tid)| (pid, SignalInfo { overruns, ..info }, tid)),
                );
            }
        }
        for &(pid, info, tid) in &signals {
            self.send(pid, tid.and_then(|tid| self.slot_of(tid)), info);
        }
        self.clock.due = self.next_deadline().map_or(u64::MAX, |it| it.0);
        has_ended || !signals.is_empty()
    }

    /// Notes that a thread has done other work than to read the clock.
    #[inline]
    pub fn calm(&mut self, slot: Slot) {
        self.thread_at_mut(slot).haste = Haste::default();
    }

    /// Reads the monotonic clock for a thread.
    pub fn read_clock(&mut self, slot: Slot) -> u64 {
        let (now, due) = (self.now(), self.clock.due);
        let haste = &mut self.thread_at_mut(slot).haste;
        haste.readings += 1;
        if haste.readings > UNHURRIED_READINGS {
            haste.extra =
                (haste.extra + (haste.extra + MICROSECOND) / HASTE_PARTS).min(READING_MAX);
        }
        let taken = MICROSECOND + haste.extra.min(due.saturating_sub(now));
        self.spend(slot, taken);
        self.now()
    }

    /// The processor time of a process.
    pub(crate) fn spent_by(&self, pid: Pid) -> u64 {
        let living = self.threads.iter().flatten().filter(|it| it.pid == pid).map(|it| it.spent);
        self.processes[&pid].spent + living.sum::<u64>()
    }

    /// Reads a time with its fraction in some unit, and gives it in nanoseconds.
    fn read_time(&mut self, address: u64, unit: u64) -> Reply {
        let bytes = self.read_struct::<__kernel_timespec>(address)?;
        let seconds = field!(bytes, __kernel_timespec, tv_sec);
        let fraction = field!(bytes, __kernel_timespec, tv_nsec);
        require(seconds as i64 >= 0 && fraction < SECOND / unit, EINVAL)?;
        Ok(seconds.saturating_mul(SECOND).saturating_add(fraction * unit).min(i64::MAX as u64))
    }

    pub(crate) fn read_timespec(&mut self, address: u64) -> Reply {
        self.read_time(address, 1)
    }

    fn reading_of(&mut self, clock: u64) -> Reply {
        /// The low bits of the clock of another thread or process say which of the two it is.
        const OF_THREAD: u64 = 4;
        let now = self.read_clock(self.current);
        let id = !(clock as i32 >> 3) as Pid;
        Ok(match clock as u32 {
            CLOCK_PROCESS_CPUTIME_ID => self.spent_by(self.pid()),
            CLOCK_THREAD_CPUTIME_ID => self.thread().spent,
            _ if !is_processor_clock(clock) => now.saturating_add(lead_of(clock)?),
            _ if clock & OF_THREAD != 0 => {
                let slot = if id == 0 { Some(self.current) } else { self.slot_of(id) };
                self.thread_at(slot.ok_or(Stop::Error(EINVAL))?).spent
            }
            _ if id == 0 => self.spent_by(self.pid()),
            _ => require(self.processes.contains_key(&id), EINVAL).map(|()| self.spent_by(id))?,
        })
    }

    pub(crate) fn clock_gettime(&mut self, clock: u64, address: u64) -> Reply {
        let reading = self.reading_of(clock)?;
        self.write(address, &in_units(reading, 1)).map(|()| 0)
    }

    pub(crate) fn clock_getres(&mut self, clock: u64, address: u64) -> Reply {
        self.reading_of(clock)?;
        self.write_optional(address, &in_units(1, 1)).map(|()| 0)
    }

    pub(crate) fn gettimeofday(&mut self, address: u64, zone: u64) -> Reply {
        let reading = self.reading_of(CLOCK_REALTIME.into())?;
        self.write_optional(address, &in_units(reading, MICROSECOND))?;
        self.write_optional(zone, &encode!(timezone { tz_dsttime: 0 })).map(|()| 0)
    }

    pub(crate) fn time(&mut self, address: u64) -> Reply {
        let seconds = self.reading_of(CLOCK_REALTIME.into())? / SECOND;
        self.write_optional(address, &seconds.to_le_bytes()).map(|()| seconds)
    }

    pub(crate) fn clock_nanosleep(
        &mut self,
        clock: u64,
        flags: u64,
        asked: u64,
        left: u64,
    ) -> Reply {
        let sleepless = [
            CLOCK_THREAD_CPUTIME_ID,
            CLOCK_MONOTONIC_RAW,
            CLOCK_MONOTONIC_COARSE,
            CLOCK_REALTIME_COARSE,
        ];
        require(!sleepless.contains(&(clock as u32)), EOPNOTSUPP)?;
        let (lead, time) = (lead_of(clock)?, self.read_timespec(asked)?);
        let is_absolute = flags as u32 & TIMER_ABSTIME != 0;
        let deadline =
            if is_absolute { time.saturating_sub(lead) } else { self.deadline_after(time) };
        let slept = self.sleep(Channel::Signals(0), Some(deadline), Restart::Never);
        if matches!(slept, Err(Stop::Interrupted(_))) && !is_absolute {
            self.write_optional(left, &in_units(deadline - self.now(), 1))?;
            return fail(EINTR);
        }
        slept.map(|()| 0)
    }

    fn timer(&mut self, id: Option<u32>) -> Reply<&mut Timer> {
        let timers = &mut self.process_mut().timers;
        if id.is_none() && timers.iter().all(|it| it.id.is_some()) {
            let signal = Some((SignalInfo::of_kernel(SIGALRM), None));
            timers.push(Timer { id, ahead: 0, signal, due: None, interval: 0, overruns: 0 });
        }
        timers.iter_mut().find(|it| it.id == id).ok_or(Stop::Error(EINVAL))
    }

    /// A timer's interval and what is left of it, as two times in some unit.
    fn setting_of(&mut self, id: Option<u32>, unit: u64) -> Reply<Vec<u8>> {
        let now = self.now();
        let timer = self.timer(id)?;
        let left = timer.due.map_or(0, |due| (due - now).max(unit));
        Ok([in_units(timer.interval, unit), in_units(left, unit)].concat())
    }

    /// Arms or disarms a timer, from an interval and a value in some unit.
    fn set_timer(
        &mut self,
        id: Option<u32>,
        unit: u64,
        is_absolute: bool,
        [new, old]: [u64; 2],
    ) -> Reply {
        let value_at = new.wrapping_add(size_of::<__kernel_timespec>() as u64);
        let (interval, value) = (self.read_time(new, unit)?, self.read_time(value_at, unit)?);
        let (before, ahead) = (self.setting_of(id, unit)?, self.timer(id)?.ahead);
        let due = if is_absolute {
            value.saturating_sub(ahead)
        } else {
            self.now().saturating_add(value)
        };
        self.arm(id, (value > 0).then_some(due), interval)?;
        self.write_optional(old, &before).map(|()| 0)
    }

    fn arm(&mut self, id: Option<u32>, due: Option<u64>, interval: u64) -> Reply<()> {
        let timer = self.timer(id)?;
        (timer.due, timer.interval, timer.overruns) = (due, due.map_or(0, |_| interval), 0);
        self.note_deadline(due.unwrap_or(u64::MAX));
        self.advance_to(0);
        Ok(())
    }

    pub(crate) fn alarm(&mut self, seconds: u32) -> Reply {
        let now = self.now();
        let left =
            self.timer(None)?.due.map_or(0, |due| ((due - now + SECOND / 2) / SECOND).max(1));
        self.arm(None, (seconds > 0).then(|| now + u64::from(seconds) * SECOND), 0).map(|()| left)
    }

    /// Serves `setitimer`, or with no new setting `getitimer`.
    pub(crate) fn setitimer(&mut self, which: u64, new: Option<u64>, old: u64) -> Reply {
        match (which as u32, new) {
            (ITIMER_REAL, Some(new @ 1..)) => self.set_timer(None, MICROSECOND, false, [new, old]),
            (ITIMER_REAL, _) => {
                let setting = self.setting_of(None, MICROSECOND)?;
                new.map_or(Ok(()), |_| self.arm(None, None, 0))?;
                self.write_optional(old, &setting).map(|()| 0)
            }
            (ITIMER_VIRTUAL | ITIMER_PROF, _) => refuse("uses a timer of processor time"),
            _ => fail(EINVAL),
        }
    }

    pub(crate) fn timer_create(&mut self, clock: u64, event: u64, result: u64) -> Reply {
        let ahead = lead_of(clock)?;
        let id = self.process().timers.iter().filter_map(|it| it.id).max().map_or(0, |it| it + 1);
        let (mut how, mut number_sent, mut value, mut tid) = (SIGEV_SIGNAL, SIGALRM, id.into(), 0);
        if event != 0 {
            let bytes = self.read_struct::<sigevent>(event)?;
            how = field!(bytes, sigevent, sigev_notify) as u32;
            number_sent = field!(bytes, sigevent, sigev_signo) as u32;
            value = field!(bytes, sigevent, sigev_value);
            tid = number(&bytes[std::mem::offset_of!(sigevent, _sigev_un)..][..4]) as Pid;
        }
        let is_own = self.slot_of(tid).is_some_and(|it| self.thread_at(it).pid == self.pid());
        let info = SignalInfo::new(number_sent, SI_TIMER, id, value);
        let signal = match how {
            SIGEV_NONE => None,
            _ if Signal::new(number_sent.into()).is_err() => return fail(EINVAL),
            SIGEV_SIGNAL | SIGEV_THREAD => Some((info, None)),
            SIGEV_THREAD_ID if is_own => Some((info, Some(tid))),
            _ => return fail(EINVAL),
        };
        self.write(result, &id.to_le_bytes())?;
        let timer = Timer { id: Some(id), ahead, signal, due: None, interval: 0, overruns: 0 };
        self.process_mut().timers.push(timer);
        Ok(0)
    }

    /// Serves the calls on a timer that `timer_create` has made.
    pub(crate) fn timer_call(
        &mut self,
        call: u32,
        [id, first, second, third, ..]: [u64; 6],
    ) -> Reply {
        let id = Some(id as u32);
        let overruns = self.timer(id)?.overruns;
        match call {
            __NR_timer_settime => {
                require(second != 0, EINVAL)?;
                self.set_timer(id, 1, first as u32 & TIMER_ABSTIME != 0, [second, third])
            }
            __NR_timer_gettime => {
                self.setting_of(id, 1).and_then(|it| self.write(first, &it)).map(|()| 0)
            }
            __NR_timer_getoverrun => Ok(overruns.into()),
            _ => {
                self.process_mut().timers.retain(|it| it.id != id);
                self.drop_pending(self.pid(), |it| it.timer() == id);
                Ok(0)
            }
        }
    }

    /// Of a process's timers, only that of `alarm` outlasts an `execve`.
    pub(crate) fn drop_posix_timers(&mut self) {
        self.process_mut().timers.retain(|it| it.id.is_none());
        self.drop_pending(self.pid(), |it| it.timer().is_some());
    }

    /// Notes that the caller has taken a signal, for `timer_getoverrun`.
    pub(crate) fn note_overruns(&mut self, info: &SignalInfo) {
        if info.timer().is_some()
            && let Ok(timer) = self.timer(info.timer())
        {
            timer.overruns = info.overruns;
        }
    }
}
