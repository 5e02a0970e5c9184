//! The allocator that stands in the place of glibc's.
//!
//! Each thread has an arena, so that its addresses do not depend on the schedule. All the state is in
//! simulated memory, where `fork` and snapshots copy it and the program may not touch it. A block
//! follows a header, and its guard allows just the bytes that were asked for.

use super::Simulation;
use super::conflicts::SpotId;
use super::races::Use as Noted;
use super::state::{State, slot_of};
use crate::code::hooks::{FAILURE_OFFSET, Hook};
use crashbed_engine::execution::{HaltKind, Scrutiny, Sim};
use crashbed_linux::{
    Frames, GRANULE_BYTES, Guard, Kernel, Place, SYSCALL_BYTES, Slot, SpaceId, call_of,
};
use crashbed_memory::{Address, Instruction, Memory, Request};
use crashbed_x86::{Gpr, PAGE_BYTES, Use, pieces};
use linux_raw_sys::errno::{EINVAL, ENOMEM};
use std::ops::Range;

/// The shadows of a freed granule, and of the last one of a header.
pub(super) const FREED: u8 = 0xfe;
const HEADER: u8 = 0xfd;

const ARENAS: u64 = 0x6000_0000_0000;
const ARENA_STRIDE: u64 = 1 << 36;
const ARENA_BYTES: u64 = 3 << 34;

/// An arena's first page has these words, and then the first free block of each class.
const USED: u64 = 0;
const COUNT: u64 = 8;
const HELD_BACK: u64 = 16;
const FREE_LISTS: u64 = 24;

/// The words of a header, by how far before the block they are. `NEXT` links the free blocks.
const HEADER_BYTES: u64 = 32;
const SIZE: u64 = 32;
const ALLOCATED_AT: u64 = 24;
const FREED_AT: u64 = 16;
const NEXT: u64 = 8;

/// The word `SIZE` has a block's number above these bits.
const SIZE_BITS: u32 = 40;

/// A larger block has a mapping of its own, whose guard is its bounds.
const SMALL_BYTES_MAX: u64 = 64 << 10;

/// Unless a thread has chosen to reuse blocks, it holds back so much, to catch uses after `free`.
const HELD_BACK_MAX: u64 = 16 << 20;

/// The class of a size, and the room that its blocks have.
fn class_of(bytes: u64) -> (u64, u64) {
    const FINE_BYTES_MAX: u64 = 1024;
    let step = if bytes <= FINE_BYTES_MAX { GRANULE_BYTES } else { bytes.next_power_of_two() / 8 };
    let room = bytes.max(1).next_multiple_of(step);
    let coarse = u64::from((step / (FINE_BYTES_MAX / 8)).max(1).ilog2());
    (
        if coarse == 0 {
            room / step
        } else {
            FINE_BYTES_MAX / GRANULE_BYTES + 4 * coarse + room / step
        },
        room,
    )
}

/// What a header says.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub start: u64,
    pub bytes: u64,
    /// Its place among its thread's allocations, from 1.
    pub number: u64,
    /// The user's calls that have allocated it and freed it.
    pub allocated_at: u64,
    pub freed_at: Option<u64>,
}

/// The heap of one address space.
pub(super) struct Heap<'a>(pub &'a mut Kernel, pub SpaceId);

