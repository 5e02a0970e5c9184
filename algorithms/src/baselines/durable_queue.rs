//! DurableQueue, of Friedman, Herlihy, Marathe and Petrank (PPoPP 2018).

use super::claim_list::{ClaimList, ListLocal};
use crate::{Last, Queue, Structure};
use crashbed_memory::{Fate, Layout, Memory, Sequence};

/// Friedman, Herlihy, Marathe and Petrank's DurableQueue (PPoPP 2018): lock-free and durably
/// linearizable, with 2 flushes for an enqueue and 4 for a dequeue.
///
/// It is not detectable, since an interrupted enqueue leaves no trace of its own. A dequeue can
/// learn its fate from [`recover_dequeue`](Self::recover_dequeue).
///
/// Unlike the original it reuses nodes and result cells, at 3 flushes for each `BATCH` enqueues,
/// and survives the crash of a single process.
pub struct DurableQueue<const BATCH: usize = 64> {
    list: ClaimList,
}

impl<const BATCH: usize> DurableQueue<BATCH> {
    /// What became of this process's last dequeue, which had the number `sequence`. Call it after
    /// [`recover`](Structure::recover) and before the next dequeue.
    pub async fn recover_dequeue(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
    ) -> Fate<Option<u64>> {
        let record = self.list.announced(memory, local).await;
        let status = self.list.settle(memory, record).await;
        (status.sequence == sequence && !status.is_pending()).then(|| status.taken()).into()
    }
}

impl<const BATCH: usize> Structure for DurableQueue<BATCH> {
    type Local = ListLocal;

    fn layout(layout: &mut Layout) -> Self {
        Self { list: ClaimList::layout(layout, BATCH) }
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.list.initialize(memory).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        self.list.repair(memory).await;
    }

    async fn recover(&self, memory: &impl Memory, local: &mut ListLocal) -> Fate<Last> {
        self.list.announced(memory, local).await;
        Fate::Unknown
    }
}

impl<const BATCH: usize> Queue for DurableQueue<BATCH> {
    async fn enqueue(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
        value: u64,
    ) {
        let node = self.list.prepare_node(memory, local, sequence, value).await;
        // The node must be durable before its link can be.
        memory.fence().await;
        self.list.link(memory, node).await;
    }

    async fn dequeue(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
    ) -> Option<u64> {
        self.list.dequeue(memory, local, sequence).await
    }
}
