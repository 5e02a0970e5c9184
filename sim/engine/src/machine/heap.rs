//! Freed memory: its reuse, and the records that nobody frees.
//!
//! The lines of a freed block count as unallocated. So a use after free is caught by the same check
//! as any other bad access, and good accesses pay nothing for it.

use super::store::{Block, Extent, Line, blank, is_allocated, is_large};
use super::{BadAccess, Machine};
use crashbed_memory::{Address, Instruction, LINE_BYTES, ProcessId, Request, Shape, Site};
use rustc_hash::FxHashSet;
use std::ops::Range;

/// A pointer to a large block takes so many bits, and leaves the rest for a tag.
const LARGE_POINTER_BITS: u32 = 47;

impl Machine {
    /// Whether allocations are steps, which may take freed blocks.
    #[inline(always)]
    pub fn is_reusing(&self) -> bool {
        self.store.heap.is_reusing
    }

    /// Makes allocations steps from now on, as the first free also does.
    pub fn begin_reuse(&mut self) {
        self.store.heap.is_reusing = true;
    }

    /// Lets loads, and a CAS that fails, reach freed memory.
    pub fn allow_freed_reads(&mut self) {
        self.reads_freed = true;
    }

    /// How many freed blocks an allocation of this size can take.
    pub fn reusable(&self, bytes: u64) -> usize {
        self.store.heap.freed.count(bytes)
    }

    pub(crate) fn free(&mut self, process: ProcessId, mut block: Block) -> Result<(), BadAccess> {
        self.drain_all(process);
        self.begin_reuse();
        if block.bytes == 0 {
            return Ok(());
        } else if block.bytes == u64::MAX {
            // C's blocks start within their first line, unless they are aligned to more.
            let (pointer, whole) = (block.start, self.block_around(block.start)?);
            let alignment = if pointer.line() == whole.start { 16 } else { 2 * LINE_BYTES };
            // One that fits in a line is always placed at its start.
            let is_inside =
                pointer >= whole.end() || pointer > whole.start && whole.bytes <= LINE_BYTES;
            if is_inside || !pointer.get().is_multiple_of(alignment) {
                return Err(BadAccess::NoAllocation(pointer));
            } else if self.is_volatile(pointer) {
                return Ok(());
            }
            block = whole;
        } else if self.block_at(block.start) != Some(block) {
            return Err(match self.freed_around(block.start) == Some(block.start) {
                true => BadAccess::Freed(block.start),
                false => BadAccess::NoAllocation(block.start),
            });
        }
        self.store.heap.freed.insert(block);
        match self.extent(block.start) {
            Some(extent) => extent.is_freed = true,
            None => {
                block.start.lines(block.bytes).for_each(|it| self.store.touch(it).allocated = 0)
            }
        }
        Ok(())
    }

    fn extent(&mut self, address: Address) -> Option<&mut Extent> {
        let place = self.store.sparse.extent_at(address).filter(|_| is_large(address))?;
        Some(&mut self.store.sparse.extents[place])
    }

    /// Hands out the `nth` of the [reusable](Self::reusable) blocks, by address, if it can serve.
    pub(crate) fn reuse(&mut self, shape: &Shape, bytes: u64, nth: usize) -> Option<Address> {
        let block = self.store.heap.freed.nth(bytes, nth)?;
        // The untouched lines of a large block keep what they started with.
        let has_rubbish = || blank(block.start).words != [0; 8];
        let is_volatile = shape.compiled.is_some_and(|it| it.is_volatile);
        if is_volatile || is_large(block.start) && shape.is_zeroed() && has_rubbish() {
            return None;
        }
        self.store.heap.freed.remove(block);
        match self.extent(block.start) {
            Some(extent) => extent.is_freed = false,
            None => block.start.lines(bytes).for_each(|line| {
                let rest = block.end().get() - line.get();
                self.store.touch(line).allocated = rest.min(LINE_BYTES) as u8;
            }),
        }
        if shape.is_zeroed() {
            for address in self.lines_of(block) {
                let line = self.store.touch(address);
                self.changed |= std::mem::take(&mut line.words) != [0; 8];
                line.floor = line.written;
            }
        }
        Some(block.start)
    }

    /// The lines of a block, without the untouched ones of a large block.
    fn lines_of(&self, block: Block) -> impl Iterator<Item = Address> + use<> {
        let (large, bytes) = match is_large(block.start) {
            true => (self.store.sparse.lines_of(block), 0),
            false => (Vec::new(), block.bytes),
        };
        large.into_iter().chain(block.start.lines(bytes))
    }

    /// The freed block that holds an address.
    pub fn freed_around(&self, address: Address) -> Option<Address> {
        let holds = |it: &Block| (it.start..it.end()).contains(&address);
        self.store.heap.freed.iter().find(holds).map(|it| it.start)
    }

