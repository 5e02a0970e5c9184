//! What a trace says of a program's steps.

use super::Simulation;
use super::port::Asked;
use super::state::{State, slot_of};
use crashbed_engine::execution::{Aside, LibraryCall, Narrator, Scrutiny, Spot, Told};
use crashbed_linux::{Event, Obstacle, Outcome, Slot, call_name, call_of, error_name, signal_name};
use crashbed_memory::{Instruction, ProcessId, Request, Site};
use crashbed_x86::{Operation, Use};
use linux_raw_sys::general::*;
use std::collections::BTreeSet;
use std::path::PathBuf;

/// Where glibc keeps the id of a mutex's owner.
const OWNER_OFFSET: u64 = 8;
const PATH_BYTES_SHOWN: usize = 80;

/// Results from this on are errors.
const ERRORS: u64 = 4095u64.wrapping_neg();

impl State {
    /// Says what the present step has done, if anyone listens.
    pub(super) fn tell(&mut self, text: impl FnOnce() -> String) {
        if self.common.scrutiny == Scrutiny::Story {
            let text = text();
            self.told = Some(Told { remark: Some(text.clone()), text, subject: None });
        }
    }

    pub(super) fn tell_signal(&mut self, signal: Option<u32>) {
        signal.inspect(|&it| self.tell(|| format!("takes {}", signal_name(it))));
    }

    /// Tells of a step on a futex outside the machine.
    pub(super) fn tell_futex(&mut self, slot: Slot, instruction: Instruction, address: u64) {
        if self.common.scrutiny == Scrutiny::Story {
            let name = self.name_address(slot, address);
            self.tell(|| format!("{} {name}", instruction.name()));
        }
    }

    /// A number, or the name of what it points to.
    fn value(&mut self, slot: Slot, bits: u128, bytes: u8) -> String {
        let shift = 128 - 8 * u32::from(bytes);
        let signed = ((bits << shift) as i128) >> shift;
        match (bytes == 8 && bits >> 16 != 0).then(|| self.known_name(slot, bits as u64)).flatten()
        {
            Some(name) => format!("&{name}"),
            None if bytes == 1 || signed.unsigned_abs() >> 32 != 0 => match bytes {
                1 => bits.to_string(),
                _ => format!("{bits:#x}"),
            },
            None => signed.to_string(),
        }
    }

    pub(super) fn tell_access(
        &mut self,
        slot: Slot,
        &Asked { access, place, .. }: &Asked,
        request: &Request,
        seen: u128,
    ) {
        let name = request.instruction.name();
        if !request.instruction.accesses() {
            let text = if access.operation == Operation::Time { "rdtsc" } else { name };
            self.told = Some(Told { text: text.into(), ..Told::default() });
            return;
        }
        let (cell, bytes) = (self.name_address(slot, access.address), access.bytes);
        let [seen_text, expected, operand] =
            [seen, access.expected, access.operand].map(|it| self.value(slot, it, bytes));
        let mut text = match request.instruction {
            Instruction::Load => format!("load {cell}: {seen_text}"),
            Instruction::Cas if seen == access.expected => {
                format!("cas {cell} {expected} -> {operand}: ok")
            }
            Instruction::Cas => {
                format!("cas {cell} {expected} -> {operand}: failed, saw {seen_text}")
            }
            it if it.stores() => format!("{name} {cell} = {operand}"),
            _ => format!("{name} {cell} {operand}: was {seen_text}"),
        };
        let subject = self.subject(slot, access.address);
        let mut others =
            self.common.kernel.slots().filter(|&it| it != slot && !request.instruction.stores());
        if let Some(other) =
            others.find(|&it| self.threads[usize::from(it)].lane.holds(place, bytes.into()))
        {
            text += &format!(" (a store of {} is still in its buffer)", self.name_at(other));
        }
        self.told = Some(Told { text, subject, remark: None });
    }

    /// Puts the accesses into words that a thread has just made without steps.
    #[cold]
    pub(super) fn tell_asides(&mut self, slot: Slot) {
        const SHOWN_MAX: usize = 8;
        for (touch, before) in std::mem::take(&mut self.common.asides).into_iter().take(SHOWN_MAX) {
            let (cell, value) = (
                self.name_address(slot, touch.address),
                self.value(slot, before, touch.bytes.min(16) as u8),
            );
            let text = if touch.how == Use::Read {
                format!("load {cell}: {value}")
            } else {
                format!("store {cell}: was {value}")
            };
            let (actor, site) = (
                self.thread(slot).lane.number,
                self.view(slot).atlas.site(touch.rip, touch.landmark),
            );
            self.asides.push(Aside { actor, site, text });
        }
    }

