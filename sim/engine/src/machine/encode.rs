//! A machine's state as a few small numbers, for the explorer.
//!
//! Two machines that no later step or crash can tell apart get the same numbers: tags, counts of
//! past writes and the order of writes to different lines are left out.

use super::Machine;
use super::buffer::Entry;
use super::cache::{Flush, PendingWrite};
use super::store::{Block, Line, line_address, locate};
use crate::compact::{Interner, Packer, Unpacker};
use crashbed_memory::{Address, LINE_BYTES, ProcessId};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LineImage {
    address: Address,
    words: [u64; 8],
    allocated: u8,
    volatile: bool,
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
        Self { address, words: line.words, allocated: line.allocated, volatile: line.volatile }
    }

    #[inline]
    fn shows(&self, address: Address, line: &Line) -> bool {
        (self.address, self.allocated, self.volatile) == (address, line.allocated, line.volatile)
            && same(&self.words, &line.words)
    }
}

/// Faster than `==`, which calls `memcmp`.
#[inline(always)]
fn same(these: &[u64; 8], those: &[u64; 8]) -> bool {
    these.iter().zip(those).fold(0, |bits, (this, that)| bits | this ^ that) == 0
}

fn differ(line: &Line, before: &Line) -> bool {
    !same(&line.words, &before.words) || line.allocated != before.allocated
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
    writes: Interner<WriteImage>,
    entries: Interner<Entry>,
}

impl Parts {
    pub fn bytes(&self) -> usize {
        self.lines.bytes() + self.writes.bytes() + self.entries.bytes()
    }
}

/// Turns machines that share one marked state into numbers, and back.
#[derive(Clone)]
pub(crate) struct Codec {
    /// How many lines each segment has in the marked state.
    marked: Vec<usize>,
    /// The number that each line had last, which saves hashing the many that have not changed.
    guesses: Vec<Vec<u32>>,
    lines: Vec<u32>,
    writes: Vec<PendingWrite>,
}

impl Codec {
    /// For a machine that is in its marked state.
    pub fn new(machine: &Machine) -> Self {
        let marked: Vec<usize> = machine.store.segments.iter().map(|it| it.lines.len()).collect();
        let guesses = vec![Vec::new(); marked.len()];
        Self { marked, guesses, lines: Vec::new(), writes: Vec::new() }
    }

    /// Gives a number to each part of the machine's state that has none.
    pub fn learn(&self, machine: &Machine, parts: &mut Parts) {
        machine.for_touched_lines(&self.marked, |address, line, before| {
            if before.is_none_or(|before| differ(line, before)) {
                parts.lines.intern(LineImage::of(address, line));
            }
        });
        for write in machine.pending_writes() {
            parts.writes.intern(WriteImage::of(write, machine));
        }
        for &entry in machine.buffers.iter().flat_map(|buffer| buffer.entries()) {
            parts.entries.intern(untagged(entry));
        }
    }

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
        if machine.is_reusing() {
            out.put(machine.store.heap.freed.len() as u32);
            for block in &machine.store.heap.freed {
                let (segment, line) = locate(block.start);
                for number in [segment as u32, line as u32, block.bytes as u32] {
                    out.put(number);
                }
            }
        }
        self.writes.clear();
        if may_lose_power {
            self.writes.extend(machine.pending_writes());
            self.writes.sort_unstable_by_key(|write| (write.address.line(), write.place));
        }
        out.put(self.writes.len() as u32);
        for write in &self.writes {
            out.put(parts.writes.find(&WriteImage::of(write, machine))?);
            out.put(machine.flushers(write) as u32);
        }
        if machine.buffered != 0 {
            for buffer in &machine.buffers {
                out.put(buffer.entries().len() as u32);
                for &entry in buffer.entries() {
                    out.put(parts.entries.find(&untagged(entry))?);
                }
            }
        }
        Some(())
    }

    fn encode_lines(&mut self, machine: &Machine, parts: &Parts, out: &mut Packer) -> Option<()> {
        let Self { marked, guesses, lines, .. } = self;
        let mut known = true;
        lines.clear();
        machine.for_touched_lines(
            marked,
            #[inline(always)]
            |address, line, before| {
                // Only a line that differs from its marked state ever gets a number.
                let guess = guess_for(guesses, address);
                if parts.lines.get(*guess).is_some_and(|image| image.shows(address, line)) {
                    return lines.push(*guess);
                }
                if before.is_some_and(|before| !differ(line, before)) {
                    return;
                }
                match parts.lines.find(&LineImage::of(address, line)) {
                    Some(number) => *guess = number,
                    None => known = false,
                }
                lines.push(*guess);
            },
        );
        lines.sort_unstable();
        out.put(lines.len() as u32);
        let mut previous = 0;
        for &number in lines.iter() {
            out.put(number - std::mem::replace(&mut previous, number));
        }
        known.then_some(())
    }

    /// Puts a [settled](Machine::settled) machine in the state that the rest of `input` describes.
    pub fn decode(&mut self, machine: &mut Machine, parts: &Parts, input: &mut Unpacker) {
        machine.reset();
        let mut number = 0;
        for _ in 0..input.take() {
            number += input.take();
            let image = &parts.lines[number];
            *guess_for(&mut self.guesses, image.address) = number;
            let (segment, index) = locate(image.address);
            let lines = &mut machine.store.segments[segment].lines;
            if lines.len() <= index {
                let mut blank = Line::default();
                blank.allocated = LINE_BYTES as u8;
                lines.resize(index + 1, blank);
            }
            let line = match index < self.marked[segment] {
                true => machine.store.touch(image.address),
                false => &mut lines[index],
            };
            (line.words, line.allocated, line.volatile) =
                (image.words, image.allocated, image.volatile);
        }
        if machine.is_reusing() {
            machine.store.heap.freed.clear();
            for _ in 0..input.take() {
                let start = line_address(input.take() as usize, input.take() as usize);
                machine.store.heap.freed.push(Block { start, bytes: input.take().into() });
            }
        }
        for _ in 0..input.take() {
            machine.restore_write(parts.writes[input.take()], input.take());
        }
        for (process, buffer) in machine.buffers.iter_mut().enumerate() {
            if input.is_empty() {
                break;
            }
            for _ in 0..input.take() {
                buffer.push(parts.entries[input.take()]);
                machine.buffered |= 1 << process;
            }
        }
    }
}