impl Heap<'_> {
    fn word(&mut self, address: u64) -> u64 {
        self.0.peek_word(self.1, address).unwrap_or(0)
    }

    fn set_word(&mut self, address: u64, word: u64) {
        self.0.poke(self.1, address, &word.to_le_bytes());
    }

    fn add(&mut self, address: u64, more: u64) -> u64 {
        let sum = self.word(address).wrapping_add(more);
        self.set_word(address, sum);
        sum
    }

    fn arena(&self, slot: Slot) -> u64 {
        ARENAS + ARENA_STRIDE * u64::from(slot) + self.0.layout_shift(self.1) * PAGE_BYTES
    }

    /// The slot whose arena holds an address.
    pub fn owner_of(address: u64) -> Option<Slot> {
        (address.checked_sub(ARENAS)? / ARENA_STRIDE).try_into().ok()
    }

    fn shadow(&mut self, address: u64) -> Option<u8> {
        let page =
            self.0.page_at(self.1, address, Use::Read).filter(|it| it.guard == Guard::Shadow)?;
        Some(self.0.frames.bytes[Frames::shadow_of(page.frame, address)])
    }

    fn set_shadows(&mut self, start: u64, bytes: u64, shadow: u8) {
        for (address, piece) in pieces(start, bytes as usize, PAGE_BYTES, usize::MAX) {
            if let Some(page) = self.0.page_at(self.1, address, Use::Write) {
                let first = Frames::shadow_of(page.frame, address);
                self.0.frames.bytes[first..][..piece.len().div_ceil(GRANULE_BYTES as usize)]
                    .fill(shadow);
            }
        }
    }

    /// The block that starts at an address.
    fn block_at(&mut self, start: u64) -> Option<Block> {
        let is_block = start.is_multiple_of(GRANULE_BYTES)
            && self.shadow(start.wrapping_sub(GRANULE_BYTES)) == Some(HEADER);
        is_block.then(|| {
            let [size, allocated_at, freed_at] =
                [SIZE, ALLOCATED_AT, FREED_AT].map(|it| self.word(start - it));
            let (bytes, number) = (size % (1 << SIZE_BITS), size >> SIZE_BITS);
            Block { start, bytes, number, allocated_at, freed_at: freed_at.checked_sub(1) }
        })
    }

    /// The last block that starts at or before an address, unless that is far away.
    pub fn block_before(&mut self, address: u64) -> Option<Block> {
        if let Guard::Bounds(start, _) = self.0.page_at(self.1, address, Use::Read)?.guard {
            return self.block_at(start);
        }
        let starts = (address.saturating_sub(SMALL_BYTES_MAX + PAGE_BYTES)
            ..=address - address % GRANULE_BYTES)
            .rev();
        Self::owner_of(address)
            .and(starts.step_by(GRANULE_BYTES as usize).find_map(|it| self.block_at(it)))
    }

    /// The block whose header holds an address.
    pub fn block_after(&mut self, address: u64) -> Option<Block> {
        (1..=HEADER_BYTES / GRANULE_BYTES)
            .find_map(|nth| self.block_at((address / GRANULE_BYTES + nth) * GRANULE_BYTES))
    }

    /// Every block, in the order of addresses.
    pub fn blocks(&mut self) -> Vec<Block> {
        let mut blocks = Vec::new();
        for arena in Vec::from_iter((0..=Slot::MAX).map(|slot| self.arena(slot))) {
            let (mut at, end) = (arena + PAGE_BYTES, arena + PAGE_BYTES + self.word(arena + USED));
            while at < end {
                let block = self.block_at(at);
                at += block.map_or(GRANULE_BYTES, |it| class_of(it.bytes).1);
                blocks.extend(block);
            }
        }
        blocks
    }

    /// The freed block that an allocation could take.
    fn reusable(&mut self, slot: Slot, bytes: u64, alignment: u64) -> Option<u64> {
        let list = self.arena(slot) + FREE_LISTS + 8 * class_of(bytes.min(ARENA_BYTES)).0;
        Some(self.word(list)).filter(|&it| it != 0 && it.is_multiple_of(alignment))
    }

    fn allocate(
        &mut self,
        slot: Slot,
        [bytes, alignment]: [u64; 2],
        reuses: bool,
        caller: u64,
    ) -> Option<u64> {
        let (arena, (class, room)) =
            (self.arena(slot), class_of(Some(bytes).filter(|&it| it < ARENA_BYTES)?));
        let (is_large, end) = (room > SMALL_BYTES_MAX, arena + ARENA_BYTES);
        if self.0.mapping_at(self.1, arena).is_none() {
            self.0.map_guarded(self.1, arena..end, Guard::Shadow);
        }
        let reuses = reuses || self.word(arena + HELD_BACK) > HELD_BACK_MAX;
        let start = if let Some(start) = self.reusable(slot, bytes, alignment).filter(|_| reuses) {
            let next = self.word(start - NEXT);
            self.set_word(arena + FREE_LISTS + 8 * class, next);
            self.add(arena + HELD_BACK, cost(room).wrapping_neg());
            start
        } else {
            let alignment = alignment.max(if is_large { PAGE_BYTES } else { GRANULE_BYTES });
            let free = arena + PAGE_BYTES + self.word(arena + USED) + HEADER_BYTES;
            let start = free
                .checked_next_multiple_of(alignment)
                .filter(|&it| it < end && room + PAGE_BYTES < end - it)?;
            self.set_word(arena + USED, start + room - arena - PAGE_BYTES);
            self.set_shadows(start - GRANULE_BYTES, GRANULE_BYTES, HEADER);
            start
        };
        let number = self.add(arena + COUNT, 1);
        self.0.poke(
            self.1,
            start - SIZE,
            [number << SIZE_BITS | bytes, caller, 0].map(u64::to_le_bytes).as_flattened(),
        );
        if is_large {
            self.0.map_guarded(self.1, start..start + room, Guard::Bounds(start, start + bytes));
        } else {
            let whole = bytes - bytes % GRANULE_BYTES;
            self.set_shadows(start, whole, GRANULE_BYTES as u8);
            self.set_shadows(start + whole, room - whole, 0);
            // A string that lacks its zero must not find one just past the end.
            self.0.poke(
                self.1,
                start + bytes,
                &[0xa5; GRANULE_BYTES as usize][..(room - bytes).min(GRANULE_BYTES) as usize],
            );
            self.set_shadows(start + whole, bytes - whole, (bytes - whole) as u8);
        }
        Some(start)
    }

    fn free(&mut self, slot: Slot, Block { start, bytes, .. }: Block, caller: u64) {
        let (arena, (class, room)) = (self.arena(slot), class_of(bytes));
        if self.0.mapping_at(self.1, arena).is_none() {
            self.0.map_guarded(self.1, arena..arena + ARENA_BYTES, Guard::Shadow);
        }
        match room > SMALL_BYTES_MAX {
            true => self.0.map_guarded(self.1, start..start + room, Guard::Bounds(start, start)),
            false => self.set_shadows(start, room, FREED),
        }
        let next = self.word(arena + FREE_LISTS + 8 * class);
        self.0.poke(
            self.1,
            start - FREED_AT,
            [caller + 1, next].map(u64::to_le_bytes).as_flattened(),
        );
        self.set_word(arena + FREE_LISTS + 8 * class, start);
        self.add(arena + HELD_BACK, cost(room));
    }

    /// Copies some bytes, or writes zeros if there are none to copy.
    fn fill(&mut self, to: Range<u64>, from: Option<u64>) {
        let mut page = [0; PAGE_BYTES as usize];
        for (address, piece) in
            pieces(to.start, (to.end - to.start) as usize, PAGE_BYTES, usize::MAX)
        {
            let bytes = &mut page[..piece.len()];
            from.and_then(|from| self.0.peek(self.1, from + piece.start as u64, bytes));
            self.0.poke(self.1, address, bytes);
        }
    }
}

