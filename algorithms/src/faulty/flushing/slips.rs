//! Each slip replaces one step of [`LockedQueue`](super::LockedQueue).

use super::locked_queue::{Entry, Link, Steps, commit};
use crashbed_memory::{Cell, LINE_BYTES, Layout, Memory, Record};

/// Every step is right: the mended twin of each slip.
#[derive(Clone, Copy, Debug, Default)]
pub struct NoSlip;

impl Steps for NoSlip {}

/// A dequeue answers "empty" without the lock, from a root that another dequeue has cleared but not
/// persisted. A crash brings the value back.
#[derive(Clone, Copy, Debug, Default)]
pub struct DirtyRead;

impl Steps for DirtyRead {
    async fn is_surely_empty(&self, memory: &impl Memory, first: Link) -> bool {
        memory.load(first).await.is_none()
    }
}

/// Links between entries are flushed, but the root is not, so durable entries hang from nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct RootNotFlushed;

impl Steps for RootNotFlushed {
    async fn attach(&self, memory: &impl Memory, first: Link, last: Option<Entry>, entry: Entry) {
        memory.store(last.map_or(first, Entry::next), Some(entry)).await;
        if let Some(last) = last {
            memory.persist(last.next()).await;
        }
    }
}

/// The constructor never flushes, so recovery can take a queue in use for a new one, and empty it.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConstructorNotFlushed;

impl Steps for ConstructorNotFlushed {
    async fn seal(&self, memory: &impl Memory, constructed: Cell<bool>) {
        memory.store(constructed, true).await;
    }
}

/// A range flush rounds the number of lines down, and misses the one that holds the value.
#[derive(Clone, Copy, Debug, Default)]
pub struct LastLineMissed;

impl Steps for LastLineMissed {
    async fn fill(&self, memory: &impl Memory, entry: Entry, value: u64) {
        memory.store(entry.value(), value).await;
        for line in 0..Entry::SHAPE.bytes() / LINE_BYTES {
            memory.flush(Cell::<u64>::at(entry.address().offset(line * LINE_BYTES))).await;
        }
        memory.fence().await;
        commit(memory, entry).await;
    }
}

/// The lock lies in persistent memory. Nothing flushes it, but an eviction can leave it held.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockSurvives;

impl Steps for LockSurvives {
    fn lock(&self, layout: &mut Layout) -> Cell<bool> {
        layout.cell("lock")
    }
}

/// The entry is committed before its value is written. No line need be lost to show it.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommitNotLast;

impl Steps for CommitNotLast {
    async fn fill(&self, memory: &impl Memory, entry: Entry, value: u64) {
        commit(memory, entry).await;
        memory.store(entry.value(), value).await;
        memory.persist(entry.value()).await;
    }
}

/// Value and flag are stored and flushed in the right order, but under one fence, so the flag's
/// line can be evicted first.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlagBeforeData;

impl Steps for FlagBeforeData {
    async fn fill(&self, memory: &impl Memory, entry: Entry, value: u64) {
        memory.store(entry.value(), value).await;
        memory.flush(entry.value()).await;
        commit(memory, entry).await;
    }
}
