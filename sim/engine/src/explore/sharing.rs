//! Which accesses commute with everything that other processes do.
//!
//! Nobody declares what is private. A pass of the search *assumes* that processes use each word as
//! the earlier passes saw, and notes how they do. If that changes any answer, the pass is stale and
//! is made again. A pass that is not stale is sound: the first access that it missed would have a
//! run of known accesses before it, which the pass covers, so it would have been noted.

use crate::machine::is_allocated;
use crashbed_memory::{Address, Instruction, ProcessId};
use rustc_hash::FxHashMap;

/// In which direction a step can be moved past other processes' steps without losing a failure or
/// an outcome (Lipton, "Reduction", 1975).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mover {
    /// It commutes.
    Both,
    /// Earlier is at least as bad: a return orders more operations, and a flush covers fewer writes.
    Left,
    /// Later is at least as bad: an invocation.
    Right,
    /// Its place matters.
    Neither,
}

/// An instruction, without its values. Accesses to parts of one 8-byte word count as conflicts.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    pub process: ProcessId,
    pub instruction: Instruction,
    pub address: Address,
    pub wide: bool,
}

#[derive(Clone, Copy)]
enum Use {
    Read(usize),
    Write(usize),
    Flush,
}

impl Touch {
    #[inline(always)]
    fn uses(self) -> Option<[Use; 2]> {
        let word = (self.address.get() / 8 % 8) as usize;
        let words = [word, word | usize::from(self.wide)];
        match self.instruction {
            Instruction::Load | Instruction::Wait => Some(words.map(Use::Read)),
            Instruction::Flush | Instruction::OrderedFlush => Some([Use::Flush; 2]),
            Instruction::Fence
            | Instruction::FullFence
            | Instruction::Spin
            | Instruction::Random
            | Instruction::IsDead
            | Instruction::Sleep
            | Instruction::Wake => None,
            _ => Some(words.map(Use::Write)),
        }
    }
}

/// The byte that stands for one that the search has dropped. A true one that equals it only costs a pass.
pub(super) const BLOT: u8 = 0xd7;

/// Some words of a line, a bit for each.
#[derive(Clone, Copy)]
pub(super) struct Words {
    pub line: Address,
    pub mask: u8,
}

/// Whether any byte of a reply is [`BLOT`].
#[inline(always)]
pub(super) fn has_blot(reply: u128) -> bool {
    let each = |byte| u128::from_ne_bytes([byte; 16]);
    let others = reply ^ each(BLOT);
    others.wrapping_sub(each(1)) & !others & each(0x80) != 0
}

/// The processes that use a line in each way, one bit each.
#[derive(Clone, Copy, Default)]
struct Users {
    readers: [u16; 8],
    writers: [u16; 8],
    line_writers: u16,
    flushers: u16,
    /// Whether it has non-temporal stores, which let even one process's writes change places.
    is_streamed: bool,
    /// Whether a blot has been read there.
    is_needed: bool,
}

impl Users {
    #[inline(always)]
    fn of(&self, how: Use) -> u16 {
        match how {
            Use::Read(word) => self.readers[word],
            Use::Write(word) => self.writers[word],
            Use::Flush => self.flushers,
        }
    }

    fn add(&mut self, how: Use, process: u16) {
        match how {
            Use::Read(word) => self.readers[word] |= process,
            Use::Write(word) => {
                self.writers[word] |= process;
                self.line_writers |= process;
            }
            Use::Flush => self.flushers |= process,
        }
    }

    /// The users whose order against this use matters. While power can be lost, so does the order
    /// of all writes and flushes of a line.
    #[inline(always)]
    fn rivals(&self, how: Use, may_lose_power: bool) -> u16 {
        let if_so = |users| if may_lose_power { users } else { 0 };
        match how {
            Use::Read(word) => self.writers[word],
            Use::Write(word) => {
                let anyone = if self.is_streamed { u16::MAX } else { 0 };
                let near = self.line_writers | self.flushers | anyone;
                self.readers[word] | self.writers[word] | if_so(near)
            }
            Use::Flush => if_so(self.line_writers),
        }
    }
}

#[derive(Default)]
struct LineUse {
    assumed: Users,
    seen: Users,
}

