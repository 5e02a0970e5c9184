//! Registers that are read and written in transactions.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::Model;
use crate::history::values::Id;
use crate::models::update_sparse;

pub(in crate::history) struct MultiRegister {
    /// The first value of each register.
    initial: FxHashMap<Id, Id>,
    /// Whether no transaction touches two registers, so that each can be judged apart.
    separable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) struct Step {
    pub register: Id,
    /// `None` for a read.
    pub written: Option<Id>,
}

/// What each read of a transaction saw; `None` stands for any value.
pub(in crate::history) type Reads = Vec<Option<Id>>;

impl MultiRegister {
    /// The model for a history of `transactions`. `initial` gives a register's first value.
    pub fn new(transactions: impl Iterator<Item = Vec<Step>>, initial: impl Fn(Id) -> Id) -> Self {
        let mut model = MultiRegister { initial: FxHashMap::default(), separable: true };
        for steps in transactions {
            model.separable &= steps.windows(2).all(|pair| pair[0].register == pair[1].register);
            model.initial.extend(steps.iter().map(|step| (step.register, initial(step.register))));
        }
        model
    }
}

impl Model for MultiRegister {
    /// The registers that do not hold the initial value, in order.
    type State = SmallVec<[(Id, Id); 4]>;
    type Op = Vec<Step>;
    type Output = Reads;

    fn name(&self) -> &'static str {
        "multi-register"
    }

    fn initial(&self) -> Self::State {
        SmallVec::new()
    }

    fn apply(&self, registers: &mut Self::State, steps: &Vec<Step>) -> Reads {
        let perform = |step: &Step| {
            update_sparse(registers, step.register, self.initial[&step.register], |held| {
                *held = step.written.unwrap_or(*held);
                step.written.is_none().then_some(Some(*held))
            })
        };
        steps.iter().filter_map(perform).collect()
    }

    fn matches(&self, expected: &Reads, observed: &Reads) -> bool {
        expected.iter().zip(observed).all(|(held, seen)| seen.is_none() || seen == held)
    }

    fn is_read_only(&self, steps: &Vec<Step>, _: Option<&Reads>) -> bool {
        steps.iter().all(|step| step.written.is_none())
    }

    fn key(&self, steps: &Vec<Step>) -> u64 {
        steps.first().filter(|_| self.separable).map_or(0, |step| step.register.code())
    }
}
