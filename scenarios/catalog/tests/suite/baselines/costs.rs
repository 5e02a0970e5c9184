//! What the queues cost in flushes and in memory, with one operation at a time.

use crashbed_algorithms::Queue;
use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_engine::machine::{Dirty, Machine, MachineKind};
use crashbed_memory::{
    Address, Instruction, Layout, Memory, ProcessId, Request, Sequence, Shape, Site,
};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

/// Flushes and store fences.
type Cost = (u32, u32);

/// A memory that carries out each access at once, for whichever process is current.
struct Direct {
    machine: RefCell<Machine>,
    process: Cell<ProcessId>,
    cost: Cell<Cost>,
}

impl Memory for Direct {
    fn process(&self) -> ProcessId {
        self.process.get()
    }

    fn crashed(&self) -> bool {
        false
    }

    async fn perform(&self, request: Request) -> u128 {
        let count = |instruction| u32::from(request.instruction == instruction);
        let (flushes, fences) = self.cost.get();
        self.cost.set((flushes + count(Instruction::Flush), fences + count(Instruction::Fence)));
        self.machine.borrow_mut().execute(self.process(), &request).unwrap()
    }

    async fn reserve(&self, shape: &'static Shape, count: usize) -> Address {
        self.machine.borrow_mut().reserve(self.process(), shape, count, Site::caller()).unwrap()
    }
}

fn finish<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("every access is ready at once"),
    }
}

/// A queue with two processes, which checks that values come out in order.
struct Rig<Q: Queue> {
    queue: Q,
    memory: Direct,
    locals: [Q::Local; 2],
    sequence: Sequence,
    enqueued: u64,
    dequeued: u64,
}

impl<Q: Queue> Rig<Q> {
    fn new() -> Self {
        let mut layout = Layout::new(2);
        let queue = Q::layout(&mut layout);
        let machine = RefCell::new(Machine::new(MachineKind::SharedCache.into(), &layout));
        let memory = Direct { machine, process: Cell::default(), cost: Cell::default() };
        finish(queue.initialize(&memory));
        let (locals, sequence) = Default::default();
        Self { queue, memory, locals, sequence, enqueued: 0, dequeued: 0 }
    }

    fn begin(&mut self, process: usize) {
        self.memory.process.set(ProcessId::new(process));
        self.memory.cost.take();
        self.sequence = self.sequence.next();
    }

    fn enqueue(&mut self, process: usize) -> Cost {
        self.begin(process);
        self.enqueued += 1;
        let local = &mut self.locals[process];
        finish(self.queue.enqueue(&self.memory, local, self.sequence, self.enqueued));
        self.memory.cost.get()
    }

    fn dequeue(&mut self, process: usize) -> Cost {
        self.begin(process);
        self.dequeued += 1;
        let local = &mut self.locals[process];
        let taken = finish(self.queue.dequeue(&self.memory, local, self.sequence));
        assert_eq!(taken, Some(self.dequeued));
        self.memory.cost.get()
    }

    /// Cuts the power, loses every dirty line, and recovers.
    fn crash(&mut self) {
        let mut kept = self.memory.machine.borrow().dirty(None);
        kept.iter_mut().for_each(|line: &mut Dirty| line.writes = 0);
        self.memory.machine.borrow_mut().crash_system(&kept);
        self.begin(0);
        finish(self.queue.repair(&self.memory));
        for process in 0..2 {
            self.begin(process);
            self.locals[process] = Q::Local::default();
            finish(self.queue.recover(&self.memory, &mut self.locals[process]));
        }
    }
}

/// How many enqueues, and how many dequeues, of 1,024 pairs had each cost.
fn costs<Q: Queue>() -> [Vec<(Cost, u32)>; 2] {
    let mut rig = Rig::<Q>::new();
    let mut tallies = [BTreeMap::new(), BTreeMap::new()];
    for pair in 0..2_048 {
        for (tally, cost) in tallies.iter_mut().zip([rig.enqueue(0), rig.dequeue(0)]) {
            if pair >= 1_024 {
                *tally.entry(cost).or_default() += 1;
            }
        }
    }
    tallies.map(Vec::from_iter)
}

#[test]
fn flush_counts_are_the_published_ones() {
    // The rarest enqueue of each is the one that starts a batch.
    let dequeues = vec![((4, 3), 1_024)];
    assert_eq!(costs::<DurableQueue>(), [vec![((2, 1), 1_008), ((5, 2), 16)], dequeues.clone()]);
    assert_eq!(costs::<LogQueue>(), [vec![((4, 2), 1_008), ((7, 3), 16)], dequeues]);
    assert_eq!(costs::<RomulusQueue>(), [vec![((8, 3), 1_024)], vec![((8, 3), 1_024)]]);
    let enqueues = vec![((3, 2), 768), ((4, 2), 252), ((6, 3), 4)];
    assert_eq!(costs::<PbQueue>(), [enqueues, vec![((2, 2), 1_024)]]);
}

/// One process only enqueues and the other only dequeues, behind a backlog and through crashes.
fn assert_pool_stops_growing<Q: Queue>() {
    let mut rig = Rig::<Q>::new();
    (0..300).for_each(|_| _ = rig.enqueue(0));
    let mut bytes_after = |pairs| {
        for pair in 1..=pairs {
            rig.enqueue(0);
            rig.dequeue(1);
            if pair % 500 == 0 {
                rig.crash();
            }
        }
        rig.memory.machine.borrow().bytes_used()
    };
    assert_eq!(bytes_after(2_000), bytes_after(20_000));
}

#[test]
fn ten_times_the_operations_need_no_more_pool() {
    assert_pool_stops_growing::<DurableQueue>();
    assert_pool_stops_growing::<LogQueue>();
    assert_pool_stops_growing::<RomulusQueue>();
    assert_pool_stops_growing::<PbQueue>();
}