impl LineUse {
    /// The one process that is assumed to use the line, with the words that it writes, unless they are needed.
    fn scratch(&self) -> Option<(ProcessId, u8)> {
        let Users { readers, writers, line_writers, is_needed, .. } = self.assumed;
        let users = readers.iter().fold(line_writers, |all, it| all | it);
        let mask = writers.iter().rev().fold(0, |mask, &it| mask << 1 | u8::from(it != 0));
        (users.is_power_of_two() && mask != 0 && !is_needed)
            .then(|| (ProcessId::new(users.ilog2() as usize), mask))
    }

    fn is_stale(&self, may_lose_power: bool) -> bool {
        let uses = (0..8).flat_map(|word| [Use::Read(word), Use::Write(word)]).chain([Use::Flush]);
        let mut cases = uses.flat_map(|how| (0..16).map(move |process| (how, 1u16 << process)));
        cases.any(|(how, own)| {
            let alone = |users: &Users, power| users.rivals(how, power) & !own == 0;
            let differs = |power| alone(&self.assumed, power) != alone(&self.seen, power);
            self.seen.of(how) & own != 0 && (differs(false) || differs(may_lose_power))
        })
    }
}

/// How the processes use memory while they run side by side.
#[derive(Default)]
pub(super) struct Sharing {
    lines: FxHashMap<Address, LineUse>,
    /// The fixed words that may be blotted when each process stops.
    scratch: [Vec<Words>; super::PROCESSES_MAX],
    /// Whether any process spins. Every write can wake it, so then none is private.
    pub spins: bool,
    /// Whether any process frees. An allocated record can change hands, so then none is private.
    pub frees: bool,
    /// Whether this pass has taken for private an access that is not, or has read a blot.
    pub stale: bool,
}

impl Sharing {
    /// How the access moves, or `None` if it has to be [noted](Self::note) first.
    #[inline(always)]
    pub fn mover(&self, touch: Touch, may_lose_power: bool) -> Option<Mover> {
        // A fence only makes the process's own flushes count, whenever it comes.
        let Some([low, high]) = touch.uses() else { return Some(Mover::Both) };
        let LineUse { assumed, seen } = self.lines.get(&touch.address.line())?;
        let own = 1 << touch.process.index();
        let streams = touch.instruction == Instruction::NonTemporalStore;
        if seen.of(low) & seen.of(high) & own == 0 || streams && !seen.is_streamed {
            return None;
        }
        let rivals = assumed.rivals(low, may_lose_power) | assumed.rivals(high, may_lose_power);
        Some(match low {
            Use::Write(_) if self.spins => Mover::Neither,
            Use::Read(_) | Use::Write(_) if self.frees && is_allocated(touch.address) => {
                Mover::Neither
            }
            _ if rivals & !own == 0 => Mover::Both,
            Use::Flush => Mover::Left,
            _ => Mover::Neither,
        })
    }

    /// Records an access. `power_matters` says whether any state of this search may lose power.
    pub fn note(&mut self, touch: Touch, power_matters: bool) {
        let line = self.lines.entry(touch.address.line()).or_default();
        for how in touch.uses().into_iter().flatten() {
            line.seen.add(how, 1 << touch.process.index());
        }
        line.seen.is_streamed |= touch.instruction == Instruction::NonTemporalStore;
        self.stale = self.stale || line.is_stale(power_matters);
    }

    #[inline]
    pub fn scratch(&self, process: ProcessId) -> &[Words] {
        &self.scratch[process.index()]
    }

    /// Whether this pass may have blotted an address.
    pub fn is_scratch(&self, address: Address) -> bool {
        self.scratch.iter().flatten().any(|it| it.line == address.line())
    }

    /// Records that a blot may have been read.
    pub fn note_needed(&mut self, address: Address) {
        self.lines.entry(address.line()).or_default().seen.is_needed = true;
        self.stale = true;
    }

    /// Starts a pass that assumes all that has been seen.
    pub fn assume_seen(&mut self) {
        self.scratch = Default::default();
        for (&line, uses) in &mut self.lines {
            uses.assumed = uses.seen;
            // A write over a blot would wake a spinning process where the true one might not.
            if let Some((process, mask)) =
                uses.scratch().filter(|_| !self.spins && !is_allocated(line))
            {
                self.scratch[process.index()].push(Words { line, mask });
            }
        }
        self.stale = false;
    }
}