    /// The name of what a library's step is about, unless that is the library's own.
    fn subject(&mut self, slot: Slot, address: u64) -> Option<String> {
        let is_descriptor = self.threads.iter().any(|it| it.lane.descriptor.contains(&address));
        (!is_descriptor && !self.view(slot).atlas.is_glibcs(address))
            .then(|| self.name_address(slot, address))
    }

    fn path(&mut self, slot: Slot, address: u64) -> String {
        let space = self.thread(slot).lane.space();
        let letter =
            |at| self.common.kernel.peek_word(space, at).map(|it| it as u8).filter(|&it| it != 0);
        let path = Vec::from_iter((address..).take(PATH_BYTES_SHOWN).map_while(letter));
        format!("{:?}", String::from_utf8_lossy(&path))
    }

    /// The call that a thread is about to make, with the arguments that tell it from others.
    pub(super) fn describe_call(&mut self, slot: Slot) -> (u32, String, Option<String>) {
        let (number, [first, second, third, fourth, ..]) =
            call_of(&self.thread(slot).cpu.registers);
        let file =
            self.common.kernel.descriptor_name(slot, first).unwrap_or((first as i32).to_string());
        let subject = (number == __NR_futex).then(|| self.subject(slot, first)).flatten();
        let arguments = match number {
            __NR_futex => self.name_address(slot, first),
            __NR_read | __NR_write => format!("{file}, {third} bytes"),
            __NR_pread64 | __NR_pwrite64 => format!("{file}, {third} bytes at {fourth}"),
            __NR_ftruncate | __NR_flock | __NR_fcntl | __NR_lseek => {
                format!("{file}, {}", second as i64)
            }
            __NR_close | __NR_fsync | __NR_fdatasync | __NR_readv | __NR_writev | __NR_fstat => {
                file
            }
            __NR_open | __NR_unlink | __NR_mkdir | __NR_rmdir | __NR_execve | __NR_stat
            | __NR_access => self.path(slot, first),
            __NR_openat | __NR_unlinkat | __NR_mkdirat | __NR_newfstatat | __NR_statx => {
                self.path(slot, second)
            }
            __NR_rename | __NR_link => {
                format!("{}, {}", self.path(slot, first), self.path(slot, second))
            }
            __NR_renameat | __NR_renameat2 => {
                format!("{}, {}", self.path(slot, second), self.path(slot, fourth))
            }
            __NR_kill => {
                format!("{}, {}", self.name_of_id(first as u32), signal_name(second as u32))
            }
            __NR_tgkill => {
                format!("{}, {}", self.name_of_id(second as u32), signal_name(third as u32))
            }
            __NR_exit | __NR_exit_group => (first as u8).to_string(),
            _ => String::new(),
        };
        (number, format!("{}({arguments})", call_name(number.into()).unwrap_or("syscall")), subject)
    }

    pub(super) fn tell_call(
        &mut self,
        slot: Slot,
        (number, call, subject): &(u32, String, Option<String>),
        outcome: &Outcome,
    ) {
        let kernel = &self.common.kernel;
        let started = kernel.events.iter().find_map(|it| {
            if let Event::Started(slot, _) = it { Some(kernel.ids(*slot)) } else { None }
        });
        let remark = match (outcome, started) {
            (_, Some((_, tid))) if self.executable.library.is_some() => {
                kernel.slot_of(tid).map(|it| format!("starts p{it}"))
            }
            (_, Some((pid, tid))) => {
                let (letter, role) = if pid == tid {
                    ('P', super::state::Role::Process)
                } else {
                    ('T', super::state::Role::Thread)
                };
                Some(format!(
                    "starts {letter}{}",
                    self.born.iter().filter(|it| it.0 == role).count() + 1
                ))
            }
            (Outcome::Again, _) if kernel.sleeps(slot) => Some("waits".into()),
            _ if !kernel.lives(slot) && matches!(*number, __NR_exit | __NR_exit_group) => {
                Some("ends".into())
            }
            (&Outcome::Returned(result @ ERRORS..), _)
                if error_name(result.wrapping_neg()) == Some("ETIMEDOUT") =>
            {
                Some("times out".into())
            }
            _ => None,
        };
        let text = match (outcome, &remark) {
            (_, Some(remark)) => format!("{call}: {remark}"),
            (&Outcome::Returned(result @ ERRORS..), _) => {
                format!("{call} = {}", error_name(result.wrapping_neg()).unwrap_or("an error"))
            }
            (&Outcome::Returned(pid @ 1..), _) if *number == __NR_wait4 => {
                format!("{call} = {}", self.name_of_id(pid as u32))
            }
            (&Outcome::Returned(result), _) if result >> 32 == 0 => format!("{call} = {result}"),
            _ => call.clone(),
        };
        let remark = remark.or_else(|| (*number != __NR_futex).then(|| text.clone()));
        self.told = Some(Told { text, subject: subject.clone(), remark });
    }

