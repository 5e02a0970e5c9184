//! Process 0 announces something, twice, and the others wait for it. A notify neither counts the
//! waiters nor waits for one, so a dead waiter changes nothing.

use super::Case;
use crashbed_memory::{Cell, Layout, Memory, ProcessId};
use std::time::Duration;

pub(super) const NOTIFIER: ProcessId = ProcessId::new(0);

pub(super) struct Condition {
    ready: Cell<bool>,
    signals: Cell<u64>,
}

impl Case for Condition {
    const NEEDS_FIRST: bool = true;

    fn layout(layout: &mut Layout) -> Self {
        Self { ready: layout.cell("ready"), signals: layout.cell("signals") }
    }

    async fn run(&self, memory: &impl Memory) {
        if memory.process() == NOTIFIER {
            memory.store(self.ready, true).await;
            for _ in 0..2 {
                memory.fetch_add(self.signals, 1).await;
                memory.wake(self.signals, usize::MAX).await;
            }
            return;
        }
        loop {
            let signals = memory.load(self.signals).await;
            if memory.load(self.ready).await || memory.is_dead(NOTIFIER).await {
                return;
            }
            // The notifier may die before it wakes anyone.
            memory.wait_timeout(self.signals, signals, Duration::from_millis(5)).await;
        }
    }
}
