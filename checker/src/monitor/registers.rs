//! Finds a read of a register that no write explains, which a search might take for ever to rule out.

use super::accesses::Accesses;
use crate::answer::Answer;
use crate::limits::{Budget, Spent};
use crate::operation::{Case, Decision, is_crowded};

/// What an operation does to its register.
pub(crate) enum Use {
    Read,
    Write(u64),
    Cas(u64, u64),
    Nothing,
}

/// `None` unless an answer is impossible. An unanswered CAS is taken as a write that may not happen.
pub(crate) fn refute<Op>(
    case: Case<Op, Answer>,
    use_of: fn(&Op) -> Use,
    initial: u64,
    budget: &mut Budget,
) -> Result<Option<Decision>, Spent> {
    if !is_crowded(case.operations) {
        return Ok(None);
    }
    let mut log = Accesses::default();
    for operation in case.operations {
        log.begin(*operation, budget)?;
        match (use_of(operation.op(case.events)), operation.observed(case.events)) {
            (Use::Read, Some(&Answer::Value(value))) => log.read(0, value),
            (Use::Write(value), _) | (Use::Cas(_, value), None) => log.write(0, value),
            (Use::Cas(from, to), Some(Answer::Flag(true))) => {
                log.read(0, from);
                log.write(0, to);
            }
            _ => {}
        }
    }
    Ok(log.trace(&|_| initial, budget)?.map(Decision::impossible))
}
