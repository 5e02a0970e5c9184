//! What `Memory` costs: `msq` on a pool, beside the same queue written straight on atomics.

use crate::measure;
use crashbed::algorithms::general::Msq;
use crashbed::algorithms::{Queue, Structure};
use crashbed::{Layout, Sequence};
use crashbed_mapped::{Mapped, Pool, Settings};
use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::time::Instant;

const SIZES: [u64; 2] = [1_000_000, 16];
const REPEATS: usize = 201;
const PAIRS: u64 = 50_000;

pub fn run() {
    println!("One thread; the median of {REPEATS} alternating runs of {PAIRS} pairs.\n");
    println!(
        "| values | ns a pair on atomics | through `Memory` | ratio of times |\n|---|---|---|---|"
    );
    for size in SIZES {
        let mut pooled = match Pooled::new(size) {
            Ok(pooled) => pooled,
            Err(error) => return println!("skipped: {error}"),
        };
        let mut plain = Plain::new(size);
        (0..size).for_each(|value| plain.enqueue(value));
        (0..size).for_each(|value| pooled.enqueue(value));
        let runs = Vec::from_iter((0..REPEATS).map(|_| (time(&mut plain), time(&mut pooled))));
        assert!(runs.iter().all(|(plain, pooled)| plain.1 == pooled.1), "the queues disagree");
        let median = |of: fn(f64, f64) -> f64| {
            measure::median(runs.iter().map(|(plain, pooled)| of(plain.0, pooled.0)))
        };
        let (plain, pooled) = (median(|plain, _| plain), median(|_, pooled| pooled));
        let ratio = median(|plain, pooled| pooled / plain);
        println!("| {size} | {plain:.1} | {pooled:.1} | {ratio:.2} |");
    }
}

trait Contender {
    fn enqueue(&mut self, value: u64);
    fn dequeue(&mut self) -> Option<u64>;
}

/// The nanoseconds for a pair, and the sum of the values taken.
fn time(queue: &mut dyn Contender) -> (f64, u64) {
    // Neither queue is inlined into the loop.
    let queue = black_box(queue);
    let (start, mut sum) = (Instant::now(), 0);
    for value in 0..PAIRS {
        queue.enqueue(value);
        sum += queue.dequeue().expect("a value has just been enqueued");
    }
    (start.elapsed().as_secs_f64() * 1e9 / PAIRS as f64, sum)
}

struct Pooled {
    queue: Msq,
    local: <Msq as Structure>::Local,
    memory: Mapped,
}

impl Pooled {
    fn new(size: u64) -> Result<Self, Box<dyn std::error::Error>> {
        let mut layout = Layout::new(1);
        let queue = Msq::layout(&mut layout);
        let settings = Settings { bytes: Some(64 * size + (1 << 20)), ..Settings::default() };
        let initialize = |memory: &Mapped| memory.run(queue.initialize(memory));
        let folder = tempfile::tempdir()?;
        let pool = Pool::create(&folder.path().join("msq"), &settings, &layout, &initialize)?;
        Ok(Self { queue, local: Default::default(), memory: pool.join(0)? })
    }
}

impl Contender for Pooled {
    fn enqueue(&mut self, value: u64) {
        let Self { queue, local, memory } = self;
        memory.run(queue.enqueue(memory, local, Sequence::ZERO, value)).expect("there is room");
    }

    fn dequeue(&mut self) -> Option<u64> {
        let Self { queue, local, memory } = self;
        memory.run(queue.dequeue(memory, local, Sequence::ZERO)).expect("there is room")
    }
}

/// A pointer is a node's index below the count of its lives. A link adds, in its top bit, the parity
/// of the life in which it was set; with the other parity it stands for null. All this is as in `msq`.
const LIFE_SHIFT: u32 = 34;
const LIFE: u64 = 1 << LIFE_SHIFT;
const PARITY: u64 = 1 << 63;

#[derive(Default)]
#[repr(align(64))]
struct Node {
    next: AtomicU64,
    value: AtomicU64,
    below: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Line(AtomicU64);

struct Plain {
    head: Line,
    tail: Line,
    free: Line,
    nodes: Box<[Node]>,
    /// These two belong to the one thread.
    allocated: u64,
    spare: Option<u64>,
}

fn cas(cell: &AtomicU64, expected: u64, new: u64) -> bool {
    cell.compare_exchange(expected, new, SeqCst, SeqCst).is_ok()
}

fn parity(pointer: u64) -> u64 {
    pointer >> LIFE_SHIFT << 63
}

fn follow(link: u64, from: u64) -> Option<u64> {
    (link & PARITY == parity(from)).then_some(link & !PARITY)
}

impl Plain {
    fn new(size: u64) -> Self {
        let [head, tail, free] = [LIFE, LIFE, 0].map(|pointer| Line(pointer.into()));
        let nodes = (0..size + 2).map(|_| Node::default()).collect();
        Self { head, tail, free, nodes, allocated: 1, spare: None }
    }

    fn node(&self, pointer: u64) -> &Node {
        &self.nodes[(pointer % LIFE) as usize]
    }

    fn take_node(&mut self) -> u64 {
        loop {
            let top = self.free.0.load(Acquire);
            if top == 0 {
                self.allocated += 1;
                return LIFE + self.allocated - 1;
            }
            if cas(&self.free.0, top, self.node(top).below.load(Acquire)) {
                return top;
            }
        }
    }

    fn release_node(&mut self, node: u64) {
        let freed = node + LIFE;
        if freed & PARITY != 0 {
            return;
        }
        if self.spare.is_none() {
            self.spare = Some(freed);
            return;
        }
        loop {
            let top = self.free.0.load(Acquire);
            self.node(freed).below.store(top, Release);
            if cas(&self.free.0, top, freed) {
                return;
            }
        }
    }
}

impl Contender for Plain {
    fn enqueue(&mut self, value: u64) {
        let node = self.spare.take().unwrap_or_else(|| self.take_node());
        self.node(node).value.store(value, Release);
        loop {
            let last = self.tail.0.load(Acquire);
            let link = self.node(last).next.load(Acquire);
            if last != self.tail.0.load(Acquire) {
                continue;
            }
            if let Some(next) = follow(link, last) {
                cas(&self.tail.0, last, next);
            } else if cas(&self.node(last).next, link, parity(last) | node) {
                cas(&self.tail.0, last, node);
                return;
            }
        }
    }

    fn dequeue(&mut self) -> Option<u64> {
        loop {
            let dummy = self.head.0.load(Acquire);
            let last = self.tail.0.load(Acquire);
            let link = self.node(dummy).next.load(Acquire);
            if dummy != self.head.0.load(Acquire) {
                continue;
            }
            let first = follow(link, dummy)?;
            if dummy == last {
                cas(&self.tail.0, last, first);
                continue;
            }
            let value = self.node(first).value.load(Acquire);
            if cas(&self.head.0, dummy, first) {
                self.release_node(dummy);
                return Some(value);
            }
        }
    }
}
