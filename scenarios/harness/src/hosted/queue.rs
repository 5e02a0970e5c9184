//! A queue that its host calls at will.

use super::serve::{parts, serve, settings};
use crate::subject::{Parts, Tables};
use crate::{Draw, Entry, Error, Settings};
use crashbed_checker::models::{Answer, Queue, QueueOp};
use crashbed_engine::execution::{Completion, Invocation, Live, OpId, Task};
use crashbed_engine::schedule::Dice;
use crashbed_memory::{Fate, Layout, Memory, Sequence};
use std::rc::Rc;

/// How many operations of each process are drawn to see whether it has a role.
const SAMPLE_OPS: usize = 200;

/// One copy of an entry whose model is the queue.
pub struct HostedQueue {
    /// Its fixed cells.
    pub layout: Layout,
    live: Live,
    tables: Rc<Tables<Queue>>,
}

impl HostedQueue {
    /// Lays the entry out for so many processes, each of which will enqueue and dequeue at will.
    ///
    /// # Errors
    /// If it is no queue, or is not meant for such use.
    pub fn new(entry: &Entry, processes: usize) -> Result<Self, Error> {
        Self::of(parts(entry, &settings(entry, processes))?)
    }

    /// Checks that every process may enqueue and dequeue, which is so unless the subject draws or
    /// admits operations in a way of its own.
    pub fn check_roles(entry: &Entry, processes: usize) -> Result<(), Error> {
        let settings = Settings { value_bits: None, ..settings(entry, processes) };
        let mut parts = parts(entry, &settings)?;
        let (mut dice, mut script) = (Dice::new(0), vec![Vec::new(); processes]);
        parts.spec.draw(&mut Draw::new(Some(&mut dice), &settings), SAMPLE_OPS, &mut script);
        let written =
            |ops: &Vec<OpId>| ops.iter().map(|&op| parts.spec.op_json(op).into()).collect();
        let written = script.iter().map(written).collect();
        parts.spec.parse(&written)?;
        let tables = Self::of(parts)?.tables;
        let dequeues = |op: &&OpId| tables.op(**op) == QueueOp::Dequeue;
        let does_both =
            |ops: &Vec<OpId>| (1..SAMPLE_OPS).contains(&ops.iter().filter(dequeues).count());
        match script.iter().all(does_both) {
            true => Ok(()),
            false => Err(Error::new("not all of its processes both enqueue and dequeue")),
        }
    }

    fn of(Parts { layout, live, tables, recovery, .. }: Parts) -> Result<Self, Error> {
        let tables =
            tables.downcast().map_err(|_| Error::new("its model is not `models::Queue`"))?;
        match recovery {
            None => Ok(Self { layout, live, tables }),
            Some(_) => Err(Error::new("it recovers through an operation of its model")),
        }
    }

    /// Runs [`Subject::initialize`](crate::Subject::initialize).
    pub async fn initialize(&mut self, memory: &impl Memory) {
        serve(&mut self.live, memory, Task::Initialize).await;
    }

    /// Runs [`Subject::repair`](crate::Subject::repair).
    pub async fn repair(&mut self, memory: &impl Memory) {
        serve(&mut self.live, memory, Task::Repair).await;
    }

    /// Restarts the memory's process, and gives the fate of the operation that it invoked `last`.
    pub async fn restart(
        &mut self,
        memory: &impl Memory,
        last: Option<(QueueOp, Sequence)>,
    ) -> Fate<Answer> {
        let last = last.map(|(op, sequence)| Invocation { op: self.tables.op_id(op), sequence });
        match serve(&mut self.live, memory, Task::Restart(last)).await {
            Completion::Recovered(fate) => fate.map(|result| self.tables.result(result)),
            _ => Fate::NoEffect,
        }
    }

    /// Performs an operation as the memory's process.
    pub async fn apply(&mut self, memory: &impl Memory, op: QueueOp, sequence: Sequence) -> Answer {
        let task = Task::Apply(Invocation { op: self.tables.op_id(op), sequence });
        match serve(&mut self.live, memory, task).await {
            Completion::Returned(result) => self.tables.result(result),
            _ => unreachable!("an operation ends with its result"),
        }
    }
}
