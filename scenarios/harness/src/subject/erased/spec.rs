//! A model behind numbered operations and results: draws, reads, describes and judges them.

use super::late;
use super::monitor::Monitor;
use super::roles::Roles;
use super::tables::Tables;
use super::watched::Watched;
use crate::subject::{Failure, Operations, Outcome, Written};
use crate::watchdog::{OpNames, Stage, ThreadStatus};
use crate::{Draw, Error, Workload};
use crashbed_checker::{Checker, EventOf, Late, Limits, Model, Property, Spent, Verdict};
use crashbed_engine::execution::{
    Event, Fault, Halt, HaltKind, OpId, ProcessSet, ResultId, catch_panic,
};
use crashbed_engine::explore::Judge;
use crashbed_memory::ProcessId;
use serde_json::Value;
use std::any::Any;
use std::rc::Rc;
use std::sync::Arc;

/// An operation as a value, which unlike an [`OpId`] can be passed from one instance to another.
pub(crate) struct LooseOp(Box<dyn Any + Send + Sync>);

/// Why a history is a violation. The numbers are indices of its events.
pub(crate) struct Blame {
    pub sentence: String,
    /// The invocation of the operation that cannot be explained.
    pub invocation: usize,
    /// The answer that cannot be explained.
    pub answer: usize,
    pub allowed: Vec<String>,
    pub related: Vec<usize>,
}

