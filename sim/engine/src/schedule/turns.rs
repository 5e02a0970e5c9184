//! Which process runs, and for how long.

use super::{Dice, Edition, Profile, Strategy};
use crate::execution::{Execution, Kinds, Point, Steps};
use crashbed_memory::{Instruction, ProcessId};
use std::hint::select_unpredictable;

/// The lowest limit on a turn's length. A switch costs as much as several steps, so where turns are
/// shorter, more runs find more than more switches do.
const LENGTH_LEAST: usize = 16;

/// How long a turn may be when no other process could have it.
const ALONE_STEPS_MAX: usize = 512;

#[derive(Clone, Debug)]
pub(super) struct Turns {
    pub strategy: Strategy,
    pub edition: Edition,
    pub current: ProcessId,
    /// The step at which `current`'s turn ends; 0 if it has been cut short.
    pub end: usize,
    length_max: usize,
    /// Whether operations are kept as short as their accesses allow, which leaves the checker the
    /// fewest orders to excuse a result with.
    tight: bool,
    /// For PCT: the processes, highest priority first.
    priorities: Vec<ProcessId>,
    /// The processes that are held up, a bit each, and the step at which each is let go.
    asleep: u64,
    wake_at: Vec<usize>,
}

impl Turns {
    pub fn new() -> Self {
        Self {
            strategy: Strategy::Uniform,
            edition: Edition::Latest,
            current: ProcessId::new(0),
            end: 0,
            length_max: 1,
            tight: false,
            priorities: Vec::new(),
            asleep: 0,
            wake_at: Vec::new(),
        }
    }

    pub fn start(
        &mut self,
        strategy: Strategy,
        processes: usize,
        profile: &Profile,
        dice: &mut Dice,
    ) {
        self.strategy = strategy;
        (self.current, self.end, self.asleep) = Default::default();
        self.tight = !dice.one_in(8);
        self.wake_at.resize(processes, 0);
        let (share, operation) = (profile.steps / processes, profile.operation_steps);
        self.length_max = match (strategy, self.edition) {
            // Long, but not for ever: a process of higher priority may have become runnable.
            (Strategy::Pct, _) => profile.steps,
            (Strategy::Bursts, Edition::Latest) => dice.any_scale(share).max(LENGTH_LEAST),
            // Short turns make CASes fail, and long ones leave the stalls to decide the order.
            (Strategy::Stalls, Edition::Latest) => {
                let (quarters, least) = dice.pick(&[(1, 1), (2, 1), (4, 2), (16, 8)]);
                (operation * quarters / 4).max(LENGTH_LEAST * least)
            }
            (Strategy::Bursts, Edition::First) => 1 + dice.any_scale(share),
            (Strategy::Stalls, Edition::First) if dice.one_in(2) => 1 + dice.below(8),
            (Strategy::Stalls, Edition::First) => operation << dice.below(3),
            _ => 1,
        };
        if strategy == Strategy::Pct {
            self.priorities.clear();
            for process in ProcessId::all(processes) {
                self.priorities.insert(dice.below(process.index() + 1), process);
            }
        }
    }

    /// Whether it is time to [`switch`](Self::switch), if `current` could take the step `next`.
    #[inline(always)]
    pub fn is_over(&self, execution: &Execution, next: Steps) -> bool {
        let is_at_boundary =
            next.has(Kinds::of(Point::Return)) | matches!(execution.last_point().1, Point::Invoke);
        (execution.steps() >= self.end) & !(self.tight & (self.end != 0) & is_at_boundary)
    }

    /// Passes a process over until the step `until`, as long as any other can run.
    pub fn hold_up(&mut self, process: ProcessId, until: usize) {
        self.asleep |= 1 << process.index();
        self.wake_at[process.index()] = until;
        self.end = 0;
    }

    /// Whether all these processes are held up.
    pub fn holds_up(&self, processes: u64) -> bool {
        processes & !self.asleep == 0
    }

    /// Gives `current` the lowest priority.
    pub fn demote(&mut self) {
        self.priorities.retain(|&other| other != self.current);
        self.priorities.push(self.current);
        self.end = 0;
    }

    /// Begins a turn. Some process must be runnable.
    #[inline(always)]
    pub fn switch(&mut self, execution: &Execution, dice: &mut Dice) {
        let (world, now) = (execution.world(), execution.steps());
        let (runnable, wake_next) = (world.runnable(), self.wake(now));
        let awake = if runnable & !self.asleep == 0 { runnable } else { runnable & !self.asleep };
        self.end = if self.strategy == Strategy::Pct {
            if matches!(execution.next_point(self.current), Point::Access(_, Instruction::Spin)) {
                self.demote();
            }
            let highest = self.priorities.iter().find(|process| awake >> process.index() & 1 != 0);
            self.current = *highest.expect("some process is runnable");
            wake_next.min(now + self.length_max)
        } else if self.edition == Edition::First {
            self.current = ProcessId::new(dice.bit_of(awake));
            wake_next.min(now + 1 + dice.below(self.length_max))
        } else {
            let end = now + self.draw_turn(awake, dice);
            // Entries leave their buffers between turns.
            let is_alone = (world.control.ready & !self.asleep == 1 << self.current.index())
                & (world.control.rare.sleeping == 0)
                & !world.machine.config().kind.has_store_buffers();
            if is_alone { end.max(wake_next.min(now + ALONE_STEPS_MAX)) } else { end }
        };
        self.asleep &= !(1 << self.current.index());
    }

    /// Draws a process for a turn, and at once the turns that it would get right after, as each
    /// question costs a wake-up. So a turn that has had its length is followed by another's.
    #[inline(always)]
    fn draw_turn(&mut self, awake: u64, dice: &mut Dice) -> usize {
        let others = awake & !(u64::from(self.end != 0) << self.current.index());
        let (next, mut dice) =
            dice.bit_and_fraction(select_unpredictable(others == 0, awake, others));
        self.current = ProcessId::new(next);
        // Each further turn has one chance in three.
        let odds = dice.below(81);
        let turns = 1 + [27, 9, 3, 1].iter().filter(|&&within| odds < within).count();
        turns + dice.below(turns * (self.length_max - 1) + 1)
    }

    /// Lets go of those whose time has come, and gives the step at which the next one's does.
    #[inline(always)]
    fn wake(&mut self, now: usize) -> usize {
        let (mut next, mut sleepers) = (usize::MAX, self.asleep);
        while sleepers != 0 {
            let index = sleepers.trailing_zeros() as usize;
            let is_due = self.wake_at[index] <= now;
            sleepers &= sleepers - 1;
            self.asleep &= !(u64::from(is_due) << index);
            next = next.min(select_unpredictable(is_due, usize::MAX, self.wake_at[index]));
        }
        next
    }
}
