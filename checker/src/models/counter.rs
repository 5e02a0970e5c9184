//! A counter.

use serde::{Deserialize, Serialize};

use crate::Model;
use crate::answer::Answer;
use crate::limits::{Budget, Spent};
use crate::monitor::{Monitor, Tables};
use crate::operation::{Case, Decision, Operation, is_crowded};

/// A counter that starts at 0 and wraps around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Counter;

/// An operation of a [`Counter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", content = "value", rename_all = "kebab-case", deny_unknown_fields)]
pub enum CounterOp {
    /// Adds to the count. Answers [`Answer::Done`].
    Add(u64),
    /// Adds to the count. Answers the [`Answer::Value`] before.
    FetchAdd(u64),
    /// Answers the [`Answer::Value`] of the count.
    Read,
}

impl Model for Counter {
    type State = u64;
    type Op = CounterOp;
    type Output = Answer;

    fn name(&self) -> &'static str {
        "counter"
    }

    fn initial(&self) -> u64 {
        0
    }

    fn apply(&self, count: &mut u64, op: &CounterOp) -> Answer {
        let before = *count;
        if let CounterOp::Add(amount) | CounterOp::FetchAdd(amount) = *op {
            *count = before.wrapping_add(amount);
        }
        if matches!(op, CounterOp::Add(_)) { Answer::Done } else { Answer::Value(before) }
    }

    fn is_read_only(&self, op: &CounterOp, _: Option<&Answer>) -> bool {
        *op == CounterOp::Read
    }

    fn monitor(&self) -> Option<&dyn Monitor<CounterOp, Answer>> {
        Some(self)
    }
}

/// Finds a count outside the bounds that the adds set, if each that is open at some time during the
/// read may count or not. Amounts are taken as signed.
impl Monitor<CounterOp, Answer> for Counter {
    fn decide(
        &self,
        case: Case<CounterOp, Answer>,
        _: &mut Tables,
        _: &mut Budget,
    ) -> Result<Option<Decision>, Spent> {
        let Case { events, operations } = case;
        if !is_crowded(operations) {
            return Ok(None);
        }
        let amount = |it: &Operation| match *it.op(events) {
            CounterOp::Add(amount) | CounterOp::FetchAdd(amount) => i128::from(amount as i64),
            CounterOp::Read => 0,
        };
        let calls = operations.iter().enumerate().map(|(index, it)| (it.call, index));
        let answered = operations.iter().enumerate().filter(|(_, it)| it.answered);
        let mut times: Vec<_> = calls.chain(answered.map(|(index, it)| (it.end, index))).collect();
        times.sort_unstable();
        // The sums of the rises and of the falls that have been called, and that have answered.
        let (mut called, mut ended) = ([0, 0], [0, 0]);
        let mut ended_at_call = vec![ended; operations.len()];
        for (now, index) in times {
            let operation = &operations[index];
            let sums = if now == operation.call { &mut called } else { &mut ended };
            sums[usize::from(amount(operation) < 0)] += amount(operation);
            if now == operation.call {
                ended_at_call[index] = ended;
            } else if let Some(&Answer::Value(count)) = operation.observed(events) {
                let [rises, falls] = ended_at_call[index];
                let (least, most) = (rises + called[1], called[0] + falls);
                if i128::from(count.wrapping_sub(least as u64)) > most - least {
                    return Ok(Some(Decision::impossible(now)));
                }
            }
        }
        Ok(None)
    }
}
