//! A ring of records for many producers. One that dies before it commits blocks the consumer, which
//! at the end pads over its record, and must then find the ring empty.

use super::Case;
use crashbed_memory::{Array, Cell, Layout, Memory};
use std::marker::PhantomData;

pub(super) const CAPACITY: u64 = 2;

pub(super) trait Unblocking: 'static {
    fn is_empty(head: u64, tail: u64) -> bool;
}

pub(super) struct WholePositions;

impl Unblocking for WholePositions {
    fn is_empty(head: u64, tail: u64) -> bool {
        head == tail
    }
}

pub(super) struct Ring<U> {
    head: Cell<u64>,
    tail: Cell<u64>,
    /// Each record's length: negative until it is committed.
    lengths: Array<Cell<i64>>,
    unblocking: PhantomData<U>,
}

impl<U: Unblocking> Case for Ring<U> {
    fn layout(layout: &mut Layout) -> Self {
        let (head, tail) = (layout.cell("head"), layout.cell("tail"));
        Self {
            head,
            tail,
            lengths: layout.packed("length", CAPACITY as usize),
            unblocking: PhantomData,
        }
    }

    async fn run(&self, memory: &impl Memory) {
        let (head, mut tail) = (memory.load(self.head).await, memory.load(self.tail).await);
        while tail - head < CAPACITY {
            let Err(now) = memory.compare_exchange(self.tail, tail, tail + 1).await else {
                let length = self.lengths.at((tail % CAPACITY) as usize);
                memory.store(length, -1).await;
                return memory.store(length, 1).await;
            };
            tail = now;
        }
    }

    async fn check(&self, memory: &impl Memory) -> Result<(), String> {
        let (head, tail) = (memory.load(self.head).await, memory.load(self.tail).await);
        for head in head..tail {
            let length = self.lengths.at((head % CAPACITY) as usize);
            if memory.load(length).await <= 0 && U::is_empty(head, tail) {
                return Err(format!("the ring stays blocked at {head}, with its tail at {tail}"));
            }
            memory.store(length, 0).await;
            memory.store(self.head, head + 1).await;
        }
        Ok(())
    }
}
