//! The calls of a shared space that go to the kernel, and the machine as the kernel's device.
//!
//! Such a call is one step, in which it reads and writes the machine. A bad address takes a step of
//! its own, which fails.

#![allow(non_upper_case_globals, reason = "the numbers of system calls have Linux's own names")]

use super::clock::nanoseconds;
use super::heap::Filling;
use super::library::shape;
use super::services::{NEW_IDS, ONLY_REAL};
use super::user::access;
use crate::system::Simulation;
use crate::system::calls::sets_timer;
use crate::system::state::{State, process_of, slot_of};
use crashbed_engine::execution::{HaltKind, Scrutiny, Sim};
use crashbed_engine::machine::Machine;
use crashbed_linux::{
    Need, Outcome, Pid, Refusal, SYSCALL_BYTES, Slot, Transfer, UPTIME, call_name, call_of,
};
use crashbed_memory::{Address, Compiled, Instruction, Memory, Request, Shape};
use crashbed_x86::{Gpr, PAGE_BYTES, Registers, pieces};
use linux_raw_sys::general::*;
use std::ops::Range;
use std::sync::LazyLock;

/// The most bytes in one access.
const PIECE_BYTES: usize = 16;

/// A call that needs some bytes gets at least so many, since it is made again for each need.
const FETCHED_BYTES_LEAST: usize = 256;

/// The machine's small blocks lie below this, and its large ones above.
const LARGE_BLOCKS: u64 = 1 << Address::BITS;

/// No mapping can be here, so asking for it fails with EEXIST.
const OCCUPIED: u64 = super::RETURN;

static FILE: LazyLock<Shape> = LazyLock::new(|| shape("file".into(), Compiled::default()));

impl State {
    fn note_footprint(&mut self, range: Range<u64>, writes: bool) {
        if self.common.scrutiny == Scrutiny::Footprints && !range.is_empty() {
            self.footprint.push((Address::new(range.start), range.end - range.start, writes));
        }
    }

    /// Gives the kernel what it needs. An error is the first byte that cannot be read at once.
    fn supply(&mut self, machine: &mut Machine, slot: Slot, need: &Need) -> Result<(), u64> {
        let range = match need {
            Need::Bytes(range) => range,
            &Need::Room(bytes) => {
                self.common.kernel.device.room = Some(self.reserve(machine, slot, &FILE, bytes));
                return Ok(());
            }
        };
        let had: usize = self.common.kernel.device.fetched.iter().map(|it| it.1.len()).sum();
        let (wanted, mut bytes) = ((range.end - range.start) as usize, Vec::new());
        let mut read = |address: u64, count: usize| {
            let request = access(Instruction::Load, address, &[0; PIECE_BYTES][..count]);
            let seen = machine.execute(process_of(slot), &request).ok()?;
            bytes.extend(&seen.to_le_bytes()[..count]);
            Some(())
        };
        let ahead = wanted.max(had).max(FETCHED_BYTES_LEAST);
        pieces(range.start, ahead, PIECE_BYTES as u64, PIECE_BYTES).try_for_each(|(at, piece)| {
            read(at, piece.len())
                .or_else(|| (at..).take(piece.len()).try_for_each(|at| read(at, 1)))
        });
        let end = range.start + bytes.len() as u64;
        self.note_footprint(range.start..end, false);
        self.common.kernel.device.fetched.push((range.start, bytes));
        if end < range.end { Err(end) } else { Ok(()) }
    }

    /// Takes a block of zeros that starts at a page.
    fn reserve(
        &mut self,
        machine: &mut Machine,
        slot: Slot,
        shape: &'static Shape,
        bytes: u64,
    ) -> u64 {
        /// Blocks of this size and more start at a page.
        const LARGE_BYTES: u64 = 1 << 20;
        let site = self.site(slot);
        let block = machine.reserve(process_of(slot), shape, bytes.max(LARGE_BYTES) as usize, site);
        let what = "has mapped or written more than the limit of 256 GiB";
        block.map_or_else(|_| self.halt(slot, HaltKind::HeapFull, what), Address::get)
    }

