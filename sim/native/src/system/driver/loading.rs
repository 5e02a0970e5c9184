//! Loads a driver. That involves no choice, so none of it is a step.

#![allow(non_upper_case_globals, reason = "the numbers of system calls have Linux's own names")]

use super::caller::Home;
use super::library::GLOBALS;
use crate::code::hooks::Hook;
use crate::system::calls::Attempt;
use crate::system::state::{FIRST, State, Thread, process_of};
use crate::system::thread::{PULSE_JUMPS, Pause};
use crashbed_engine::execution::{HaltKind, Scrutiny, Sim};
use crashbed_linux::{Guard, Refusal, Slot, call_of};
use crashbed_memory::Address;
use crashbed_x86::{Gpr, PAGE_BYTES, Registers, Use};
use linux_raw_sys::general::*;
use std::ops::Range;

/// Where the loader and each function return to. The page can be read, since an unwinder looks
/// there, and running it is a breakpoint.
pub(in crate::system) const RETURN: u64 = 0x50ff_ffff_f000;

/// The registers of a function's first four arguments.
const ARGUMENTS: [Gpr; 4] = [Gpr::Rdi, Gpr::Rsi, Gpr::Rdx, Gpr::Rcx];

/// The binding and the type of a weak symbol that may be anything.
const WEAK: u8 = 2 << 4;

/// The values of `_IONBF` and `FSETLOCKING_BYCALLER`, and the size of glibc's `FILE`.
const UNBUFFERED: u64 = 2;
const UNLOCKED: u64 = 2;
const STREAM_BYTES: u64 = 216;

impl State {
    /// Makes a thread start a function. Its registers are those of a home.
    #[inline]
    pub(super) fn aim(&mut self, slot: Slot, function: u64, arguments: [u64; 4]) {
        let Thread { cpu, lane, loops } = self.thread(slot);
        // The word above the return address is for a result.
        let pointer = cpu.registers[Gpr::Rsp] - 24;
        (cpu.registers.rip, cpu.registers[Gpr::Rsp]) = (function, pointer);
        ARGUMENTS
            .into_iter()
            .zip(arguments)
            .for_each(|(register, it)| cpu.registers[register] = it);
        (cpu.jumps_left, lane.jumps, lane.lap.is_watched) = (PULSE_JUMPS, 0, false);
        loops.start();
        self.poke(slot, pointer, [RETURN, 0, 0].map(u64::to_le_bytes).as_flattened());
        // Every function uses this page, so its first miss in the translation cache is spared.
        if self.common.driven.is_pure
            && self.common.scrutiny == Scrutiny::Steps
            && let Some(page) = self.thread(slot).lane.page(pointer, Use::Write)
        {
            self.thread(slot).cpu.memory.cache(pointer, page.frame, Use::Write);
        }
    }

    /// Runs a thread until it has returned, as if no other could see it.
    fn finish_alone(&mut self, sim: Option<&Sim>, slot: Slot) {
        let before = (self.common.is_crowded, self.common.is_seen);
        loop {
            (self.common.is_crowded, self.common.is_seen) = (false, false);
            self.thread(slot).lane.has_company = false;
            let pause = self.run_alone(sim, slot);
            let is_hook = Hook::of_call(call_of(&self.thread(slot).cpu.registers).0).is_some();
            let (kind, why) = match pause {
                Pause::Returned => break,
                Pause::Pulse if sim.is_some() => {
                    sim.inspect(|sim| self.pulse(sim, slot));
                    continue;
                }
                Pause::Fault(fault) => {
                    self.raise(slot, fault);
                    continue;
                }
                Pause::Call if !is_hook => match self.attempt(slot, false, None) {
                    Ok(Attempt::Ended) if self.lives(slot) => continue,
                    Ok(_) => (HaltKind::Refusal, "waits while its libraries are loaded".into()),
                    Err(halt) => halt,
                },
                _ => {
                    (HaltKind::BadCommand, "aborts or hangs while its libraries are loaded".into())
                }
            };
            self.halt(slot, kind, &why);
        }
        (self.common.is_crowded, self.common.is_seen) = before;
    }

