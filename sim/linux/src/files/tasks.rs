//! What /proc tells of one thread and its process.

use super::transfer::Payload;
use crate::call::{Reply, Stop, require};
use crate::identity::{GROUP, USER};
use crate::kernel::{Kernel, Pid};
use crate::memory::{ADDRESS_END, PAGE};
use crate::process::Status;
use crate::time::SECOND;
use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::SIGCHLD;

const NAME_BYTES_MAX: u64 = 15;

const USUAL_PRIORITY: i32 = 20;

/// The unit of the times in `stat`.
const TICK: u64 = SECOND / 100;

/// The signals that `stat` has room for.
const OLD_SIGNALS: u64 = 0x7fff_ffff;

/// How many fields `stat` has.
const STAT_FIELDS: usize = 52;

impl Kernel {
    pub(super) fn task_name(&self, pid: Pid, tid: Pid) -> &[u8] {
        let own = self.slot_of(tid).and_then(|it| self.thread_at(it).name.as_ref());
        own.unwrap_or(&self.processes[&pid].name)
    }

    /// A write to `comm`.
    pub(super) fn rename_task(&mut self, pid: Pid, tid: Pid, payload: &Payload) -> Reply {
        let mut name = self.fetch_payload(payload, 0, NAME_BYTES_MAX)?;
        name.truncate(name.iter().position(|&it| it == 0).unwrap_or(name.len()));
        let slot = self.slot_of(tid).ok_or(Stop::Error(ESRCH))?;
        require(pid == self.pid(), EINVAL)?;
        self.thread_at_mut(slot).name = Some(name);
        Ok(payload.length())
    }

    fn task_state(&self, pid: Pid, tid: Pid) -> &'static str {
        match self.slot_of(tid) {
            None => "Z (zombie)",
            Some(_) if self.processes[&pid].is_stopped => "T (stopped)",
            Some(slot) if self.sleeps(slot) => "S (sleeping)",
            Some(_) => "R (running)",
        }
    }

    fn task_signals(&self, tid: Pid) -> [u64; 5] {
        self.slot_of(tid).map(|it| self.signal_sets(it)).unwrap_or_default()
    }

    /// How many pages a thread has mapped, and how many private ones it has written. Only those count
    /// as resident.
    fn task_pages(&self, tid: Pid) -> Option<(u64, u64)> {
        let space = &self.spaces[&self.space_of(self.slot_of(tid)?)];
        let mapped: u64 = space.all().map(|it| it.0.end - it.0.start).sum();
        Some((mapped / PAGE, space.pages.within(0..ADDRESS_END / PAGE).len() as u64))
    }

    /// The text of `stat`, with the times of one thread or of all. As in `getrusage`, there are no
    /// page faults and no system time. Addresses are zeros, as Linux shows them to strangers.
    pub(super) fn stat_text(&self, pid: Pid, tid: Pid, is_whole: bool) -> String {
        let process = &self.processes[&pid];
        let spent = match self.slot_of(tid) {
            Some(slot) if !is_whole => self.thread_at(slot).spent,
            _ => self.spent_by(pid),
        };
        let (mapped, resident) = self.task_pages(tid).unwrap_or_default();
        let status = match process.status {
            Some(Status::Exited(code)) => u64::from(code) << 8,
            Some(Status::Killed(signal)) => signal.into(),
            None => 0,
        };
        let mut fields = vec!["0".to_owned(); STAT_FIELDS];
        // They are numbered as in proc(5).
        let mut set = |number: usize, value: &dyn ToString| fields[number - 1] = value.to_string();
        set(1, &tid);
        set(2, &format!("({})", String::from_utf8_lossy(self.task_name(pid, tid))));
        set(3, &&self.task_state(pid, tid)[..1]);
        set(4, &process.parent);
        set(5, &process.group);
        set(6, &process.session);
        // There is no terminal, and so no group in its foreground.
        set(8, &-1);
        set(14, &(spent / TICK));
        set(16, &(process.children_spent / TICK));
        let niceness = self.slot_of(tid).map_or(0, |it| self.thread_at(it).niceness);
        set(18, &(USUAL_PRIORITY + niceness));
        set(19, &niceness);
        set(20, &self.task_ids(pid).len());
        set(22, &(process.started / TICK));
        set(23, &(mapped * PAGE));
        set(24, &resident);
        // The limit of that.
        set(25, &u64::MAX);
        let [pending, _, blocked, ignored, caught] = self.task_signals(tid);
        for (number, signals) in (31..).zip([pending, blocked, ignored, caught]) {
            set(number, &(signals & OLD_SIGNALS));
        }
        set(38, &if tid == pid { SIGCHLD as i32 } else { -1 });
        set(52, &status);
        fields.join(" ") + "\n"
    }

    /// The text of `statm`. No resident page is shared, so all of them are data.
    pub(super) fn statm_text(&self, tid: Pid) -> String {
        let (mapped, resident) = self.task_pages(tid).unwrap_or_default();
        format!("{mapped} {resident} 0 0 0 {resident} 0\n")
    }

    /// The text of `status`. Linux's lines vary with its configuration, and this has only those that
    /// the simulation can fill in.
    pub(super) fn status_text(&self, pid: Pid, tid: Pid) -> String {
        let (process, state) = (&self.processes[&pid], self.task_state(pid, tid));
        let name = String::from_utf8_lossy(self.task_name(pid, tid));
        let (umask, parent) = (process.table.umask, process.parent);
        let mut text = format!(
            "Name:\t{name}\nUmask:\t{umask:04o}\nState:\t{state}\nTgid:\t{pid}\nPid:\t{tid}\n\
             PPid:\t{parent}\nTracerPid:\t0\nUid:\t{USER}\t{USER}\t{USER}\t{USER}\n\
             Gid:\t{GROUP}\t{GROUP}\t{GROUP}\t{GROUP}\n"
        );
        if let Some((mapped, resident)) = self.task_pages(tid) {
            let [mapped, resident] = [mapped, resident].map(|it| (it * PAGE) >> 10);
            text += &format!("VmSize:\t{mapped:8} kB\nVmRSS:\t{resident:8} kB\n");
        }
        text += &format!("Threads:\t{}\n", self.task_ids(pid).len());
        let labels = ["SigPnd", "ShdPnd", "SigBlk", "SigIgn", "SigCgt"];
        for (label, signals) in labels.iter().zip(self.task_signals(tid)) {
            text += &format!("{label}:\t{signals:016x}\n");
        }
        text
    }
}