    /// Does what the last call has left to do, as far as it can. It gives the step that must
    /// come before the rest, if there is one.
    fn transfer(&mut self, machine: &mut Machine, slot: Slot) -> Option<Request> {
        let (process, mut left) = (
            process_of(slot),
            std::mem::take(&mut self.common.kernel.device.transfers).into_iter(),
        );
        while let Some(transfer) = left.next() {
            match transfer {
                Transfer::Store(start, bytes) => {
                    self.note_footprint(start..start + bytes.len() as u64, true);
                    for (address, piece) in
                        pieces(start, bytes.len(), PIECE_BYTES as u64, PIECE_BYTES)
                    {
                        let request = access(Instruction::Store, address, &bytes[piece.clone()]);
                        if machine.execute(process, &request).is_err() {
                            let rest = Transfer::Store(
                                start + piece.end as u64,
                                bytes[piece.end..].into(),
                            );
                            self.common.kernel.device.transfers =
                                [rest].into_iter().chain(left).collect();
                            return Some(request);
                        }
                        machine.drain_all(process);
                    }
                }
                Transfer::Pause => {
                    self.common.kernel.device.transfers = left.collect();
                    return Some(Request::bare(Instruction::Call));
                }
                Transfer::Sync(range) => {
                    let mut units = Vec::new();
                    machine.drain_all(process);
                    machine.at_risk(None, usize::MAX, &mut units);
                    for unit in units.iter().filter(|it| {
                        (Address::new(range.start).line().get()..range.end)
                            .contains(&it.address.get())
                    }) {
                        let flush = Request::raw(
                            Instruction::OrderedFlush,
                            unit.address,
                            false,
                            0,
                            0,
                            self.site(slot),
                        );
                        machine.execute(process, &flush).expect("a line at risk exists");
                        machine.drain_all(process);
                        self.note_footprint(unit.address.get()..unit.address.get() + 1, true);
                    }
                }
            }
        }
        machine.drain_all(process);
        None
    }

    /// Releases the robust locks of a thread that is about to end.
    pub(super) fn abandon_locks(&mut self, machine: &mut Machine, slot: Slot) {
        let Some(id) = self.thread(slot).lane.caller.id else { return };
        let first = self.common.kernel.ids(slot).1;
        self.common.kernel.renumber(slot, id);
        // The thread has used the locks on its list, so only a damaged list cannot be read.
        while let Err(need) = self.common.kernel.abandon_locks(slot)
            && self.supply(machine, slot, &need).is_ok()
        {}
        let kernel = &mut self.common.kernel;
        kernel.renumber(slot, first);
        kernel.device.fetched.clear();
        let has_written = kernel.touched.drain(..).any(|it| it.2 == crashbed_x86::Use::Write);
        if has_written || !kernel.device.transfers.is_empty() || !kernel.device.woken.is_empty() {
            (self.common.driven.is_pure, kernel.has_changed) = (false, true);
            while self.transfer(machine, slot).is_some() {}
            self.note_news();
        }
    }

    /// Tells the kernel what it lacks for a thread's call, and adapts the call to a shared space.
    pub(in crate::system) fn prepare_call(&mut self, machine: &mut Machine, slot: Slot) {
        let (number, [first, second, third, fourth, ..]) =
            call_of(&self.thread(slot).cpu.registers);
        let ticks = machine.visible(self.common.driven.clock, 8).unwrap_or(0);
        self.common.kernel.advance_to(UPTIME + nanoseconds(ticks));
        let clock = self.common.driven.clock.get();
        self.note_footprint(clock..clock + 8, false);
        for it in 0..self.common.driven.processes as Slot {
            let id = self.threads[usize::from(it)].lane.caller.id;
            self.common.kernel.renumber(it, id.unwrap_or(NEW_IDS + Pid::from(it)));
        }
        let (pid, tid) = self.common.kernel.ids(slot);
        self.thread(slot).lane.caller.has_buffered = false;
        let owner = self.thread(slot).lane.caller.owner;
        self.common.kernel.device.process = owner.and_then(|it| self.thread(it).lane.caller.id);
        let signals_other = match number {
            __NR_kill | __NR_rt_sigqueueinfo => second as u32 != 0,
            __NR_tkill => second as u32 != 0 && first as Pid != tid,
            __NR_tgkill | __NR_rt_tgsigqueueinfo => third as u32 != 0 && second as Pid != tid,
            _ => sets_timer(number),
        };
        if signals_other {
            let name = call_name(number.into()).unwrap_or_default();
            self.halt(
                slot,
                HaltKind::Refusal,
                &format!("asks for a signal by `{name}`, {ONLY_REAL}"),
            );
        }
        let first = match number {
            __NR_tgkill | __NR_rt_tgsigqueueinfo => pid.into(),
            __NR_kill if Some(first as Pid) == self.common.driven.set_aside => pid.into(),
            __NR_mmap if first != 0 => {
                self.place_mapping(machine, slot, first, second, fourth as u32)
            }
            __NR_exit => {
                self.abandon_locks(machine, slot);
                first
            }
            __NR_membarrier => {
                self.common.kernel.slots().for_each(|it| machine.drain_all(process_of(it)));
                first
            }
            _ => first,
        };
        self.thread(slot).lane.caller.adapted = Some(first);
    }

