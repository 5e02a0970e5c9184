//! LogQueue, of Friedman, Herlihy, Marathe and Petrank (PPoPP 2018).

use super::claim_list::{ClaimList, ListLocal};
use super::status::Stage;
use crate::{Last, Queue, Structure};
use crashbed_memory::{Fate, Layout, Memory, Sequence};

/// Friedman, Herlihy, Marathe and Petrank's LogQueue (PPoPP 2018): lock-free and detectable, with
/// 4 flushes for each operation. Recovery finishes an operation whose log record was announced.
///
/// Unlike the original it reuses nodes and records, at 3 flushes for each `BATCH` enqueues, and
/// each process recovers its own operation, so it survives the crash of a single process. Nodes do
/// not point back to records: an enqueue happened if its node is last or has a successor. After a
/// system crash the list is still walked once, to find its end.
pub struct LogQueue<const BATCH: usize = 64> {
    list: ClaimList,
}

impl<const BATCH: usize> Structure for LogQueue<BATCH> {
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
        let record = self.list.announced(memory, local).await;
        let logged = memory.load(record.status()).await;
        let sequence = logged.sequence;
        let stage = match logged.stage {
            Stage::Unused => return Fate::NoEffect,
            Stage::Enqueuing(_) | Stage::Enqueued => {
                let node = memory.load(record.node()).await;
                if !self.list.was_linked(memory, node, sequence).await {
                    self.list.link(memory, node).await;
                }
                Stage::Enqueued
            }
            Stage::Dequeuing | Stage::Dequeued(_) => {
                match self.list.settle(memory, record).await.stage {
                    Stage::Dequeuing => {
                        Stage::Dequeued(self.list.claim(memory, local, sequence).await)
                    }
                    finished => finished,
                }
            }
        };
        stage.of(sequence).finished().into()
    }
}

impl<const BATCH: usize> Queue for LogQueue<BATCH> {
    async fn enqueue(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
        value: u64,
    ) {
        let node = self.list.prepare_node(memory, local, sequence, value).await;
        let record = self.list.next_record(memory, local);
        memory.store(record.node(), node).await;
        memory.store(record.status(), Stage::Enqueuing(value).of(sequence)).await;
        // Recovery trusts the record that the slot names, and its node. One fence serves both.
        memory.persist(record.status()).await;
        self.list.announce(memory, local).await;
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
