//! The stack monitor, in O(n log n) for a bounded number of overlapping operations.
//!
//! A value is surely on the stack from the end of its push to the call of its pop. Where such
//! intervals overlap, they form a *block*, all through which one value lies at the bottom: one that
//! can be pushed before the block and popped after it. The monitor removes such a value from the
//! first block, which falls into smaller ones, until none is left. Empty pops need a moment
//! between the outermost blocks. Without unanswered pops this is exact.
//!
//! A value that nobody is seen to pop, but that is pushed inside a block, needs an unanswered pop
//! before the block can end. Which pop goes to which value is then bounded from both sides. The
//! cautious run uses only pops that never expire, each as soon as its block can end; the generous
//! run uses any pop, as late as its block could end. If they differ, the search decides.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Bias;
use super::cover::Cover;
use super::lifetimes::{Lifetime, Lifetimes, Span};
use crate::projection::{NEVER, Time};

/// The moments `start..stop`, with a bottom value that must be popped before event `due`.
#[derive(Clone, Copy, Debug)]
struct Block {
    start: Time,
    stop: Time,
    due: Time,
}

#[derive(Debug, Default)]
pub(super) struct StackMonitor {
    /// The values whose push ends before their pop is called, by the call of the push. Any other
    /// popped value can be pushed and popped in one moment, which nothing else notices.
    values: Vec<Lifetime>,
    /// Indices into `values`, by the end of the push.
    by_end: Vec<u32>,
    /// The values not yet removed whose push is called before the first block.
    bottoms: Vec<u32>,
    removed: Vec<bool>,
    cover: Cover,
    /// The blocks around the current one, the outermost first.
    blocks: Vec<Block>,
    unseen: Unseen,
}

impl StackMonitor {
    pub fn run(&mut self, history: &Lifetimes) -> Option<bool> {
        let (values, pushes) = (&mut self.values, &mut self.unseen.pushes);
        values.clear();
        pushes.clear();
        for value in history.values.iter().filter(|value| value.certain) {
            if !value.is_taken() {
                pushes.push(value.add);
            } else if value.add.end < value.take.call {
                values.push(*value);
            }
        }
        self.by_end.clear();
        self.by_end.extend(0..values.len() as u32);
        self.by_end.sort_unstable_by_key(|&index| values[index as usize].add.end);
        self.unseen.index();
        if self.peel(history, Bias::Cautious).is_some() {
            return Some(true);
        }
        let exact = self.unseen.pushes.is_empty() || history.blind_takes.is_empty();
        (exact || self.peel(history, Bias::Generous).is_none()).then_some(false)
    }

    /// Removes bottom values until none is left; `None` if it gets stuck.
    fn peel(&mut self, history: &Lifetimes, bias: Bias) -> Option<()> {
        let surely_in = |value: &Lifetime| value.add.end..value.take.call;
        self.cover.build(history.horizon, self.values.iter().map(surely_in));
        self.removed.clear();
        self.removed.resize(self.values.len(), false);
        self.bottoms.clear();
        self.blocks.clear();
        self.unseen.reset(&history.blind_takes, bias);
        let (mut empties, mut called) = (&history.empties[..], 0);
        for next in 0..self.by_end.len() {
            let first = self.by_end[next] as usize;
            let start = self.values[first].add.end;
            while self.values.get(called).is_some_and(|value| value.add.call < start) {
                self.bottoms.push(called as u32);
                called += 1;
            }
            while !self.removed[first] {
                self.leave_blocks(start, &mut empties)?;
                let stop = self.block_stop(start)?;
                let value = |place: usize| self.values[self.bottoms[place] as usize];
                let inside = (0..self.bottoms.len()).filter(|&it| value(it).add.end <= stop);
                let place = inside.max_by_key(|&it| value(it).take.end)?;
                let bottom = Some(value(place)).filter(|bottom| stop < bottom.take.end)?;
                self.removed[self.bottoms.swap_remove(place) as usize] = true;
                self.cover.remove(surely_in(&bottom));
                self.blocks.push(Block { start, stop, due: bottom.take.end });
            }
        }
        self.leave_blocks(NEVER, &mut empties)?;
        empties.is_empty().then_some(())
    }

