//! The writes that a crash may still take back, indexed by line.
//!
//! Each line knows its newest pending write, and each write the one before it. The constructor's
//! writes are *inherited*: all runs and all copies of a machine share them.

use crate::machine::store::{Line, Listing, Store};
use crashbed_memory::Address;
use std::sync::Arc;

/// The log drops the writes that have become durable once it is this long, and whenever it has
/// doubled since.
const SWEEP_MIN: usize = 4_096;

/// A visible write that is not known to be durable. There can be millions, so it has no padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(4))]
pub struct PendingWrite {
    /// What the cell held before.
    pub old: u128,
    /// What was written.
    pub new: u128,
    /// The cell.
    pub address: Address,
    /// The machine's tag when the write was issued.
    pub tag: u32,
    /// Its size.
    pub bytes: u8,
}

#[derive(Clone, Copy, Debug)]
struct Link {
    write: PendingWrite,
    /// The place of its line's previous write, if that is pending too.
    previous: u32,
}

#[derive(Clone, Debug, Default)]
struct Writes {
    links: Vec<Link>,
    /// Their lines. Some may have become clean.
    lines: Vec<Address>,
}

/// The places of the inherited writes come first, and then those of the run's own.
#[derive(Clone, Debug, Default)]
pub(in crate::machine) struct Log {
    inherited: Arc<Writes>,
    /// The number of inherited writes.
    first_own: u32,
    own: Writes,
    /// The pending writes before this place were made before the latest system crash.
    crashed_at: u32,
    swept: usize,
}

impl Log {
    pub fn bytes(&self) -> usize {
        let bytes = |it: &Writes| size_of_val(&it.links[..]) + size_of_val(&it.lines[..]);
        bytes(&self.inherited) + bytes(&self.own)
    }

    /// Makes all pending writes inherited ones. It comes just before the store's mark.
    pub fn mark(&mut self, store: &mut Store) {
        if self.first_own == 0 {
            self.tidy(store);
            self.own.lines.iter().for_each(|&it| store.touch(it).listing = Listing::Inherited);
            self.first_own = self.own.links.len() as u32;
            self.inherited = Arc::new(std::mem::take(&mut self.own));
        }
        assert!(self.own.lines.is_empty(), "only one constructor runs");
    }

    #[inline]
    pub fn reset(&mut self) {
        self.own.links.clear();
        self.own.lines.clear();
        (self.crashed_at, self.swept) = (0, 0);
    }

    #[inline(always)]
    fn end(&self) -> u32 {
        self.first_own + self.own.links.len() as u32
    }

    /// Notes that a line's pending writes are no longer only what it inherited.
    #[inline(always)]
    pub fn adopt(&mut self, address: Address, line: &mut Line) {
        if line.listing != Listing::Own {
            line.listing = Listing::Own;
            self.own.lines.push(address.line());
        }
    }

    /// Logs a write that has been made to this line.
    #[inline(always)]
    pub fn push(&mut self, line: &mut Line, write: PendingWrite) {
        self.adopt(write.address, line);
        let previous = std::mem::replace(&mut line.newest, self.end());
        line.written += 1;
        self.own.links.push(Link { write, previous });
    }

    /// A line's pending writes, newest first.
    #[inline]
    pub fn newest_first(&self, line: &Line) -> impl Iterator<Item = &PendingWrite> + use<'_> {
        let mut place = line.newest;
        (0..line.pending()).map(move |_| {
            let link = match place.checked_sub(self.first_own) {
                Some(own) => &self.own.links[own as usize],
                None => &self.inherited.links[place as usize],
            };
            place = link.previous;
            &link.write
        })
    }

    /// Whether a system crash has come since the line's pending writes, and nobody has decided yet
    /// which of them survived it.
    #[inline(always)]
    pub fn is_undecided(&self, line: &Line) -> bool {
        line.newest < self.crashed_at && !line.is_clean()
    }

    /// Whether any line can be undecided.
    #[inline(always)]
    pub fn has_undecided(&self) -> bool {
        self.crashed_at > 0
    }

    /// Makes every line that has pending writes undecided.
    pub fn crash(&mut self, store: &mut Store) {
        self.tidy(store);
        let has_any = !self.own.lines.is_empty() || self.inherited_lines(store).next().is_some();
        self.crashed_at = if has_any { self.end() } else { 0 };
    }

    /// The lines with pending writes that the run has touched, in no particular order.
    #[inline]
    pub fn own_lines<'a>(&'a self, store: &'a Store) -> impl Iterator<Item = (Address, &'a Line)> {
        dirty(&self.own.lines, Listing::Own, store)
    }

    /// The other lines with pending writes.
    #[inline]
    pub fn inherited_lines<'a>(
        &'a self,
        store: &'a Store,
    ) -> impl Iterator<Item = (Address, &'a Line)> {
        dirty(&self.inherited.lines, Listing::Inherited, store)
    }

    /// Takes the clean lines off the list.
    fn tidy(&mut self, store: &mut Store) {
        self.own.lines.retain(|&address| {
            let line = store.touch(address);
            line.listing = if line.is_clean() { Listing::None } else { Listing::Own };
            !line.is_clean()
        });
    }

    #[inline(always)]
    pub fn sweep_if_long(&mut self, store: &mut Store) {
        if self.own.links.len() >= SWEEP_MIN + 2 * self.swept {
            self.sweep(store);
        }
    }

    /// Drops the writes that have become durable. The rest keep their order, and move down in place.
    #[cold]
    fn sweep(&mut self, store: &mut Store) {
        const DROPPED: u32 = u32::MAX;
        self.tidy(store);
        let (first, links) = (self.first_own, &mut self.own.links);
        let mut moved = vec![DROPPED; links.len()];
        for (_, line) in dirty(&self.own.lines, Listing::Own, store) {
            let mut place = line.newest;
            for _ in 0..line.pending() {
                let Some(own) = place.checked_sub(first) else { break };
                (moved[own as usize], place) = (0, links[own as usize].previous);
            }
        }
        let crashed_own = self.crashed_at.saturating_sub(first) as usize;
        self.crashed_at -= moved[..crashed_own].iter().filter(|&&it| it == DROPPED).count() as u32;
        let kept = moved.iter_mut().filter(|it| **it != DROPPED);
        kept.zip(first..).for_each(|(moved, place)| *moved = place);
        let moved_to = |place: u32| {
            place.checked_sub(first).and_then(|own| moved.get(own as usize)).map_or(place, |&it| it)
        };
        let mut is_kept = moved.iter().map(|&it| it != DROPPED);
        links.retain(|_| is_kept.next() == Some(true));
        links.iter_mut().for_each(|link| link.previous = moved_to(link.previous));
        for &address in &self.own.lines {
            let line = store.touch(address);
            line.newest = moved_to(line.newest);
        }
        self.swept = links.len();
    }
}

#[inline]
fn dirty<'a>(
    lines: &'a [Address],
    listing: Listing,
    store: &'a Store,
) -> impl Iterator<Item = (Address, &'a Line)> {
    let lines = lines.iter().filter_map(|&address| Some((address, store.line(address)?)));
    lines.filter(move |(_, line)| line.listing == listing && !line.is_clean())
}