/// The memory that a freed block takes. A large one keeps only the page of its header.
fn cost(room: u64) -> u64 {
    if room > SMALL_BYTES_MAX { PAGE_BYTES } else { room + HEADER_BYTES }
}

/// What a call asks for: the block that it gives back, and the size and alignment of a new one.
pub(super) fn request_of(
    hook: Hook,
    [first, second, third, ..]: [u64; 6],
) -> (u64, Option<[u64; 2]>) {
    let aligned = |bytes, alignment: u64| {
        Some([bytes, alignment.checked_next_power_of_two().unwrap_or(1 << 63)])
    };
    match hook {
        Hook::Malloc => (0, Some([first, 1])),
        Hook::Calloc => (0, Some([first.saturating_mul(second), 1])),
        Hook::Realloc => (first, (first == 0 || second != 0).then_some([second, 1])),
        Hook::Memalign => (0, aligned(second, first)),
        Hook::AlignedNew => (0, aligned(first, second)),
        Hook::Mallocx => (0, Some([first, 1 << (second % 64)])),
        Hook::PosixMemalign => {
            (0, aligned(third, second).filter(|_| second.is_power_of_two() && second >= 8))
        }
        Hook::Valloc => (0, Some([first, PAGE_BYTES])),
        Hook::Pvalloc => {
            (0, Some([first.checked_next_multiple_of(PAGE_BYTES).unwrap_or(u64::MAX), PAGE_BYTES]))
        }
        Hook::Free | Hook::UsableSize => (first, None),
        _ => (0, None),
    }
}