    /// Hands the kernel a call, with the first argument that has been adapted if there is one.
    pub(in crate::system) fn call_adapted(
        &mut self,
        slot: Slot,
        registers: &mut Registers,
    ) -> Result<Outcome, Refusal> {
        let (given, rip) = (registers[Gpr::Rdi], registers.rip);
        registers[Gpr::Rdi] = self.thread(slot).lane.caller.adapted.unwrap_or(given);
        let outcome = self.common.kernel.call(slot, registers);
        if registers.rip == rip + SYSCALL_BYTES && matches!(outcome, Ok(Outcome::Returned(_))) {
            registers[Gpr::Rdi] = given;
        }
        outcome
    }

    /// The address to ask the kernel for, since it does not know which of the machine's are in use.
    fn place_mapping(
        &mut self,
        machine: &Machine,
        slot: Slot,
        start: u64,
        bytes: u64,
        flags: u32,
    ) -> u64 {
        let (range, kernel) = (start..start.saturating_add(bytes), &self.common.kernel);
        let (window, rooms) = (&kernel.device.window, kernel.rooms());
        let is_seen = |it: &Range<u64>| {
            !rooms.iter().any(|room| room.start == it.start)
                && !self.common.driven.fixed.mapped.contains(&it.start)
        };
        let is_occupied = range.start < LARGE_BLOCKS && window.start < range.end
            || machine.large_blocks(range.clone()).any(|it| is_seen(&it));
        let is_own = [range.start, range.end - 1]
            .iter()
            .all(|&it| machine.visible(Address::new(it), 1).is_ok());
        match flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) {
            _ if !is_occupied => start,
            0 => 0,
            MAP_FIXED if is_own => start,
            MAP_FIXED => {
                let what = format!("makes `mmap` at {start:#x}, where the simulated heap lies,");
                self.halt(slot, HaltKind::Refusal, &what)
            }
            _ => OCCUPIED,
        }
    }

    /// Puts the anonymous mapping that a thread has just got in the machine.
    fn persist_mapping(&mut self, machine: &mut Machine, slot: Slot) {
        let (space, registers) =
            (self.common.kernel.space_of(slot), &self.thread(slot).cpu.registers);
        let (start, bytes) = (registers[Gpr::Rax], registers[Gpr::Rsi]);
        if start.is_multiple_of(PAGE_BYTES) {
            let (bytes, site) = (bytes.next_multiple_of(PAGE_BYTES), self.site(slot));
            let shape = self.shape(slot, [bytes, 0], Filling::Zeros, site);
            let block = self.reserve(machine, slot, shape, bytes);
            self.common.kernel.map_device(space, start..start + bytes, block);
            self.common.driven.fixed.mapped.push(block);
        }
    }
}

impl Simulation {
    /// Gives the kernel what a thread's call needs, so that the call can be made again.
    pub(in crate::system) async fn supply(&self, sim: &Sim, need: &Need) {
        let slot = slot_of(sim.process());
        if let Err(address) = sim.with_machine(|it| self.state().supply(it, slot, need)) {
            self.state().common.kernel.device.fetched.clear();
            self.perform(sim, access(Instruction::Load, address, &[0])).await;
        }
    }

    /// Does what an attempt at a thread's call has left to do. `maps` says whether the call has
    /// asked for a mapping that is to be persistent.
    pub(in crate::system) async fn complete(&self, sim: &Sim, maps: bool) {
        let slot = slot_of(sim.process());
        self.state().common.kernel.device.fetched.clear();
        if maps {
            sim.with_machine(|it| self.state().persist_mapping(it, slot));
        }
        while let Some(request) = sim.with_machine(|it| self.state().transfer(it, slot)) {
            let left = std::mem::take(&mut self.state().common.kernel.device.transfers);
            self.perform(sim, request).await;
            self.state().tell(|| "syncs what it has written".into());
            self.state().common.kernel.device.transfers = left;
        }
    }
}
