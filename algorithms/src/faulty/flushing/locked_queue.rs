//! A durable queue simple enough that each slip in it stands out.

use crate::{Queue, Structure};
use crashbed_memory::record;
use crashbed_memory::{Cell, Layout, Memory, Sequence};

record! {
    /// One value and its header. The value is alone on the entry's second line.
    pub struct Entry { valid: bool, next: Option<Entry>, padding: [u64; 6], value: u64 }
}

/// The steps of [`LockedQueue`] that can go wrong. As provided, they are right.
pub trait Steps: Default + Send + Sync + 'static {
    /// Lays out the lock.
    fn lock(&self, layout: &mut Layout) -> Cell<bool> {
        layout.volatile(|layout| layout.cell("lock"))
    }

    /// Marks the queue as constructed.
    async fn seal(&self, memory: &impl Memory, constructed: Cell<bool>) {
        memory.store(constructed, true).await;
        // Otherwise recovery would construct the queue again, empty.
        memory.persist(constructed).await;
    }

    /// Links an entry that is not yet valid behind `last`, or as the first.
    async fn attach(&self, memory: &impl Memory, first: Link, last: Option<Entry>, entry: Entry) {
        let link = last.map_or(first, Entry::next);
        memory.store(link, Some(entry)).await;
        // A durable entry is of no use unless recovery can reach it.
        memory.persist(link).await;
    }

    /// Gives an entry its value, and commits it.
    async fn fill(&self, memory: &impl Memory, entry: Entry, value: u64) {
        memory.store(entry.value(), value).await;
        // The flag may be evicted as soon as it is set, so the value must be durable by then.
        memory.persist(entry.value()).await;
        commit(memory, entry).await;
    }

    /// Whether a dequeue may answer "empty" without taking the lock.
    async fn is_surely_empty(&self, _memory: &impl Memory, _first: Link) -> bool {
        false
    }
}

/// A cell that points to an entry.
pub type Link = Cell<Option<Entry>>;

pub(super) async fn commit(memory: &impl Memory, entry: Entry) {
    memory.store(entry.valid(), true).await;
    // The enqueue is about to return, so a crash must not undo it.
    memory.persist(entry.valid()).await;
}

/// A linked list under one lock, with the slip `S`. An enqueue links an entry, fills it and marks
/// it valid; a dequeue skips entries that a crash left invalid.
///
/// Without a slip it is durably linearizable under system crashes.
pub struct LockedQueue<S> {
    constructed: Cell<bool>,
    first: Link,
    lock: Cell<bool>,
    steps: S,
}

impl<S: Steps> LockedQueue<S> {
    async fn acquire(&self, memory: &impl Memory) {
        while !memory.cas(self.lock, false, true).await {
            memory.spin().await;
        }
    }
}

impl<S: Steps> Structure for LockedQueue<S> {
    type Local = ();

    const SYSTEM_CRASHES_ONLY: bool = true;

    fn layout(layout: &mut Layout) -> Self {
        let (constructed, first) = (layout.cell("constructed"), layout.cell("first"));
        let steps = S::default();
        Self { constructed, first, lock: steps.lock(layout), steps }
    }

    async fn initialize(&self, memory: &impl Memory) {
        memory.store(self.first, None).await;
        self.steps.seal(memory, self.constructed).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        if !memory.load(self.constructed).await {
            self.initialize(memory).await;
        }
    }
}

impl<S: Steps> Queue for LockedQueue<S> {
    async fn enqueue(&self, memory: &impl Memory, (): &mut (), _: Sequence, value: u64) {
        self.acquire(memory).await;
        let mut last = None;
        while let Some(next) = memory.load(last.map_or(self.first, Entry::next)).await {
            last = Some(next);
        }
        let entry = memory.allocate().await;
        self.steps.attach(memory, self.first, last, entry).await;
        self.steps.fill(memory, entry, value).await;
        memory.store(self.lock, false).await;
    }

    async fn dequeue(&self, memory: &impl Memory, (): &mut (), _: Sequence) -> Option<u64> {
        if self.steps.is_surely_empty(memory, self.first).await {
            return None;
        }
        self.acquire(memory).await;
        let mut taken = None;
        while let (None, Some(entry)) = (taken, memory.load(self.first).await) {
            if memory.load(entry.valid()).await {
                taken = Some(memory.load(entry.value()).await);
            }
            memory.store(self.first, memory.load(entry.next()).await).await;
            // Otherwise the value would come back after a crash.
            memory.persist(self.first).await;
        }
        memory.store(self.lock, false).await;
        taken
    }
}

impl<S> LockedQueue<S> {
    /// The same queue with a slip of [`any`](crate::any).
    #[doc(hidden)]
    pub fn widen<T: From<S>>(self) -> LockedQueue<T> {
        let Self { constructed, first, lock, steps } = self;
        LockedQueue { constructed, first, lock, steps: steps.into() }
    }
}
