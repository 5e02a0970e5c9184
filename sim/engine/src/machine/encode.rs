//! A machine's state as a few small numbers, for the explorer.
//!
//! Two machines that no later step or crash can tell apart get the same numbers: tags, counts of
//! past writes and the order of writes to different lines are left out. So is all that is still as
//! the constructor left it, pending writes included.

use super::Machine;
use super::ordering::Entry;
use super::persistence::{Flush, PendingWrite};
use super::store::{Block, Extent, Line, Listing, Store};
use crate::compact::{Interner, Packer, Unpacker};
use crate::set::SmallSet;
use crashbed_memory::{Address, LINE_BYTES, ProcessId};
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy, Eq)]
struct LineImage {
    address: Address,
    words: [u64; 8],
    allocated: u8,
    volatile: bool,
    /// If its pending writes are just those that it inherited: their number, and the place of the
    /// newest.
    inherited: (u32, u32),
}

#[inline(always)]
fn inherited(line: &Line) -> (u32, u32) {
    let has_any = line.listing == Listing::Inherited && !line.is_clean();
    if has_any { (line.pending(), line.newest) } else { (0, 0) }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct WriteImage {
    address: Address,
    bytes: u8,
    old: u128,
    new: u128,
    host: Option<ProcessId>,
}

impl LineImage {
    #[inline]
    fn of(address: Address, line: &Line) -> Self {
        let Line { words, allocated, volatile, .. } = *line;
        Self { address, words, allocated, volatile, inherited: inherited(line) }
    }

    #[inline(always)]
    fn lay_over(&self, line: &mut Line) {
        (line.words, line.allocated, line.volatile) = (self.words, self.allocated, self.volatile);
        ((line.written, line.newest), line.floor) = (self.inherited, 0);
        line.listing = if line.is_clean() { Listing::None } else { Listing::Inherited };
    }
}

impl PartialEq for LineImage {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (self.address, self.allocated, self.volatile, self.inherited)
            == (other.address, other.allocated, other.volatile, other.inherited)
            && same(&self.words, &other.words)
    }
}

impl Hash for LineImage {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.address.hash(hasher);
        self.words.iter().for_each(|word| word.hash(hasher));
    }
}

/// Faster than `==`, which calls `memcmp`.
#[inline(always)]
fn same(these: &[u64; 8], those: &[u64; 8]) -> bool {
    these.iter().zip(those).fold(0, |bits, (this, that)| bits | this ^ that) == 0
}

#[inline(always)]
fn differ(line: &Line, before: &Line) -> bool {
    !same(&line.words, &before.words)
        || line.allocated != before.allocated
        || before.listing == Listing::Inherited && inherited(line) != inherited(before)
}

/// Blank lines within an arena are left out of a state, which keeps it small when nodes are
/// allocated in batches.
#[inline(always)]
fn is_blank(line: &Line) -> bool {
    line.allocated == LINE_BYTES as u8 && !line.volatile && same(&line.words, &[0; 8])
}

impl WriteImage {
    #[inline]
    fn of(
        &PendingWrite { address, bytes, old, new, .. }: &PendingWrite,
        machine: &Machine,
    ) -> Self {
        let host = if machine.has_hosts() { machine.dirty_host(address) } else { None };
        Self { address, bytes, old, new, host }
    }
}

fn untagged(mut entry: Entry) -> Entry {
    if let Entry::Store { tag, .. } = &mut entry {
        *tag = 0;
    }
    entry
}

/// Numbers for the lines, pending writes and buffer entries met so far.
#[derive(Default)]
pub(crate) struct Parts {
    lines: Interner<LineImage>,
    /// For each numbered line, the number of the default contents at its address: the marked line,
    /// or else a blank one. Lines with their default contents are left out of a state.
    implied: Vec<u32>,
    writes: Interner<WriteImage>,
    entries: Interner<Entry>,
    extents: Interner<Vec<Extent>>,
}

impl Parts {
    pub fn bytes(&self) -> usize {
        self.lines.bytes()
            + size_of_val(&self.implied[..])
            + self.writes.bytes()
            + self.entries.bytes()
    }

