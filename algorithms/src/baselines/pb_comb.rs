//! PBcomb, the persistent combining of Fatourou, Kallimanis and Kosmas (PPoPP 2022).
//!
//! The holder of a volatile lock copies the object's state record, applies every pending request
//! to the copy, and commits the batch by pointing `current` at it: two fences for the whole batch.
//!
//! Where the original has a toggle bit for each process, a record holds the number of the process's
//! latest operation. So the caller needs no durable counter, and recovery only reads.

use super::status::Status;
use crashbed_memory::{Array, Cell, Layout, Memory, Names, ProcessId, Word};

/// A combiner scans for new requests at most this often.
const PASSES_MAX: usize = 20;

/// A sequential object, for the length of one batch.
pub(crate) trait Combined {
    /// The 16 bytes of the object that are copied for each batch.
    type State: Word;

    /// Carries out a request, and gives its result.
    async fn apply(
        &mut self,
        memory: &impl Memory,
        state: &mut Self::State,
        request: Status,
    ) -> Status;

    /// Flushes what the batch has changed outside the state.
    async fn flush(&mut self, _memory: &impl Memory) {}

    /// Runs once the batch is durable, before any of its callers can return.
    async fn committed(&mut self, memory: &impl Memory, state: Self::State);
}

/// One version of the object's state, followed by each process's latest result.
#[derive(Clone, Copy)]
struct Version(Array<Cell<Part>>);

/// A cell of a [`Version`]. Only traces need it, to show a state and a result each in its own way.
#[derive(Clone, Copy)]
struct Part(u128);

impl Word for Part {
    const WIDE: bool = true;

    fn to_bits(self) -> u128 {
        self.0
    }

    fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    fn describe(self, names: &dyn Names) -> String {
        let result = Status::from_bits(self.0);
        if result.finished().is_some() { result.describe(names) } else { self.0.describe(names) }
    }
}

impl Version {
    #[inline]
    fn state<S: Word>(self) -> Cell<S> {
        Cell::at(self.0.address())
    }

    #[inline]
    fn result(self, process: ProcessId) -> Cell<Status> {
        Cell::at(self.0.at(1 + process.index()).address())
    }
}

pub(crate) struct PbComb {
    /// Two for each process.
    versions: Vec<Version>,
    /// The index of the committed version.
    current: Cell<u64>,
    requests: Array<Cell<Status>>,
    /// Odd while held.
    lock: Cell<u64>,
    /// The value of the lock under which `current` was last changed.
    publisher: Cell<u64>,
}

impl PbComb {
    pub fn layout(layout: &mut Layout, name: &str) -> Self {
        let processes = layout.processes();
        let version = |index| Version(layout.packed(&format!("{name}{index}"), 1 + processes));
        let versions = (0..2 * processes).map(version).collect();
        let current = layout.cell(&format!("{name}_current"));
        layout.volatile(|layout| Self {
            versions,
            current,
            requests: layout.per_process(&format!("{name}_request")),
            lock: layout.cell(&format!("{name}_lock")),
            publisher: layout.cell(&format!("{name}_publisher")),
        })
    }

    pub async fn initialize<S: Word>(&self, memory: &impl Memory, state: S) {
        memory.store(self.versions[0].state(), state).await;
        // A crash before the first batch goes back to this version.
        memory.persist(self.versions[0].state::<S>()).await;
    }

    /// The committed state, while no process is running.
    pub async fn repair<S: Word>(&self, memory: &impl Memory) -> S {
        // Killing every process leaves the cache alone, so the last commit may not be durable yet.
        memory.persist(self.current).await;
        memory.load(self.current_version(memory).await.state()).await
    }

    /// This process's latest result, while it has no request pending.
    pub async fn latest(&self, memory: &impl Memory) -> Status {
        // Should the version be reused meanwhile, it is overwritten with the same result.
        memory.load(self.current_version(memory).await.result(memory.process())).await
    }

    #[inline]
    async fn current_version(&self, memory: &impl Memory) -> Version {
        self.versions[memory.load(self.current).await as usize]
    }

    /// Has `request` carried out and made durable, by this process or another.
    #[inline]
    pub async fn perform(
        &self,
        memory: &impl Memory,
        object: impl Combined,
        request: Status,
    ) -> Status {
        memory.store(self.requests.at(memory.process()), request).await;
        // Every combiner that starts after the lock is read below must see the request.
        memory.full_fence().await;
        loop {
            let seen = memory.load(self.lock).await;
            if seen % 2 == 0 {
                if memory.cas(self.lock, seen, seen + 1).await {
                    return self.combine(memory, object, seen + 1).await;
                }
                continue;
            }
            self.wait_while_locked(memory, seen).await;
            let result = self.latest(memory).await;
            if result.sequence == request.sequence {
                // The next combiner may have served it, and not have persisted `current` yet.
                if memory.load(self.publisher).await != seen {
                    self.wait_while_locked(memory, seen + 2).await;
                }
                return result;
            }
        }
    }

    async fn wait_while_locked(&self, memory: &impl Memory, held: u64) {
        while memory.load(self.lock).await == held {
            memory.spin().await;
        }
    }

    /// Serves one batch under the lock, whose value is `held`, and gives this process's result.
    #[inline]
    async fn combine(&self, memory: &impl Memory, mut object: impl Combined, held: u64) -> Status {
        let processes = ProcessId::all(self.requests.len());
        let current = memory.load(self.current).await as usize;
        let first = 2 * memory.process().index();
        let spare = if current == first { first + 1 } else { first };
        let (old, new) = (self.versions[current], self.versions[spare]);

        let mut state = memory.load(old.state()).await;
        for process in processes.clone() {
            memory.store(new.result(process), memory.load(old.result(process)).await).await;
        }
        for _ in 0..PASSES_MAX {
            let mut served = false;
            for process in processes.clone() {
                let request = memory.load(self.requests.at(process)).await;
                if request.sequence > memory.load(new.result(process)).await.sequence {
                    let result = object.apply(memory, &mut state, request).await;
                    memory.store(new.result(process), result).await;
                    served = true;
                }
            }
            if !served {
                break;
            }
        }
        memory.store(new.state(), state).await;
        let result = memory.load(new.result(memory.process())).await;

        object.flush(memory).await;
        // `current` must not durably name a version that is incomplete.
        memory.flush_range(new.0.address(), new.0.bytes()).await;
        memory.fence().await;
        memory.store(self.publisher, held).await;
        memory.store(self.current, spare as u64).await;
        // The commit point: callers return once the lock is released.
        memory.persist(self.current).await;
        object.committed(memory, state).await;
        memory.store(self.lock, held + 1).await;
        result
    }
}