    /// Carries out an access to a cell that is not allocated. It fails, unless it only reads freed
    /// memory and that is allowed, [may overrun](Request::MAY_OVERRUN), or is to an operating system's
    /// memory.
    #[cold]
    pub(super) fn access_unallocated(
        &mut self,
        process: ProcessId,
        instruction: Instruction,
        address: Address,
        bytes: u8,
        [expected, operand]: [u128; 2],
    ) -> Result<u128, BadAccess> {
        if address.is_external() {
            self.order_external(process, instruction, address, bytes);
            return Ok(0);
        }
        let request = &Request::of_machine_code(instruction, address, bytes, [expected, operand]);
        if instruction == Instruction::Load && expected != 0 {
            let freed = self.freed_around(address).filter(|_| expected == Request::MAY_OVERRUN);
            if freed.is_none() {
                return self.overread(process, request);
            }
        }
        let block = self.freed_around(address).ok_or(BadAccess::Outside(address))?;
        if self.is_undecided(request) {
            return Err(BadAccess::Undecided);
        }
        let seen = self.store.touch(address).read(address, bytes);
        let only_reads = request.written(seen).is_none();
        if !self.reads_freed || !only_reads {
            return Err(BadAccess::Freed(block));
        } else if request.instruction == Instruction::Cas {
            self.drain_all(process);
            self.read_modify_write(process, request, seen);
        }
        Ok(seen)
    }

    /// Makes a load of which some bytes may be unallocated.
    fn overread(&mut self, process: ProcessId, request: &Request) -> Result<u128, BadAccess> {
        let (address, bytes) = (request.address, request.bytes());
        if self.store.holding(address, 1).is_none() {
            return Ok(0);
        } else if self.is_undecided(request) {
            return Err(BadAccess::Undecided);
        }
        let visible = self.store.line(address).map_or(0, |it| it.read(address, bytes));
        Ok(self.forward(process, address, bytes, visible))
    }

    /// The large blocks that overlap some addresses, whether freed or not.
    pub fn large_blocks(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let blocks = self.store.sparse.extents.iter().map(|it| it.block);
        let spans = blocks.map(|it| it.start.get()..it.end().get());
        spans.filter(move |it| it.start < range.end && range.start < it.end)
    }

    pub(crate) fn block_around(&self, address: Address) -> Result<Block, BadAccess> {
        let freed = || self.freed_around(address).map(BadAccess::Freed);
        self.block_at(address).ok_or_else(|| freed().unwrap_or(BadAccess::NoAllocation(address)))
    }

    /// The live allocation that holds an address. Every one that is not large ends with a line that
    /// it does not fill, so the lines alone give its extent. The explorer's states keep nothing else.
    fn block_at(&self, address: Address) -> Option<Block> {
        self.store.holding(address.line(), 1).filter(|_| is_allocated(address))?;
        if is_large(address) {
            return Some(self.store.sparse.extents[self.store.sparse.extent_at(address)?].block);
        }
        let allocated =
            |line: u64| self.store.line(Address::new(line)).map_or(0, |it| it.allocated.into());
        let (mut first, mut last) = (address.line().get(), address.line().get());
        while allocated(first - LINE_BYTES) == LINE_BYTES {
            first -= LINE_BYTES;
        }
        while allocated(last) == LINE_BYTES {
            last += LINE_BYTES;
        }
        Some(Block { start: Address::new(first), bytes: last - first + allocated(last) })
    }

    /// The first allocation that is neither free nor reachable from the fixed cells, or from
    /// the words in `roots`.
    ///
    /// A record is reachable if any 40 adjacent bits of a reachable word point into it, so tagged
    /// pointers count. No line may be undecided.
    pub fn leak(&self, roots: &[u64]) -> Option<Address> {
        let lines = self.store.lines().filter(|it| !is_large(it.0) && it.1.allocated > 0);
        let large = self.store.sparse.extents.iter().filter(|it| !it.is_freed);
        let live = lines.map(|it| Block { start: it.0, bytes: LINE_BYTES });
        let live = live.chain(large.map(|it| it.block));
        let live =
            Vec::from_iter(live.filter(|it| is_allocated(it.start) && !self.is_volatile(it.start)));
        let end = live.iter().map(|it| it.end()).max()?;
        let is_root = |(address, line): &(Address, &Line)| line.volatile || !is_allocated(*address);
        let lines = self.store.lines().filter(is_root).map(|it| &it.1.words[..]);
        let mut unread = Vec::from_iter(lines.chain([roots]));
        // The lines of the blocks that have been reached, or for a large block only its first.
        let mut reached = FxHashSet::default();
        while let Some(words) = unread.pop() {
            for pointer in words.iter().filter(|&&it| it != 0).flat_map(|&it| pointers_in(it)) {
                if pointer.line() < end
                    && self.store.holding(pointer.line(), 1).is_some()
                    && !reached.contains(&pointer.line())
                    && let Some(block) = self.block_at(pointer)
                    && reached.insert(block.start)
                {
                    for address in self.lines_of(block) {
                        reached.extend((!is_large(address)).then_some(address));
                        unread.extend(self.store.line(address).map(|it| &it.words[..]));
                    }
                }
            }
        }
        live.into_iter().map(|it| it.start).filter(|it| !reached.contains(it)).min()
    }

    /// Where the block at an address was allocated while it was fresh.
    pub fn allocation_site(&self, start: Address) -> Option<Site> {
        self.store.allocation(start).filter(|it| it.0.start == start).map(|it| it.0.site)
    }
}

/// The addresses that a word may hold, beside a tag.
fn pointers_in(word: u64) -> impl Iterator<Item = Address> {
    let within = move |bits: u32| {
        let shifted = (0..=u64::BITS - bits).map(move |shift| word >> shift);
        // Most words are small numbers, which lie below every block.
        let high = shifted.take_while(|&it| is_allocated(Address::new(it)));
        high.map(move |it| Address::new(it % (1 << bits)))
    };
    within(Address::BITS).chain(within(LARGE_POINTER_BITS).filter(|&it| is_large(it)))
}
