//! `clone`, `fork` and `vfork`.

use super::{Process, Thread};
use crate::abi::field;
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::{Event, Kernel, Pid, Slot, THREADS_MAX};
use crate::memory::Place;
use crate::waits::{Channel, Restart};
use crashbed_x86::{Gpr, Registers, Use};
use linux_raw_sys::errno::{E2BIG, EINVAL};
use linux_raw_sys::general::*;

/// What threads share with each other, and processes do not.
const OF_THREAD: u32 = CLONE_THREAD | CLONE_SIGHAND | CLONE_FILES | CLONE_FS;

const HEEDED: u32 = OF_THREAD
    | CLONE_VM
    | CLONE_VFORK
    | CLONE_SYSVSEM
    | CLONE_SETTLS
    | CLONE_PARENT_SETTID
    | CLONE_CHILD_SETTID
    | CLONE_CHILD_CLEARTID
    | CLONE_DETACHED
    | CLONE_UNTRACED
    | CLONE_IO;

/// The arguments of any of these calls.
#[derive(Default)]
pub(crate) struct Birth {
    flags: u64,
    exit_signal: u32,
    /// The child's stack pointer, or 0 for the parent's.
    stack: u64,
    parent_tid: u64,
    child_tid: u64,
    thread_pointer: u64,
}

impl Kernel {
    pub(crate) fn fork(&mut self, flags: u32, registers: &Registers) -> Reply {
        self.give_birth(
            &Birth { flags: flags.into(), exit_signal: SIGCHLD, ..Birth::default() },
            registers,
        )
    }

    pub(crate) fn clone_thread(&mut self, arguments: [u64; 6], registers: &Registers) -> Reply {
        let [flags, stack, parent_tid, child_tid, thread_pointer, _] = arguments;
        let (flags, exit_signal) = (u64::from(flags as u32 & !CSIGNAL), flags as u32 & CSIGNAL);
        self.give_birth(
            &Birth { flags, exit_signal, stack, parent_tid, child_tid, thread_pointer },
            registers,
        )
    }

    pub(crate) fn clone3(&mut self, address: u64, size: u64, registers: &Registers) -> Reply {
        require(size >= CLONE_ARGS_SIZE_VER0.into(), EINVAL)?;
        require(size <= size_of::<clone_args>() as u64, E2BIG)?;
        let mut bytes = self.read(address, size as usize)?;
        bytes.resize(size_of::<clone_args>(), 0);
        if field!(bytes, clone_args, set_tid_size) != 0 {
            return refuse("makes `clone3` with chosen ids");
        }
        let (stack, stack_bytes) =
            (field!(bytes, clone_args, stack), field!(bytes, clone_args, stack_size));
        let exit_signal = field!(bytes, clone_args, exit_signal);
        require((stack == 0) == (stack_bytes == 0) && exit_signal <= 64, EINVAL)?;
        let birth = Birth {
            flags: field!(bytes, clone_args, flags),
            exit_signal: exit_signal as u32,
            stack: stack.wrapping_add(stack_bytes),
            parent_tid: field!(bytes, clone_args, parent_tid),
            child_tid: field!(bytes, clone_args, child_tid),
            thread_pointer: field!(bytes, clone_args, tls),
        };
        self.give_birth(&birth, registers)
    }

