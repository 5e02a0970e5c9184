//! A sequential queue on RomulusLR, of Correia, Felber and Ramalhete (SPAA 2018).

use super::romulus::{Heap, Romulus, SEGMENT_BLOCKS_MAX, Transaction};
use super::status::{Stage, Status};
use crate::{Last, Queue, Structure};
use crashbed_memory::{Fate, Layout, Memory, Sequence};

/// A sequential linked queue inside Correia, Felber and Ramalhete's RomulusLR (SPAA 2018). A batch
/// of updates costs four fences, and two flushes for the state word and for each line it changes.
///
/// It is detectable, since we record each result within its transaction. Updates block, so it
/// survives only system crashes. The heap grows by `BATCH` nodes, at most 127, and a dequeued node
/// is free at once.
pub struct RomulusQueue<const BATCH: usize = SEGMENT_BLOCKS_MAX> {
    romulus: Romulus,
}

impl<const BATCH: usize> RomulusQueue<BATCH> {
    /// The value at the front. It is wait-free, flushes nothing, and sees only durable updates.
    pub async fn peek(&self, memory: &impl Memory) -> Option<u64> {
        let roots = self.romulus.heap.roots;
        let front = self.romulus.read(memory, async |side| {
            let sentinel = memory.load(side.of(roots.head())).await;
            let first = memory.load(side.of(sentinel.next())).await?;
            Some(memory.load(side.of(first.value())).await)
        });
        front.await
    }
}

#[inline]
async fn update(romulus: &Romulus, memory: &impl Memory, request: Status) -> Status {
    let heap = &romulus.heap;
    romulus.update(memory, request, async |main, request| apply(heap, main, request).await).await
}

/// The sequential queue.
#[inline]
async fn apply(heap: &Heap, main: &mut Transaction<'_, impl Memory>, request: Status) -> Status {
    let roots = heap.roots;
    if let Stage::Enqueuing(value) = request.stage {
        let node = heap.allocate(main).await;
        main.store(node.value(), value).await;
        main.store(node.next(), None).await;
        let last = main.load(roots.tail()).await;
        main.store(last.next(), Some(node)).await;
        main.store(roots.tail(), node).await;
        return Stage::Enqueued.of(request.sequence);
    }
    let sentinel = main.load(roots.head()).await;
    let Some(first) = main.load(sentinel.next()).await else {
        return Stage::Dequeued(None).of(request.sequence);
    };
    main.store(roots.head(), first).await;
    heap.release(main, sentinel).await;
    Stage::Dequeued(Some(main.load(first.value()).await)).of(request.sequence)
}

impl<const BATCH: usize> Structure for RomulusQueue<BATCH> {
    type Local = ();

    const SYSTEM_CRASHES_ONLY: bool = true;

    fn layout(layout: &mut Layout) -> Self {
        Self { romulus: Romulus::layout(layout, BATCH) }
    }

    async fn initialize(&self, memory: &impl Memory) {
        let mut main = self.romulus.begin(memory).await;
        let sentinel = self.romulus.heap.allocate(&mut main).await;
        main.store(self.romulus.heap.roots.head(), sentinel).await;
        main.store(self.romulus.heap.roots.tail(), sentinel).await;
        self.romulus.commit(main, &[]).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        self.romulus.repair(memory).await;
    }

    async fn recover(&self, memory: &impl Memory, (): &mut ()) -> Fate<Last> {
        self.romulus.latest(memory).await.finished().into()
    }
}

impl<const BATCH: usize> Queue for RomulusQueue<BATCH> {
    async fn enqueue(&self, memory: &impl Memory, (): &mut (), sequence: Sequence, value: u64) {
        update(&self.romulus, memory, Stage::Enqueuing(value).of(sequence)).await;
    }

    async fn dequeue(&self, memory: &impl Memory, (): &mut (), sequence: Sequence) -> Option<u64> {
        update(&self.romulus, memory, Stage::Dequeuing.of(sequence)).await.taken()
    }
}
