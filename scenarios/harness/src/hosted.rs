//! Runs an entry's own futures on a memory that is not a simulated machine's.
//!
//! Nothing more is compiled for the algorithm, so any entry can run on real memory, if slowly. Each
//! process of the operating system has its own copy of the entry, which numbers operations and
//! results in its own way. Processes therefore exchange them as JSON, or as a queue's own types.

use crate::subject::{Failure, Parts, Spec, Tables};
use crate::{Draw, Entry, Error, Settings};
use crashbed_checker::models::{Queue, QueueOp};
use crashbed_checker::{Limits, Spent};
use crashbed_engine::execution::{
    Completion, Event, Fault, Live, Next, OpId, Processes, ResultId, Task, catch_panic,
};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::Dice;
use crashbed_memory::{Layout, Memory, Request};
use serde_json::Value;
use std::rc::Rc;

/// How many operations of each process are drawn to see whether it has a role.
const SAMPLE_OPS: usize = 200;

/// Converts between a queue's operations and answers and the numbers that one [`Hosted`] gives them.
pub type QueueTables = Rc<Tables<Queue>>;

/// One copy of an entry, laid out for a number of processes.
pub struct Hosted {
    /// The numbering of operations and results, if the model is the queue.
    pub queue: Option<QueueTables>,
    /// The entry's fixed cells.
    pub layout: Layout,
    /// The subject's [`recovery_operation`](crate::Subject::recovery_operation), if it is used.
    pub recovery: Option<OpId>,
    settings: Settings,
    live: Live,
    spec: Box<dyn Spec>,
    script: Vec<Vec<OpId>>,
}

impl Hosted {
    /// Lays the entry out. If its processes are killed for good, there is one more, which only observes.
    ///
    /// # Errors
    /// If the subject's `layout` panics.
    pub fn new(entry: &Entry, processes: usize) -> Result<Self, Error> {
        // For `ppm` the futures would leave out their flushes.
        let settings = Settings { processes, machine: MachineKind::X86, ..entry.settings.clone() };
        let parts = catch_panic(|| entry.build.parts(&settings)).map_err(|why| {
            Error::new(format!("it cannot be laid out for {processes} processes: {why}"))
        })?;
        let Parts { layout, live, spec, recovery, tables, .. } = parts;
        let (queue, script) = (tables.downcast().ok(), vec![Vec::new(); processes]);
        Ok(Self { queue, layout, recovery, settings, live, spec, script })
    }

    /// Whether the entry is a queue in which any process may enqueue and dequeue at will. That is so
    /// unless the subject draws or admits operations in its own way, or recovers through one.
    pub fn is_plain_queue(mut self) -> bool {
        let Some(queue) = self.queue.filter(|_| self.recovery.is_none()) else {
            return false;
        };
        let (spec, settings) = (&mut self.spec, Settings { value_bits: None, ..self.settings });
        spec.draw(&mut Draw::new(Some(&mut Dice::new(0)), &settings), SAMPLE_OPS, &mut self.script);
        let written = |ops: &Vec<OpId>| ops.iter().map(|&op| spec.op_json(op).into()).collect();
        let written = self.script.iter().map(written).collect();
        let dequeues = |op: &&OpId| queue.op(**op) == QueueOp::Dequeue;
        let does_both =
            |ops: &Vec<OpId>| (1..SAMPLE_OPS).contains(&ops.iter().filter(dequeues).count());
        spec.parse(&written).is_ok() && self.script.iter().all(does_both)
    }

    /// Draws a workload as `fuzz` would. Every copy gets the same one from the same seed.
    ///
    /// # Errors
    /// If the settings do not fit together.
    pub fn draw(mut self, seed: u64) -> Result<Self, Error> {
        let Self { settings, spec, script, .. } = &mut self;
        settings.validate().and(settings.validate_width())?;
        spec.draw(&mut Draw::new(Some(&mut Dice::new(seed)), settings), settings.ops, script);
        Ok(self)
    }

    /// The operations that have been drawn for a process.
    pub fn script(&self, process: usize) -> &[OpId] {
        self.script.get(process).map_or(&[], Vec::as_slice)
    }

    /// Whether a process's role lets it make the final observation.
    pub fn may_observe(&mut self, process: usize) -> bool {
        let observers = self.spec.observers(&self.script, self.layout.processes());
        observers.iter().any(|it| it.index() == process)
    }

    /// The final observation's next operation, given how many it has made and its last result.
    pub fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.live.observation(index, last)
    }

    /// Runs a task as the memory's process. The task's accesses are made through `perform`.
    pub async fn run(
        &mut self,
        memory: &impl Memory,
        task: Task,
        perform: impl AsyncFn(Request) -> u128,
    ) -> Completion {
        let (live, process) = (&mut self.live, memory.process());
        let mut next = live.begin(process, task);
        loop {
            let reply = match next {
                Next::Access => perform(live.request(process)).await,
                Next::Reserve(shape, count) => memory.reserve(shape, count).await.get().into(),
                Next::Done(completion) => return completion,
            };
            next = live.resume(process, reply);
        }
    }

    /// Says what is wrong with a history, if anything, and cuts it short after the event at fault.
    ///
    /// # Errors
    /// If a limit is reached first.
    pub fn judge(
        &mut self,
        history: &mut Vec<Event>,
        limits: &Limits,
    ) -> Result<Option<String>, Spent> {
        let spec = &mut self.spec;
        Ok(spec.judge(history, limits)?.err().map(|failure| match failure {
            Failure::Undetected(_) => "recovery could not tell the fate of a call".into(),
            Failure::Fault(Fault::Halt(_, halt)) => halt.message,
            _ => {
                let Some(blame) = spec.explain(history, limits) else {
                    return format!("the history is not {}", self.settings.property);
                };
                // The violation may show only once a later recovery has told a fate.
                if spec.judge(&history[..=blame.answer], limits) == Ok(Err(Failure::Violation)) {
                    history.truncate(blame.answer + 1);
                }
                blame.sentence
            }
        }))
    }

    /// An operation as JSON.
    pub fn op_json(&self, op: OpId) -> Value {
        self.spec.op_json(op)
    }

    /// A result as JSON.
    pub fn result_json(&self, result: ResultId) -> Value {
        self.spec.result_json(result)
    }

    /// The operation that some JSON stands for.
    pub fn read_op(&self, json: &str) -> Option<OpId> {
        self.spec.read_op(json)
    }

    /// The result that some JSON stands for.
    pub fn read_result(&self, json: &str) -> Option<ResultId> {
        self.spec.read_result(json)
    }
}
