//! The distributions from which the scheduler draws its strategies and its turns.

use super::{Dice, Strategy};
use crate::execution::{Execution, Set};
use crashbed_memory::ProcessId;
use std::hint::select_unpredictable;

/// The distributions of a [`Random`](super::Random). They decide which runs a seed stands for, and
/// scenario files store seeds, so a released tuning never changes.
pub trait Tuning {
    /// In one of so many runs with stalls, each stall comes again whenever its step is reached.
    const RECURRING_STALLS_ONE_IN: usize;

    /// Whether long operations, long store buffers and crashes that hit many lines get draws of
    /// their own, whose cost does not grow with their size.
    const SCALES: bool;

    /// The random numbers of a run.
    fn dice(seed: u64, run: u64) -> Dice;

    /// The strategy that [`Strategy::Mix`] gives to a run.
    fn mix(run: u64) -> Strategy;

    /// The longest turn of a run of [`Strategy::Bursts`], given the steps of a typical process.
    fn bursts_length_max(process_steps: usize, dice: &mut Dice) -> usize;

    /// The longest turn of a run of [`Strategy::Stalls`], given the steps of a typical operation.
    fn stalls_length_max(operation_steps: usize, dice: &mut Dice) -> usize;

    /// The process that has the next turn, and the step at which that turn ends.
    fn draw_turn<const WORDS: usize>(
        switch: Switch<'_, WORDS>,
        dice: &mut Dice,
    ) -> (ProcessId, usize);
}

/// The state of a run between two turns. Its sets are wide enough for all the run's processes.
pub struct Switch<'a, const WORDS: usize> {
    /// The run so far.
    pub execution: &'a Execution,
    /// The processes that may have the turn. There is at least one.
    pub candidates: Set<WORDS>,
    /// The process whose turn has just run to its end, unless that turn was cut short.
    pub finished: Set<WORDS>,
    /// The processes that are stalled.
    pub stalled: Set<WORDS>,
    /// The step at which the first of them is released.
    pub release_at: usize,
    /// The run's limit on the length of a turn.
    pub length_max: usize,
}

/// The tuning of every campaign. Without `SCALES`, it is that of version 2 of scenario files.
#[derive(Clone, Copy, Debug)]
pub struct Standard<const SCALES: bool = true>;

/// Faults that need close contention show early if at all, and runs that switch at every step take
/// twice as long. So such runs are common only among the first few.
const EARLY_RUNS: u64 = 1_000;
const EARLY_UNIFORM_EVERY: u64 = 5;

/// The strategies repeat after so many runs. It is prime, so that every shard gets them all.
const MIX_PERIOD: u64 = 31;

/// The lowest limit on a turn's length. A switch costs as much as several steps, so below this
/// length, more runs find more faults than more switches do.
const LENGTH_LEAST: usize = 16;

/// The limits on a turn in a run with stalls: so many quarters of an operation, and at least so
/// many times `LENGTH_LEAST`. Short turns make CASes fail, and long ones leave the stalls to decide
/// the order.
const STALLS_LENGTHS: [(usize, usize); 4] = [(1, 1), (2, 1), (4, 2), (16, 8)];

/// A process keeps the turn with a chance of one in three, up to four times. So of `KEEP_OUT_OF`
/// draws, this many keep it once, twice, three times and four times.
const KEEP_ODDS: [usize; 4] = [27, 9, 3, 1];
const KEEP_OUT_OF: usize = 81;

/// How long a turn may be when no other process could have it.
const ALONE_STEPS_MAX: usize = 512;

impl<const SCALES: bool> Tuning for Standard<SCALES> {
    /// A run whose stalls recur takes twice as long.
    const RECURRING_STALLS_ONE_IN: usize = 8;
    const SCALES: bool = SCALES;

    #[inline]
    fn dice(seed: u64, run: u64) -> Dice {
        Dice::wyrand(seed, run)
    }

    /// The first four runs try each strategy. Later, 22 of 31 have stalls, and 6 have bursts.
    #[inline]
    fn mix(run: u64) -> Strategy {
        match run % MIX_PERIOD {
            _ if run < EARLY_RUNS && run.is_multiple_of(EARLY_UNIFORM_EVERY) => Strategy::Uniform,
            0 => Strategy::Uniform,
            3 | 18 => Strategy::Pct,
            2 | 7 | 12 | 17 | 22 | 27 => Strategy::Bursts,
            _ => Strategy::Stalls,
        }
    }

    #[inline]
    fn bursts_length_max(process_steps: usize, dice: &mut Dice) -> usize {
        dice.any_scale(process_steps).max(LENGTH_LEAST)
    }

    #[inline]
    fn stalls_length_max(operation_steps: usize, dice: &mut Dice) -> usize {
        let (quarters, least) = dice.pick(&STALLS_LENGTHS);
        (operation_steps * quarters / 4).max(LENGTH_LEAST * least)
    }

    /// Each turn costs a wake-up of the process, so consecutive turns of one process are drawn as a
    /// single long one. A turn that has run to its end is therefore followed by another process's.
    #[inline(always)]
    fn draw_turn<const WORDS: usize>(
        switch: Switch<'_, WORDS>,
        dice: &mut Dice,
    ) -> (ProcessId, usize) {
        let (world, now) = (switch.execution.world(), switch.execution.steps());
        let others = switch.candidates.without(switch.finished);
        let (next, mut dice) = dice.member_and_fraction(select_unpredictable(
            others.is_empty(),
            switch.candidates,
            others,
        ));
        let odds = dice.below(KEEP_OUT_OF);
        let turns = 1 + KEEP_ODDS.iter().filter(|&&within| odds < within).count();
        let end = now + turns + dice.below(turns * (switch.length_max - 1) + 1);
        // Store buffers drain only between turns, so a machine that has them keeps its turns short.
        let is_alone = (world.control.ready.resized().without(switch.stalled) == Set::of(next))
            & world.control.rare.sleeping.resized::<WORDS>().is_empty()
            & !world.machine.config().kind.has_store_buffers()
            & world.threads.live.is_empty();
        let alone_until = switch.release_at.min(now + ALONE_STEPS_MAX);
        (next, if is_alone { end.max(alone_until) } else { end })
    }
}
