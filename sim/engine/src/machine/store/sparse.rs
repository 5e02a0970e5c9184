//! Lines that are kept in pages: those of large blocks, and those that a constructor has left.
//!
//! A page exists only once one of its lines has been touched. Copies of a store share their pages,
//! and a page is copied when it is first written.

use super::Block;
use super::line::{Line, RUBBISH};
use crashbed_memory::{Address, LINE_BYTES, ProcessId, Shape};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// Compiled code's blocks of at least so many bytes are *large*.
pub(super) const LARGE_BYTES: u64 = 1 << 20;

const PAGE_LINES: usize = 16;
const PAGE_BYTES: u64 = PAGE_LINES as u64 * LINE_BYTES;

/// A large block starts at a multiple of this, with at least as much unallocated before it.
const GAP_BYTES: u64 = 4096;

/// Each process has an area of 256 GiB for each [kind](BLANKS) of large block. So an address alone
/// says what an untouched line holds. The areas lie above all other addresses.
const AREA_SHIFT: u32 = 38;
const KINDS: u64 = 4;

/// An untouched line of a zeroed block, of one that holds rubbish, and of a volatile one.
static BLANKS: [Line; 3] =
    [Line::blank(0, false), Line::blank(RUBBISH, false), Line::blank(0, true)];
const VOLATILE: usize = 2;

type Page = [Line; PAGE_LINES];

/// Where a large block lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::machine) struct Extent {
    pub block: Block,
    pub is_freed: bool,
}

#[derive(Clone, Debug, Default)]
pub(in crate::machine) struct Sparse {
    pages: FxHashMap<u64, Arc<Page>>,
    /// The pages that a reset drops.
    fresh: Vec<u64>,
    /// By address.
    pub extents: Vec<Extent>,
    extents_marked: Vec<Extent>,
}

/// Whether an address lies in the areas of large blocks.
#[inline]
pub(in crate::machine) fn is_large(address: Address) -> bool {
    address.get() >> AREA_SHIFT >= KINDS
}

/// The process in whose areas a large block lies.
pub(in crate::machine) fn owner(address: Address) -> usize {
    ((address.get() >> AREA_SHIFT) / KINDS - 1) as usize
}

/// An untouched line of a large block. The only one outside the areas is that of the globals.
pub(in crate::machine) fn blank(address: Address) -> &'static Line {
    let kind = if is_large(address) { (address.get() >> AREA_SHIFT) % KINDS } else { KINDS };
    &BLANKS[VOLATILE.min(kind as usize)]
}

fn split(address: Address) -> (u64, usize) {
    (address.get() / PAGE_BYTES, (address.get() / LINE_BYTES) as usize % PAGE_LINES)
}

impl Sparse {
    pub fn bytes(&self) -> usize {
        self.pages.len() * size_of::<Page>()
    }

    pub fn mark(&mut self) {
        self.fresh.clear();
        self.extents_marked.clone_from(&self.extents);
    }

    /// Forgets the blocks and the pages that are newer than the mark.
    #[inline(never)]
    pub fn reset(&mut self) {
        self.fresh.drain(..).for_each(|page| drop(self.pages.remove(&page)));
        self.extents.clone_from(&self.extents_marked);
    }

    /// Whether it has no large block, and no page since the mark.
    #[inline(always)]
    pub fn is_unused(&self) -> bool {
        self.fresh.len() | self.extents.len() == 0
    }

    /// Whether any large block has been allocated or freed since the mark.
    #[inline]
    pub fn has_other_extents(&self) -> bool {
        self.extents != self.extents_marked
    }

    /// Makes room for a large block, unless its area is full.
    pub fn reserve(&mut self, process: ProcessId, shape: &Shape, bytes: u64) -> Option<Address> {
        let is_volatile = shape.compiled.is_some_and(|it| it.is_volatile);
        let kind = if is_volatile { VOLATILE as u64 } else { u64::from(!shape.is_zeroed()) };
        let area = (process.index() as u64 + 1) * KINDS + kind;
        let place = self.extents.partition_point(|it| it.block.start.get() >> AREA_SHIFT <= area);
        let used = self.extents[..place].last().map_or(0, |it| it.block.end().get());
        let start = used.max(area << AREA_SHIFT).next_multiple_of(GAP_BYTES) + GAP_BYTES;
        (start.checked_add(bytes)?.checked_add(GAP_BYTES)? >> AREA_SHIFT == area).then_some(())?;
        let block = Block { start: Address::new(start), bytes };
        self.extents.insert(place, Extent { block, is_freed: false });
        Some(block.start)
    }

    /// The place of the large block that has this line, or ends just before it.
    #[inline]
    pub fn extent_at(&self, address: Address) -> Option<usize> {
        let place = self.extents.partition_point(|it| it.block.start <= address).checked_sub(1)?;
        let guard = self.extents[place].block.end().offset(LINE_BYTES);
        (address.line() < guard).then_some(place)
    }

    #[inline(never)]
    pub fn line(&self, address: Address) -> Option<&Line> {
        let (page, index) = split(address);
        match self.pages.get(&page) {
            Some(page) if !is_large(address) => Some(&page[index]),
            page => self.extent_at(address).map(|_| page.map_or(blank(address), |it| &it[index])),
        }
    }

    /// The line of some bytes, if they are allocated.
    #[inline(never)]
    pub fn holding(&self, address: Address, bytes: u8) -> Option<&Line> {
        let (page, index) = split(address);
        let line = self.pages.get(&page).map(|page| &page[index]);
        if line.is_some() && !is_large(address) {
            return line.filter(|line| line.holds(address, bytes));
        }
        let Extent { block, is_freed } = self.extents[self.extent_at(address)?];
        (!is_freed && address.offset(bytes.into()) <= block.end())
            .then(|| line.unwrap_or(blank(address)))
    }

    /// A line to change. If its page is new, the next reset drops it unless it `is_kept`.
    #[inline(never)]
    pub fn line_mut(&mut self, address: Address, is_kept: bool) -> &mut Line {
        let (number, index) = split(address);
        let page = self.pages.entry(number).or_insert_with(|| {
            self.fresh.extend((!is_kept).then_some(number));
            let first = Address::new(number * PAGE_BYTES);
            Arc::new(std::array::from_fn(|nth| {
                let line = first.offset(nth as u64 * LINE_BYTES);
                let holds = |it: &Extent| (it.block.start..it.block.end()).contains(&line);
                let is_blank = is_large(line) || self.extents.first().is_some_and(holds);
                if is_blank { *blank(line) } else { Line::default() }
            }))
        });
        &mut Arc::make_mut(page)[index]
    }

    /// The lines that have pages, in no particular order.
    pub fn lines(&self) -> impl Iterator<Item = (Address, &Line)> {
        self.pages.iter().flat_map(|(number, page)| {
            Address::new(number * PAGE_BYTES).lines(PAGE_BYTES).zip(page.iter())
        })
    }

    /// The lines of a large block that have pages, in order.
    pub fn lines_of(&self, block: Block) -> Vec<Address> {
        let all = block.start.get() / PAGE_BYTES..block.end().get().div_ceil(PAGE_BYTES);
        let mut pages: Vec<u64> = match all.end - all.start < self.pages.len() as u64 {
            true => all.filter(|it| self.pages.contains_key(it)).collect(),
            false => self.pages.keys().copied().filter(|it| all.contains(it)).collect(),
        };
        pages.sort_unstable();
        pages.into_iter().flat_map(|it| Address::new(it * PAGE_BYTES).lines(PAGE_BYTES)).collect()
    }
}