    /// Gives a number to each part of the machine's state that has none.
    pub fn learn(&mut self, machine: &Machine) {
        machine.for_changed_lines(|address, line, before| {
            let image = LineImage::of(address, line);
            if self.lines.find(&image).is_none() {
                let implied = match before.image.checked_sub(1) {
                    Some(overlaid) => self.implied[overlaid as usize],
                    None => self.lines.intern(LineImage::of(address, before)),
                };
                self.lines.intern(image);
                self.implied.resize(self.lines.count() as usize, implied);
            }
        });
        let log = &machine.persistence.log;
        for write in log.own_lines(&machine.store).flat_map(|it| log.newest_first(it.1)) {
            self.writes.intern(WriteImage::of(write, machine));
        }
        for &entry in machine.ordering.buffers().iter().flat_map(|buffer| buffer.entries()) {
            self.entries.intern(untagged(entry));
        }
        self.extents.intern_ref(&machine.store.sparse.extents);
    }
}

/// Turns the states of one machine into numbers, and back. As far as possible, both directions
/// touch only the lines that have changed since the last state was decoded.
#[derive(Clone, Default)]
pub(crate) struct Codec {
    /// The numbers of the lines of the last decoded state, in rising order. They are laid over the
    /// marked state.
    overlaid: Vec<u32>,
    lines: Vec<u32>,
    /// The lines whose pending writes are listed, each between whether it has been decided and
    /// the number of its writes.
    dirty: Vec<(bool, Address, u32)>,
    /// The pending writes of one line, newest first, each with those who have flushed it.
    writes: Vec<(u32, u32)>,
}

/// The parts that only some states have, one bit each.
const HAS_UNDECIDED: u32 = 1;
const HAS_EXTENTS: u32 = 2;
const RARE_BITS: u32 = 2;

impl Codec {
    /// Appends the machine's state, or gives `None` if some part has no number yet. Unless
    /// `may_lose_power`, every write counts as durable.
    pub fn encode(
        &mut self,
        machine: &Machine,
        parts: &Parts,
        may_lose_power: bool,
        out: &mut Packer,
    ) -> Option<()> {
        self.encode_lines(machine, parts, out)?;
        let Machine { store, persistence, .. } = machine;
        if machine.is_reusing() {
            out.put(store.heap.freed.iter().count() as u32);
            for block in store.heap.freed.iter() {
                [block.start.get(), block.bytes].into_iter().for_each(|it| out.put_wide(it));
            }
        }
        if may_lose_power || persistence.log.has_undecided() || !store.sparse.is_unused() {
            self.encode_writes(machine, parts, may_lose_power, out)?;
        } else {
            out.put(0);
        }
        if !machine.buffered().small().is_empty() {
            for buffer in machine.ordering.buffers() {
                out.put(buffer.entries().len() as u32);
                for &entry in buffer.entries() {
                    out.put(parts.entries.find(&untagged(entry))?);
                }
            }
        }
        Some(())
    }

    /// Appends the pending writes and the large blocks. If there are none, that is one zero.
    fn encode_writes(
        &mut self,
        machine: &Machine,
        parts: &Parts,
        may_lose_power: bool,
        out: &mut Packer,
    ) -> Option<()> {
        let (store, log) = (&machine.store, &machine.persistence.log);
        let lines =
            log.own_lines(store).map(|(at, line)| (!log.is_undecided(line), at, line.pending()));
        self.dirty.clear();
        self.dirty.extend(lines.filter(|it| may_lose_power || !it.0));
        self.dirty.sort_unstable();
        let (undecided, decided) = self.dirty.split_at(self.dirty.partition_point(|it| !it.0));
        let has_undecided = log.has_undecided()
            && (!undecided.is_empty() || log.inherited_lines(store).next().is_some());
        let has_extents = store.sparse.has_other_extents();
        let rare = u32::from(has_undecided) * HAS_UNDECIDED + u32::from(has_extents) * HAS_EXTENTS;
        let writes = |lines: &[(bool, Address, u32)]| lines.iter().map(|it| it.2).sum::<u32>();
        out.put(writes(decided) << RARE_BITS | rare);
        if has_extents {
            out.put(parts.extents.find(&store.sparse.extents)?);
        }
        if has_undecided {
            out.put(writes(undecided));
        }
        for &(_, address, _) in &self.dirty {
            let line = store.line(address).expect("it is listed");
            self.writes.clear();
            for (write, place) in log.newest_first(line).zip((line.floor..line.written).rev()) {
                let number = parts.writes.find(&WriteImage::of(write, machine))?;
                self.writes.push((number, machine.flushers_of::<1>(address, place).bits() as u32));
            }
            for &(number, flushers) in self.writes.iter().rev() {
                out.put(number);
                out.put(flushers);
            }
        }
        Some(())
    }

