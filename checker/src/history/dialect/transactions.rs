//! Registers that are read and written in transactions.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Call, Dialect, History, Id, ModelName, NilReads, Reply, Values, calls};
use crate::Model;
use crate::models::update_sparse;

pub(super) struct MultiRegister {
    initial: Id,
    /// Whether no transaction touches two registers, so that each can be judged apart.
    separable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Step {
    register: Id,
    /// `None` for a read.
    written: Option<Id>,
}

/// What each read of a transaction saw; `None` stands for any value.
type Reads = Vec<Option<Id>>;

/// The steps in `list`, each with the value that it shows.
fn steps(call: &Call, list: Id) -> Result<Vec<(Step, Id)>, String> {
    let values = call.values;
    let step = |&step: &Id| {
        let parts = values.list(step).and_then(|parts| <[Id; 3]>::try_from(parts).ok());
        match parts.map(|[action, register, value]| (values.word(action), register, value)) {
            Some((Some("read" | "r"), register, value)) => {
                Ok((Step { register, written: None }, value))
            }
            Some((Some("write" | "w"), register, value)) => {
                Ok((Step { register, written: Some(value) }, value))
            }
            _ => Err(call.needs("steps like [read, key, value] or [write, key, value]", step)),
        }
    };
    values.list(list).ok_or_else(|| call.needs("a list of steps", list))?.iter().map(step).collect()
}

impl MultiRegister {
    pub fn new(history: &History, initial: Id) -> Self {
        let mut transactions = calls(history).flat_map(|call| steps(&call, call.argument()?));
        let separable = transactions
            .all(|steps| steps.windows(2).all(|pair| pair[0].0.register == pair[1].0.register));
        MultiRegister { initial, separable }
    }
}

impl Model for MultiRegister {
    /// The registers that do not hold the initial value, in order.
    type State = SmallVec<[(Id, Id); 4]>;
    type Op = Vec<Step>;
    type Output = Reads;

    fn name(&self) -> &'static str {
        ModelName::MultiRegister.name()
    }

    fn initial(&self) -> Self::State {
        SmallVec::new()
    }

    fn apply(&self, registers: &mut Self::State, steps: &Vec<Step>) -> Reads {
        let perform = |step: &Step| {
            update_sparse(registers, step.register, self.initial, |held| {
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

impl Dialect<MultiRegister> for NilReads {
    fn op(&self, call: &Call) -> Result<Vec<Step>, String> {
        if call.name != "txn" {
            return Err(call.unknown(ModelName::MultiRegister));
        }
        Ok(steps(call, call.argument()?)?.into_iter().map(|(step, _)| step).collect())
    }

    fn output(&self, called: &Vec<Step>, reply: &Reply) -> Result<Reads, String> {
        if called.iter().all(|step| step.written.is_some()) {
            return reply.done().map(|_| Reads::new());
        }
        let list = reply.result()?;
        let answered = steps(&reply.call, list)?;
        if !answered.iter().map(|(step, _)| step).eq(called) {
            return Err(reply.differs(list));
        }
        let reads = answered.iter().filter(|(step, _)| step.written.is_none());
        Ok(reads.map(|&(_, value)| self.seen(value)).collect())
    }

    fn show(&self, _: &MultiRegister, _: &Vec<Step>, reads: &Reads, values: &Values) -> String {
        let reads: Vec<Id> = reads.iter().map(|read| read.unwrap_or(Id::NULL)).collect();
        if reads.is_empty() { "ok".to_owned() } else { format!("[{}]", values.show_all(&reads)) }
    }
}
