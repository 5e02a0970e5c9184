//! The cache of transitions: every state that a task has been seen in, as a tree of replies.
//!
//! A future cannot be copied, but its state is determined by the replies that it has had. So a node
//! of the tree stands for that state, and the real code runs only the first time that a state gets
//! a particular reply.

use super::sharing::Mover;
use crate::compact::Interner;
use crate::execution::{Completion, Fault, Live, Next, Processes, Task, catch_panic};
use crashbed_memory::{Instruction, ProcessId, Request, Shape};
use crossbeam_utils::atomic::AtomicCell;
use rustc_hash::FxHashMap;

/// A state of a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NodeId(pub u32);

const NO_NODE: NodeId = NodeId(u32::MAX);

/// How a task starts: the number is what its process kept from earlier tasks.
pub(super) type Start = (ProcessId, u32, Task);

/// What a task does in one of its states.
#[derive(Clone, Copy)]
pub(super) enum Pause {
    /// It asks for the request with this number.
    Access(u32),
    /// It asks, in the request with this number, to allocate so many records of this shape.
    Reserve(u32, &'static Shape, u32),
    /// It ends, and its process keeps the state with this number.
    Done(Completion, u32),
    /// It panics, or breaks the rules of the simulator.
    Broken,
}

struct Node {
    pause: Pause,
    /// The reply that leads here from the parent. A root holds the number of its start.
    reply: [u64; 2],
    parent: NodeId,
    first_child: NodeId,
    next_sibling: NodeId,
    depth: u32,
    /// How its access moves in this pass, if that is known: without power failures, and with them.
    movers: [AtomicCell<Option<Mover>>; 2],
}

#[inline(always)]
fn halves(reply: u128) -> [u64; 2] {
    [reply as u64, (reply >> 64) as u64]
}

#[derive(Default)]
pub(super) struct TaskTree {
    nodes: Vec<Node>,
    requests: Interner<Request>,
    roots: FxHashMap<Start, NodeId>,
    starts: Vec<Start>,
    /// The state that each process's real future is in, which saves running it from its start.
    live_at: FxHashMap<ProcessId, NodeId>,
    /// Whether equal replies have led to different requests.
    pub unrepeatable: bool,
    /// Whether a task has computed until its time or its jumps ran out.
    pub is_overlong: bool,
    /// Whether any task sleeps on a futex.
    pub sleeps: bool,
}

impl TaskTree {
    #[inline(always)]
    fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }

    #[inline(always)]
    pub fn pause(&self, node: NodeId) -> Pause {
        self.node(node).pause
    }

    /// How many replies the task has had.
    #[inline(always)]
    pub fn depth(&self, node: NodeId) -> usize {
        self.node(node).depth as usize
    }

    #[inline(always)]
    pub fn request(&self, node: NodeId) -> &Request {
        let (Pause::Access(number) | Pause::Reserve(number, ..)) = self.pause(node) else {
            unreachable!("no access is due")
        };
        &self.requests[number]
    }

    /// Where any thread may note how a node's access moves. All would note the same.
    #[inline(always)]
    pub fn mover(&self, node: NodeId, may_lose_power: bool) -> &AtomicCell<Option<Mover>> {
        &self.node(node).movers[usize::from(may_lose_power)]
    }

    pub fn forget_movers(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.movers = Default::default());
    }

    #[inline]
    pub fn root(&self, start: Start) -> Option<NodeId> {
        self.roots.get(&start).copied()
    }

    #[inline(always)]
    pub fn child(&self, parent: NodeId, reply: u128) -> Option<NodeId> {
        let mut child = self.node(parent).first_child;
        while child != NO_NODE {
            let node = self.node(child);
            if node.reply == halves(reply) {
                return Some(child);
            }
            child = node.next_sibling;
        }
        None
    }

    pub fn learn_root(&mut self, start: Start, live: &mut Live) -> NodeId {
        let pause = self.run(start.0, live, |_, live| Some(begin(start, live)));
        let root = self.push(start.0, pause, NO_NODE, self.starts.len() as u128);
        self.starts.push(start);
        self.roots.insert(start, root);
        root
    }

    pub fn learn_child(
        &mut self,
        process: ProcessId,
        parent: NodeId,
        reply: u128,
        live: &mut Live,
    ) -> NodeId {
        let pause = self.run(process, live, |tree, live| {
            if tree.live_at.get(&process) != Some(&parent) && !tree.replay(process, parent, live) {
                tree.unrepeatable = true;
                return None;
            }
            Some(live.resume(process, reply))
        });
        self.push(process, pause, parent, reply)
    }

    /// Tells the tree that someone else has moved the real futures.
    pub fn forget_futures(&mut self) {
        self.live_at.clear();
    }

    /// Brings a real future to `node`, and says whether it asked for the same as before.
    fn replay(&self, process: ProcessId, node: NodeId, live: &mut Live) -> bool {
        let parent = |node: &&Node| (node.parent != NO_NODE).then(|| self.node(node.parent));
        let path: Vec<&Node> = std::iter::successors(Some(self.node(node)), parent).collect();
        path.iter().rev().all(|node| {
            let [low, high] = node.reply;
            let next = match node.parent {
                NO_NODE => begin(self.starts[low as usize], live),
                _ => live.resume(process, u128::from(low) | u128::from(high) << 64),
            };
            match (next, node.pause) {
                (Next::Access, Pause::Access(asked))
                | (Next::Reserve(..), Pause::Reserve(asked, ..)) => {
                    live.request(process) == self.requests[asked]
                }
                _ => false,
            }
        })
    }

    fn run(
        &mut self,
        process: ProcessId,
        live: &mut Live,
        work: impl FnOnce(&mut Self, &mut Live) -> Option<Next>,
    ) -> Pause {
        match catch_panic(|| work(self, live)) {
            Ok(Some(Next::Access)) => Pause::Access(self.requests.intern(live.request(process))),
            Ok(Some(Next::Reserve(shape, count))) => {
                Pause::Reserve(self.requests.intern(live.request(process)), shape, clamp(count))
            }
            Ok(Some(Next::Done(completion))) => Pause::Done(completion, live.save(process)),
            Ok(None) => Pause::Broken,
            Err(halt) => {
                self.is_overlong |= !Fault::of(process, halt).is_finding();
                Pause::Broken
            }
        }
    }

    fn push(&mut self, process: ProcessId, pause: Pause, parent: NodeId, reply: u128) -> NodeId {
        let id = NodeId(self.nodes.len() as u32);
        let (next_sibling, depth) = match self.nodes.get_mut(parent.0 as usize) {
            Some(parent) => (std::mem::replace(&mut parent.first_child, id), parent.depth + 1),
            None => (NO_NODE, 0),
        };
        self.sleeps |= matches!(pause, Pause::Access(it) if self.requests[it].instruction == Instruction::Sleep);
        let reply = halves(reply);
        let (first_child, movers) = (NO_NODE, Default::default());
        self.nodes.push(Node { pause, reply, parent, first_child, next_sibling, depth, movers });
        self.live_at.insert(process, id);
        id
    }

    pub fn bytes(&self) -> usize {
        let roots = self.roots.capacity() * size_of::<(Start, NodeId)>();
        size_of_val(&self.nodes[..]) + self.requests.bytes() + roots + size_of_val(&self.starts[..])
    }
}

fn begin((process, kept, task): Start, live: &mut Live) -> Next {
    live.load(process, kept);
    live.begin(process, task)
}

/// Saturates a count of records. No arena holds `u32::MAX` of them, so the allocation still fails.
fn clamp(count: usize) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}
