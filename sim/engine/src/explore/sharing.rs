//! Which accesses commute with everything that other processes do.
//!
//! The algorithm does not declare which words are private. Each pass of the search *assumes* that
//! processes use each word only as earlier passes saw, and records how they really use it. If a new
//! use changes whether some access commutes, the pass is *stale* and is repeated.
//!
//! A pass that is not stale is sound. Suppose that it missed some use, and take a run in which that
//! use is the first to be missed. The steps before it obey the assumptions, so the pass covers
//! them, and would have reached that use and recorded it.

use crate::machine::is_allocated;
use crashbed_memory::{Address, Instruction, ProcessId, Request};
use rustc_hash::FxHashMap;

/// In which direction a step can be moved past other processes' steps without losing a failure or
/// an outcome (Lipton, "Reduction", 1975).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mover {
    /// It commutes.
    Both,
    /// Moving it earlier loses no failure: a return then orders more operations, and a flush makes
    /// fewer writes durable.
    Left,
    /// Moving it later loses no failure, as with an invocation.
    Right,
    /// It cannot be moved.
    Neither,
}

/// An instruction, without its values. Accesses to parts of one 8-byte word count as conflicts.
#[derive(Clone, Copy)]
pub(super) struct Access {
    pub process: ProcessId,
    pub instruction: Instruction,
    pub address: Address,
    pub bytes: u8,
}

#[derive(Clone, Copy)]
enum Use {
    Read(usize),
    Write(usize),
    Flush,
}

impl Access {
    #[inline(always)]
    pub fn of(process: ProcessId, request: &Request) -> Self {
        let (Request { instruction, address, .. }, bytes) = (*request, request.bytes());
        Self { process, instruction, address, bytes }
    }

    /// How it uses its first word.
    #[inline(always)]
    fn first_use(self) -> Option<Use> {
        let word = (self.address.get() / 8 % 8) as usize;
        match self.instruction {
            Instruction::Load | Instruction::Wait => Some(Use::Read(word)),
            Instruction::Flush | Instruction::OrderedFlush => Some(Use::Flush),
            Instruction::Fence
            | Instruction::FullFence
            | Instruction::Spin
            | Instruction::Random
            | Instruction::IsDead
            | Instruction::Sleep
            | Instruction::Wake => None,
            _ => Some(Use::Write(word)),
        }
    }

    /// Its uses of the words after that. Up to 16 bytes that need not be aligned have up to two.
    #[inline(always)]
    fn later_uses(self, first: Use) -> impl Iterator<Item = Use> {
        let words = (self.address.get() as usize % 8 + usize::from(self.bytes)).div_ceil(8);
        (1..words).map(move |later| match first {
            Use::Read(word) => Use::Read((word + later) % 8),
            Use::Write(word) => Use::Write((word + later) % 8),
            Use::Flush => Use::Flush,
        })
    }
}

/// The byte that replaces a value that is thought to be dead. A real byte that happens to equal it
/// only costs an extra pass.
pub(super) const POISON: u8 = 0xd7;

/// Some words of a line, a bit for each.
#[derive(Clone, Copy)]
pub(super) struct Words {
    pub line: Address,
    pub mask: u8,
}

/// Whether any byte of a reply is [`POISON`].
#[inline(always)]
pub(super) fn has_poison(reply: u128) -> bool {
    let each = |byte| u128::from_ne_bytes([byte; 16]);
    let others = reply ^ each(POISON);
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
    /// Whether poison has been read from it, so that it must not be poisoned again.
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

    /// The processes whose accesses conflict with this use. While a crash can lose writes, all
    /// writes and flushes of one line conflict with each other too.
    #[inline(always)]
    fn conflicts(&self, how: Use, may_lose_power: bool) -> u16 {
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
    /// If the line may be poisoned, the only process that uses it and the words that this process
    /// writes.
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
            let alone = |users: &Users, power| users.conflicts(how, power) & !own == 0;
            let differs = |power| alone(&self.assumed, power) != alone(&self.seen, power);
            self.seen.of(how) & own != 0 && (differs(false) || differs(may_lose_power))
        })
    }
}

/// How the processes use memory while they run side by side.
#[derive(Default)]
pub(super) struct Sharing {
    lines: FxHashMap<Address, LineUse>,
    /// For each process, the words outside the heap that may be poisoned when it stops.
    scratch: [Vec<Words>; super::PROCESSES_MAX],
    /// Whether any process spins. Every write can wake it, so then none is private.
    pub spins: bool,
    /// Whether any process frees. An allocated record can change hands, so then none is private.
    pub frees: bool,
    /// Whether this pass has treated a shared word as private, or has read poison.
    pub stale: bool,
}

impl Sharing {
    pub fn bytes(&self) -> usize {
        self.lines.capacity() * size_of::<(Address, LineUse)>()
    }

    /// How the access moves, or `None` if it has to be [noted](Self::note) first.
    #[inline(always)]
    pub fn mover(&self, access: Access, may_lose_power: bool) -> Option<Mover> {
        // A fence affects only the process's own flushes, so it commutes with other processes.
        let Some(first) = access.first_use() else { return Some(Mover::Both) };
        let LineUse { assumed, seen } = self.lines.get(&access.address.line())?;
        let own = 1 << access.process.index();
        let streams = access.instruction == Instruction::NonTemporalStore;
        let (mut users, mut conflicts) = (seen.of(first), assumed.conflicts(first, may_lose_power));
        for how in access.later_uses(first) {
            users &= seen.of(how);
            conflicts |= assumed.conflicts(how, may_lose_power);
        }
        if users & own == 0 || streams && !seen.is_streamed {
            return None;
        }
        Some(match first {
            Use::Write(_) if self.spins => Mover::Neither,
            Use::Read(_) | Use::Write(_) if self.frees && is_allocated(access.address) => {
                Mover::Neither
            }
            _ if conflicts & !own == 0 => Mover::Both,
            Use::Flush => Mover::Left,
            _ => Mover::Neither,
        })
    }

    /// Records an access. `power_matters` says whether any state of this search may lose power.
    pub fn note(&mut self, access: Access, power_matters: bool) {
        let line = self.lines.entry(access.address.line()).or_default();
        if let Some(first) = access.first_use() {
            for how in std::iter::once(first).chain(access.later_uses(first)) {
                line.seen.add(how, 1 << access.process.index());
            }
        }
        line.seen.is_streamed |= access.instruction == Instruction::NonTemporalStore;
        self.stale = self.stale || line.is_stale(power_matters);
    }

    #[inline]
    pub fn scratch(&self, process: ProcessId) -> &[Words] {
        &self.scratch[process.index()]
    }

    /// Whether this pass may have poisoned an address.
    pub fn is_scratch(&self, address: Address) -> bool {
        self.scratch.iter().flatten().any(|it| it.line == address.line())
    }

    /// Records that poison may have been read from this address.
    pub fn note_needed(&mut self, address: Address) {
        self.lines.entry(address.line()).or_default().seen.is_needed = true;
        self.stale = true;
    }

    /// Starts a pass that assumes all that has been seen.
    pub fn assume_seen(&mut self) {
        self.scratch = Default::default();
        for (&line, uses) in &mut self.lines {
            uses.assumed = uses.seen;
            // A write over poison always changes the word, and so would wake a spinning process,
            // where a write over the real value might not.
            if let Some((process, mask)) =
                uses.scratch().filter(|_| !self.spins && !is_allocated(line))
            {
                self.scratch[process.index()].push(Words { line, mask });
            }
        }
        self.stale = false;
    }
}