#[inline]
fn guess_for(guesses: &mut [Vec<u32>], address: Address) -> &mut u32 {
    let (segment, index) = locate(address);
    let guesses = &mut guesses[segment];
    if guesses.len() <= index {
        guesses.resize(index + 1, 0);
    }
    &mut guesses[index]
}

/// One process's unfenced flushes, set aside.
#[derive(Clone, Default)]
pub(crate) struct Flushes(Vec<Flush>);

impl Machine {
    /// A copy whose marked state is this one with every write durable.
    pub(crate) fn settled(&self) -> Self {
        let mut machine = self.clone();
        let lines = machine.store.segments.iter_mut().flat_map(|segment| &mut segment.lines);
        lines.for_each(|line| line.floor = line.written);
        machine.mark();
        machine
    }

    /// What a line holds, to be changed behind the back of caches and buffers.
    #[inline]
    pub(crate) fn words_mut(&mut self, line: Address) -> Option<&mut [u64; 8]> {
        self.store.line(line)?;
        Some(&mut self.store.touch(line).words)
    }

    /// Exchanges a process's unfenced flushes with those set aside.
    pub(crate) fn swap_flushes(&mut self, process: ProcessId, aside: &mut Flushes) {
        std::mem::swap(&mut self.cache.flushes[process.index()], &mut aside.0);
    }

    /// The cell and whether it is wide, if the oldest entry of a process's buffer is a store.
    pub(crate) fn oldest_store(&self, process: ProcessId) -> Option<(Address, bool)> {
        match self.buffers[process.index()].entries().first() {
            Some(&Entry::Store { address, bytes, .. }) => Some((address, bytes == 16)),
            _ => None,
        }
    }

    /// The position of a `clflushopt` that may leave a process's buffer now.
    pub(crate) fn free_flush(&self, process: ProcessId) -> Option<usize> {
        let buffer = &self.buffers[process.index()];
        buffer
            .drainable()
            .find(|&it| matches!(buffer.entries()[it], Entry::Flush { ordered: false, .. }))
    }

    /// Visits each line that is new, and each that has been touched with its marked state. Blank lines
    /// in the midst of an arena go without saying, which matters where nodes come in batches.
    #[inline(always)]
    fn for_touched_lines(
        &self,
        marked: &[usize],
        mut visit: impl FnMut(Address, &Line, Option<&Line>),
    ) {
        for (address, before) in &self.store.undo {
            let (segment, index) = locate(*address);
            if index < marked[segment] {
                visit(*address, &self.store.segments[segment].lines[index], Some(before));
            }
        }
        for (number, segment) in self.store.segments.iter().enumerate() {
            for (index, line) in segment.lines.iter().enumerate().skip(marked[number]) {
                let is_blank = line.allocated == LINE_BYTES as u8 && same(&line.words, &[0; 8]);
                if !is_blank || line.volatile || index + 1 == segment.lines.len() {
                    visit(line_address(number, index), line, None);
                }
            }
        }
    }

    fn restore_write(
        &mut self,
        WriteImage { address, bytes, old, new, host }: WriteImage,
        flushers: u32,
    ) {
        let line = self.store.touch(address);
        line.written += 1;
        line.host = host.unwrap_or_default();
        let place = line.written;
        self.cache.log.push(PendingWrite { address, bytes, old, new, tag: 0, place });
        for (process, flushes) in self.cache.flushes.iter_mut().enumerate() {
            if flushers >> process & 1 != 0 {
                flushes.push(Flush { line: address.line(), covers: place });
            }
        }
    }
}

#[cfg(test)]
impl Machine {
    /// Hashes the state as it is stored, for a search that must not rely on [`Codec`].
    pub(crate) fn hash_all(&self, hasher: &mut impl std::hash::Hasher) {
        use std::hash::Hash;
        self.store.heap.hash(hasher);
        for segment in &self.store.segments {
            segment.lines.len().hash(hasher);
            segment
                .lines
                .iter()
                .for_each(|it| (it.words, it.written, it.floor, it.allocated).hash(hasher));
        }
        self.pending_writes().for_each(|it| (WriteImage::of(it, self), it.place).hash(hasher));
        for (buffer, flushes) in self.buffers.iter().zip(&self.cache.flushes) {
            (buffer.entries(), flushes.len()).hash(hasher);
            flushes.iter().for_each(|it| (it.line, it.covers).hash(hasher));
        }
    }
}