    fn library_call(&mut self, slot: Slot) -> Option<LibraryCall> {
        let cpu = &self.threads.get(usize::from(slot))?.cpu;
        let (rip, landmark, number) = (cpu.registers.rip, cpu.landmark, cpu.landmarks);
        let atlas = &mut self.view(slot).atlas;
        atlas
            .own(rip)
            .is_none()
            .then(|| LibraryCall { number, name: atlas.callee(landmark).unwrap_or_default() })
    }

    /// Who holds the mutex at an address, if a thread that has lived does.
    fn owner(&mut self, slot: Slot, mutex: u64) -> Option<u32> {
        let space = self.thread(slot).lane.space();
        let word = self.common.kernel.peek_word(space, mutex + OWNER_OFFSET)? as u32;
        self.born.iter().any(|it| it.1 == word).then_some(word)
    }
}

impl Narrator for Simulation {
    fn actor(&self, process: ProcessId) -> u32 {
        self.state().threads.get(process.index()).map_or(0, |it| it.lane.number)
    }

    fn actors(&self) -> Vec<String> {
        let state = self.state();
        (0..state.born.len()).map(|it| state.name_of(it)).collect()
    }

    fn culprit(&self) -> u32 {
        self.state().culprit
    }

    fn library_call(&self, process: ProcessId) -> Option<LibraryCall> {
        self.state().library_call(slot_of(process))
    }

    fn take_asides(&self) -> Vec<Aside> {
        std::mem::take(&mut self.state().asides)
    }

    fn take_told(&self) -> Option<Told> {
        self.state().told.take()
    }

    fn wait_of(&self, process: ProcessId, site: Option<Site>) -> Option<String> {
        let (mut state, slot) = (self.state(), slot_of(process));
        if !state.lives(slot) {
            return None;
        }
        let call = state.library_call(slot).map(|it| it.name).filter(|it| !it.is_empty());
        let (name, obstacle) = (state.name_at(slot), state.common.kernel.obstacle(slot));
        let place = site
            .filter(|it| it.file() != "library")
            .map_or(String::new(), |it| format!(" at {it}"));
        // In a shared space it is the engine that keeps those who wait on a futex.
        let (number, [futex, ..]) = call_of(&state.thread(slot).cpu.registers);
        let is_queued = state.common.driven.shares && number == __NR_futex;
        let queued = is_queued.then(|| Obstacle { futex: Some(futex), ..Obstacle::default() });
        let Some(mut obstacle) = obstacle.or(queued) else {
            return Some(format!("{name} loops{place}"));
        };
        if let Some(futex) = obstacle.futex {
            obstacle.what = state.name_address(slot, futex);
            obstacle.holders.extend(state.owner(slot, futex));
        }
        let holders =
            Vec::from_iter(obstacle.holders.iter().map(|&it| state.name_of_id(it))).join(" and ");
        let has_ended =
            obstacle.holders.iter().all(|&it| state.common.kernel.slot_of(it).is_none());
        let what = match () {
            () if holders.is_empty() => obstacle.what,
            () if obstacle.what.starts_with("the end of a") => format!("the end of {holders}"),
            () if has_ended => format!("{}, which {holders} held when it ended", obstacle.what),
            () => format!("{}, which {holders} holds", obstacle.what),
        };
        Some(format!(
            "{name} waits{}{place} for {what}",
            call.map_or(String::new(), |it| format!(" in {it}"))
        ))
    }

    fn transcript(&self) -> String {
        let state = self.state();
        String::from_utf8_lossy(&[&state.printed_before, state.common.kernel.transcript()].concat())
            .into()
    }

    fn conflicts_used(&self) -> BTreeSet<Spot> {
        self.state().common.spots.stepped()
    }

    fn files(&self) -> Vec<(PathBuf, u64)> {
        self.state()
            .executable
            .host
            .files_read()
            .iter()
            .map(|it| (it.path.clone(), it.hash))
            .collect()
    }
}
