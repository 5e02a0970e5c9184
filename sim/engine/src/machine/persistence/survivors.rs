//! Which of a line's pending writes survive a crash.
//!
//! That is decided when the line is first accessed after the crash, as in Jaaru (Gorjiara, Xu and
//! Demsky, ASPLOS 2021), or sooner if the caller wishes. Until then the line is *undecided*. So a
//! crash costs nothing for the lines that nobody reads again.

use super::log::PendingWrite;
use crate::machine::store::Line;
use crate::machine::{Machine, MachineConfig};
use crashbed_memory::{Address, Instruction, ProcessId, Request};
use smallvec::SmallVec;

/// A *unit* of persistence and a number of its pending writes, counted from the oldest. A crash
/// always keeps the oldest writes of a unit. A unit is a cache line, or one word of it where words
/// persist separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dirty {
    /// The line or word.
    pub address: Address,
    /// The number of writes.
    pub writes: u32,
}

impl Dirty {
    /// The number of ways in which a crash can keep some of these writes.
    pub(crate) fn ways(dirty: &[Self]) -> usize {
        dirty.iter().fold(1, |ways, unit| ways.saturating_mul(unit.writes as usize + 1))
    }

    /// What survives in one of those ways. Way 0 keeps every write, and the last keeps none.
    pub(crate) fn survivors(dirty: &[Self], mut way: usize) -> Vec<Self> {
        let keep = |unit: &Self| {
            let lost = way % (unit.writes as usize + 1);
            way /= unit.writes as usize + 1;
            Self { writes: unit.writes - lost as u32, ..*unit }
        };
        dirty.iter().map(keep).collect()
    }
}

fn unit(write: &PendingWrite, config: MachineConfig) -> Address {
    match config.lines_persist_in_order {
        true => write.address.line(),
        false => Address::new(write.address.get() & !7),
    }
}

fn word(address: Address) -> usize {
    address.get() as usize / 8 % 8
}

/// Some units in order of address, line by line.
fn by_line(units: &[Dirty]) -> impl Iterator<Item = &[Dirty]> {
    units.chunk_by(|this, next| this.address.line() == next.address.line())
}

impl Machine {
    /// Whether any line can be undecided.
    #[inline(always)]
    pub fn has_undecided(&self) -> bool {
        self.persistence.log.has_undecided()
    }

    /// Whether a request must wait until its line has been decided.
    #[inline]
    pub fn is_undecided(&self, request: &Request) -> bool {
        let reads = matches!(request.instruction, Instruction::Wait | Instruction::Wake);
        (reads || request.instruction.accesses())
            && self
                .store
                .line(request.address)
                .is_some_and(|it| self.persistence.log.is_undecided(it))
    }

    fn undecided_lines(&self) -> impl Iterator<Item = Address> {
        let log = &self.persistence.log;
        let lines = log.own_lines(&self.store).chain(log.inherited_lines(&self.store));
        lines.filter(|it| log.is_undecided(it.1)).map(|it| it.0)
    }

    /// Whether any line is undecided.
    pub(in crate::machine) fn needs_deciding(&self) -> bool {
        self.has_undecided() && self.undecided_lines().next().is_some()
    }

    /// Lists the units of all undecided lines, by address.
    pub(crate) fn undecided(&self, dirty: &mut Vec<Dirty>) {
        self.undecided_lines().for_each(|line| self.dirty_in_line(line, dirty));
        dirty.sort_unstable_by_key(|unit| unit.address);
    }

    /// Appends the units of one line that have pending writes, by address.
    pub fn dirty_in_line(&self, address: Address, dirty: &mut Vec<Dirty>) {
        let Some(line) = self.store.line(address).filter(|it| !it.is_clean()) else { return };
        if self.config().lines_persist_in_order {
            return dirty.push(Dirty { address: address.line(), writes: line.pending() });
        }
        let mut counts = [0; 8];
        self.persistence.log.newest_first(line).for_each(|it| counts[word(it.address)] += 1);
        let words = (0..).zip(counts).filter(|it| it.1 > 0);
        dirty.extend(
            words.map(|(nth, writes)| Dirty { address: address.line().offset(8 * nth), writes }),
        );
    }

