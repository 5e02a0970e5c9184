//! Which pending writes survive a crash.

use super::Dice;
use super::dice::Chance;
use crate::machine::{Dirty, Machine};
use crashbed_memory::{Address, ProcessId};
use rustc_hash::FxHashMap;

/// Under [`Pattern::MostlyAll`]: how often a line keeps only some of its writes.
const PARTIAL_LINE: Chance = Chance(1, 4);

/// How the units of one crash fare.
#[derive(Clone, Copy, Debug)]
enum Pattern {
    None,
    AllOrNone,
    MostlyAll,
    AnyPrefix,
}

impl Pattern {
    fn draw(dice: &mut Dice) -> Self {
        dice.pick(&[Self::None, Self::AllOrNone, Self::MostlyAll, Self::AnyPrefix])
    }

    fn keep(self, writes: u32, dice: &mut Dice) -> u32 {
        match self {
            Self::None => 0,
            Self::AllOrNone => dice.pick(&[0, writes]),
            Self::MostlyAll if !dice.hits(PARTIAL_LINE) => writes,
            Self::MostlyAll | Self::AnyPrefix => dice.below(writes as usize + 1) as u32,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Survival {
    at_risk: Vec<Dirty>,
    drawn: FxHashMap<Address, u32>,
    /// For the units of crashes that hit too many lines to list: their pattern, and the seed from
    /// which each gets dice of its own.
    unlisted: Option<(Pattern, u64)>,
}

impl Survival {
    #[inline]
    pub fn start(&mut self) {
        self.drawn.clear();
        self.unlisted = None;
    }

    /// Draws the survivors of a crash, one by one unless it hits more than `lines_max` lines.
    pub fn draw(
        &mut self,
        machine: &Machine,
        host: Option<ProcessId>,
        lines_max: usize,
        dice: &mut Dice,
    ) {
        if !machine.at_risk(host, lines_max, &mut self.at_risk) {
            self.unlisted.get_or_insert_with(|| (Pattern::draw(dice), dice.below_any(u64::MAX)));
        } else if !self.at_risk.is_empty() {
            let pattern = Pattern::draw(dice);
            let kept = |unit: &Dirty| (unit.address, pattern.keep(unit.writes, dice));
            self.drawn.extend(self.at_risk.iter().map(kept));
        }
    }

    pub fn keep(&mut self, unit: Dirty) -> u32 {
        self.drawn.remove(&unit.address).unwrap_or_else(|| {
            let (pattern, seed) = self.unlisted.expect("every crash has been foreseen");
            pattern.keep(unit.writes, &mut Dice::wyrand(seed, unit.address.get()))
        })
    }
}
