//! What a process can ask about itself and the system: its user, its limits, its scheduling, and
//! entropy.

use crate::abi::{encode, field, span};
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::{Kernel, Pid, Slot};
use crate::time::SECOND;
use crashbed_x86::Registers;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::prctl::*;
use linux_raw_sys::system::{new_utsname, sysinfo};
use std::sync::Arc;

/// Every process belongs to this user and group, which have no privileges.
pub(crate) const USER: u32 = 1000;
pub(crate) const GROUP: u32 = 1000;

pub(crate) const PROCESSORS: usize = 4;
pub(crate) const ALL_PROCESSORS: u64 = (1 << PROCESSORS) - 1;
const MEMORY_BYTES: u64 = 16 << 30;

const NAME_BYTES: usize = 16;
const UNLIMITED: u64 = u64::MAX;

/// One call of `getrandom` gives at most so many bytes.
const ENTROPY_BYTES_MAX: u64 = (32 << 20) - 1;

/// The soft and hard limit of each resource.
#[derive(Clone)]
pub(crate) struct Limits(Arc<[[u64; 2]; RLIM_NLIMITS as usize]>);

impl Default for Limits {
    fn default() -> Self {
        let mut limits = [[UNLIMITED; 2]; _];
        limits[RLIMIT_STACK as usize][0] = 8 << 20;
        limits[RLIMIT_CORE as usize][0] = 0;
        limits[RLIMIT_NOFILE as usize] = [1024, 1 << 16];
        limits[RLIMIT_NICE as usize] = [0; 2];
        limits[RLIMIT_RTPRIO as usize] = [0; 2];
        Self(Arc::new(limits))
    }
}

impl Limits {
    pub fn stack(&self) -> u64 {
        self.0[RLIMIT_STACK as usize][0]
    }

    pub fn open_files(&self) -> u64 {
        self.0[RLIMIT_NOFILE as usize][0]
    }
}