    /// The address of a function of the C library.
    pub(super) fn libc_function(&mut self, slot: Slot, name: &str) -> u64 {
        let found = self.view(slot).atlas.address_of(name, |it| it.name.starts_with("libc."));
        let lacks = format!("runs on a C library that lacks `{name}`");
        found.unwrap_or_else(|| self.halt(slot, HaltKind::Refusal, &lacks))
    }

    fn call_libc(&mut self, sim: Option<&Sim>, home: &Home, name: &str, arguments: [u64; 4]) {
        let function = self.libc_function(FIRST, name);
        self.thread(FIRST).cpu.start(home.registers.clone());
        self.aim(FIRST, function, arguments);
        self.finish_alone(sim, FIRST);
    }

    /// The home of a thread that has returned.
    fn home_of(&mut self, slot: Slot) -> Home {
        let (kernel, thread) = (&self.common.kernel, &self.threads[usize::from(slot)]);
        let (mut registers, stack) = (Registers::default(), thread.lane.stack.clone());
        let pointer = thread.cpu.registers[Gpr::Rsp];
        (registers[Gpr::Rsp], registers.fs_base) = (pointer, thread.cpu.registers.fs_base);
        Home::new(
            registers,
            stack.clone(),
            pointer..stack.end,
            kernel.ids(slot).1,
            kernel.tid_address(slot),
        )
    }

    /// What is added to the library's addresses in a thread's space.
    pub(super) fn bias(&mut self, slot: Slot) -> u64 {
        let executable = self.executable.clone();
        let mut loaded = self.view(slot).atlas.loaded.iter();
        loaded.find(|it| it.module.is_at(&executable.program.path)).map_or(0, |it| it.bias)
    }

    /// Starts a process in a slot, and lets the loader link it. A symbol that nothing defines is an
    /// error only when it is used, since research code often has some.
    pub(super) fn load_process(&mut self, sim: Option<&Sim>, slot: Slot) -> Home {
        let executable = self.executable.clone();
        let library = executable.library();
        let pid = self.common.kernel.spawn(slot, &executable.program, &[]);
        let pid = pid.unwrap_or_else(|Refusal(why)| {
            HaltKind::BadCommand.raise(format!("The library {why}."))
        });
        self.common.driven.fixed.pids[usize::from(slot)] = pid;
        self.absorb(None);
        let (space, bias) = (self.common.kernel.space_of(slot), self.bias(slot));
        self.common.kernel.map_guarded(space, RETURN..RETURN + PAGE_BYTES, Guard::None);
        for import in &library.imports {
            self.common.kernel.poke(space, bias.wrapping_add(import.binding), &[WEAK]);
        }
        if let Some(linkage) = &library.released {
            self.link_released(slot, library, linkage);
        }
        self.finish_alone(sim, slot);
        for (nth, import) in library.imports.iter().enumerate() {
            let (kernel, place) = (&mut self.common.kernel, bias.wrapping_add(import.place));
            if kernel.peek_word(space, place) == Some(import.addend) {
                kernel.poke(space, place, &super::Library::stand_in(nth).to_le_bytes());
            }
        }
        self.home_of(slot)
    }

    /// Starts a thread as `pthread_create` does, and gives its slot once it is ready to be called.
    fn start_home(&mut self, sim: Option<&Sim>, main: &Home, nth: usize) -> (Slot, Home) {
        let is_released = self.executable.library().is_released();
        let known = Vec::from_iter(self.common.kernel.slots());
        if is_released {
            let mut registers = main.registers.clone();
            let flags = CLONE_VM | CLONE_THREAD | CLONE_SIGHAND | CLONE_FILES | CLONE_FS;
            (registers[Gpr::Rax], registers[Gpr::Rdi]) = (__NR_clone.into(), flags.into());
            self.common.kernel.call(FIRST, &mut registers).expect("there is a free slot");
            self.absorb(None);
        } else {
            self.call_libc(sim, main, "pthread_create", [main.top() - 8, 0, RETURN, 0]);
        }
        let born = self.common.kernel.slots().find(|it| !known.contains(it));
        let born =
            born.unwrap_or_else(|| self.halt(FIRST, HaltKind::Refusal, "cannot start a thread"));
        self.note_news().started.remove(process_of(born));
        if is_released {
            return (
                born,
                self.make_released_home(nth, (nth % self.common.driven.processes) as Slot),
            );
        }
        self.finish_alone(sim, born);
        (born, self.home_of(born))
    }

