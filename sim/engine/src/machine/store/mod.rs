//! The lines of simulated memory, as every process sees them.
//!
//! The layout is segment 0, and each process's arena is a further segment. So an address depends
//! only on what its own process has allocated, not on the schedule. A segment keeps its lines in a
//! plain list, which is fastest. What would make that list long is in [`Sparse`] instead.

mod freed;
mod line;
mod sparse;

pub(super) use line::{Line, Listing, RUBBISH, bytes_of, is_in_one_word, word_pieces};
pub(super) use sparse::{Extent, blank, is_large, owner};

use super::BadAccess;
use crashbed_memory::{Address, LINE_BYTES, Layout, ProcessId, Region, Shape, Site};
use freed::Freed;
use sparse::{LARGE_BYTES, Sparse};
use std::sync::Arc;

const SEGMENT_SHIFT: u32 = 32;

/// The most lines in one arena's list: 256 MiB of simulated memory.
const ARENA_LINES_MAX: u64 = 1 << 22;

/// Records that a process has taken from its arena.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allocation {
    pub start: Address,
    pub shape: &'static Shape,
    pub count: usize,
    pub site: Site,
}

/// The bytes of one allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub start: Address,
    pub bytes: u64,
}

impl Block {
    pub fn end(self) -> Address {
        self.start.offset(self.bytes)
    }
}

/// The state of the allocator, which matters only once an algorithm frees memory.
#[derive(Clone, Debug, Default)]
pub(super) struct Heap {
    pub is_reusing: bool,
    pub freed: Freed,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Segment {
    /// The address of the first of `lines`. Any earlier ones have been [moved](Store::move_to_pages).
    pub start: Address,
    pub lines: Vec<Line>,
    /// By address, which is also the order in which they were made. Large blocks are not here.
    pub allocations: Vec<Allocation>,
    /// How many lines a reset keeps. The first `lines_marked` of them existed at the last mark, and
    /// the explorer has overlaid the rest.
    pub lines_kept: usize,
    lines_marked: usize,
    allocations_marked: usize,
}

impl Segment {
    /// Where a line lies in the list. An address before the first gives a huge number.
    #[inline(always)]
    fn index(&self, address: Address) -> usize {
        (address.get().wrapping_sub(self.start.get()) / LINE_BYTES) as usize
    }

    #[inline(always)]
    pub fn address(&self, index: usize) -> Address {
        self.start.offset(index as u64 * LINE_BYTES)
    }

    fn lines(&self) -> impl Iterator<Item = (Address, &Line)> {
        self.lines.iter().enumerate().map(|(index, line)| (self.address(index), line))
    }