    #[inline]
    fn encode_lines(&mut self, machine: &Machine, parts: &Parts, out: &mut Packer) -> Option<()> {
        let (lines, mut is_known) = (&mut self.lines, true);
        lines.clone_from(&self.overlaid);
        machine.for_changed_lines(
            #[inline(always)]
            |address, line, before| {
                let Some(number) = parts.lines.find(&LineImage::of(address, line)) else {
                    return is_known = false;
                };
                let old =
                    before.image.checked_sub(1).and_then(|old| lines.binary_search(&old).ok());
                match (old, parts.implied[number as usize] == number) {
                    (Some(place), false) => settle(lines, place, number),
                    (Some(place), true) => drop(lines.remove(place)),
                    (None, false) => {
                        lines.push(number);
                        let last = lines.len() - 1;
                        settle(lines, last, number);
                    }
                    (None, true) => {}
                }
            },
        );
        out.put_rising(lines);
        is_known.then_some(())
    }

    /// Lays `lines` over the store, in place of `overlaid`.
    #[inline]
    fn overlay(&mut self, store: &mut Store, parts: &Parts) {
        // Most lines are in both states. The others are left over from the old one.
        let mut left_over = self.overlaid.len();
        for &number in &self.lines {
            let image = &parts.lines[number];
            let line = store.overlay(image.address);
            left_over -= usize::from(line.image != 0);
            line.image = number + 1;
            image.lay_over(line);
        }
        for &number in self.overlaid.iter().rev() {
            if left_over == 0 {
                break;
            }
            let line = store.overlay(parts.lines[number].address);
            if line.image == number + 1 && self.lines.binary_search(&number).is_err() {
                (line.image, left_over) = (0, left_over - 1);
                parts.lines[parts.implied[number as usize]].lay_over(line);
            }
        }
        store.trim();
        std::mem::swap(&mut self.lines, &mut self.overlaid);
    }

    /// Puts a [marked](Machine::mark) machine in the state that the rest of `input` describes.
    pub fn decode(&mut self, machine: &mut Machine, parts: &Parts, input: &mut Unpacker) {
        machine.reset();
        input.take_rising(&mut self.lines);
        if self.lines != self.overlaid {
            self.overlay(&mut machine.store, parts);
        }
        if machine.is_reusing() {
            machine.store.heap.freed.clear();
            for _ in 0..input.take() {
                let (start, bytes) = (Address::new(input.take_wide()), input.take_wide());
                machine.store.heap.freed.insert(Block { start, bytes });
            }
        }
        let header = input.take();
        if header & HAS_EXTENTS != 0 {
            machine.store.sparse.extents.clone_from(&parts.extents[input.take()]);
        }
        if header & HAS_UNDECIDED != 0 {
            machine.restore_writes(input.take(), parts, input);
            machine.persistence.log.crash(&mut machine.store);
        }
        if header >> RARE_BITS > 0 {
            machine.restore_writes(header >> RARE_BITS, parts, input);
        }
        for process in ProcessId::all(machine.ordering.buffers().len()) {
            if input.is_empty() {
                break;
            }
            for _ in 0..input.take() {
                machine.ordering.issue(process, parts.entries[input.take()]);
            }
        }
    }
}

