//! Finds the accesses that conflict, by vector clocks.
//!
//! Only steps order threads: a load comes after the store that it reads, and a system call after all
//! earlier ones. An access that is no step must be ordered with every access that it conflicts with,
//! or else its place in the schedule matters.

use super::conflicts::{Evidence, SpotId, Spots};
use crashbed_linux::Place;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

const WORD_BYTES: u64 = 8;

/// No more words than this are followed in one run.
const WORDS_MAX: usize = 1 << 22;

/// A longer range is not marked word by word.
const MARKED_BYTES_MAX: u64 = 1 << 10;

/// Each access is compared with every such range, so only an exploration keeps more than these.
const RANGES_KEPT: usize = 32;

/// A thread of a run. Each has its own number.
pub(super) type Actor = u32;

/// For each actor, the last of its epochs that is known to have happened before.
pub(super) type Clock = Rc<Vec<u32>>;

/// One access.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub actor: Actor,
    /// `None` if it is a step wherever it is made, as a locked instruction is.
    pub spot: Option<SpotId>,
    pub writes: bool,
    /// Whether it is a store that took effect while earlier ones were still buffered.
    pub overtakes: bool,
}

/// An actor's last access of one kind to some bytes of a word.
#[derive(Clone, Copy)]
struct Mark {
    how: Use,
    bytes: u8,
    epoch: u32,
    /// How many actors there were.
    time: u32,
}

#[derive(Default)]
struct Word {
    marks: Vec<Mark>,
    /// The clock of the step that wrote it last.
    released: Option<Clock>,
}

#[derive(Default)]
pub(super) struct Races {
    clocks: Vec<Clock>,
    has_ended: Vec<bool>,
    /// The clock of the last system call.
    kernel: Clock,
    words: FxHashMap<u64, Word>,
    ranges: VecDeque<(Range<u64>, Mark)>,
    /// Whether no race may be missed.
    is_exhaustive: bool,
    /// Whether an exploration has left a word unfollowed.
    pub is_blind: bool,
    /// Whether a store that overtook others has been seen too early.
    pub is_void: bool,
}

fn join(own: &mut Clock, other: &Clock) {
    if other.iter().enumerate().any(|(actor, epoch)| own.get(actor).is_none_or(|it| it < epoch)) {
        let own = Rc::make_mut(own);
        own.resize(own.len().max(other.len()), 0);
        own.iter_mut().zip(other.iter()).for_each(|(own, other)| *own = (*own).max(*other));
    }
}

/// The words of some bytes, each with a bit for each of those bytes that it holds.
fn words(place: Place, bytes: u64) -> impl Iterator<Item = (u64, u8)> {
    let pieces = crashbed_x86::pieces(place.0, bytes as usize, WORD_BYTES, usize::MAX);
    pieces.map(|(at, piece)| {
        (at / WORD_BYTES, ((1u16 << piece.len()) - 1) as u8 * (1 << (at % WORD_BYTES)))
    })
}

impl Races {
    pub fn start(&mut self, is_exhaustive: bool) {
        self.forget_all();
        self.is_exhaustive = is_exhaustive;
        (self.clocks, self.has_ended, self.kernel, self.is_blind, self.is_void) =
            Default::default();
    }

    /// Forgets all accesses, as all memory has been set back.
    pub fn forget_all(&mut self) {
        self.words.clear();
        self.ranges.clear();
    }

    pub fn bytes(&self) -> usize {
        self.words.len() * (size_of::<(u64, Word)>() + 4 * size_of::<Mark>())
    }

    /// Makes an actor, whose start comes after all system calls so far.
    pub fn add_actor(&mut self) -> Actor {
        let mut clock = Vec::clone(&self.kernel);
        clock.resize(self.clocks.len(), 0);
        clock.push(1);
        self.clocks.push(Rc::new(clock));
        self.has_ended.push(false);
        self.clocks.len() as Actor - 1
    }