    /// Appends the lines that hold `bytes` bytes.
    #[inline(always)]
    fn append(&mut self, mut bytes: u64, word: u64, volatile: bool) {
        while bytes > 0 {
            let allocated = bytes.min(LINE_BYTES) as u8;
            self.lines.push(Line { allocated, touched: true, ..Line::blank(word, volatile) });
            bytes -= u64::from(allocated);
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Store {
    pub segments: Vec<Segment>,
    pub sparse: Sparse,
    /// The large blocks in the order in which they were made, each with the number of other
    /// allocations that its process had made by then.
    pub large: Vec<(Allocation, usize)>,
    large_marked: usize,
    pub regions: Arc<[Region]>,
    /// The marked state of each older line that has changed since the mark.
    pub undo: Vec<(Address, Line)>,
    /// The marked state of each line that has ever been [overlaid](Self::overlay).
    beneath: Vec<(Address, Line)>,
    pub heap: Heap,
    heap_marked: Heap,
    /// The volatile lines of the arenas that are not zero in the marked state.
    volatile_marked: Vec<Address>,
    /// See [`Machine::landed`](super::Machine::landed).
    pub landed: Vec<(ProcessId, Address)>,
}

/// The number of the segment that an address would lie in.
#[inline(always)]
pub(super) fn segment_of(address: Address) -> usize {
    (address.get() >> SEGMENT_SHIFT) as usize
}

/// Whether an address lies in an arena or a large block, and not among the fixed cells.
#[inline]
pub(crate) fn is_allocated(address: Address) -> bool {
    segment_of(address) > 0
}

/// A line that is known to exist, with no note of its change.
#[inline(always)]
fn line_mut<'a>(
    segments: &'a mut [Segment],
    sparse: &'a mut Sparse,
    address: Address,
) -> &'a mut Line {
    let listed = segments.get_mut(segment_of(address)).and_then(|segment| {
        let index = segment.index(address);
        segment.lines.get_mut(index)
    });
    listed.unwrap_or_else(|| sparse.line_mut(address, false))
}

impl Store {
    pub fn new(layout: &Layout) -> Self {
        let segment = |number| Segment {
            start: Layout::START.offset(number << SEGMENT_SHIFT),
            ..Segment::default()
        };
        let mut store = Self {
            segments: (0..=layout.processes() as u64).map(segment).collect(),
            sparse: Sparse::default(),
            large: Vec::new(),
            large_marked: 0,
            regions: layout.regions().into(),
            undo: Vec::new(),
            beneath: Vec::new(),
            heap: Heap::default(),
            heap_marked: Heap::default(),
            volatile_marked: Vec::new(),
            landed: Vec::new(),
        };
        layout.regions().iter().for_each(|region| store.lay_out(region));
        store
    }

    fn lay_out(&mut self, region: &Region) {
        let (fixed, record) = (&mut self.segments[0], region.shape.bytes());
        fixed.lines.resize(fixed.index(region.start), Line::default());
        if region.shape.compiled.is_some() && region.bytes() >= LARGE_BYTES {
            let block = Block { start: region.start, bytes: region.bytes() };
            self.sparse.extents.push(Extent { block, is_freed: false });
            self.move_to_pages(0);
            self.segments[0].start = Address::new(block.end().get().next_multiple_of(LINE_BYTES));
        } else if region.stride == record {
            fixed.append(region.bytes(), 0, region.volatile);
        } else {
            (0..region.len.unwrap_or(1)).for_each(|_| fixed.append(record, 0, region.volatile));
        }
    }

    /// Empties a segment's list into pages, which copies of the store can share.
    fn move_to_pages(&mut self, segment: usize) {
        let segment = &mut self.segments[segment];
        for line in std::mem::take(&mut segment.lines) {
            *self.sparse.line_mut(segment.start, true) = Line { touched: false, ..line };
            segment.start = segment.address(1);
        }
    }

    /// About how much of the host's memory it takes.
    pub fn bytes(&self) -> usize {
        let segments = self.segments.iter();
        let listed =
            segments.map(|it| size_of_val(&it.lines[..]) + size_of_val(&it.allocations[..]));
        listed.sum::<usize>() + self.sparse.bytes() + size_of_val(&self.undo[..])
    }

    /// The globals of compiled code, if it is that which runs.
    fn globals(&self) -> Option<&Region> {
        self.regions.iter().find(|region| region.shape.compiled.is_some())
    }

    /// Makes the present state the one that [`reset`](Self::reset) goes back to.
    pub fn mark(&mut self) {
        (self.heap_marked, self.large_marked) = (self.heap.clone(), self.large.len());
        for (address, _) in std::mem::take(&mut self.undo) {
            line_mut(&mut self.segments, &mut self.sparse, address).touched = false;
        }
        for number in 0..self.segments.len() {
            let is_long = self.segments[number].lines.len() as u64 * LINE_BYTES >= LARGE_BYTES;
            if is_long && self.globals().is_some() {
                self.move_to_pages(number);
            }
            let segment = &mut self.segments[number];
            let fresh = segment.lines.iter_mut().skip(segment.lines_marked);
            fresh.for_each(|line| line.touched = false);
            (segment.lines_marked, segment.lines_kept) = (segment.lines.len(), segment.lines.len());
            segment.allocations_marked = segment.allocations.len();
        }
        self.sparse.mark();
        let is_wiped = |(address, line): &(Address, &Line)| {
            line.volatile && is_allocated(*address) && line.words != [0; 8]
        };
        let allocated =
            self.segments[1..].iter().flat_map(Segment::lines).chain(self.sparse.lines());
        self.volatile_marked = allocated.filter(is_wiped).map(|it| it.0).collect();
    }