/// The finalizer of SplitMix64, which makes each bit depend on all.
pub fn mix(bits: u64) -> u64 {
    let bits = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

/// An `rusage` with so much processor time.
pub(crate) fn usage(spent: u64) -> [u8; size_of::<rusage>()] {
    encode!(rusage { ru_utime.tv_sec: spent / SECOND, ru_utime.tv_usec: spent % SECOND / 1000 })
}

impl Kernel {
    /// Each thread has a series of its own, so what it draws does not depend on the others.
    pub(crate) fn fill_entropy(&mut self, into: &mut [u8]) {
        let thread = self.thread_mut();
        for chunk in into.chunks_mut(8) {
            thread.drawn += 1;
            let word = mix(mix(thread.tid.into()) ^ thread.drawn);
            chunk.copy_from_slice(&word.to_le_bytes()[..chunk.len()]);
        }
    }

    pub(crate) fn getrandom(&mut self, address: u64, bytes: u64, flags: u32) -> Reply {
        let both = GRND_RANDOM | GRND_INSECURE;
        require(flags & !(both | GRND_NONBLOCK) == 0 && flags & both != both, EINVAL)?;
        let mut drawn = vec![0; bytes.min(ENTROPY_BYTES_MAX) as usize];
        self.fill_entropy(&mut drawn);
        self.write(address, &drawn).map(|()| drawn.len() as u64)
    }

    pub(crate) fn uname(&mut self, address: u64) -> Reply {
        let mut bytes = [0; size_of::<new_utsname>()];
        for (span, text) in [
            (span!(new_utsname, sysname), "Linux"),
            (span!(new_utsname, nodename), "crashbed"),
            (span!(new_utsname, release), "6.1.0"),
            (span!(new_utsname, version), "#1 SMP crashbed"),
            (span!(new_utsname, machine), "x86_64"),
            (span!(new_utsname, domainname), "(none)"),
        ] {
            bytes[span][..text.len()].copy_from_slice(text.as_bytes());
        }
        self.write(address, &bytes).map(|()| 0)
    }

    pub(crate) fn sysinfo(&mut self, address: u64) -> Reply {
        let bytes = encode!(sysinfo {
            uptime: self.now() / SECOND,
            totalram: MEMORY_BYTES,
            freeram: MEMORY_BYTES / 2,
            procs: self.slots().count(),
            mem_unit: 1,
        });
        self.write(address, &bytes).map(|()| 0)
    }

    pub(crate) fn getrusage(&mut self, who: i32, address: u64) -> Reply {
        self.read_clock(self.current);
        let spent = match who {
            RUSAGE_CHILDREN => self.process().children_spent,
            _ if who as u32 == RUSAGE_SELF => self.spent_by(self.pid()),
            _ if who as u32 == RUSAGE_THREAD => self.thread().spent,
            _ => return fail(EINVAL),
        };
        self.write(address, &usage(spent)).map(|()| 0)
    }

    pub(crate) fn times(&mut self, address: u64) -> Reply {
        const TICK: u64 = SECOND / 100;
        let now = self.read_clock(self.current);
        let spent = [self.spent_by(self.pid()), 0, self.process().children_spent, 0];
        self.write_optional(address, &spent.map(|it| (it / TICK).to_le_bytes()).concat())
            .map(|()| now / TICK)
    }

    /// The process that a call names by its id or a thread's, where 0 is the caller's.
    fn named_process(&self, pid: u64) -> Reply<Pid> {
        let pid = if pid as Pid == 0 { self.pid() } else { pid as Pid };
        let pid = self.slot_of(pid).map_or(pid, |it| self.ids(it).0);
        require(self.processes.contains_key(&pid), ESRCH).map(|()| pid)
    }

    /// The same for a thread.
    fn named_thread(&self, tid: u64) -> Reply<Slot> {
        require(tid as i32 >= 0, EINVAL)?;
        if tid as Pid == 0 { Some(self.current) } else { self.slot_of(tid as Pid) }
            .ok_or(Stop::Error(ESRCH))
    }

    pub(crate) fn prlimit(&mut self, pid: u64, resource: u32, new: u64, old: u64) -> Reply {
        let pid = self.named_process(pid)?;
        let before =
            *self.processes[&pid].limits.0.get(resource as usize).ok_or(Stop::Error(EINVAL))?;
        if new != 0 {
            let bytes = self.read_struct::<rlimit64>(new)?;
            let [soft, hard] =
                [field!(bytes, rlimit64, rlim_cur), field!(bytes, rlimit64, rlim_max)];
            require(soft <= hard, EINVAL)?;
            require(hard <= before[1], EPERM)?;
            if soft < before[0] && !matches!(resource, RLIMIT_STACK | RLIMIT_NOFILE | RLIMIT_CORE) {
                return refuse(format!("lowers the limit of resource {resource}"));
            }
            let process = self.process_of_mut(pid);
            Arc::make_mut(&mut process.limits.0)[resource as usize] = [soft, hard];
            process.open_files_max = process.limits.open_files();
            self.grow_stack(pid);
        }
        self.write_optional(old, &encode!(rlimit64 { rlim_cur: before[0], rlim_max: before[1] }))
            .map(|()| 0)
    }

    pub(crate) fn getpgid(&self, pid: u64) -> Reply {
        Ok(self.processes[&self.named_process(pid)?].group.into())
    }

    pub(crate) fn getsid(&self, pid: u64) -> Reply {
        Ok(self.processes[&self.named_process(pid)?].session.into())
    }

    pub(crate) fn setpgid(&mut self, pid: u64, group: i32) -> Reply {
        require(group >= 0, EINVAL)?;
        let (pid, own, session) = (self.named_process(pid)?, self.pid(), self.process().session);
        let (process, group) = (&self.processes[&pid], if group == 0 { pid } else { group as Pid });
        require(pid == own || process.parent == own, ESRCH)?;
        require(process.session == session && session != pid, EPERM)?;
        require(pid == own || !process.has_run_program, EACCES)?;
        let exists = self.processes.values().any(|it| (it.group, it.session) == (group, session));
        require(group == pid || exists, EPERM)?;
        self.process_of_mut(pid).group = group;
        Ok(0)
    }

    pub(crate) fn setsid(&mut self) -> Reply {
        let pid = self.pid();
        require(self.processes.values().all(|it| it.group != pid), EPERM)?;
        let process = self.process_mut();
        (process.group, process.session) = (pid, pid);
        Ok(pid.into())
    }

    /// Serves the calls that set some user or group ids. Each may only be left as it is.
    pub(crate) fn set_ids(ids: &[u64], own: u32) -> Reply {
        require(ids.len() > 1 || ids[0] as u32 != u32::MAX, EINVAL)?;
        require(ids.iter().all(|&it| it as u32 == own || it as u32 == u32::MAX), EPERM).map(|()| 0)
    }

    pub(crate) fn get_ids(&mut self, addresses: &[u64], own: u32) -> Reply {
        addresses.iter().try_for_each(|&it| self.write(it, &own.to_le_bytes())).map(|()| 0)
    }

    pub(crate) fn arch_prctl(
        &mut self,
        code: u32,
        address: u64,
        registers: &mut Registers,
    ) -> Reply {
        const SET_GS: u32 = ARCH_SET_FS - 1;
        const GET_FS: u32 = ARCH_SET_FS + 1;
        const GET_GS: u32 = ARCH_SET_FS + 2;
        match code {
            ARCH_SET_FS => registers.fs_base = address,
            SET_GS => registers.gs_base = address,
            GET_FS => self.write(address, &registers.fs_base.to_le_bytes())?,
            GET_GS => self.write(address, &registers.gs_base.to_le_bytes())?,
            // The others concern features that this processor lacks.
            _ => return fail(EINVAL),
        }
        Ok(0)
    }

    pub(crate) fn prctl(&mut self, option: u32, argument: u64) -> Reply {
        match option {
            PR_SET_NAME => {
                let mut name = Vec::new();
                while name.len() < NAME_BYTES - 1
                    && let letter @ 1.. = self.read_number(argument + name.len() as u64, 1)?
                {
                    name.push(letter as u8);
                }
                self.thread_mut().name = Some(name);
            }
            PR_GET_NAME => {
                let mut name = self.thread().name.clone().unwrap_or(self.process().name.clone());
                name.resize(NAME_BYTES, 0);
                self.write(argument, &name)?;
            }
            PR_SET_PDEATHSIG => {
                require(argument <= 64, EINVAL)?;
                self.process_mut().orphan_signal = argument as u32;
            }
            PR_GET_PDEATHSIG => {
                self.write(argument, &self.process().orphan_signal.to_le_bytes())?
            }
            // No capability has been dropped from the bounding set, though none is held.
            PR_CAPBSET_READ => return require(argument <= CAP_LAST_CAP.into(), EINVAL).map(|()| 1),
            // Linux may be built without names for mappings.
            PR_SET_VMA => return fail(EINVAL),
            _ => return refuse(format!("makes `prctl` with the option {option}")),
        }
        Ok(0)
    }

    /// Serves the calls about scheduling. Every thread has the ordinary policy, and lacks the
    /// privilege for another.
    pub(crate) fn scheduling_call(
        &mut self,
        call: u32,
        [first, second, third, ..]: [u64; 6],
    ) -> Reply {
        let is_real_time = |policy: u64| match policy as u32 {
            SCHED_FIFO | SCHED_RR => Ok(true),
            SCHED_NORMAL | SCHED_BATCH | SCHED_IDLE => Ok(false),
            _ => fail(EINVAL),
        };
        match call {
            __NR_sched_get_priority_min => return is_real_time(first).map(u64::from),
            __NR_sched_get_priority_max => return is_real_time(first).map(|it| 99 * u64::from(it)),
            _ => {}
        }
        let slot = self.named_thread(first)?;
        match call {
            __NR_sched_getaffinity => {
                require(second as u32 >= 8 && second.is_multiple_of(8), EINVAL)?;
                self.write(third, &self.thread_at(slot).affinity.to_le_bytes()).map(|()| 8)
            }
            __NR_sched_setaffinity => {
                let wanted = self.read_number(third, second.min(8) as usize)? & ALL_PROCESSORS;
                require(wanted != 0, EINVAL)?;
                self.thread_at_mut(slot).affinity = wanted;
                Ok(0)
            }
            __NR_sched_getparam => {
                require(second != 0, EINVAL).and_then(|()| self.write(second, &[0; 4])).map(|()| 0)
            }
            __NR_sched_setparam => {
                require(second != 0 && self.read_number(second, 4)? == 0, EINVAL).map(|()| 0)
            }
            __NR_sched_setscheduler => {
                require(third != 0, EINVAL)?;
                let (priority, is_real_time) = (self.read_number(third, 4)?, is_real_time(second)?);
                require(priority <= 99 && is_real_time == (priority > 0), EINVAL)?;
                require(!is_real_time, EPERM)?;
                if second as u32 == SCHED_NORMAL {
                    Ok(0)
                } else {
                    refuse("asks for SCHED_BATCH or SCHED_IDLE")
                }
            }
            _ => Ok(SCHED_NORMAL.into()),
        }
    }

    /// Serves `getpriority`, or with a new niceness `setpriority`. That rules out no schedule.
    pub(crate) fn priority(&mut self, which: u32, who: u64, new: Option<i32>) -> Reply {
        require(which <= PRIO_USER, EINVAL)?;
        if which != PRIO_PROCESS {
            return refuse("uses the priority of a group or a user");
        }
        let slot = self.named_thread(who).or(fail(ESRCH))?;
        let niceness = &mut self.thread_at_mut(slot).niceness;
        let Some(new) = new else { return Ok((PRIO_MAX as i32 - *niceness) as u64) };
        require(new >= *niceness, EACCES)?;
        *niceness = new.min(PRIO_MAX as i32 - 1);
        Ok(0)
    }

    /// A thread stays on one of the processors that it may use.
    pub(crate) fn getcpu(&mut self, processor: u64, node: u64) -> Reply {
        let allowed = (0..PROCESSORS as u32).filter(|it| self.thread().affinity >> it & 1 != 0);
        let own = allowed.cycle().nth(self.thread().tid as usize % PROCESSORS).unwrap_or(0);
        self.write_optional(processor, &own.to_le_bytes())?;
        self.write_optional(node, &[0; 4]).map(|()| 0)
    }

    /// The kernel's user empties all store buffers before this call.
    pub(crate) fn membarrier(&mut self, command: u32, flags: u32) -> Reply {
        use membarrier_cmd::*;
        const GLOBAL: u32 = MEMBARRIER_CMD_GLOBAL as u32;
        const PRIVATE: u32 = MEMBARRIER_CMD_PRIVATE_EXPEDITED as u32;
        const REGISTER: u32 = MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED as u32;
        match (command, flags) {
            (0, 0) => return Ok((GLOBAL | PRIVATE | REGISTER).into()),
            (GLOBAL, 0) => {}
            (PRIVATE, 0) => require(self.process().has_barriers, EPERM)?,
            (REGISTER, 0) => self.process_mut().has_barriers = true,
            _ => return fail(EINVAL),
        }
        Ok(0)
    }
}
