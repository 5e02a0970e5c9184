//! A child process: it opens the pool, recovers, and works until it is killed.

use super::journal::{Entry, Journal, Stage};
use crate::cli::real::scratch;
use crate::cli::real::shipped::{AnyHandle, AnyPool, Target};
use crate::pmem::{Fate, Outcome, PoolError, PoolErrorKind, Sequence};
use crashbed_harness::Error;
use crashbed_mapped::Watch;
use crashbed_memory::PROCESSES_MAX;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, process, thread};

/// The name of the queue's pool in a round's folder.
pub(super) const POOL: &str = "queue";

/// Below a half, so that the queue stays short: it is often empty, and its nodes are soon reused.
const ENQUEUE_CHANCE: f64 = 0.47;

/// What a child is told on its command line.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Orders {
    pub target: String,
    pub instruction: String,
    pub processes: usize,
    pub process: usize,
    pub seed: u64,
    /// Stop before this step, counted from 0, and wait to be killed. A signal sent at a random time
    /// would seldom fall in recovery, which takes microseconds.
    pub halt_at: Option<u64>,
    /// Recover every process and empty the queue, instead of working.
    pub drains: bool,
}

struct Child {
    orders: Orders,
    /// The lock is never contended. It only lets the pool's watch share the journal.
    journal: Mutex<Journal>,
}

pub(super) fn run(orders: &str, folder: &Path) -> Result<(), Error> {
    let orders: Orders = serde_json::from_str(orders).map_err(|it| Error::new(it).at("--child"))?;
    if orders.processes >= PROCESSES_MAX || orders.process >= orders.processes {
        return Err(Error::new("there is no such process").at("--child"));
    }
    // The parent never writes, so the end of input means that it has died.
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0)
    });
    let target = Target::find(&orders.target)?;
    let mut options = target.options(orders.processes);
    options = options.instruction(scratch::instruction(Some(&orders.instruction))?);
    let journal = Journal::open(folder, orders.processes, orders.process).map_err(Error::new)?;
    let child = Arc::new(Child { orders, journal: Mutex::new(journal) });
    if let Some(step) = child.orders.halt_at {
        options = options.watch(child.clone().halt_at(step));
    }
    let pool = target.open(&options, &folder.join(POOL)).map_err(Error::new)?;
    let worked = if child.orders.drains { child.drain(&*pool) } else { child.work(&*pool) };
    match worked {
        // Children are killed one after another, and this one's turn is coming.
        Err(error) if matches!(error.kind(), PoolErrorKind::NeedsRestart(_)) => await_kill(),
        worked => worked.map_err(Error::new),
    }
}

fn await_kill() -> ! {
    loop {
        thread::park();
    }
}

impl Child {
    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().expect("a panic ends the child")
    }

    fn halt_at(self: Arc<Self>, step: u64) -> Watch {
        let steps = AtomicU64::new(0);
        Arc::new(move |_, _| {
            if steps.fetch_add(1, Relaxed) == step {
                let stage = self.journal().stage(self.orders.process);
                self.stop(match stage {
                    Stage::Recovering => Stage::HaltedInRecovery,
                    _ => Stage::HaltedInOperation,
                });
            }
        })
    }

    /// Waits with the handle still held, so that the pool sees a death and not a clean exit.
    fn stop(&self, stage: Stage) -> ! {
        self.journal().set_stage(self.orders.process, stage);
        await_kill()
    }

    fn work(&self, pool: &dyn AnyPool) -> Result<(), PoolError> {
        let process = self.orders.process;
        let mut handle = self.recover(pool, process)?;
        self.journal().set_stage(process, Stage::Working);
        let mut random = ChaCha8Rng::seed_from_u64(self.orders.seed);
        while !self.journal().is_full() {
            self.call(&mut *handle, random.random_bool(ENQUEUE_CHANCE))?;
        }
        self.stop(Stage::Finished)
    }

    fn drain(&self, pool: &dyn AnyPool) -> Result<(), PoolError> {
        let handles = (0..self.orders.processes).map(|process| self.recover(pool, process));
        let mut handles = handles.collect::<Result<Vec<_>, _>>()?;
        self.journal().set_stage(self.orders.process, Stage::Working);
        loop {
            match self.call(&mut *handles[self.orders.process], false)? {
                Some(Outcome::Taken(None)) => self.stop(Stage::Finished),
                Some(_) => {}
                None => self.stop(Stage::Overflowed),
            }
        }
    }

    fn recover(&self, pool: &dyn AnyPool, process: usize) -> Result<Box<dyn AnyHandle>, PoolError> {
        let handle = pool.join(process)?;
        let (sequence, fate) = match handle.last_call() {
            Some(call) => (call.sequence, call.fate),
            None => (Sequence::ZERO, Fate::NoEffect),
        };
        self.journal().write(process, Entry::Recovered(sequence, fate));
        Ok(handle)
    }

    /// Makes one call. There is no outcome if the pool or the journal had no room for it.
    fn call(
        &self,
        handle: &mut dyn AnyHandle,
        enqueues: bool,
    ) -> Result<Option<Outcome>, PoolError> {
        let (process, sequence) = (self.orders.process, handle.next_sequence());
        let write = |entry| self.journal().write(process, entry);
        let result = if enqueues {
            let unique = sequence.get() * PROCESSES_MAX as u64 + process as u64;
            write(Entry::Enqueues(sequence, unique));
            handle.enqueue(unique).map(|()| Outcome::Added)
        } else {
            write(Entry::Dequeues(sequence));
            handle.dequeue().map(Outcome::Taken)
        };
        match result {
            Ok(outcome) => Ok(write(Entry::Returned(outcome)).then_some(outcome)),
            Err(error) if matches!(error.kind(), PoolErrorKind::Full) => {
                write(Entry::Refused);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
