//! The operations that the `Queue` trait does not reach.

use super::assert_passes;
use crashbed_algorithms::baselines::{DurableQueue, ListLocal, RomulusQueue};
use crashbed_algorithms::{Queue, Structure};
use crashbed_catalog::Catalog;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_checker::{Model, Property};
use crashbed_harness::flushes::{Flushes, Need};
use crashbed_harness::{Draw, Entry, Scenario, Subject, Workload};
use crashbed_memory::{Fate, Layout, Memory, Sequence};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", content = "value", rename_all = "lowercase")]
enum PeekOp {
    Enqueue(u64),
    Dequeue,
    Peek,
}

#[derive(Default)]
struct PeekModel;

impl Model for PeekModel {
    type State = VecDeque<u64>;
    type Op = PeekOp;
    type Output = Option<u64>;

    fn name(&self) -> &'static str {
        "queue-with-peek"
    }

    fn initial(&self) -> Self::State {
        VecDeque::new()
    }

    fn apply(&self, queue: &mut Self::State, op: &PeekOp) -> Option<u64> {
        match *op {
            PeekOp::Enqueue(value) => {
                queue.push_back(value);
                Some(value)
            }
            PeekOp::Dequeue => queue.pop_front(),
            PeekOp::Peek => queue.front().copied(),
        }
    }
}

impl Workload for PeekModel {
    fn draw(draw: &mut Draw<'_>) -> PeekOp {
        match draw.kind(4) {
            0 => PeekOp::Enqueue(draw.fresh()),
            1 => PeekOp::Dequeue,
            _ => PeekOp::Peek,
        }
    }

    fn observe(script: &[PeekOp], index: usize, last: Option<&Option<u64>>) -> Option<PeekOp> {
        (last != Some(&None) && index <= script.len()).then_some(PeekOp::Dequeue)
    }
}

struct Peeking(RomulusQueue);

impl Subject for Peeking {
    type Model = PeekModel;
    type Local = ();
    const SYSTEM_CRASHES_ONLY: bool = true;

    fn layout(layout: &mut Layout) -> Self {
        Self(Structure::layout(layout))
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.0.initialize(memory).await;
    }

    async fn repair(&self, memory: &impl Memory) {
        self.0.repair(memory).await;
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut (),
        sequence: Sequence,
        op: PeekOp,
    ) -> Option<u64> {
        match op {
            PeekOp::Enqueue(value) => {
                self.0.enqueue(memory, local, sequence, value).await;
                Some(value)
            }
            PeekOp::Dequeue => self.0.dequeue(memory, local, sequence).await,
            PeekOp::Peek => self.0.peek(memory).await,
        }
    }
}

fn peeking() -> Entry {
    Entry::new::<Peeking>("romulus-peek", "readers beside writers").property(Property::Strict)
}

#[test]
fn romulus_readers_see_only_committed_states() {
    assert_passes(&peeking().ops(5), 500);
}

/// With its flag still in its store buffer, a reader would follow a node that is being freed.
#[test]
fn a_reader_of_left_right_needs_its_full_fence_on_x86() {
    let overtaken = r#"{"version": 1, "algorithm": "romulus-peek", "machine": "x86",
        "operations": [
            [{"f": "enqueue", "value": 1}, {"f": "enqueue", "value": 2}, {"f": "dequeue"}],
            [{"f": "peek"}]],
        "schedule": ["p0 until return", "p0 until return", "p1 until load main.head", "p0 until done"]
    }"#;
    let scenario = Scenario::from_json(overtaken).unwrap();
    let entry = scenario.entry(&Catalog::new().with(peeking())).unwrap();
    let search = Flushes::new(entry).schedule_of(scenario).site("left_right.rs").runs(200);
    let audit = search.jobs(1).run().unwrap();
    assert_eq!((audit.sites.len(), audit.sites[0].need()), (2, Need::Needed), "{audit}");
}

/// A queue that starts as 0, 1, 2, ... and is only dequeued from behaves like a counter.
struct Tickets(DurableQueue<2>);

impl Subject for Tickets {
    type Model = Counter;
    type Local = ListLocal;

    fn layout(layout: &mut Layout) -> Self {
        Self(Structure::layout(layout))
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.0.initialize(memory).await;
        let mut local = ListLocal::default();
        for value in 0..10 {
            self.0.enqueue(memory, &mut local, Sequence::new(1 + value), value).await;
        }
    }

    async fn repair(&self, memory: &impl Memory) {
        self.0.repair(memory).await;
    }

    fn draw(_: &mut Draw<'_>) -> CounterOp {
        CounterOp::FetchAdd(1)
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
        _: CounterOp,
    ) -> Answer {
        self.0.dequeue(memory, local, sequence).await.into()
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        local: &mut ListLocal,
        sequence: Sequence,
        _: CounterOp,
    ) -> Fate<Answer> {
        self.0.recover_dequeue(memory, local, sequence).await.map(Answer::from)
    }
}

#[test]
fn a_dequeue_of_durable_queue_learns_its_fate() {
    let entry = Entry::new::<Tickets>("durable-queue-dequeues", "detectable dequeues");
    assert_passes(&entry.property(Property::Detectable).crashes(4), 700);
}