    /// Takes the buffers and the locks from standard output and standard error, so that a process
    /// that prints and crashes leaves nothing behind in them.
    pub(super) fn tame_streams(&mut self, sim: Option<&Sim>, main: &Home) {
        for (nth, name) in ["_IO_2_1_stdout_", "_IO_2_1_stderr_"].into_iter().enumerate() {
            let stream = self.libc_function(FIRST, name);
            self.call_libc(sim, main, "setvbuf", [stream, 0, UNBUFFERED, 0]);
            self.call_libc(sim, main, "__fsetlocking", [stream, UNLOCKED, 0, 0]);
            self.call_libc(sim, main, "fwide", [stream, u64::MAX, 0, 0]);
            self.call_libc(sim, main, "fputc", [b'\n'.into(), stream, 0, 0]);
            self.common.driven.fixed.streams[nth] = stream..stream + STREAM_BYTES;
        }
        self.common.kernel.clear_output();
    }

    /// Loads a shared space, with a thread for each process. The first slot has the constructor's,
    /// and the first process's waits in the spare one. It gives the globals that do not start as
    /// zero, by their addresses.
    pub(super) fn load_shared(&mut self, sim: Option<&Sim>) -> Vec<(Address, u64)> {
        let (executable, processes) = (self.executable.clone(), self.common.driven.processes);
        let (library, mut main) = (executable.library(), self.load_process(sim, FIRST));
        match library.is_released() {
            true => main = self.make_released_home(2 * processes, FIRST),
            false => self.tame_streams(sim, &main),
        }
        // glibc links each new thread to the one before. A crash sets a process's home back, so those
        // of the inspections come last.
        for nth in 0..2 * processes {
            let (born, home) = self.start_home(sim, &main, nth);
            match nth {
                _ if nth >= processes => self.common.kernel.forget_thread(born),
                0 => self.common.kernel.swap_threads(born, processes as Slot),
                _ => self.common.kernel.swap_threads(born, nth as Slot),
            }
            self.common.driven.fixed.homes.push(home);
        }
        let fixed = &mut self.common.driven.fixed;
        let stacks = || fixed.homes.iter().map(|it| &it.stack);
        fixed.span = stacks().map(|it| it.start).min().unwrap_or(0)
            ..stacks().map(|it| it.end).max().unwrap_or(0);
        fixed.homes.push(main);
        for slot in 1..processes as Slot {
            let home = self.common.driven.fixed.homes[usize::from(slot)].clone();
            self.start_thread(slot, home.registers);
            self.thread(slot).lane.caller.id = Some(home.id);
        }
        self.adopt_globals(
            library.globals.end - library.globals.start,
            library.base().wrapping_add(library.filled),
        )
    }

    /// Takes the library's globals out of the kernel's memory, and turns the device on.
    fn adopt_globals(&mut self, bytes: u64, filled: u64) -> Vec<(Address, u64)> {
        let (kernel, end) = (&mut self.common.kernel, GLOBALS + bytes);
        let (space, all) = (kernel.space_of(FIRST), GLOBALS..end.next_multiple_of(PAGE_BYTES));
        let mut pages = Vec::from_iter((GLOBALS..filled).step_by(PAGE_BYTES as usize));
        pages
            .extend(kernel.written_pages(space).into_iter().filter(|&it| it >= filled && it < end));
        let places = pages.into_iter().flat_map(|it| (it..end.min(it + PAGE_BYTES)).step_by(8));
        let words = places.filter_map(|it| Some((Address::new(it), kernel.peek_word(space, it)?)));
        let words = Vec::from_iter(words.filter(|it| it.1 != 0));
        kernel.unmap(space, all);
        kernel.device.window = window(self.common.driven.processes);
        self.common.driven.shares = true;
        words
    }
}

/// The addresses that the machine can give to so many processes.
fn window(processes: usize) -> Range<u64> {
    GLOBALS..(processes as u64 + 1) << Address::BITS
}
