//! Michael and Scott's queue (PODC 1996) in normalized form, with reuse of its nodes.
//!
//! The head and the links are recoverable cells. The tail is a plain one, as moving it is tidying.
//!
//! **Reuse.** A dequeue leaves its process the old sentinel as a spare, for its next enqueue. A
//! process that would get a second spare first gives one to a shared free list, and one that has
//! none looks there before it allocates. Each of these steps is an iteration of its own, so it
//! happens exactly once, and the pool never holds more than the queue's greatest length plus a
//! node for each process. A crash leaks at most a node that was just allocated.
//!
//! A slow process may read a node that has been reused. It then fails its CAS, as neither a
//! recoverable cell's contents nor the tail's ever return.
//!
//! Deviation: the paper's queues flush the tail at every move. Here each node knows its position,
//! so a stale tail is recognized after a crash, and it is flushed only to bound its lag.

use super::request::Request;
use super::{CasList, Executed, Normalized, Retrying, Tidy, Variables, WordReader, WordWriter};
use crate::Outcome;
use crate::rcas::{RecoverableCell, Tagged};
use crashbed_memory::record;
use crashbed_memory::{Address, Cell, LINE_BYTES, Layout, Memory, Record};

/// The tail is flushed at each position that is a multiple of this.
const TAIL_FLUSH_INTERVAL: u64 = 16;

record! {
    /// One value of a [`MichaelScottQueue`].
    pub struct Node {
        next: Tagged,
        value: u64,
        /// How many values had been enqueued, this one included.
        position: u64,
        /// The next node of the free list.
        below: Address,
    }
}

/// A node and its position, which no other node ever has.
type Tail = (Node, u64);

/// Michael and Scott's lock-free queue.
#[derive(Clone, Copy, Debug)]
pub struct MichaelScottQueue {
    head: RecoverableCell,
    tail: Cell<Tail>,
    /// The top of the free list.
    free: RecoverableCell,
    first_sentinel: Node,
}

/// What an iteration's CAS does.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// There is none, as the queue is empty.
    Empty,
    /// It links the spare node after the tail.
    Link(Tail),
    /// It moves the head past a sentinel, to the node that holds a value.
    Take(Node, u64),
    /// It takes a node from the free list, to be the spare.
    Borrow(Node),
    /// It gives the spare node to the free list.
    Release,
}

/// The node in a cell that is never null.
#[inline]
fn node_in(contents: Tagged) -> Node {
    Node::at(Address::new(contents.value()))
}

impl MichaelScottQueue {
    #[inline]
    async fn plan_enqueue(
        &self,
        memory: &impl Memory,
        value: u64,
        spare: &mut Option<Node>,
        list: &mut CasList,
    ) -> Step {
        if spare.is_none() {
            let free = memory.load(self.free).await;
            if let Some(node) = free.target::<Node>() {
                list.push(self.free, free, memory.load(node.below()).await.get());
                return Step::Borrow(node);
            }
        }
        let is_used = spare.is_some();
        let node = super::spare_or_new(memory, spare).await;
        if is_used {
            // The tag stays: its owner may yet ask about it, and an old null link must not return.
            let link = memory.load(node.next()).await;
            memory.store(node.next(), link.with_value(0)).await;
        }
        memory.store(node.value(), value).await;
        loop {
            let tail @ (last, position) = memory.load(self.tail).await;
            memory.store(node.position(), position + 1).await;
            // Were the link to outlive the node, the queue would hold what the node held before.
            memory.flush(node.value()).await;
            let link = memory.load(last.next()).await;
            if let Some(next) = link.target() {
                self.help_tail(memory, tail, next).await;
            } else if memory.load(self.tail).await == tail {
                // So the null link was the last node's, and not that of a node being reused.
                list.push(last.next(), link, node.address().get());
                // The last dequeue's flush has evicted it, and the miss is free while we wait.
                memory.prefetch(self.head.address());
                return Step::Link(tail);
            }
        }
    }

    #[inline]
    async fn plan_dequeue(
        &self,
        memory: &impl Memory,
        spare: Option<Node>,
        list: &mut CasList,
    ) -> Step {
        loop {
            let head = memory.load(self.head).await;
            let sentinel = node_in(head);
            let Some(first) = memory.load(sentinel.next()).await.target::<Node>() else {
                if memory.load(self.head).await != head {
                    continue;
                }
                // A crash must not undo the dequeue that emptied the queue.
                memory.flush(self.head).await;
                return Step::Empty;
            };
            // The tail must be past a node before that node is reused.
            if !self.bring_tail_past(memory, head, first).await {
                continue;
            }
            if let Some(node) = spare {
                let free = memory.load(self.free).await;
                memory.store(node.below(), Address::new(free.value())).await;
                // Were the free list to outlive this link, it would lead to nodes that are in use.
                memory.flush(node.below()).await;
                list.push(self.free, free, node.address().get());
                return Step::Release;
            }
            list.push(self.head, head, first.address().get());
            return Step::Take(sentinel, memory.load(first.value()).await);
        }
    }

