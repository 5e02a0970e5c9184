//! When entries leave the store buffers, and which.

use super::Dice;
use super::dice::Chance;
use crate::execution::Choice;
use crate::machine::Machine;
use crashbed_memory::ProcessId;

/// Each run picks one of these as its `odds`, from hardly ever to nearly always.
const ODDS: [usize; 4] = [1, 8, 20, 31];
const OUT_OF: usize = 32;

/// How often a drain lets a flush overtake the oldest entry of the buffer.
const OVERTAKING: Chance = Chance(1, 4);

/// How many of the runs in which a buffer grows long leave it so.
const STAYING_LONG: Chance = Chance(1, 8);

#[derive(Clone, Debug, Default)]
pub(super) struct Drains {
    /// Out of [`OUT_OF`]: how likely an entry is to leave.
    odds: usize,
    /// Whether long buffers stay so, once one has been seen.
    stay_long: Option<bool>,
    /// The buffer that is being shortened, and the length to leave of it.
    shortening: Option<(ProcessId, usize)>,
}

impl Drains {
    #[inline]
    pub fn start(dice: &mut Dice) -> Self {
        Self { odds: dice.pick(&ODDS), ..Self::default() }
    }

    /// A drain to make when `last` has had its turn or before a crash, if any. Some buffer must hold
    /// something. One of more than `short_max` entries is *long*. All processes must fit in sets
    /// of so many words.
    #[inline(always)]
    pub fn next<const WORDS: usize>(
        &mut self,
        machine: &Machine,
        last: ProcessId,
        short_max: usize,
        dice: &mut Dice,
    ) -> Option<Choice> {
        if (self.shortening.is_some() || machine.buffer_len(last) > short_max)
            && let Some(process) = self.shorten(machine, last, short_max, dice)
        {
            return Some(Choice::Drain(process, 0));
        } else if dice.below(OUT_OF) >= self.odds {
            return None;
        }
        let process = dice.member_of(machine.buffered().resized::<WORDS>());
        let (len, mut drainable) = (machine.buffer_len(process), machine.drainable(process));
        let early = if len > short_max {
            // One position is tried, and so seldom that the cost does not grow with the length.
            let tried =
                dice.hits(Chance(short_max, len)).then(|| len - dice.any_scale(len).min(len));
            tried.filter(|&position| machine.is_drainable(process, position))
        } else if machine.buffers_non_temporal(process) {
            drainable.nth(dice.below(machine.drainable(process).count()))
        } else {
            dice.hits(OVERTAKING).then(|| drainable.nth(1)).flatten()
        };
        Some(Choice::Drain(process, early.unwrap_or(0) as u32))
    }

    /// The process whose long buffer is to lose its oldest entry now. A few drains at each switch
    /// would never reach its newer stores.
    #[inline(never)]
    fn shorten(
        &mut self,
        machine: &Machine,
        last: ProcessId,
        short_max: usize,
        dice: &mut Dice,
    ) -> Option<ProcessId> {
        self.shortening.take_if(|(process, left)| machine.buffer_len(*process) <= *left);
        if self.shortening.is_none()
            && machine.buffer_len(last) > short_max
            && !*self.stay_long.get_or_insert_with(|| dice.hits(STAYING_LONG))
        {
            self.shortening = Some((last, dice.any_scale(short_max / 2) - 1));
        }
        self.shortening.map(|(process, _)| process)
    }
}
