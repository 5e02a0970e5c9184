//! What is kept of a thread beside what the kernel knows: its processor, and its view of memory.

use super::driver::Caller;
use super::patience::Patience;
use super::races::{Actor, Clock};
use crashbed_linux::{Kernel, Page, Place, SpaceId};
use crashbed_memory::{Instruction, Request};
use crashbed_x86::{Gpr, Memory, PAGE_BYTES, Registers, Use};
use std::collections::VecDeque;
use std::ops::Range;

const PAGES_KEPT: usize = 64;

/// The part of glibc's descriptor that holds its locks and its state.
const DESCRIPTOR_BYTES: u64 = 2_048;

/// A store that waits in the machine's buffer. The machine knows only its place and its order.
pub(super) struct Pending {
    pub place: Place,
    pub bytes: u8,
    /// `None` once it has taken effect by another way, or if it was never made.
    pub bits: Option<u128>,
    /// What a load of it comes after, if races are looked for.
    pub clock: Option<Clock>,
}

impl Pending {
    pub fn overlaps(&self, place: Place, bytes: u64) -> bool {
        self.place.0 < place.0.saturating_add(bytes)
            && place.0 < self.place.0 + u64::from(self.bytes)
    }
}

/// The memory that a thread has changed without steps during one round of a loop.
#[derive(Default)]
pub(super) struct Lap {
    pub is_watched: bool,
    /// Whether it began at a pulse, and not at the end of a round.
    pub is_of_pulse: bool,
    /// The addresses of the pages that it has written, and what they held before.
    pub pages: Vec<u64>,
    pub before: Vec<u8>,
}

pub(super) struct Lane {
    pub space: Option<SpaceId>,
    pub stack: Range<u64>,
    /// The record that glibc keeps of it, at its thread pointer.
    pub descriptor: Range<u64>,
    /// Whether it waits in a loop that makes no step, in a run that is to learn what that loop reads.
    pub is_polling: bool,
    /// Which view of code it used last, if it has used one since it started.
    pub view: Option<usize>,
    /// Whether another thread has lived in its address space.
    pub has_company: bool,
    /// Its number in traces.
    pub number: u32,
    pub actor: Actor,
    pub pending: VecDeque<Pending>,
    pub lap: Lap,
    /// Where handlers have interrupted it, each with the user's last jump.
    pub interrupted: Vec<(u64, u64)>,
    pub patience: Patience,
    /// Whether its allocations take the block that it freed last, once that has been chosen.
    pub reuses: Option<bool>,
    /// Its jumps since its last step.
    pub jumps: u64,
    /// Its steps and pulses since it last read the clock.
    pub work: u32,
    /// Whether it has written outside its stack without a step, since it last waited.
    pub has_written: bool,
    pub caller: Caller,
    /// Its last access to the machine that was not answered at once, at the address that it used.
    pub asked: Request,
    /// The kernel's epoch that the caches are up to date with.
    epoch: u64,
    /// A second cache, for pages that the processor may not use unseen. Each entry has the page's
    /// address, and whether its frame may be written.
    pages: Box<[Option<(u64, bool, Page)>; PAGES_KEPT]>,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            space: None,
            stack: 0..0,
            descriptor: 0..0,
            is_polling: false,
            view: None,
            has_company: false,
            number: 0,
            actor: 0,
            pending: VecDeque::new(),
            lap: Lap::default(),
            interrupted: Vec::new(),
            patience: Patience::default(),
            reuses: None,
            jumps: 0,
            work: 0,
            has_written: false,
            caller: Caller::default(),
            asked: Request::bare(Instruction::Spin),
            epoch: 0,
            pages: Box::new([None; PAGES_KEPT]),
        }
    }
}

fn entry(address: u64) -> usize {
    (address / PAGE_BYTES) as usize % PAGES_KEPT
}

impl Lane {
    /// Makes it that of a thread that has just started, or has run another program.
    pub fn begin(&mut self, kernel: &Kernel, space: SpaceId, registers: &Registers) {
        let mapping =
            kernel.mapping_at(space, registers[Gpr::Rsp].wrapping_sub(1)).unwrap_or_default();
        // The mapping may have merged with the one above. A thread's own part ends with its descriptor.
        let top = Some(registers.fs_base)
            .filter(|it| mapping.contains(it))
            .unwrap_or(registers[Gpr::Rsp]);
        self.stack =
            mapping.start..mapping.end.min((top + PAGE_BYTES).next_multiple_of(PAGE_BYTES));
        (self.space, self.has_company, self.view) = (Some(space), false, None);
        self.forget_past();
    }

    /// Forgets what its thread has done.
    #[inline]
    pub fn forget_past(&mut self) {
        (self.is_polling, self.patience, self.interrupted) = Default::default();
        (self.reuses, self.lap.is_watched) = (None, false);
        (self.has_written, self.jumps, self.work) = (false, 0, 0);
    }

    /// Takes the thread pointer from its registers.
    pub fn find_descriptor(&mut self, registers: &Registers) {
        self.descriptor = registers.fs_base..registers.fs_base.saturating_add(DESCRIPTOR_BYTES);
    }

    #[inline]
    pub fn space(&self) -> SpaceId {
        self.space.expect("its thread has started")
    }

    #[inline(always)]
    pub fn page(&self, address: u64, how: Use) -> Option<Page> {
        let (start, is_own, page) = self.pages[entry(address)]?;
        (start == address - address % PAGE_BYTES && (is_own || how == Use::Read)).then_some(page)
    }

    pub fn keep(&mut self, address: u64, how: Use, page: Page) {
        self.pages[entry(address)] =
            Some((address - address % PAGE_BYTES, how == Use::Write, page));
    }

    /// Drops what has changed in the kernel from both caches.
    #[inline]
    pub fn catch_up(&mut self, kernel: &Kernel, memory: &mut Memory) {
        if self.epoch != kernel.frames.epoch() {
            match kernel.frames.stale_since(self.epoch) {
                Some(addresses) => addresses.iter().for_each(|&address| {
                    memory.evict(address);
                    self.pages[entry(address)] = None;
                }),
                None => self.forget(memory),
            }
            (self.epoch, memory.window) = (kernel.frames.epoch(), 0..0);
        }
    }

    pub fn forget(&mut self, memory: &mut Memory) {
        memory.evict_all();
        self.pages.iter_mut().for_each(|it| *it = None);
    }

    /// Whether a store of its own to any of these bytes has not taken effect.
    #[inline]
    pub fn holds(&self, place: Place, bytes: u64) -> bool {
        self.pending.iter().any(|it| it.bits.is_some() && it.overlaps(place, bytes))
    }

    /// Whether any store of its own has not.
    pub fn holds_any(&self) -> bool {
        self.pending.iter().any(|it| it.bits.is_some())
    }

    /// What it reads from some bytes in which others see `visible`.
    pub fn read_through(&self, place: Place, bytes: u8, visible: u128) -> u128 {
        let mut seen = visible.to_le_bytes();
        for store in self.pending.iter().filter(|it| it.overlaps(place, bytes.into())) {
            let Some(bits) = store.bits else { continue };
            for (at, byte) in (store.place.0..).zip(bits.to_le_bytes()).take(store.bytes.into()) {
                if let Some(held) = seen[..bytes.into()].get_mut(at.wrapping_sub(place.0) as usize)
                {
                    *held = byte;
                }
            }
        }
        u128::from_le_bytes(seen)
    }
}