    pub fn end_actor(&mut self, actor: Actor) {
        (self.has_ended[actor as usize], self.clocks[actor as usize]) = (true, Clock::default());
    }

    /// Ends an actor's epoch, and gives the clock that others get by reading what it has just written.
    pub fn release(&mut self, actor: Actor) -> Clock {
        let clock = &mut self.clocks[actor as usize];
        let released = clock.clone();
        Rc::make_mut(clock)[actor as usize] += 1;
        released
    }

    /// Notes that a step's write has taken effect.
    pub fn publish(&mut self, place: Place, bytes: u64, clock: &Clock) {
        for (word, _) in words(place, bytes) {
            self.words.entry(word).or_default().released = Some(clock.clone());
        }
    }

    /// Notes that a step has read some bytes.
    pub fn acquire(&mut self, actor: Actor, place: Place, bytes: u64) {
        for (word, _) in words(place, bytes) {
            if let Some(released) = self.words.get(&word).and_then(|it| it.released.as_ref()) {
                join(&mut self.clocks[actor as usize], released);
            }
        }
    }

    /// Notes the start of a system call that is a step.
    pub fn enter_kernel(&mut self, actor: Actor) {
        join(&mut self.clocks[actor as usize], &self.kernel);
    }

    /// Notes its end, and gives the clock of what it has written.
    pub fn leave_kernel(&mut self, actor: Actor) -> Clock {
        self.kernel = self.release(actor);
        self.kernel.clone()
    }

    /// Forgets the accesses to a block that has been handed out anew.
    pub fn forget(&mut self, place: Place, bytes: u64) {
        self.followed(place, bytes).into_iter().for_each(|word| drop(self.words.remove(&word)));
        self.ranges.retain(|it| it.0.start != place.0);
    }

    /// The words among some bytes that have been accessed.
    fn followed(&self, place: Place, bytes: u64) -> Vec<u64> {
        let range = place.0 / WORD_BYTES..place.0.saturating_add(bytes).div_ceil(WORD_BYTES);
        match range.end - range.start <= self.words.len() as u64 {
            true => range.filter(|it| self.words.contains_key(it)).collect(),
            false => self.words.keys().copied().filter(|it| range.contains(it)).collect(),
        }
    }

    /// Notes a use of a whole range, such as a `free`.
    pub fn note_range(&mut self, how: Use, place: Place, bytes: u64, spots: &mut Spots) {
        if bytes <= MARKED_BYTES_MAX {
            return self.note(how, place, bytes, spots);
        }
        let (range, mark) = (place.0..place.0.saturating_add(bytes), self.mark(how, u8::MAX));
        let (followed, is_copy) = (self.followed(place, bytes), bytes == Place::SPACE_BYTES);
        let others = followed.iter().flat_map(|it| &self.words[it].marks);
        let is_void = others
            .fold(false, |is_void, other| is_void | self.compare(&mark, other, is_copy, spots));
        self.is_void |= is_void;
        self.compare_with_ranges(&mark, &range, spots);
        if self.ranges.len() >= RANGES_KEPT {
            let settled = self.ranges.iter().position(|it| !self.can_race(&it.1));
            settled.or((!self.is_exhaustive).then_some(0)).map(|it| self.ranges.remove(it));
        }
        self.ranges.push_back((range, mark));
    }

    /// Notes an access, and gives the spots that it conflicts with their evidence.
    #[inline]
    pub fn note(&mut self, how: Use, place: Place, bytes: u64, spots: &mut Spots) {
        how.spot.inspect(|&spot| spots.note(spot, Evidence::Seen));
        self.compare_with_ranges(&self.mark(how, u8::MAX), &(place.0..place.0 + bytes), spots);
        words(place, bytes)
            .for_each(|(word, bytes)| self.note_word(self.mark(how, bytes), word, spots));
    }

    #[inline]
    fn mark(&self, how: Use, bytes: u8) -> Mark {
        let epoch = self.clocks[how.actor as usize][how.actor as usize];
        Mark { how, bytes, epoch, time: self.clocks.len() as u32 }
    }