/// What the engines need of a model.
pub(crate) trait Spec {
    /// Fills each process's list with `ops` drawn operations.
    fn draw(&mut self, draw: &mut Draw<'_>, ops: usize, script: &mut [Vec<OpId>]);

    /// One operation, as JSON.
    fn draw_one(&self, draw: &mut Draw<'_>) -> Value;

    /// Reads written-out operations, and makes them the script on which the final observation is
    /// based.
    fn parse(&mut self, operations: &Operations) -> Result<Vec<Vec<OpId>>, Error>;

    fn judge(&mut self, history: &[Event], limits: &Limits<'_>) -> Result<Outcome, Spent>;

    /// Which of the `processes` may make the final observation of the present script.
    fn observers(&mut self, script: &[Vec<OpId>], processes: usize) -> ProcessSet;

    /// A judge of histories that are still growing.
    fn monitor(&self) -> Box<dyn Judge>;

    /// Why the history is a violation. Gives `None` if it is not one, or if a limit is reached
    /// first.
    fn explain(&mut self, history: &[Event], limits: &Limits<'_>) -> Option<Blame>;

    /// Whether the history lacks another property than the one that it is judged by.
    fn violates(
        &mut self,
        history: &[Event],
        property: Property,
        limits: &Limits<'_>,
    ) -> Result<bool, Spent>;

    fn op_json(&self, op: OpId) -> Value;

    fn result_json(&self, result: ResultId) -> Value;

    fn read_op(&self, json: &str) -> Option<OpId>;

    fn read_result(&self, json: &str) -> Option<ResultId>;

    fn describe_op(&self, op: OpId) -> String;

    fn describe_result(&self, result: ResultId) -> String;

    fn op_names(&self) -> OpNames;

    fn loosen(&self, op: OpId) -> LooseOp;

    /// Numbers an operation that another instance of the same subject has loosened.
    fn adopt(&self, op: &LooseOp) -> OpId;
}

pub(super) struct ModelSpec<M: Workload> {
    tables: Rc<Tables<M>>,
    checker: Checker<Watched<M>>,
    events: Vec<EventOf<M>>,
    late: Vec<Late>,
    roles: Roles<M::Op>,
    /// Whether any process may make the final observation, once a script has shown that.
    is_open_to_all: Option<bool>,
    status: Arc<ThreadStatus>,
}

impl<M: Workload> ModelSpec<M> {
    pub fn new(tables: Rc<Tables<M>>, property: Property, roles: Roles<M::Op>) -> Self {
        Self {
            checker: Checker::new(Watched::new(tables.filled.clone()), property),
            tables,
            events: Vec::new(),
            late: Vec::new(),
            roles,
            is_open_to_all: None,
            status: ThreadStatus::current(Arc::clone),
        }
    }

    #[inline]
    fn translate(&mut self, history: &[Event]) -> Result<(), Failure> {
        self.events.clear();
        self.late.clear();
        let (ops, results) = (self.tables.ops.borrow(), self.tables.results.borrow());
        for event in history {
            // The two common events are told apart by a branch, and written straight to their place.
            if let Event::Invoke(process, call) = *event {
                self.events.push(Tables::<M>::call(&ops, process, call));
            } else if let Event::Return(process, result) = *event {
                self.events.push(Tables::<M>::answer(&results, process, result));
            } else if let Some(event) = self.tables.event(*event) {
                self.events.push(event);
            } else if let Event::Recover(process, _) = *event {
                if self.checker.property() == Property::Detectable {
                    return Err(Failure::Undetected(process));
                }
            } else if self.late.is_empty() {
                late::list(history, &mut self.late);
            }
        }
        Ok(())
    }
}

impl<M: Workload> Spec for ModelSpec<M> {
    fn draw(&mut self, draw: &mut Draw<'_>, ops: usize, script: &mut [Vec<OpId>]) {
        let mut all = self.tables.script.borrow_mut();
        all.clone_from(&self.tables.prefill);
        script.iter_mut().for_each(Vec::clear);
        for index in 0..ops {
            for (process, own) in ProcessId::all(script.len()).zip(&mut *script) {
                draw.move_to(process, index);
                let Ok(op) = self.status.during(Stage::Draw, || self.roles.draw(draw)) else {
                    continue;
                };
                own.push(self.tables.op_id(op.clone()));
                all.push(op);
            }
        }
        self.tables.whole_observation.replace(M::observe_all(&all));
    }

    fn draw_one(&self, draw: &mut Draw<'_>) -> Value {
        serde_json::to_value(self.roles.draw(draw).unwrap_or_else(|op| op)).unwrap_or_default()
    }

    fn parse(&mut self, operations: &Operations) -> Result<Vec<Vec<OpId>>, Error> {
        let mut typed = Vec::new();
        for (process, written) in operations.iter().enumerate() {
            let read = |(index, op): (usize, &Written)| {
                op.read().map_err(|error| error.at(format!("operations[{process}][{index}]")))
            };
            typed.push(written.iter().enumerate().map(read).collect::<Result<Vec<M::Op>, _>>()?);
        }
        self.roles.check(&typed)?;
        *self.tables.script.borrow_mut() = [self.tables.prefill.clone(), typed.concat()].concat();
        self.tables.whole_observation.replace(M::observe_all(&self.tables.script.borrow()));
        let numbered = |ops: Vec<M::Op>| ops.into_iter().map(|op| self.tables.op_id(op)).collect();
        Ok(typed.into_iter().map(numbered).collect())
    }

    fn judge(&mut self, history: &[Event], limits: &Limits<'_>) -> Result<Outcome, Spent> {
        if let Err(failure) = self.translate(history) {
            return Ok(Err(failure));
        }
        let message =
            match catch_panic(|| self.checker.judge_late_within(&self.events, &self.late, *limits))
            {
                Ok(Ok(Verdict::Pass)) => return Ok(Ok(())),
                Ok(Ok(Verdict::Inadmissible(why))) => {
                    format!("the history is not admissible: {why}")
                }
                Ok(Ok(_)) => return Ok(Err(Failure::Violation)),
                Ok(Err(inconclusive)) => return Err(inconclusive.spent),
                Err(message) => format!("the model panicked: {message}"),
            };
        let halt = Halt { kind: HaltKind::Panic, message };
        Ok(Err(Failure::Fault(Fault::Halt(ProcessId::new(0), halt))))
    }

    #[inline]
    fn observers(&mut self, script: &[Vec<OpId>], processes: usize) -> ProcessSet {
        if self.is_open_to_all == Some(true) {
            return ProcessSet::ALL;
        }
        // A model that panics here does so in the run too, where it is reported.
        let observers = catch_panic(|| {
            let op = self.tables.op(self.tables.observation(0, None)?);
            if *self.is_open_to_all.get_or_insert_with(|| self.roles.is_open_to_all(&op, processes))
            {
                return None;
            }
            let typed = |ops: &Vec<OpId>| ops.iter().map(|&op| self.tables.op(op)).collect();
            Some(self.roles.observers(
                &script.iter().map(typed).collect::<Vec<_>>(),
                &op,
                processes,
            ))
        });
        observers.ok().flatten().unwrap_or(ProcessSet::ALL)
    }

    fn monitor(&self) -> Box<dyn Judge> {
        Box::new(Monitor::new(self.tables.clone(), self.checker.property()))
    }

    fn explain(&mut self, history: &[Event], limits: &Limits<'_>) -> Option<Blame> {
        self.translate(history).ok()?;
        let reason = self.checker.explain_late_within(&self.events, &self.late, *limits).ok()??;
        let kept = history.iter().enumerate().filter(|(_, event)| late::is_checked(event));
        let original: Vec<usize> = kept.map(|(index, _)| index).collect();
        Some(Blame {
            invocation: original[reason.invocation],
            answer: original[reason.event],
            allowed: reason
                .allowed
                .iter()
                .map(|output| self.checker.model().describe_allowed(output))
                .collect(),
            related: reason.related.iter().map(|&index| original[index]).collect(),
            sentence: reason.sentence,
        })
    }

    fn violates(
        &mut self,
        history: &[Event],
        property: Property,
        limits: &Limits<'_>,
    ) -> Result<bool, Spent> {
        let Ok(()) = self.translate(history) else { return Ok(false) };
        let mut checker = Checker::new(Watched::new(self.tables.filled.clone()), property);
        let verdict = checker.judge_late_within(&self.events, &self.late, *limits);
        Ok(verdict.map_err(|inconclusive| inconclusive.spent)? == Verdict::Violation)
    }

    fn op_json(&self, op: OpId) -> Value {
        serde_json::to_value(self.tables.op(op)).unwrap_or_default()
    }

    fn result_json(&self, result: ResultId) -> Value {
        serde_json::to_value(self.tables.result(result)).unwrap_or_default()
    }

    fn read_op(&self, json: &str) -> Option<OpId> {
        Some(self.tables.op_id(serde_json::from_str(json).ok()?))
    }

    fn read_result(&self, json: &str) -> Option<ResultId> {
        Some(self.tables.result_id(&serde_json::from_str(json).ok()?))
    }

    fn describe_op(&self, op: OpId) -> String {
        self.checker.model().describe_op(&self.tables.op(op))
    }

    fn describe_result(&self, result: ResultId) -> String {
        self.checker.model().describe_output(&self.tables.result(result))
    }

    fn op_names(&self) -> OpNames {
        let ops = self.tables.shared_ops.clone();
        Box::new(move |op| Some(M::default().describe_op(ops.try_lock().ok()?.get(op.0 as usize)?)))
    }

    fn loosen(&self, op: OpId) -> LooseOp {
        LooseOp(Box::new(self.tables.op(op)))
    }

    fn adopt(&self, op: &LooseOp) -> OpId {
        self.tables.op_id(op.0.downcast_ref::<M::Op>().expect("the model is the same").clone())
    }
}