/// Replaces the element at `place` of a sorted list with `number`, and keeps the list sorted.
#[inline(always)]
fn settle(numbers: &mut [u32], mut place: usize, number: u32) {
    while numbers.get(place + 1).is_some_and(|&next| next < number) {
        (numbers[place], place) = (numbers[place + 1], place + 1);
    }
    while place > 0 && numbers[place - 1] > number {
        (numbers[place], place) = (numbers[place - 1], place - 1);
    }
    numbers[place] = number;
}

/// One process's unfenced flushes, set aside.
#[derive(Clone, Default)]
pub(crate) struct Flushes(Vec<Flush>);

impl Machine {
    /// Makes every write durable, and that state the marked one.
    pub(crate) fn make_durable(&mut self) {
        self.keep(&self.dirty(None));
        self.mark();
    }

    /// A line's words, to be changed directly, bypassing the caches and the buffers.
    #[inline]
    pub(crate) fn words_mut(&mut self, line: Address) -> Option<&mut [u64; 8]> {
        self.store.line(line)?;
        Some(&mut self.store.touch(line).words)
    }

    /// Exchanges a process's unfenced flushes with those set aside.
    pub(crate) fn swap_flushes(&mut self, process: ProcessId, aside: &mut Flushes) {
        std::mem::swap(&mut self.persistence.flushes[process.index()], &mut aside.0);
    }

    /// The cell and its size, if the oldest entry of a process's buffer is a store.
    pub(crate) fn oldest_store(&self, process: ProcessId) -> Option<(Address, u8)> {
        match self.ordering.of(process).entries().front() {
            Some(&Entry::Store { address, bytes, .. }) => Some((address, bytes)),
            _ => None,
        }
    }

    /// The position of a `clflushopt` that may leave a process's buffer now.
    pub(crate) fn free_flush(&self, process: ProcessId) -> Option<usize> {
        let buffer = self.ordering.of(process);
        buffer
            .drainable()
            .find(|&it| matches!(buffer.entries()[it], Entry::Flush { ordered: false, .. }))
    }

    /// Visits each line that a reset would change or drop, with what it would then be.
    #[inline(always)]
    fn for_changed_lines(&self, mut visit: impl FnMut(Address, &Line, &Line)) {
        const BLANK: Line = Line::blank(0, false);
        for (address, before) in &self.store.undo {
            if let Some(line) = self.store.line(*address).filter(|line| differ(line, before)) {
                visit(*address, line, before);
            }
        }
        for segment in &self.store.segments {
            for index in segment.lines_kept..segment.lines.len() {
                if !is_blank(&segment.lines[index]) {
                    visit(segment.address(index), &segment.lines[index], &BLANK);
                }
            }
        }
    }

    /// Logs so many pending writes again.
    #[inline(never)]
    fn restore_writes(&mut self, writes: u32, parts: &Parts, input: &mut Unpacker) {
        for _ in 0..writes {
            let WriteImage { address, bytes, old, new, host } = parts.writes[input.take()];
            let (line, flushers) = (self.store.touch(address), input.take());
            line.host = host.unwrap_or_default();
            self.persistence.log.push(line, PendingWrite { address, bytes, old, new, tag: 0 });
            for flusher in SmallSet::from_bits(flushers.into()) {
                let flushes = &mut self.persistence.flushes[flusher.index()];
                flushes.push(Flush { line: address.line(), covers: line.written });
            }
        }
    }
}

#[cfg(test)]
impl Machine {
    /// Hashes the state as it is stored, for a search that must not rely on [`Codec`].
    pub(crate) fn hash_all(&self, hasher: &mut impl Hasher) {
        (self.is_reusing(), Vec::from_iter(self.store.heap.freed.iter())).hash(hasher);
        for (address, line) in self.store.lines() {
            (address, line.words, line.written, line.floor, line.allocated).hash(hasher);
            self.writes_in(address).iter().for_each(|it| WriteImage::of(it, self).hash(hasher));
        }
        for (buffer, flushes) in self.ordering.buffers().iter().zip(&self.persistence.flushes) {
            (buffer.entries(), flushes.len()).hash(hasher);
            flushes.iter().for_each(|it| (it.line, it.covers).hash(hasher));
        }
    }
}