    /// Lists, by address, what a crash now would put at risk: the system's, or on `cxl` one host's.
    /// If that is more than `lines_max` lines, it lists nothing and says no.
    pub fn at_risk(
        &self,
        host: Option<ProcessId>,
        lines_max: usize,
        dirty: &mut Vec<Dirty>,
    ) -> bool {
        let log = &self.persistence.log;
        // The inherited lines are all undecided after a crash.
        let inherited = log.inherited_lines(&self.store).take_while(|_| !log.has_undecided());
        let is_hit = |line: &Line| !log.is_undecided(line) && host.is_none_or(|it| it == line.host);
        let hit = log.own_lines(&self.store).chain(inherited).filter(|it| is_hit(it.1));
        dirty.clear();
        for (nth, (address, _)) in hit.enumerate() {
            if nth == lines_max {
                dirty.clear();
                return false;
            }
            self.dirty_in_line(address, dirty);
        }
        dirty.sort_unstable_by_key(|unit| unit.address);
        true
    }

    /// All that a crash now would put at risk, as [`at_risk`](Self::at_risk) lists it.
    pub fn dirty(&self, host: Option<ProcessId>) -> Vec<Dirty> {
        let mut dirty = Vec::new();
        self.at_risk(host, usize::MAX, &mut dirty);
        dirty
    }

    /// The pending writes of a line, oldest first.
    pub fn writes_in(&self, address: Address) -> SmallVec<[&PendingWrite; 8]> {
        let line = self.store.line(address).into_iter();
        let mut writes: SmallVec<_> =
            line.flat_map(|it| self.persistence.log.newest_first(it)).collect();
        writes.reverse();
        writes
    }

    /// The pending writes of a unit, oldest first.
    pub fn writes_of(&self, address: Address) -> impl Iterator<Item = &PendingWrite> {
        self.writes_in(address)
            .into_iter()
            .filter(move |write| unit(write, self.config()) == address)
    }

    /// Visits the writes that one line loses, newest first. `kept` counts the survivors of each of
    /// its units.
    fn for_lost(&self, kept: &[Dirty], mut visit: impl FnMut(&PendingWrite)) {
        let line = self.store.line(kept[0].address).expect("it has pending writes");
        let writes = || self.persistence.log.newest_first(line);
        if self.config().lines_persist_in_order {
            return writes().take((line.pending() - kept[0].writes) as usize).for_each(visit);
        }
        let (mut older, mut survivors) = ([0; 8], [0; 8]);
        writes().for_each(|write| older[word(write.address)] += 1);
        kept.iter().for_each(|unit| survivors[word(unit.address)] = unit.writes);
        // A 16-byte write counts with its low word, and also survives with a later write to the high.
        let mut settled = 0u8;
        for write in writes() {
            let word = word(write.address);
            older[word] -= 1;
            let words = if write.bytes == 16 { 3 } else { 1 } << word;
            if older[word] < survivors[word] || settled & words != 0 {
                settled |= words;
            } else {
                visit(write);
            }
        }
    }

    /// Decides some lines. `kept` has all their units by address, each with its count lowered to the
    /// number of writes that survive. The others are undone, and the lines are then durable.
    pub fn keep(&mut self, kept: &[Dirty]) -> bool {
        let mut has_lost = false;
        for units in by_line(kept) {
            let mut line = *self.store.touch(units[0].address);
            self.for_lost(units, |lost| {
                line.write(lost.address, lost.bytes, lost.old);
                has_lost = true;
            });
            line.floor = line.written;
            *self.store.touch(units[0].address) = line;
        }
        has_lost
    }

    /// The writes that [`keep`](Self::keep) would undo: each unit's together, oldest first.
    pub fn lost(&self, kept: &[Dirty]) -> Vec<PendingWrite> {
        let mut lost = Vec::new();
        for units in by_line(kept) {
            let first = lost.len();
            self.for_lost(units, |write| lost.push(*write));
            lost[first..].reverse();
            lost[first..].sort_by_key(|write| unit(write, self.config()));
        }
        lost
    }

    /// What a cell would hold if its line kept only these writes. `kept` is as for
    /// [`keep`](Self::keep), and may leave the line out.
    pub fn value_keeping(&self, kept: &[Dirty], address: Address, bytes: u8) -> Option<u128> {
        let mut line = *self.store.line(address)?;
        let first = kept.partition_point(|unit| unit.address < address.line());
        let units =
            by_line(&kept[first..]).next().filter(|it| it[0].address.line() == address.line());
        units
            .inspect(|it| self.for_lost(it, |lost| line.write(lost.address, lost.bytes, lost.old)));
        Some(line.read(address, bytes))
    }

    /// What a cell would hold if all its pending writes were lost.
    pub fn durable(&self, address: Address, bytes: u8) -> Option<u128> {
        let mut line = *self.store.line(address)?;
        for write in self.persistence.log.newest_first(&line) {
            line.write(write.address, write.bytes, write.old);
        }
        Some(line.read(address, bytes))
    }
}