    #[inline]
    fn is_before(&self, earlier: &Mark, actor: Actor) -> bool {
        self.clocks[actor as usize]
            .get(earlier.how.actor as usize)
            .is_some_and(|&it| it >= earlier.epoch)
    }

    /// Whether some later access could be unordered with this one.
    fn can_race(&self, mark: &Mark) -> bool {
        (0..)
            .zip(&self.has_ended)
            .any(|(actor, &has_ended)| !has_ended && !self.is_before(mark, actor))
    }

    #[inline]
    fn compare_with_ranges(&self, mark: &Mark, range: &Range<u64>, spots: &mut Spots) {
        for (other, earlier) in
            self.ranges.iter().filter(|it| it.0.start < range.end && range.start < it.0.end)
        {
            self.compare(mark, earlier, other.end - other.start == Place::SPACE_BYTES, spots);
        }
    }

    /// Gives two accesses their evidence if they conflict, and says whether that makes the run void.
    /// The copy that `fork` makes has no use for other threads' stacks.
    #[inline]
    fn compare(&self, new: &Mark, earlier: &Mark, is_copy: bool, spots: &mut Spots) -> bool {
        let (how, other) = (new.how, earlier.how);
        if how.actor == other.actor
            || new.bytes & earlier.bytes == 0
            || !how.writes && !other.writes
        {
            return false;
        }
        let is_ordered = self.is_before(earlier, how.actor);
        // An older thread has most likely joined one that has ended.
        let were_together = earlier.time > how.actor
            && (!self.has_ended[other.actor as usize] || how.actor > other.actor);
        for spot in [how.spot, other.spot].into_iter().flatten() {
            if is_copy && spots.is_on_own_stack(spot) {
                return false;
            } else if !is_ordered {
                spots.note(spot, Evidence::Raced);
            } else if were_together && !is_copy && spots.is_users(spot) {
                spots.note(spot, Evidence::Shared);
            }
        }
        !is_ordered && other.overtakes
    }

    fn note_word(&mut self, new: Mark, word: u64, spots: &mut Spots) {
        if self.words.len() >= WORDS_MAX && !self.words.contains_key(&word) {
            self.is_blind = self.is_exhaustive;
            return;
        }
        let mut words = std::mem::take(&mut self.words);
        let (marks, mut is_void) = (&mut words.entry(word).or_default().marks, false);
        marks.retain(|mark| {
            let is_covered = mark.bytes & !new.bytes == 0;
            if mark.how.actor == new.how.actor {
                return mark.how.writes != new.how.writes || !is_covered;
            }
            is_void |= self.compare(&new, mark, false, spots);
            // Whatever could race with such a mark would race with this write too.
            let has_ended = self.has_ended[mark.how.actor as usize];
            !(has_ended && new.how.writes && is_covered && self.is_before(mark, new.how.actor))
        });
        marks.push(new);
        (self.words, self.is_void) = (words, self.is_void | is_void);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a range that can still race is kept when many others follow it.
    fn keeps_oldest(is_exhaustive: bool, are_others_settled: bool) -> bool {
        let (mut races, spots) = (Races::default(), &mut Spots::default());
        races.start(is_exhaustive);
        let [early, busy, late] = [(); 3].map(|()| races.add_actor());
        let write = |actor| Use { actor, spot: None, writes: true, overtakes: false };
        races.note_range(write(early), Place(0), 4096, spots);
        for nth in 1..=2 * RANGES_KEPT as u64 {
            races.note_range(write(busy), Place(4096 * nth), 4096, spots);
            if are_others_settled {
                races.leave_kernel(busy);
                [early, late].into_iter().for_each(|it| races.enter_kernel(it));
            }
        }
        races.ranges[0].0.start == 0
    }

    #[test]
    fn an_exploration_forgets_no_range_that_can_still_race() {
        assert!(keeps_oldest(true, false) && keeps_oldest(false, true));
        assert!(!keeps_oldest(false, false));
    }
}
