//! Accounts between which money is moved. None may be overdrawn.

use serde::{Deserialize, Serialize};

use crate::Model;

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
}
