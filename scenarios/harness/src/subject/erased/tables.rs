//! The numbers that stand for a model's operations and results.

use crate::watchdog::{Stage, ThreadStatus};
use crate::{Filled, Workload};
use crashbed_checker::{Event as Checked, EventOf, Process, Seq};
use crashbed_engine::execution::{Event, Invocation, OpId, ResultId};
use crashbed_engine::explore::Interner;
use crashbed_memory::{Fate, ProcessId};
use std::cell::RefCell;
use std::sync::{Arc, Mutex};

/// The numbering that a subject's futures and its checker share.
pub struct Tables<M: Workload> {
    pub(super) ops: RefCell<Interner<M::Op>>,
    pub(super) results: RefCell<Interner<M::Output>>,
    /// A copy of `ops`, from which the watchdog's thread names an operation that hangs.
    pub(super) shared_ops: Arc<Mutex<Vec<M::Op>>>,
    /// The current run's operations.
    pub script: RefCell<Vec<M::Op>>,
    /// What [`Workload::observe_all`] makes of them.
    pub whole_observation: RefCell<Option<Vec<M::Op>>>,
    /// What the constructor has done.
    pub prefill: Vec<M::Op>,
    /// The model after that.
    pub(super) filled: Option<Filled<M>>,
}

impl<M: Workload> Tables<M> {
    pub(super) fn new(prefill: Vec<M::Op>, filled: Option<Filled<M>>) -> Self {
        Self {
            prefill,
            filled,
            ops: RefCell::default(),
            results: RefCell::default(),
            shared_ops: Arc::default(),
            script: RefCell::default(),
            whole_observation: RefCell::default(),
        }
    }

    /// The number of an operation.
    #[inline]
    pub fn op_id(&self, op: M::Op) -> OpId {
        let mut ops = self.ops.borrow_mut();
        let (count, number) = (ops.count(), ops.intern_ref(&op));
        if number == count {
            self.share(op);
        }
        OpId(number)
    }

    #[cold]
    fn share(&self, op: M::Op) {
        if let Ok(mut shared) = self.shared_ops.lock() {
            shared.push(op);
        }
    }

    #[inline]
    pub fn op(&self, op: OpId) -> M::Op {
        self.ops.borrow()[op.0].clone()
    }

    /// The number of a result.
    #[inline]
    pub fn result_id(&self, output: &M::Output) -> ResultId {
        ResultId(self.results.borrow_mut().intern_ref(output))
    }

    /// The result with a number.
    #[inline]
    pub fn result(&self, result: ResultId) -> M::Output {
        self.results.borrow()[result.0].clone()
    }

    pub(super) fn observation(&self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        if let Some(whole) = &*self.whole_observation.borrow() {
            return whole.get(index).map(|op| self.op_id(op.clone()));
        }
        let last = last.map(|result| self.result(result));
        let observe = || M::observe(&self.script.borrow(), index, last.as_ref());
        ThreadStatus::current(|status| status.during(Stage::Model, observe))
            .map(|op| self.op_id(op))
    }

    /// The event as the checker knows it. A close, or a recovery that cannot tell, is no event.
    #[inline(never)]
    pub(super) fn event(&self, event: Event) -> Option<EventOf<M>> {
        Some(match event {
            Event::Invoke(process, call) => Self::call(&self.ops.borrow(), process, call),
            Event::Return(process, result) | Event::Late(process, result) => {
                Self::answer(&self.results.borrow(), process, result)
            }
            Event::Crash(process) => Checked::Crash { process: process.map(number) },
            Event::Recover(process, Fate::TookEffect(result)) => Checked::Recover {
                process: number(process),
                took_effect: Some(self.result(result)),
            },
            Event::Recover(process, Fate::NoEffect) => {
                Checked::Recover { process: number(process), took_effect: None }
            }
            Event::Recover(_, Fate::Unknown) | Event::Close(_) => return None,
        })
    }

    #[inline(always)]
    pub(super) fn call(ops: &Interner<M::Op>, process: ProcessId, call: Invocation) -> EventOf<M> {
        let (seq, op) = (Seq(call.sequence.get()), ops[call.op.0].clone());
        Checked::Invoke { process: number(process), seq, op }
    }

    #[inline(always)]
    pub(super) fn answer(
        results: &Interner<M::Output>,
        process: ProcessId,
        result: ResultId,
    ) -> EventOf<M> {
        Checked::Ok { process: number(process), output: results[result.0].clone() }
    }
}

#[inline(always)]
fn number(process: ProcessId) -> Process {
    Process(process.index() as u32)
}