    /// Goes back to the marked state.
    #[inline]
    pub fn reset(&mut self) {
        if self.heap.is_reusing {
            self.heap.is_reusing = self.heap_marked.is_reusing;
            self.heap.freed.clone_from(&self.heap_marked.freed);
        }
        for (address, marked) in &self.undo {
            *line_mut(&mut self.segments, &mut self.sparse, *address) = *marked;
        }
        self.undo.clear();
        for segment in &mut self.segments {
            segment.lines.truncate(segment.lines_kept);
            segment.allocations.truncate(segment.allocations_marked);
        }
        if !self.sparse.is_unused() {
            self.sparse.reset();
            self.large.truncate(self.large_marked);
        }
    }

    /// A line to change in such a way that resets keep the change. The store must just have been
    /// reset. If the line lies beyond the end of its arena, the gap is filled with blank allocated
    /// lines.
    #[inline(always)]
    pub fn overlay(&mut self, address: Address) -> &mut Line {
        let segment = self.segments.get_mut(segment_of(address)).filter(|it| it.start <= address);
        let (line, is_marked) = match segment {
            Some(segment) => {
                let index = segment.index(address);
                if index >= segment.lines.len() {
                    segment.lines.resize(index + 1, Line::blank(0, false));
                    segment.lines_kept = index + 1;
                }
                (&mut segment.lines[index], index < segment.lines_marked)
            }
            None => (self.sparse.line_mut(address, true), true),
        };
        if !line.is_covered && is_marked {
            self.beneath.push((address, *line));
            line.is_covered = true;
        }
        line
    }

    /// Drops the lines at the ends of the arenas that are no longer overlaid.
    #[inline]
    pub fn trim(&mut self) {
        for segment in &mut self.segments {
            while segment.lines_kept > segment.lines_marked
                && segment.lines.pop_if(|line| line.image == 0).is_some()
            {
                segment.lines_kept -= 1;
            }
        }
    }

    #[inline]
    pub fn reserve(
        &mut self,
        process: ProcessId,
        shape: &'static Shape,
        count: usize,
        site: Site,
    ) -> Result<Address, BadAccess> {
        let process = ProcessId::thread(process.index().min(self.segments.len() - 2) as u8);
        let segment = &mut self.segments[process.index() + 1];
        let bytes = shape.bytes().saturating_mul(count as u64);
        if bytes >= LARGE_BYTES && shape.compiled.is_some() {
            let start = self.sparse.reserve(process, shape, bytes).ok_or(BadAccess::ArenaFull)?;
            self.large.push((Allocation { start, shape, count, site }, segment.allocations.len()));
            return Ok(start);
        } else if bytes.div_ceil(LINE_BYTES) + segment.lines.len() as u64 > ARENA_LINES_MAX {
            return Err(BadAccess::ArenaFull);
        }
        let start = segment.address(segment.lines.len());
        if count > 0 {
            let word = if shape.compiled.is_some() && !shape.is_zeroed() { RUBBISH } else { 0 };
            segment.append(bytes, word, shape.compiled.is_some_and(|it| it.is_volatile));
            // A guard line keeps an overrun from reaching the next allocation, and lets C flush one
            // line too many.
            if bytes.is_multiple_of(LINE_BYTES) || shape.compiled.is_some() {
                segment.lines.push(Line { touched: true, ..Line::default() });
            }
            segment.allocations.push(Allocation { start, shape, count, site });
        }
        Ok(start)
    }