    fn give_birth(&mut self, birth: &Birth, registers: &Registers) -> Reply {
        let has = |flag: u32| birth.flags & u64::from(flag) != 0;
        if self.thread().progress.has_begun {
            // The child of a `vfork` has let go.
            return Ok(self.thread().progress.done);
        } else if has(CLONE_THREAD) && !has(CLONE_SIGHAND) || has(CLONE_SIGHAND) && !has(CLONE_VM) {
            return fail(EINVAL);
        }
        let unknown = birth.flags & !(u64::from(HEEDED) | CLONE_CLEAR_SIGHAND);
        let shared = birth.flags as u32 & OF_THREAD;
        if unknown != 0
            || shared != 0 && (shared != OF_THREAD || has(CLONE_VFORK))
            || birth.exit_signal > 64
        {
            return refuse(format!("makes `clone` with the flags {:#x}", birth.flags));
        } else if !has(CLONE_THREAD) && self.device.is_on() {
            return refuse(
                "starts a process, as by `fork`, which only a program or a driver with `crashbed_open` may do,",
            );
        }
        let (slot, tid, parent) = (self.free_slot()?, self.new_pid(), self.current);
        let mut space = self.thread().space;
        if !has(CLONE_VM) {
            let copy = self.spaces.get_mut(&space).expect("it exists").fork(&mut self.frames);
            self.touched.push((Place::of_space(space, 0), Place::SPACE_BYTES, Use::Read));
            space = self.add_space(copy);
        }
        if !has(CLONE_THREAD) {
            self.add_child(tid, birth);
        }
        let own = self.thread();
        self.threads[usize::from(slot)] = Some(Thread {
            signals: own.signals.inherited(!has(CLONE_VM) || has(CLONE_VFORK)),
            cleared_at_exit: if has(CLONE_CHILD_CLEARTID) { birth.child_tid } else { 0 },
            name: own.name.clone(),
            affinity: own.affinity,
            niceness: own.niceness,
            ..Thread::new(tid, if has(CLONE_THREAD) { own.pid } else { tid }, space)
        });
        // Linux ignores a failure to store an id.
        for (slot, flag, address) in [
            (slot, CLONE_CHILD_SETTID, birth.child_tid),
            (parent, CLONE_PARENT_SETTID, birth.parent_tid),
        ] {
            self.current = slot;
            let _ = has(flag).then(|| self.write(address, &tid.to_le_bytes()));
        }
        let mut child = Box::new(registers.clone());
        (child.rip, child[Gpr::Rax]) = (child.rip + crate::dispatch::SYSCALL_BYTES, 0);
        child[Gpr::Rsp] = if birth.stack == 0 { child[Gpr::Rsp] } else { birth.stack };
        child.fs_base = if has(CLONE_SETTLS) { birth.thread_pointer } else { child.fs_base };
        self.events.push(Event::Started(slot, child));
        if has(CLONE_VFORK) {
            self.thread_mut().progress.done = tid.into();
            self.sleep(Channel::Vfork(tid), None, Restart::Never)?;
        }
        Ok(tid.into())
    }

    /// Whether a call that starts a thread or a process copies the caller's memory.
    pub fn copies_memory(&mut self, slot: Slot, number: u32, first: u64) -> bool {
        let flags = match number {
            __NR_clone => first,
            __NR_clone3 => self.peek_word(self.space_of(slot), first).unwrap_or(0),
            _ => return number == __NR_fork,
        };
        flags & u64::from(CLONE_VM) == 0
    }

    /// Keeps a free slot from the program's threads, for the kernel's user.
    pub fn lend_slot(&mut self) -> Option<Slot> {
        self.lent = self.free_slot().ok();
        self.lent
    }

    /// That slot.
    pub fn lent_slot(&self) -> Option<Slot> {
        self.lent
    }

    /// Frees it again.
    pub fn take_back_slot(&mut self) -> Option<Slot> {
        self.lent.take()
    }

    fn free_slot(&mut self) -> Reply<Slot> {
        let is_free = |&it: &usize| self.threads[it].is_none() && self.lent != Some(it as Slot);
        let free = (self.reserved..self.threads.len()).find(is_free);
        let slot = free.unwrap_or(self.threads.len());
        if slot == THREADS_MAX {
            return refuse(format!("starts a thread or a process when {THREADS_MAX} are alive"));
        }
        self.threads.resize(self.threads.len().max(slot + 1), None);
        Ok(slot as Slot)
    }

    fn add_child(&mut self, pid: Pid, birth: &Birth) {
        let (table, parent) = (self.fork_table(), self.process());
        let mut child = Process {
            parent: self.pid(),
            group: parent.group,
            session: parent.session,
            started: self.now(),
            exit_signal: birth.exit_signal,
            table,
            signals: parent.signals.inherited(),
            name: parent.name.clone(),
            executable: parent.executable.clone(),
            arguments: parent.arguments.clone(),
            open_files_max: parent.open_files_max,
            limits: parent.limits.clone(),
            has_barriers: parent.has_barriers,
            ..Process::default()
        };
        if birth.flags & CLONE_CLEAR_SIGHAND != 0 {
            child.signals.drop_handlers();
        }
        self.processes.insert(pid, child);
    }
}
