//! Accounts between which money is moved. None may be overdrawn.

use serde::{Deserialize, Serialize};

use crate::Model;
use crate::limits::{Budget, Spent};
use crate::monitor::{Monitor, Tables};
use crate::operation::{Case, Decision};

#[derive(Clone)]
pub(in crate::history) struct Bank {
    /// The first balance of each account. No run of 64-bit transfers overflows these.
    pub balances: Vec<i128>,
    /// How many open transfers may take effect in a row. With a bound, only a pass is certain.
    pub streak_max: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) enum BankOp {
    Read,
    Transfer { from: u32, to: u32, amount: u64, is_open: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) enum Statement {
    /// Whether the payer had the amount.
    Transferred(bool),
    Balances(Vec<i128>),
    /// A read with money in an unknown account, or with a balance that is no integer.
    Impossible,
}

impl Model for Bank {
    /// The balances, and how many open transfers have taken effect since any other.
    type State = (Vec<i128>, u32);
    type Op = BankOp;
    type Output = Statement;

    fn name(&self) -> &'static str {
        "bank"
    }

    fn initial(&self) -> Self::State {
        (self.balances.clone(), 0)
    }

    fn choices(&self, &(_, streak): &Self::State, op: &BankOp) -> usize {
        let is_open = matches!(op, BankOp::Transfer { is_open: true, .. });
        usize::from(!is_open || Some(streak) != self.streak_max)
    }

    fn apply(&self, (balances, streak): &mut Self::State, op: &BankOp) -> Statement {
        let &BankOp::Transfer { from, to, amount, is_open } = op else {
            return Statement::Balances(balances.clone());
        };
        let covered = balances[from as usize] >= amount.into();
        if covered {
            balances[from as usize] -= i128::from(amount);
            balances[to as usize] += i128::from(amount);
            *streak = if is_open && self.streak_max.is_some() { *streak + 1 } else { 0 };
        }
        Statement::Transferred(covered)
    }

    fn is_read_only(&self, op: &BankOp, observed: Option<&Statement>) -> bool {
        *op == BankOp::Read || observed == Some(&Statement::Transferred(false))
    }

    fn monitor(&self) -> Option<&dyn Monitor<BankOp, Statement>> {
        Some(self)
    }
}

impl Bank {
    /// Whether `statement` is of a read that made or lost money, or that shows an overdraft.
    pub fn is_impossible(&self, statement: &Statement) -> bool {
        let Statement::Balances(read) = statement else {
            return *statement == Statement::Impossible;
        };
        let total = |all: &[i128]| all.iter().try_fold(0i128, |sum, &it| sum.checked_add(it));
        let overdrawn = |(read, first): (&i128, &i128)| *read < 0.min(*first);
        total(read) != total(&self.balances) || read.iter().zip(&self.balances).any(overdrawn)
    }
}

/// Finds an impossible read, however many transfers are open.
impl Monitor<BankOp, Statement> for Bank {
    fn decide(
        &self,
        case: Case<BankOp, Statement>,
        _: &mut Tables,
        budget: &mut Budget,
    ) -> Result<Option<Decision>, Spent> {
        for operation in case.operations {
            budget.spend(self.balances.len())?;
            if operation.observed(case.events).is_some_and(|it| self.is_impossible(it)) {
                return Ok(Some(Decision::impossible(operation.end)));
            }
        }
        Ok(None)
    }
}
