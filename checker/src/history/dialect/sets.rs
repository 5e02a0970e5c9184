//! Sets: the one that has a monitor, and Jepsen's, whose `add` tells nothing and whose `read` gives
//! all members.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{BuiltIn, Call, Dialect, History, Id, ModelName, Reply, Values, calls, replies};
use crate::Model;
use crate::models::{Answer, Set, SetOp};

fn member_op(call: &Call) -> Result<SetOp, String> {
    let op = match call.name {
        "insert" | "add" => SetOp::Insert,
        "remove" => SetOp::Remove,
        "contains" => SetOp::Contains,
        _ => return Err(call.unknown(ModelName::Set)),
    };
    match call.argument()? {
        // An answer's true or false could then be the member or the result.
        member @ (Id::TRUE | Id::FALSE) => Err(call.needs("a member other than a boolean", member)),
        member => Ok(op(member.code())),
    }
}

/// `None` for an `add` that does not say whether its member was new.
fn member_flag(reply: &Reply) -> Result<Option<bool>, String> {
    match (reply.flag()?, reply.call.name) {
        (None, "add") => Ok(None),
        (None, "contains") => Err("the answer to `contains` needs `success`, true or false".into()),
        (flag, _) => Ok(flag.or(Some(true))),
    }
}

impl Dialect<Set> for BuiltIn {
    fn op(&self, call: &Call) -> Result<SetOp, String> {
        member_op(call)
    }

    fn output(&self, _: &SetOp, reply: &Reply) -> Result<Answer, String> {
        Ok(member_flag(reply)?.map_or(Answer::Done, Answer::Flag))
    }

    fn show(&self, _: &Set, _: &SetOp, output: &Answer, _: &Values) -> String {
        output.to_string()
    }
}

/// A set as one bit for each member that the history mentions.
pub(super) struct WholeSet {
    /// Without a `read`, members are judged apart, and all use the first bit.
    has_reads: bool,
    members: Vec<Id>,
    bits: FxHashMap<Id, usize>,
    /// For each bit, how many calls and results mention its member.
    mentions: Vec<usize>,
}

/// Without zero words at the end, so that equal sets are equal lists.
type Bits = Vec<u64>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Seen {
    /// `None` stands for either.
    Flag(Option<bool>),
    Members(Bits),
}

fn has(bits: &Bits, bit: usize) -> bool {
    bits.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
}

fn toggle(bits: &mut Bits, bit: usize) {
    bits.resize(bits.len().max(bit / 64 + 1), 0);
    bits[bit / 64] ^= 1 << (bit % 64);
    while bits.pop_if(|word| *word == 0).is_some() {}
}

impl WholeSet {
    /// `None` if the plain [`Set`] can judge the history.
    pub fn if_needed(history: &History) -> Option<Self> {
        let has_reads = calls(history).any(|call| call.name == "read");
        if !has_reads && replies(history).all(|reply| member_flag(&reply) != Ok(None)) {
            return None;
        }
        let (members, bits, mentions) = Default::default();
        let mut set = WholeSet { has_reads, members, bits, mentions };
        let called = calls(history).filter_map(|call| call.record.value);
        let reads = replies(history).filter(|reply| reply.call.name == "read");
        let read = reads.filter_map(|reply| history.values.members(reply.record.value?)).flatten();
        for member in called.chain(read.copied()) {
            let bit = *set.bits.entry(member).or_insert_with(|| {
                set.members.push(member);
                set.mentions.push(0);
                set.members.len() - 1
            });
            set.mentions[bit] += 1;
        }
        Some(set)
    }

    fn bit(&self, op: &SetOp) -> usize {
        self.bits[&Id::from_code(Set.key(op))]
    }

    /// The members that `ours` has and `others` lacks, for a message.
    fn surplus(&self, ours: &Bits, others: &Bits, values: &Values) -> String {
        let bits = (0..self.members.len()).filter(|&bit| has(ours, bit) && !has(others, bit));
        values.show_all(&bits.map(|bit| self.members[bit]).collect::<Vec<_>>())
    }
}

impl Model for &WholeSet {
    type State = Bits;
    /// `None` is a read.
    type Op = Option<SetOp>;
    type Output = Seen;

    fn name(&self) -> &'static str {
        ModelName::Set.name()
    }

    fn initial(&self) -> Bits {
        Bits::new()
    }

    fn apply(&self, bits: &mut Bits, op: &Option<SetOp>) -> Seen {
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

impl Dialect<&WholeSet> for WholeSet {
    fn op(&self, call: &Call) -> Result<Option<SetOp>, String> {
        (call.name != "read").then(|| member_op(call)).transpose()
    }

    fn output(&self, op: &Option<SetOp>, reply: &Reply) -> Result<Seen, String> {
        if op.is_some() {
            return member_flag(reply).map(Seen::Flag);
        }
        let (result, mut bits) = (reply.result()?, Bits::new());
        let members =
            if result == Id::NULL { Some(&[][..]) } else { reply.call.values.members(result) };
        for member in
            members.ok_or_else(|| reply.call.needs("a list or set as its result", result))?
        {
            if has(&bits, self.bits[member]) {
                return Err(format!("the result has {} twice", reply.call.values.show(*member)));
            }
            toggle(&mut bits, self.bits[member]);
        }
        Ok(Seen::Members(bits))
    }

    fn show(&self, _: &&WholeSet, _: &Option<SetOp>, output: &Seen, values: &Values) -> String {
        match output {
            Seen::Flag(flag) => flag.map_or("ok".to_owned(), |flag| flag.to_string()),
            Seen::Members(bits) => format!("[{}]", self.surplus(bits, &Bits::new(), values)),
        }
    }

    fn show_allowed(
        &self,
        model: &&WholeSet,
        op: &Option<SetOp>,
        allowed: &Seen,
        observed: &Seen,
        values: &Values,
    ) -> String {
        let (Seen::Members(allowed), Seen::Members(observed)) = (allowed, observed) else {
            return self.show(model, op, allowed, values);
        };
        let changes = [("with", allowed, observed), ("without", observed, allowed)]
            .map(|(word, ours, others)| (word, self.surplus(ours, others, values)));
        let changes = changes.iter().filter(|(_, members)| !members.is_empty());
        let changes: Vec<_> =
            changes.map(|(word, members)| format!("{word} [{members}]")).collect();
        format!("the same {}", changes.join(" and "))
    }

    fn hides_others(&self, allowed: &Seen) -> bool {
        matches!(allowed, Seen::Members(_))
    }
}