    /// Ends the blocks that stop before `start`, and places empty pops if no block is left.
    fn leave_blocks(&mut self, start: Time, empties: &mut &[Span]) -> Option<()> {
        let mut moment = 0;
        while let Some(block) = self.blocks.pop_if(|block| block.stop < start) {
            self.unseen.pop_within(block);
            moment = block.stop;
        }
        while let ([], [empty, later @ ..]) = (&self.blocks[..], *empties) {
            moment = self.unseen.all_gone(moment.max(empty.call))?;
            if moment >= empty.end {
                return None;
            } else if moment >= start {
                break;
            }
            self.unseen.pop_within(Block { start: 0, stop: moment, due: empty.end });
            *empties = later;
        }
        Some(())
    }

    /// The first moment at which the bottom of the block that begins at `start` can be popped.
    fn block_stop(&mut self, start: Time) -> Option<Time> {
        let mut stop = self.cover.next_gap(start);
        if self.unseen.pushes.is_empty() {
            return Some(stop);
        }
        self.unseen.move_to(start);
        let outer_stop = self.blocks.last().map_or(NEVER, |outer| outer.stop);
        while stop < outer_stop {
            let enough = self.unseen.enough_pops(self.unseen.popped + self.unseen.inside(stop))?;
            if enough <= stop {
                break;
            }
            stop = self.cover.next_gap(enough);
        }
        Some(stop.min(outer_stop))
    }
}

/// The values that nobody is seen to pop, and the unanswered pops that may have taken them.
#[derive(Debug, Default)]
struct Unseen {
    bias: Bias,
    /// By call.
    pushes: Vec<Span>,
    by_end: Vec<Span>,
    pop_calls: Vec<Time>,
    /// How many pushes are called before the current block, and those that end in or after it.
    called: usize,
    straddling: Vec<Time>,
    /// How many pushes have ended, and those whose value need not have been popped yet, by end.
    ended: usize,
    staying: Vec<Span>,
    /// For each of the others, the event by which it is popped; or it is counted in `popped`.
    dues: BinaryHeap<Reverse<Time>>,
    popped: usize,
}

impl Unseen {
    fn index(&mut self) {
        self.by_end.clone_from(&self.pushes);
        self.by_end.sort_unstable_by_key(|push| push.end);
    }

    fn reset(&mut self, pops: &[Span], bias: Bias) {
        let usable = pops.iter().filter(|pop| bias == Bias::Generous || pop.end == NEVER);
        self.pop_calls.clear();
        self.pop_calls.extend(usable.map(|pop| pop.call));
        self.straddling.clear();
        self.staying.clear();
        self.dues.clear();
        (self.bias, self.called, self.ended, self.popped) = (bias, 0, 0, 0);
    }

    /// Makes the block that begins at `start` the current one.
    fn move_to(&mut self, start: Time) {
        while let Some(push) = self.pushes.get(self.called).filter(|push| push.call < start) {
            self.straddling.push(push.end);
            self.called += 1;
        }
        self.straddling.retain(|&end| end >= start);
        while self.dues.peek().is_some_and(|due| due.0 <= start) {
            self.dues.pop();
            self.popped += 1;
        }
    }

    fn ended_by(&self, moment: Time) -> usize {
        self.by_end.partition_point(|push| push.end <= moment)
    }

    /// How many pushes lie wholly in the current block, if it stops at `stop`.
    fn inside(&self, stop: Time) -> usize {
        let outlasting = self.straddling.iter().filter(|&&end| end > stop).count();
        self.ended_by(stop) + outlasting - self.called
    }

    /// The moment from which `count` pops have been called.
    fn enough_pops(&self, count: usize) -> Option<Time> {
        count.checked_sub(1).map_or(Some(0), |last| self.pop_calls.get(last).copied())
    }

    /// The first moment from `moment` on by which every pushed value can have been popped.
    fn all_gone(&self, mut moment: Time) -> Option<Time> {
        loop {
            match self.enough_pops(self.ended_by(moment))? {
                enough if enough <= moment => return Some(moment),
                enough => moment = enough,
            }
        }
    }

    /// Notes that the values pushed wholly inside `block` are popped by its end.
    fn pop_within(&mut self, block: Block) {
        while let Some(push) = self.by_end.get(self.ended).filter(|push| push.end <= block.stop) {
            self.staying.push(*push);
            self.ended += 1;
        }
        let due = if self.bias == Bias::Cautious { block.stop } else { block.due };
        let recent = self.staying.partition_point(|push| push.end < block.start);
        let within = self.staying.extract_if(recent.., |push| push.call >= block.start);
        self.dues.extend(within.map(|_| Reverse(due)));
    }
}
