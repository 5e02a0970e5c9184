//! `wait4` and `waitid`.

use super::{Process, Status};
use crate::call::{Reply, fail, refuse, require};
use crate::identity::usage;
use crate::kernel::{Kernel, Pid};
use crate::signals::SignalInfo;
use crate::waits::{Channel, Restart};
use linux_raw_sys::errno::{ECHILD, EINVAL};
use linux_raw_sys::general::*;

const COMMON_OPTIONS: u32 = WNOHANG | WSTOPPED | WCONTINUED | __WNOTHREAD | __WALL | __WCLONE;

/// Which children a wait is for.
#[derive(Clone, Copy)]
enum Children {
    All,
    One(Pid),
    Group(Pid),
}

/// What a child has to tell with these options: a `CLD_` code, and its exit code or signal.
fn news(child: &Process, options: u32) -> Option<(u32, u32)> {
    let (option, code, value) = match (child.status, child.news) {
        (Some(Status::Exited(code)), _) => (WEXITED, CLD_EXITED, code.into()),
        (Some(Status::Killed(signal)), _) => (WEXITED, CLD_KILLED, signal),
        (None, Some(SIGCONT)) => (WCONTINUED, CLD_CONTINUED, SIGCONT),
        (None, signal) => (WSTOPPED, CLD_STOPPED, signal?),
    };
    (options & option != 0).then_some((code, value))
}

impl Kernel {
    /// Waits for news of a child, and writes what it has used. With WNOHANG there may be none.
    fn await_child(
        &mut self,
        which: Children,
        options: u32,
        used: u64,
    ) -> Reply<Option<SignalInfo>> {
        let own = self.pid();
        let is_meant = |(pid, child): &(&Pid, &Process)| {
            let is_clone = child.exit_signal != SIGCHLD;
            let is_of_kind = options & __WALL != 0 || is_clone == (options & __WCLONE != 0);
            let is_named = match which {
                Children::All => true,
                Children::One(one) => **pid == one,
                Children::Group(group) => child.group == group,
            };
            child.parent == own && is_of_kind && is_named
        };
        let mut children = self.processes.iter().filter(is_meant).peekable();
        require(children.peek().is_some(), ECHILD)?;
        let Some((pid, (code, value))) =
            children.find_map(|(&pid, it)| Some((pid, news(it, options)?)))
        else {
            return match options & WNOHANG {
                0 => self.sleep(Channel::Children(own), None, Restart::IfAsked).map(|()| None),
                _ => Ok(None),
            };
        };
        let spent = self.spent_by(pid) + self.processes[&pid].children_spent;
        if options & WNOWAIT == 0 {
            self.has_changed = true;
            self.process_of_mut(pid).news = None;
            if self.processes[&pid].status.is_some() {
                self.processes.remove(&pid);
                self.process_mut().children_spent += spent;
                self.wake(|it| *it == Channel::Children(own));
            }
        }
        self.write_optional(used, &usage(spent))?;
        Ok(Some(SignalInfo::new(SIGCHLD, code as i32, pid, value.into())))
    }

    pub(crate) fn wait4(&mut self, target: i32, status: u64, options: u32, used: u64) -> Reply {
        require(options & !COMMON_OPTIONS == 0, EINVAL)?;
        let which = match target {
            -1 => Children::All,
            0 => Children::Group(self.process().group),
            ..0 => Children::Group(target.unsigned_abs()),
            _ => Children::One(target as Pid),
        };
        let Some(info) = self.await_child(which, options | WEXITED, used)? else { return Ok(0) };
        let word = match info.code as u32 {
            CLD_EXITED => info.value << 8,
            CLD_KILLED => info.value,
            CLD_STOPPED => info.value << 8 | 0x7f,
            _ => 0xffff,
        };
        self.write_optional(status, &(word as u32).to_le_bytes()).map(|()| info.sender.into())
    }

    pub(crate) fn waitid(&mut self, [kind, id, about, options, used, _]: [u64; 6]) -> Reply {
        let options = options as u32;
        require(options & !(COMMON_OPTIONS | WEXITED | WNOWAIT) == 0, EINVAL)?;
        require(options & (WEXITED | WSTOPPED | WCONTINUED) != 0, EINVAL)?;
        let which = match (kind as u32, id as i32) {
            (P_ALL, _) => Children::All,
            (P_PID, 1..) => Children::One(id as Pid),
            (P_PGID, 0) => Children::Group(self.process().group),
            (P_PGID, 1..) => Children::Group(id as Pid),
            (P_PIDFD, _) => return refuse("makes `waitid` with P_PIDFD"),
            _ => return fail(EINVAL),
        };
        let info = self.await_child(which, options, used)?;
        self.write_optional(about, &info.map_or([0; _], |it| it.encode())).map(|()| 0)
    }
}
