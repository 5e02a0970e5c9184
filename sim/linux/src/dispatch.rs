//! Hands each system call to its subject.

use crate::call::{Outcome, Reach, Refusal, Reply, Stop, fail, refuse, require};
use crate::identity::{GROUP, USER};
use crate::kernel::{Kernel, Slot};
use crate::names::call_name;
use crate::waits::{Progress, Restart};
use crate::{files, ipc};
use crashbed_x86::Gpr::{R8, R9, R10, Rax, Rdi, Rdx, Rsi, Rsp};
use crashbed_x86::Registers;
use linux_raw_sys::errno::{EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general::*;

/// The size of the instruction `syscall`.
pub const SYSCALL_BYTES: u64 = 2;

/// The number and the arguments of the call that some registers make.
#[inline]
pub fn call_of(registers: &Registers) -> (u32, [u64; 6]) {
    (registers[Rax] as u32, [Rdi, Rsi, Rdx, R10, R8, R9].map(|it| registers[it]))
}

/// Who can tell when a call is made.
pub fn reach(number: u32, arguments: &[u64; 6]) -> Reach {
    match number {
        __NR_getpid
        | __NR_gettid
        | __NR_getuid
        | __NR_geteuid
        | __NR_getgid
        | __NR_getegid
        | __NR_getresuid
        | __NR_getresgid
        | __NR_getgroups
        | __NR_arch_prctl
        | __NR_set_tid_address
        | __NR_set_robust_list
        | __NR_rseq
        | __NR_sigaltstack
        | __NR_uname
        | __NR_getrandom
        | __NR_prctl
        | __NR_getcpu
        | __NR_sched_getaffinity
        | __NR_sched_get_priority_min
        | __NR_sched_get_priority_max
        | __NR_getrlimit => Reach::Thread,
        __NR_prlimit64 if arguments[2] == 0 => Reach::Thread,
        __NR_rt_sigprocmask | __NR_rt_sigaction | __NR_rt_sigreturn => Reach::Signals,
        __NR_mmap if arguments[3] as u32 & MAP_ANONYMOUS == 0 => Reach::Change,
        __NR_mmap | __NR_munmap | __NR_mprotect | __NR_mremap | __NR_brk | __NR_madvise => {
            Reach::Mappings
        }
        __NR_clone | __NR_clone3 | __NR_fork | __NR_vfork | __NR_execve | __NR_exit
        | __NR_setpgid | __NR_setsid | __NR_alarm | __NR_setitimer | __NR_timer_settime => {
            Reach::Change
        }
        __NR_exit_group => Reach::Lasting,
        _ => files::reach(number, arguments)
            .or(ipc::reach(number, arguments))
            .unwrap_or(Reach::Query),
    }
}

impl Kernel {
    /// Serves the system call of a thread whose `rip` is that of its `syscall`, and then acts on its
    /// signals.
    ///
    /// # Errors
    /// If the call is not simulated.
    pub fn call(&mut self, slot: Slot, registers: &mut Registers) -> Result<Outcome, Refusal> {
        let (number, arguments) = call_of(registers);
        self.current = slot;
        if self.wait_while_stopped() {
            return Ok(Outcome::Again);
        }
        let reply = match self.is_killed() {
            true => Err(Stop::Interrupted(Restart::Never)),
            false => self.serve(number, arguments, registers),
        };
        self.current = slot;
        let (outcome, interruption) = match reply {
            Ok(result) => {
                let is_idle = result == 0 && matches!(number, __NR_read | __NR_readv);
                self.has_changed |= reach(number, &arguments) >= Reach::Change && !is_idle;
                (Outcome::Returned(result), None)
            }
            Err(Stop::Error(error)) => (Outcome::Returned(u64::from(error).wrapping_neg()), None),
            Err(Stop::Again) => {
                self.thread_mut().progress.has_begun = true;
                return Ok(Outcome::Again);
            }
            Err(Stop::Interrupted(restart)) => (Outcome::Diverted, Some(restart)),
            Err(Stop::Diverted) if !self.lives(slot) => return Ok(Outcome::Diverted),
            Err(Stop::Diverted) => (Outcome::Diverted, None),
            Err(Stop::Need(need)) => return Ok(Outcome::Need(need)),
            Err(Stop::Guarded(address, how)) => return Ok(Outcome::Guarded(address, how)),
            Err(Stop::Refused(refusal)) => return Err(refusal),
        };
        if let Outcome::Returned(result) = outcome {
            (registers[Rax], registers.rip) = (result, registers.rip + SYSCALL_BYTES);
            // A call that has been interrupted leaves its temporary mask for the handler.
            if result != u64::from(linux_raw_sys::errno::EINTR).wrapping_neg() {
                self.resume_mask();
            }
        }
        self.thread_mut().progress = Progress::default();
        self.deliver_all(registers, interruption);
        Ok(outcome)
    }

    fn serve(&mut self, number: u32, arguments: [u64; 6], registers: &mut Registers) -> Reply {
        let served = (self.thread_call(number, arguments, registers))
            .or_else(|| self.memory_call(number, arguments))
            .or_else(|| self.signal_call(number, arguments, registers))
            .or_else(|| self.time_call(number, arguments))
            .or_else(|| self.identity_call(number, arguments))
            .or_else(|| self.file_call(number, arguments))
            .or_else(|| self.ipc_call(number, arguments));
        served.unwrap_or_else(|| match call_name(number.into()) {
            Some(name) => refuse(format!("makes the system call `{name}`")),
            None => refuse(format!("makes system call {number}")),
        })
    }

    fn thread_call(
        &mut self,
        number: u32,
        all: [u64; 6],
        registers: &mut Registers,
    ) -> Option<Reply> {
        let [first, second, third, fourth, ..] = all;
        Some(match number {
            __NR_futex => self.futex(all),
            __NR_clone => self.clone_thread(all, registers),
            __NR_clone3 => self.clone3(first, second, registers),
            __NR_fork => self.fork(0, registers),
            __NR_vfork => self.fork(CLONE_VM | CLONE_VFORK, registers),
            __NR_execve => self.execve([first, second, third], registers),
            __NR_exit => self.exit_thread(first as u8),
            __NR_exit_group => self.exit_group(first as u8),
            __NR_wait4 => self.wait4(first as i32, second, third as u32, fourth),
            __NR_waitid => self.waitid(all),
            __NR_arch_prctl => self.arch_prctl(first as u32, second, registers),
            __NR_set_robust_list => self.set_robust_list(first, second),
            __NR_set_tid_address => {
                self.thread_mut().cleared_at_exit = first;
                Ok(self.thread().tid.into())
            }
            __NR_sched_yield => Ok(0),
            __NR_membarrier => self.membarrier(first as u32, second as u32),
            // Linux may be built without these, and libraries then do without them.
            __NR_rseq | __NR_get_mempolicy | __NR_io_uring_setup => fail(ENOSYS),
            _ => return None,
        })
    }

    fn memory_call(&mut self, number: u32, all: [u64; 6]) -> Option<Reply> {
        let [first, second, third, ..] = all;
        Some(match number {
            __NR_mmap => self.mmap(all),
            __NR_munmap => self.munmap(first, second),
            __NR_mprotect => self.mprotect(first, second, third),
            __NR_mremap => self.mremap(all),
            __NR_brk => self.brk(first),
            __NR_madvise => self.madvise(first, second, third),
            __NR_mincore => self.mincore(first, second, third),
            __NR_msync => self.msync(first, second, third),
            __NR_mlock | __NR_munlock => self.mlock(first, second),
            __NR_mlockall => {
                let (flags, when) = (first as u32, MCL_CURRENT | MCL_FUTURE);
                require(flags & when != 0 && flags & !(when | MCL_ONFAULT) == 0, EINVAL).map(|()| 0)
            }
            __NR_munlockall => Ok(0),
            _ => return None,
        })
    }

    fn signal_call(
        &mut self,
        number: u32,
        all: [u64; 6],
        registers: &mut Registers,
    ) -> Option<Reply> {
        let [first, second, third, fourth, ..] = all;
        Some(match number {
            __NR_rt_sigaction => self.rt_sigaction(first, second, third, fourth),
            __NR_rt_sigprocmask => self.rt_sigprocmask(first, second, third, fourth),
            __NR_rt_sigpending => self.rt_sigpending(first, second),
            __NR_rt_sigsuspend => self.rt_sigsuspend(first, second),
            __NR_rt_sigtimedwait => self.rt_sigtimedwait(first, second, third, fourth),
            __NR_rt_sigreturn => self.rt_sigreturn(registers),
            __NR_sigaltstack => self.sigaltstack(first, second, registers[Rsp]),
            __NR_pause => self.pause(),
            __NR_kill => self.kill(first as i32, second),
            __NR_tkill => self.signal_one(None, Some(first), second, None),
            __NR_tgkill => self.signal_one(Some(first), Some(second), third, None),
            __NR_rt_sigqueueinfo => self.signal_one(Some(first), None, second, Some(third)),
            __NR_rt_tgsigqueueinfo => {
                self.signal_one(Some(first), Some(second), third, Some(fourth))
            }
            _ => return None,
        })
    }

    fn time_call(&mut self, number: u32, all: [u64; 6]) -> Option<Reply> {
        let [first, second, third, fourth, ..] = all;
        Some(match number {
            __NR_clock_gettime => self.clock_gettime(first, second),
            __NR_clock_getres => self.clock_getres(first, second),
            __NR_gettimeofday => self.gettimeofday(first, second),
            __NR_time => self.time(first),
            __NR_nanosleep => self.clock_nanosleep(CLOCK_MONOTONIC.into(), 0, first, second),
            __NR_clock_nanosleep => self.clock_nanosleep(first, second, third, fourth),
            __NR_alarm => self.alarm(first as u32),
            __NR_setitimer => self.setitimer(first, Some(second), third),
            __NR_getitimer => self.setitimer(first, None, second),
            __NR_timer_create => self.timer_create(first, second, third),
            __NR_timer_settime | __NR_timer_gettime | __NR_timer_getoverrun | __NR_timer_delete => {
                self.timer_call(number, all)
            }
            __NR_clock_settime | __NR_settimeofday => fail(EPERM),
            __NR_getrusage => self.getrusage(first as i32, second),
            __NR_times => self.times(first),
            _ => return None,
        })
    }

    fn identity_call(&mut self, number: u32, all: [u64; 6]) -> Option<Reply> {
        let [first, second, third, fourth, ..] = all;
        Some(match number {
            __NR_getpid => Ok(self.pid().into()),
            __NR_gettid => Ok(self.thread().tid.into()),
            __NR_getppid => Ok(self.process().parent.into()),
            __NR_getuid | __NR_geteuid => Ok(USER.into()),
            __NR_getgid | __NR_getegid => Ok(GROUP.into()),
            __NR_getresuid => self.get_ids(&all[..3], USER),
            __NR_getresgid => self.get_ids(&all[..3], GROUP),
            __NR_getgroups => require(first as i32 >= 0, EINVAL).map(|()| 0),
            __NR_setuid => Self::set_ids(&all[..1], USER),
            __NR_setgid => Self::set_ids(&all[..1], GROUP),
            __NR_setreuid => Self::set_ids(&all[..2], USER),
            __NR_setregid => Self::set_ids(&all[..2], GROUP),
            __NR_setresuid => Self::set_ids(&all[..3], USER),
            __NR_setresgid => Self::set_ids(&all[..3], GROUP),
            __NR_setgroups => fail(EPERM),
            __NR_getpgrp => self.getpgid(0),
            __NR_getpgid => self.getpgid(first),
            __NR_getsid => self.getsid(first),
            __NR_setpgid => self.setpgid(first, second as i32),
            __NR_setsid => self.setsid(),
            __NR_getrandom => self.getrandom(first, second, third as u32),
            __NR_uname => self.uname(first),
            __NR_sysinfo => self.sysinfo(first),
            __NR_prctl => self.prctl(first as u32, second),
            __NR_getrlimit => self.prlimit(0, first as u32, 0, second),
            __NR_setrlimit => self.prlimit(0, first as u32, second, 0),
            __NR_prlimit64 => self.prlimit(first, second as u32, third, fourth),
            __NR_getcpu => self.getcpu(first, second),
            __NR_getpriority => self.priority(first as u32, second, None),
            __NR_setpriority => self.priority(first as u32, second, Some(third as i32)),
            __NR_sched_getaffinity
            | __NR_sched_setaffinity
            | __NR_sched_getparam
            | __NR_sched_setparam
            | __NR_sched_getscheduler
            | __NR_sched_setscheduler
            | __NR_sched_get_priority_min
            | __NR_sched_get_priority_max => self.scheduling_call(number, all),
            _ => return None,
        })
    }
}
