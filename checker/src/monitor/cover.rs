//! How many intervals cover each moment, as intervals are removed.

use std::ops::Range;

use crate::operation::Time;

/// The changes of the count over a stretch of moments.
#[derive(Clone, Copy, Debug, Default)]
struct Node {
    total: i32,
    /// The least running total.
    lowest: i32,
}

/// A segment tree over time. Its last moment is never covered.
#[derive(Debug, Default)]
pub(super) struct Cover {
    nodes: Vec<Node>,
    leaves: usize,
}

impl Cover {
    /// Starts afresh, with intervals that end before `horizon`.
    pub fn build(&mut self, horizon: Time, intervals: impl Iterator<Item = Range<Time>>) {
        self.leaves = (horizon as usize + 1).next_power_of_two();
        self.nodes.clear();
        self.nodes.resize(2 * self.leaves, Node::default());
        for interval in intervals {
            self.change_leaf(interval.start, 1);
            self.change_leaf(interval.end, -1);
        }
        (1..self.leaves).rev().for_each(|node| self.refresh(node));
    }

    pub fn remove(&mut self, interval: Range<Time>) {
        let mut start = self.change_leaf(interval.start, -1);
        let mut end = self.change_leaf(interval.end, 1);
        while start > 1 {
            (start, end) = (start / 2, end / 2);
            self.refresh(start);
            self.refresh(end);
        }
    }

    /// The first moment from `from` on that nothing covers.
    pub fn next_gap(&self, from: Time) -> Time {
        let mut node = self.leaves + from as usize;
        let ancestors = std::iter::successors(Some(node), |node| Some(node / 2));
        let right_children = ancestors.take_while(|&it| it > 1).filter(|it| it % 2 == 1);
        let mut count: i32 = right_children.map(|it| self.nodes[it - 1].total).sum();
        while count + self.nodes[node].lowest > 0 {
            count += self.nodes[node].total;
            node = (node + 1) >> node.trailing_ones();
        }
        while node < self.leaves {
            let left = self.nodes[2 * node];
            let covered = count + left.lowest > 0;
            count += if covered { left.total } else { 0 };
            node = 2 * node + usize::from(covered);
        }
        (node - self.leaves) as Time
    }

    fn change_leaf(&mut self, moment: Time, change: i32) -> usize {
        let leaf = self.leaves + moment as usize;
        let total = self.nodes[leaf].total + change;
        self.nodes[leaf] = Node { total, lowest: total };
        leaf
    }

    #[inline]
    fn refresh(&mut self, node: usize) {
        let (left, right) = (self.nodes[2 * node], self.nodes[2 * node + 1]);
        let lowest = left.lowest.min(left.total + right.lowest);
        self.nodes[node] = Node { total: left.total + right.total, lowest };
    }
}
