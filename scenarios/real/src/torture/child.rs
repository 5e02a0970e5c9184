//! A child process: it opens the pool, recovers, and works until it is killed.

use super::codec::Codec;
use super::journal::{Journal, Stage};
use super::monitor::Monitor;
use super::pool::{Handle, Pool};
use super::setup::Setup;
use super::worker::{Orders, VIOLATION};
use crashbed_checker::models::{Answer, QueueOp};
use crashbed_engine::execution::Halt;
use crashbed_engine::execution::{Completion, Event, Invocation, OpId, ResultId, Task};
use crashbed_harness::{Error, Hosted, QueueTables};
use crashbed_mapped::{PoolError, PoolErrorKind};
use crashbed_memory::{ProcessId, Sequence};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Arc;
use std::{io, process, thread};

/// Below a half, so that the queue stays short: it is often empty, and its nodes are soon reused.
const ENQUEUE_CHANCE: f64 = 0.47;

/// Runs this process as a child of the round whose pools are in `folder`.
pub(super) fn run(setup: &Setup, orders: Orders, folder: &Path) -> Result<(), Error> {
    // The parent never writes, so the end of input means that it has died.
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0)
    });
    let ended = panic::catch_unwind(AssertUnwindSafe(|| live(setup, orders, folder)));
    // A panic has been printed by now, but a broken invariant or a stuck process unwinds silently.
    ended.unwrap_or_else(|why| {
        let halt = why.downcast_ref::<Halt>().map(|halt| &halt.message);
        eprintln!("{VIOLATION}{}", halt.or(why.downcast_ref()).map_or("", String::as_str));
        process::exit(1)
    })
}

fn live(setup: &Setup, orders: Orders, folder: &Path) -> Result<(), Error> {
    let (index, is_scripted, hosted) =
        (orders.process, setup.is_scripted, setup.hosted(orders.seed)?);
    let journal = Journal::new(folder, hosted.layout.processes(), Some(index));
    let journal = journal.map_err(Error::new)?;
    let status = journal.status(index);
    let monitor = Arc::new(Monitor { orders, is_scripted, status, journal: journal.into() });
    let pool = Pool::new(setup, folder, monitor.clone().watch()).map_err(pool_error)?;
    let set_stage = |stage| monitor.journal().set_stage(index, stage);
    set_stage(Stage::Recovering);
    // Starting together makes the children overlap. It also means that a child which is killed from
    // here on is not the only one that has the pool open.
    monitor.journal().wait_until(|journal| !journal.is_anyone_opening());
    let mut child = Child {
        process: ProcessId::new(index),
        monitor: &monitor,
        endless: hosted.queue.clone().filter(|_| !is_scripted),
        hosted,
        random: ChaCha8Rng::seed_from_u64(orders.seed),
        handle: pool.join(index).map_err(pool_error)?,
        pool,
        sequence: Sequence::ZERO,
    };
    if orders.restarts {
        child.recover()?;
    }
    set_stage(Stage::Working);
    while let Some(op) = child.next_op() {
        child.call(op)?;
    }
    // The child keeps its handle until it is killed, so that the pool sees a death.
    loop {
        set_stage(Stage::Finished);
        monitor.journal().wait_until(|journal| journal.stage(index) == Stage::Observing);
        child.observe()?;
    }
}

fn pool_error(error: PoolError) -> Error {
    // Another child has died. They are killed one after another, and this one's turn is coming.
    while let PoolErrorKind::NeedsRestart(_) = error.kind() {
        thread::park();
    }
    Error::new(error)
}

struct Child<'a> {
    process: ProcessId,
    monitor: &'a Monitor,
    hosted: Hosted,
    /// The numbering of the queue's operations, if the workload is endless.
    endless: Option<QueueTables>,
    random: ChaCha8Rng,
    handle: Handle,
    pool: Pool,
    /// The number of the process's latest call.
    sequence: Sequence,
}

impl Child<'_> {
    fn recover(&mut self) -> Result<(), Error> {
        let last = Codec(&self.monitor.journal(), &self.hosted).last_invocation(self.process);
        self.sequence = last.map_or(Sequence::ZERO, |call| call.sequence);
        let operation = self.hosted.recovery;
        let restart = Task::Restart(last.filter(|_| operation.is_none()));
        if let Completion::Recovered(fate) = self.run(restart)? {
            self.record(Event::Recover(self.process, fate))?;
        }
        if let Some((op, last)) = operation.zip(last) {
            self.apply(Invocation { op, ..last })?;
        }
        Ok(())
    }

    fn next_op(&mut self) -> Option<OpId> {
        let Some(queue) = &self.endless else {
            let done = self.sequence.get() as usize;
            return self.hosted.script(self.process.index()).get(done).copied();
        };
        let journal = self.monitor.journal();
        if self.pool.is_running_out() {
            journal.close();
        }
        (!journal.is_closed()).then(|| match self.random.random_bool(ENQUEUE_CHANCE) {
            true => queue.op_id(QueueOp::Enqueue(journal.fresh_value())),
            false => queue.op_id(QueueOp::Dequeue),
        })
    }

    /// Checks the invariant, and if the process's role allows, observes and checks again.
    fn observe(&mut self) -> Result<(), Error> {
        self.run(Task::Check)?;
        if !self.hosted.may_observe(self.process.index()) {
            return Ok(());
        }
        let (mut index, mut last) = (0, None);
        while let Some(op) = self.next_observation(index, last) {
            (index, last) = (index + 1, Some(self.call(op)?));
        }
        self.run(Task::Check).map(drop)
    }

    fn next_observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        let Some(queue) = &self.endless else { return self.hosted.observation(index, last) };
        Some(queue.op_id(match (index, last.map(|result| queue.result(result))) {
            // However early the kills came, the queue has to give back one value.
            (0, _) => QueueOp::Enqueue(self.monitor.journal().fresh_value()),
            (1, _) | (_, Some(Answer::Value(_))) => QueueOp::Dequeue,
            _ => return None,
        }))
    }

    fn call(&mut self, op: OpId) -> Result<ResultId, Error> {
        self.sequence = self.handle.next_sequence(self.sequence);
        self.apply(Invocation { op, sequence: self.sequence })
    }

    fn apply(&mut self, call: Invocation) -> Result<ResultId, Error> {
        self.record(Event::Invoke(self.process, call))?;
        let Completion::Returned(result) = self.run(Task::Apply(call))? else {
            unreachable!("an operation ends with its result")
        };
        self.record(Event::Return(self.process, result)).map(|()| result)
    }

    fn run(&mut self, task: Task) -> Result<Completion, Error> {
        self.handle.run(task, &mut self.hosted, self.monitor).map_err(pool_error)
    }

    fn record(&self, event: Event) -> Result<(), Error> {
        Codec(&self.monitor.journal(), &self.hosted).write(event)?;
        self.monitor.event();
        Ok(())
    }
}
