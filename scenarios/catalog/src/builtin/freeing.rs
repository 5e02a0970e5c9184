//! Treiber's stack with nodes that are freed, and three ways to get that wrong.
//!
//! Its memory is type-stable: a popper may read a node that has just been freed, and a count beside
//! the top makes its CAS fail. A kill can leak a node, which is a fault only under `--leaks`.

use crashbed_checker::models::{Answer, Stack, StackOp};
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use std::marker::PhantomData;

crashbed_memory::record! {
    struct Node {
        value: u64,
        next: Option<Node>,
    }
}

trait Reclamation: 'static {
    const READS_FREED: bool = true;

    fn count_after(count: u64) -> u64 {
        count + 1
    }
}

struct Counted;

impl Reclamation for Counted {}

struct Uncounted;

impl Reclamation for Uncounted {
    fn count_after(_: u64) -> u64 {
        0
    }
}

struct Unstable;

impl Reclamation for Unstable {
    const READS_FREED: bool = false;
}

struct Freeing<R> {
    top: Cell<(Option<Node>, u64)>,
    reclamation: PhantomData<R>,
}

impl<R: Reclamation> Subject for Freeing<R> {
    type Model = Stack;
    type Local = ();

    const READS_FREED: bool = R::READS_FREED;

    fn layout(layout: &mut Layout) -> Self {
        Self { top: layout.cell("top"), reclamation: PhantomData }
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: StackOp) -> Answer {
        if let StackOp::Push(value) = op {
            let node: Node = memory.allocate_unzeroed().await;
            memory.store(node.value(), value).await;
            loop {
                let (top, count) = memory.load(self.top).await;
                memory.store(node.next(), top).await;
                if memory.cas(self.top, (top, count), (Some(node), R::count_after(count))).await {
                    return Answer::Done;
                }
            }
        }
        while let seen @ (Some(node), count) = memory.load(self.top).await {
            let next = memory.load(node.next()).await;
            if memory.cas(self.top, seen, (next, R::count_after(count))).await {
                let value = memory.load(node.value()).await;
                memory.free(node).await;
                return Answer::Value(value);
            }
        }
        Answer::Empty
    }
}

pub(super) fn entries() -> Vec<Entry> {
    let entries = [
        Entry::new::<Freeing<Counted>>("shm-stack", "A stack that frees its nodes"),
        Entry::new::<Freeing<Uncounted>>("shm-stack/aba", "A node comes back under a popper's CAS"),
        Entry::new::<Freeing<Unstable>>("shm-stack/freed-read", "A node is freed under a reader"),
        Entry::new::<Freeing<Counted>>("shm-stack/leak", "A kill leaves a node unlinked")
            .leaks(true),
    ];
    entries.map(|entry| entry.crash_kinds(CrashKinds::Kill)).into()
}
