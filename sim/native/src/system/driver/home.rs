//! Reads and writes the home of a thread, which is all that a pure run changes outside the machine.

use crate::system::port::Port;
use crate::system::state::State;
use crashbed_linux::{Slot, Translation};
use crashbed_x86::{Cpu, Gpr, PAGE_BYTES, Use, pieces};
use std::ops::Range;

/// The bytes below the stack pointer that code may still use.
const RED_ZONE: u64 = 128;

impl Port<'_> {
    fn append(&mut self, cpu: &mut Cpu, range: Range<u64>, to: &mut Vec<u8>) {
        for (address, piece) in
            pieces(range.start, (range.end - range.start) as usize, PAGE_BYTES, usize::MAX)
        {
            let page = self.lane.page(address, Use::Read);
            let page = page.or_else(|| self.walk(&mut cpu.memory, address, Use::Read).ok());
            let bytes = page.map(|it| &cpu.memory.frames[it.offset_of(address)..][..piece.len()]);
            to.extend_from_slice(bytes.unwrap_or_default());
        }
    }

    /// Copies the live part of the stack, and the thread-locals unless they are as at the start.
    fn read_home(&mut self, cpu: &mut Cpu, into: &mut Vec<u8>) {
        let (driven, nth) = (&self.common.driven, self.lane.caller.home.expect("the run is pure"));
        let (home, lowest) =
            (&driven.fixed.homes[nth], cpu.registers[Gpr::Rsp].wrapping_sub(RED_ZONE));
        let (stack, locals) = (home.stack.start..home.top(), home.locals.clone());
        let has_written = driven.written[nth].iter().any(|&it| it >= stack.end);
        into.clear();
        self.append(cpu, if stack.contains(&lowest) { lowest..stack.end } else { stack }, into);
        let length = into.len();
        if has_written {
            self.append(cpu, locals, into);
        }
        if into[length..] == self.common.driven.fixed.homes[nth].first_locals {
            into.truncate(length);
        }
    }

    pub(in crate::system) fn remember_home(&mut self, cpu: &mut Cpu) {
        let nth = usize::from(self.is_at_pulse);
        let mut home = std::mem::take(&mut self.lane.caller.remembered[nth]);
        self.read_home(cpu, &mut home);
        self.lane.caller.remembered[nth] = home;
    }

    pub(in crate::system) fn recalls_home(&mut self, cpu: &mut Cpu) -> bool {
        let mut home = std::mem::take(&mut self.common.driven.compared);
        self.read_home(cpu, &mut home);
        self.common.driven.compared = home;
        self.common.driven.compared == self.lane.caller.remembered[usize::from(self.is_at_pulse)]
    }
}

impl State {
    /// Where a thread's byte lies among the frames, if it does and may be used so.
    #[inline]
    fn offset_of(&mut self, slot: Slot, address: u64, how: Use) -> Option<usize> {
        let (thread, kernel) = (&mut self.threads[usize::from(slot)], &mut self.common.kernel);
        thread.lane.catch_up(kernel, &mut thread.cpu.memory);
        let page = thread.lane.page(address, how).or_else(|| {
            let Ok(Translation::Page(page)) = kernel.translate(thread.lane.space(), address, how)
            else {
                return None;
            };
            thread.lane.catch_up(kernel, &mut thread.cpu.memory);
            thread.lane.keep(address, how, page);
            Some(page)
        });
        page.map(|it| it.offset_of(address))
    }

    /// An aligned word of a thread's stack, or 0.
    #[inline]
    pub(super) fn peek(&mut self, slot: Slot, address: u64) -> u64 {
        let offset = self.offset_of(slot, address & !7, Use::Read);
        offset.map_or(0, |it| self.read(it, 8) as u64)
    }

    /// Writes to a thread's memory outside the machine, within one page.
    #[inline]
    pub(super) fn poke(&mut self, slot: Slot, address: u64, bytes: &[u8]) {
        let lane = &self.threads[usize::from(slot)].lane;
        self.common.driven.note_write(&lane.caller, lane.stack.contains(&address), address);
        if let Some(offset) = self.offset_of(slot, address, Use::Write) {
            self.common.kernel.frames.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }
}