impl State {
    pub(super) fn heap(&mut self, slot: Slot) -> Heap<'_> {
        let space = self.thread(slot).lane.space();
        Heap(&mut self.common.kernel, space)
    }

    /// Serves a thread's call of the allocator. If that is a misuse, nothing has changed.
    pub(super) fn serve_heap(
        &mut self,
        slot: Slot,
        hook: Hook,
        spot: Option<SpotId>,
    ) -> Result<(), String> {
        let thread = &self.threads[usize::from(slot)];
        let (arguments, caller) = (call_of(&thread.cpu.registers).1, thread.cpu.landmark);
        let (reuses, actor, space) =
            (thread.lane.reuses == Some(true), thread.lane.actor, thread.lane.space());
        let (pointer, wanted) = request_of(hook, arguments);
        let old = self.heap(slot).block_at(pointer).filter(|it| it.freed_at.is_none());
        if pointer != 0 && old.is_none() {
            return Err(self.describe_bad_free(slot, pointer));
        }
        let (place, bytes) = (Place::of_space(space, pointer), old.map_or(0, |it| it.bytes));
        self.land_early(slot, |it| it.overlaps(place, bytes));
        let new = wanted.map(|it| self.heap(slot).allocate(slot, it, reuses, caller));
        if let Some((Some(start), [wanted, _])) = new.zip(wanted) {
            let is_dirty = hook.zeroes(arguments) && wanted <= SMALL_BYTES_MAX;
            self.heap(slot).fill(
                start..start + if is_dirty { wanted } else { bytes.min(wanted) },
                old.map(|it| it.start),
            );
            if self.is_audited() {
                self.common.races.forget(Place::of_space(space, start), wanted);
            }
        }
        if let Some(old) = old.filter(|_| hook != Hook::UsableSize && new != Some(None)) {
            self.heap(slot).free(slot, old, caller);
            if self.is_audited() && spot.is_some() {
                let noted = Noted { actor, spot, writes: true, overtakes: false };
                self.common.races.note_range(noted, place, bytes.max(1), &mut self.common.spots);
            }
        }
        let result = match (hook, new) {
            (Hook::UsableSize, _) => bytes,
            (Hook::PosixMemalign, Some(Some(start))) => {
                self.common
                    .kernel
                    .poke(space, arguments[0], &start.to_le_bytes())
                    .ok_or("passes a wild pointer to `posix_memalign`")?;
                0
            }
            (Hook::PosixMemalign, _) => u64::from(if new.is_none() { EINVAL } else { ENOMEM }),
            (_, Some(None)) => return self.fail_allocation(slot),
            _ => new.flatten().unwrap_or(0),
        };
        let thread = self.thread(slot);
        thread.cpu.registers[Gpr::Rax] = result;
        thread.cpu.registers.rip += SYSCALL_BYTES;
        thread.loops.note_opaque();
        self.common.kernel.touched.clear();
        Ok(())
    }

    /// Calls `__errno_location`, which returns to code that sets `errno` and gives null.
    fn fail_allocation(&mut self, slot: Slot) -> Result<(), String> {
        let atlas = &self.view(slot).atlas;
        let [errno, malloc] = ["__errno_location", "__libc_malloc"]
            .map(|name| atlas.address_of(name, |it| it.has_glibc));
        let (errno, malloc) = errno.zip(malloc).ok_or("asks for more memory than there is")?;
        let (thread, kernel) = (&mut self.threads[usize::from(slot)], &mut self.common.kernel);
        let registers = &mut thread.cpu.registers;
        (registers.rip, registers[Gpr::Rsp]) = (errno, registers[Gpr::Rsp] - 8);
        kernel.poke(
            thread.lane.space(),
            registers[Gpr::Rsp],
            &(malloc + FAILURE_OFFSET).to_le_bytes(),
        );
        Ok(())
    }
}

impl Simulation {
    /// Makes a call of the allocator. Giving a block back is a step if that conflicts with its uses.
    /// The first time that a thread among others could reuse a block, it chooses whether it will.
    pub(super) async fn call_heap(&self, sim: &Sim, hook: Hook) {
        let slot = slot_of(sim.process());
        let (spot, is_step, choice) = {
            let mut state = self.state();
            let thread = state.thread(slot);
            let (pointer, wanted) = request_of(hook, call_of(&thread.cpu.registers).1);
            let (has_company, is_open) = (thread.lane.has_company, thread.lane.reuses.is_none());
            let spot = (has_company && pointer != 0).then(|| state.spot(slot));
            let wanted = wanted.filter(|_| has_company && is_open);
            let could_reuse = wanted
                .and_then(|[bytes, alignment]| state.heap(slot).reusable(slot, bytes, alignment));
            let choice = could_reuse.map(|_| {
                Request::raw(Instruction::Random, Address::NULL, false, 0, 2, state.site(slot))
            });
            (spot, spot.is_some_and(|it| state.common.spots.steps(it)), choice)
        };
        if let Some(choice) = choice {
            let reuses = self.turn(sim, choice).await == 1;
            let mut state = self.state();
            state.finish_step(sim, slot);
            state.thread(slot).lane.reuses = Some(reuses);
            if reuses {
                state.tell(|| "reuses the blocks that it frees".into());
            }
        }
        if is_step {
            self.step(sim, Instruction::Call).await;
        }
        let mut state = self.state();
        if !state.lives(slot) {
            return;
        } else if is_step {
            // Whoever uses the block afterwards fails, and the explorer must tell that order from the other.
            let (space, pointer) =
                (state.thread(slot).lane.space(), state.thread(slot).cpu.registers[Gpr::Rdi]);
            let bytes = state.heap(slot).block_at(pointer).map_or(1, |it| it.bytes);
            if state.common.scrutiny == Scrutiny::Story {
                let name = state.name_address(slot, pointer);
                state.tell(|| format!("free({name})"));
            }
            state.begin_call(slot, true);
            state.common.kernel.touched.push((Place::of_space(space, pointer), bytes, Use::Write));
            state.end_call(slot, true, spot);
        }
        if let Err(why) = state.serve_heap(slot, hook, spot) {
            state.halt(slot, HaltKind::Misuse, &why);
        }
    }
}