    /// Sees to it that the tail has reached `first`, which follows `head`. False if `head` is stale.
    #[inline]
    async fn bring_tail_past(&self, memory: &impl Memory, head: Tagged, first: Node) -> bool {
        // A node gets its successor only while it is the tail, so a second node is proof enough.
        // If others are at work, that spares them a reader of the lines that they are writing.
        if head.sequence_of(memory.process()).is_none()
            && let Some(second) = memory.load(first.next()).await.target::<Node>()
        {
            memory.prefetch(second.address());
            return true;
        }
        let tail = memory.load(self.tail).await;
        // The last node's flush has evicted it, and the next enqueue will read it.
        memory.prefetch(tail.0.address());
        if tail.0 == node_in(head) {
            // The sentinel may have been reused since `first` was read from it.
            if memory.load(self.head).await != head {
                return false;
            }
            self.help_tail(memory, tail, first).await;
        }
        true
    }

    /// Moves the tail along a link that another process has made.
    async fn help_tail(&self, memory: &impl Memory, tail: Tail, next: Node) {
        // Were the link lost, so would be the values after it, and the head could pass a gap.
        memory.flush(tail.0.next()).await;
        self.move_tail(memory, tail, next).await;
    }

    /// Moves the tail along a link that is durable, or flushed.
    #[inline]
    async fn move_tail(&self, memory: &impl Memory, tail: Tail, next: Node) {
        let position = tail.1 + 1;
        if memory.cas(self.tail, tail, (next, position)).await
            && position.is_multiple_of(TAIL_FLUSH_INTERVAL)
        {
            // Otherwise the repair after a system crash might walk the whole queue.
            memory.flush(self.tail).await;
        }
    }
}

impl Normalized for MichaelScottQueue {
    type Input = Request;
    type Found = Step;
    /// The process's spare node.
    type Kept = Option<Node>;
    type Output = Outcome;

    fn layout(layout: &mut Layout) -> Self {
        Self {
            head: layout.cell("head"),
            tail: layout.cell("tail"),
            free: layout.cell("free"),
            first_sentinel: layout.record("sentinel"),
        }
    }

    async fn initialize(&self, memory: &impl Memory) {
        memory.store(self.tail, (self.first_sentinel, 0)).await;
        memory.store(self.head, Tagged::initial(self.first_sentinel.address().get())).await;
        // Were the head lost, the queue would have no sentinel. `repair` replaces a lost tail.
        memory.persist(self.head).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        let sentinel = node_in(memory.load(self.head).await);
        let front = (sentinel, memory.load(sentinel.position()).await);
        let saved = memory.load(self.tail).await;
        // A tail that the head has reached may name a node that has been reused.
        let mut tail = if saved.1 > front.1 { saved } else { front };
        // Dequeues count on a tail that lags by one node at most. Its flushes keep this walk short.
        while let Some(next) = memory.load(tail.0.next()).await.target() {
            tail = (next, tail.1 + 1);
        }
        memory.store(self.tail, tail).await;
    }

    #[inline]
    async fn generate(
        &self,
        memory: &impl Tidy,
        request: Request,
        spare: &mut Option<Node>,
        list: &mut CasList,
    ) -> Step {
        match request {
            Request::Add(value) => self.plan_enqueue(memory, value, spare, list).await,
            Request::Take => self.plan_dequeue(memory, *spare, list).await,
        }
    }

    #[inline]
    async fn wrap_up(
        &self,
        memory: &impl Tidy,
        step: Step,
        spare: &mut Option<Node>,
        executed: Executed,
    ) -> Option<Outcome> {
        if !executed.all() {
            return None;
        }
        let outcome;
        (*spare, outcome) = match step {
            Step::Empty => (*spare, Some(Outcome::Taken(None))),
            Step::Link(tail) => {
                self.move_tail(memory, tail, spare.expect("the spare node was linked")).await;
                (None, Some(Outcome::Added))
            }
            Step::Take(sentinel, value) => (Some(sentinel), Some(Outcome::Taken(Some(value)))),
            Step::Borrow(node) => (Some(node), None),
            Step::Release => (None, None),
        };
        outcome
    }
}

impl Retrying for MichaelScottQueue {}

/// A node starts a line, so the low bits of its address are free to hold the kind of step.
impl Variables for Step {
    #[inline]
    fn save(self, words: &mut WordWriter) {
        words.put::<[u64; 2]>(match self {
            Self::Link((last, position)) => [last.address().get(), position],
            Self::Take(sentinel, value) => [sentinel.address().get() | 1, value],
            Self::Borrow(node) => [node.address().get() | 2, 0],
            Self::Release => [3, 0],
            Self::Empty => [4, 0],
        });
    }

    fn restore(words: &mut WordReader<'_>) -> Self {
        let [packed, word]: [u64; 2] = words.take();
        let node = Node::at(Address::new(packed).line());
        match packed % LINE_BYTES {
            0 => Self::Link((node, word)),
            1 => Self::Take(node, word),
            2 => Self::Borrow(node),
            3 => Self::Release,
            _ => Self::Empty,
        }
    }
}
