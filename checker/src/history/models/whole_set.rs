//! Jepsen's set, whose `add` tells nothing and whose `read` gives all members.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::Model;
use crate::history::values::Id;
use crate::models::{Set, SetOp};

/// A set as one bit for each member that the history mentions.
pub(in crate::history) struct WholeSet {
    /// Without a `read`, members are judged apart, and all use the first bit.
    has_reads: bool,
    members: Vec<Id>,
    bits: FxHashMap<Id, usize>,
    /// For each bit, how many calls and results mention its member.
    mentions: Vec<usize>,
}

/// Without zero words at the end, so that equal sets are equal lists.
pub(in crate::history) type Members = Vec<u64>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) enum Seen {
    /// `None` stands for either.
    Flag(Option<bool>),
    Members(Members),
}

fn has(bits: &Members, bit: usize) -> bool {
    bits.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
}

fn toggle(bits: &mut Members, bit: usize) {
    bits.resize(bits.len().max(bit / 64 + 1), 0);
    bits[bit / 64] ^= 1 << (bit % 64);
    while bits.pop_if(|word| *word == 0).is_some() {}
}

impl WholeSet {
    /// `mentioned` has the member of each call, and those of each result.
    pub fn new(has_reads: bool, mentioned: impl Iterator<Item = Id>) -> Self {
        let (members, bits, mentions) = Default::default();
        let mut set = WholeSet { has_reads, members, bits, mentions };
        for member in mentioned {
            let bit = *set.bits.entry(member).or_insert_with(|| {
                set.members.push(member);
                set.mentions.push(0);
                set.members.len() - 1
            });
            set.mentions[bit] += 1;
        }
        set
    }

    /// The result of a read, or the member that it has twice.
    pub fn gather(&self, members: &[Id]) -> Result<Members, Id> {
        let mut bits = Members::new();
        for member in members {
            if has(&bits, self.bits[member]) {
                return Err(*member);
            }
            toggle(&mut bits, self.bits[member]);
        }
        Ok(bits)
    }

    /// The members that `ours` has and `others` lacks.
    pub fn surplus(&self, ours: &Members, others: &Members) -> Vec<Id> {
        let bits = (0..self.members.len()).filter(|&bit| has(ours, bit) && !has(others, bit));
        bits.map(|bit| self.members[bit]).collect()
    }

    fn bit(&self, op: &SetOp) -> usize {
        self.bits[&Id::from_code(Set.key(op))]
    }
}

impl Model for &WholeSet {
    type State = Members;
    /// `None` is a read.
    type Op = Option<SetOp>;
    type Output = Seen;

    fn name(&self) -> &'static str {
        Set.name()
    }

    fn initial(&self) -> Members {
        Members::new()
    }

    fn apply(&self, bits: &mut Members, op: &Option<SetOp>) -> Seen {
        let Some(op) = op else { return Seen::Members(bits.clone()) };
        let bit = if self.has_reads { self.bit(op) } else { 0 };
        let succeeds = has(bits, bit) != matches!(op, SetOp::Insert(_));
        if succeeds && !matches!(op, SetOp::Contains(_)) {
            toggle(bits, bit);
        }
        Seen::Flag(Some(succeeds))
    }

    fn matches(&self, expected: &Seen, observed: &Seen) -> bool {
        *observed == Seen::Flag(None) || expected == observed
    }

    fn is_read_only(&self, op: &Option<SetOp>, observed: Option<&Seen>) -> bool {
        match (op, observed) {
            (None | Some(SetOp::Contains(_)), _) => true,
            (_, Some(seen)) => *seen == Seen::Flag(Some(false)),
            // An open add of a member that nobody else mentions is never needed, and this drops it.
            (Some(op), None) => self.mentions[self.bit(op)] == 1,
        }
    }

    fn key(&self, op: &Option<SetOp>) -> u64 {
        op.filter(|_| !self.has_reads).map_or(0, |op| Set.key(&op))
    }
}
