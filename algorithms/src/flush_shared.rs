//! Izraelevitz, Mendes and Scott's transformation (DISC 2016) as the paper's experiments use it: on
//! shared accesses only.
//!
//! Each load and CAS is followed by a flush and a fence, and the queue's own flushes for them are
//! dropped. A transformed queue stores only to its frames, to nodes that it has yet to publish, and
//! to its notes. Those stores keep the flushes that capsules give them: one for each line.

use crate::{Last, Queue, Structure};
use crashbed_memory::{
    Address, Cell, Fate, Instruction, Layout, Memory, ProcessId, Request, Sequence, Shape,
};
use smallvec::SmallVec;
use std::cell::RefCell;

/// The transformed queue `Q`, with a flush and a fence after each shared access.
#[derive(Clone, Copy, Debug)]
pub struct FlushShared<Q>(Q);

impl<Q: Structure> Structure for FlushShared<Q> {
    type Local = Q::Local;
    const SYSTEM_CRASHES_ONLY: bool = Q::SYSTEM_CRASHES_ONLY;

    fn layout(layout: &mut Layout) -> Self {
        Self(Q::layout(layout))
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.0.initialize(memory).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        self.0.repair(memory).await;
    }

    async fn recover(&self, memory: &impl Memory, local: &mut Q::Local) -> Fate<Last> {
        self.0.recover(&Flushing::new(memory), local).await
    }

    #[inline]
    fn is_spent(local: &Q::Local) -> bool {
        Q::is_spent(local)
    }
}

impl<Q: Queue> Queue for FlushShared<Q> {
    async fn enqueue(
        &self,
        memory: &impl Memory,
        local: &mut Q::Local,
        sequence: Sequence,
        value: u64,
    ) {
        self.0.enqueue(&Flushing::new(memory), local, sequence, value).await;
    }

    async fn dequeue(
        &self,
        memory: &impl Memory,
        local: &mut Q::Local,
        sequence: Sequence,
    ) -> Option<u64> {
        self.0.dequeue(&Flushing::new(memory), local, sequence).await
    }
}

/// The memory of one operation or recovery.
struct Flushing<'a, M> {
    memory: &'a M,
    owed: RefCell<Owed>,
}

/// What the queue's own flushes and fences still have to do.
#[derive(Default)]
struct Owed {
    /// The lines that have been stored to and not flushed.
    lines: SmallVec<[Address; 8]>,
    fence: bool,
}

impl Owed {
    /// Notes an instruction, and says whether to run it.
    fn admits(&mut self, instruction: Instruction, line: Address) -> bool {
        let place = self.lines.iter().position(|&owed| owed == line);
        match instruction {
            Instruction::Store if place.is_none() => self.lines.push(line),
            Instruction::Fence => return std::mem::take(&mut self.fence),
            Instruction::Flush => {
                let Some(place) = place else { return false };
                self.lines.swap_remove(place);
                self.fence = true;
            }
            _ if is_shared(instruction) => self.fence = false,
            _ => {}
        }
        true
    }
}

#[inline]
fn is_shared(instruction: Instruction) -> bool {
    matches!(instruction, Instruction::Load | Instruction::Cas | Instruction::FetchAdd)
}

impl<'a, M> Flushing<'a, M> {
    fn new(memory: &'a M) -> Self {
        Self { memory, owed: RefCell::default() }
    }
}

impl<M: Memory> Memory for Flushing<'_, M> {
    fn process(&self) -> ProcessId {
        self.memory.process()
    }

    fn crashed(&self) -> bool {
        self.memory.crashed()
    }

    async fn perform(&self, request: Request) -> u128 {
        let Request { instruction, address, .. } = request;
        if !self.owed.borrow_mut().admits(instruction, address.line()) {
            return 0;
        }
        let bits = self.memory.perform(request).await;
        if is_shared(instruction) {
            // A crash must undo nothing that this process has published or seen.
            self.memory.persist(Cell::<u64>::at(address)).await;
        }
        bits
    }

    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address> {
        self.memory.reserve(shape, count)
    }

    fn stall_for_numbers(&self) -> bool {
        self.memory.stall_for_numbers()
    }
}