    /// The allocation that an address lies in or after, with the number of its process and its own
    /// number among that process's allocations, from 1.
    pub fn allocation(&self, address: Address) -> Option<(&Allocation, usize, usize)> {
        let process =
            if is_large(address) { owner(address) } else { segment_of(address).checked_sub(1)? };
        let large = self.large.iter().filter(|it| owner(it.0.start) == process);
        if is_large(address) {
            let start = self.sparse.extents[self.sparse.extent_at(address)?].block.start;
            let ((allocation, others), nth) = large.zip(1..).find(|it| it.0.0.start == start)?;
            return Some((allocation, process, others + nth));
        }
        let allocations = &self.segments.get(process + 1)?.allocations;
        let nth = allocations.partition_point(|allocation| allocation.start <= address);
        let allocation = &allocations[nth.checked_sub(1)?];
        Some((allocation, process, nth + large.filter(|it| it.1 < nth).count()))
    }

    #[inline(always)]
    fn listed(&self, address: Address) -> Option<&Line> {
        let segment = self.segments.get(segment_of(address))?;
        segment.lines.get(segment.index(address))
    }

    #[inline(always)]
    pub fn line(&self, address: Address) -> Option<&Line> {
        self.listed(address).or_else(|| self.sparse.line(address))
    }

    /// The line of some bytes, if they are allocated and it is in a segment's list.
    #[inline(always)]
    pub fn holding_listed(&self, address: Address, bytes: u8) -> Option<&Line> {
        self.listed(address).filter(|line| line.holds(address, bytes))
    }

    /// The line of some bytes, if they are allocated.
    #[inline(always)]
    pub fn holding(&self, address: Address, bytes: u8) -> Option<&Line> {
        match self.listed(address) {
            Some(line) => line.holds(address, bytes).then_some(line),
            None => self.sparse.holding(address, bytes),
        }
    }

    /// Every line but the untouched ones of large blocks, in no particular order.
    pub fn lines(&self) -> impl Iterator<Item = (Address, &Line)> {
        self.segments.iter().flat_map(Segment::lines).chain(self.sparse.lines())
    }

    /// A line that is known to exist, to be changed.
    #[inline(always)]
    pub fn touch(&mut self, address: Address) -> &mut Line {
        let line = line_mut(&mut self.segments, &mut self.sparse, address);
        if !line.touched {
            self.undo.push((address.line(), *line));
            line.touched = true;
        }
        line
    }

    /// Zeroes what is volatile, as a system crash does. Compiled code's globals get their marked
    /// values instead.
    pub fn clear_volatile(&mut self) {
        for index in 0..self.regions.len() {
            let region = &self.regions[index];
            if region.shape.compiled.is_some() {
                self.reboot_compiled(region.start..region.start.offset(region.bytes()));
            } else if region.volatile {
                for line in region.start.lines(region.bytes()) {
                    self.touch(line).words = [0; 8];
                }
            }
        }
    }

    #[cold]
    fn reboot_compiled(&mut self, globals: std::ops::Range<Address>) {
        // Where a line is in both lists, the one beneath comes last and wins.
        let changed = self.undo.iter().chain(&self.beneath).filter(|it| it.1.volatile);
        let mut first = Vec::from_iter(changed.filter_map(|(address, marked)| match *address {
            address if is_allocated(address) => Some((address, [0; 8])),
            address => globals.contains(&address).then_some((address, marked.words)),
        }));
        first.extend(self.volatile_marked.iter().map(|&address| (address, [0; 8])));
        for segment in &self.segments {
            let fresh = segment.lines.iter().enumerate().skip(segment.lines_marked);
            first
                .extend(fresh.filter(|it| it.1.volatile).map(|it| (segment.address(it.0), [0; 8])));
        }
        first.into_iter().for_each(|(address, words)| self.touch(address).words = words);
    }
}
