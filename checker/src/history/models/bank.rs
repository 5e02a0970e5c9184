//! Accounts between which money is moved. None may be overdrawn.

use serde::{Deserialize, Serialize};

use crate::Model;
use crate::limits::{Budget, Spent};
use crate::monitor::{Monitor, Tables};
use crate::operation::{Case, Decision};

pub(in crate::history) struct Bank {
    /// The first balance of each account. No run of 64-bit transfers overflows these.
    pub balances: Vec<i128>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) enum BankOp {
    Read,
    Transfer { from: u32, to: u32, amount: u64 },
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
    type State = Vec<i128>;
    type Op = BankOp;
    type Output = Statement;

    fn name(&self) -> &'static str {
        "bank"
    }

    fn initial(&self) -> Vec<i128> {
        self.balances.clone()
    }

    fn apply(&self, balances: &mut Vec<i128>, op: &BankOp) -> Statement {
        let &BankOp::Transfer { from, to, amount } = op else {
            return Statement::Balances(balances.clone());
        };
        let covered = balances[from as usize] >= amount.into();
        if covered {
            balances[from as usize] -= i128::from(amount);
            balances[to as usize] += i128::from(amount);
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

/// Finds a read that made or lost money, however many transfers are open.
impl Monitor<BankOp, Statement> for Bank {
    fn decide(
        &self,
        case: Case<BankOp, Statement>,
        _: &mut Tables,
        budget: &mut Budget,
    ) -> Result<Option<Decision>, Spent> {
        let total = |all: &[i128]| all.iter().try_fold(0i128, |sum, &it| sum.checked_add(it));
        let overdrawn = |(read, first): (&i128, &i128)| *read < 0.min(*first);
        for operation in case.operations {
            budget.spend(self.balances.len())?;
            let is_impossible = match operation.observed(case.events) {
                Some(Statement::Balances(read)) => {
                    total(read) != total(&self.balances)
                        || read.iter().zip(&self.balances).any(overdrawn)
                }
                observed => observed == Some(&Statement::Impossible),
            };
            if is_impossible {
                return Ok(Some(Decision::impossible(operation.end)));
            }
        }
        Ok(None)
    }
}
