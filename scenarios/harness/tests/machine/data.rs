//! Small cells, byte strings and non-temporal stores.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind::{self, SharedCache, X86};
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Cell, FlushPolicy, Layout, Memory, Record, Sequence, record};
use crashbed_reports::FailureKind;

record! {
    struct Letter { is_ready: u8, text: [u8; 12], size: u16, balance: i32 }
    struct Colour { red: u8, green: u8, blue: u8 }
}

#[test]
fn fields_are_aligned_to_their_own_size() {
    assert_eq!([0, 1, 2, 3].map(|field| Letter::SHAPE.offset(field)), [0, 1, 14, 16]);
    assert_eq!((Letter::SHAPE.bytes(), Colour::SHAPE.bytes()), (20, 3));
    assert_eq!(Layout::new(1).packed::<Cell<i16>>("row", 5).bytes(), 10);
}

const TEXT: &[u8; 12] = b"hello, world";

/// Ways to publish a letter.
const TEXT_FIRST: u8 = 0;
const FLAG_FIRST: u8 = 1;
const STREAMED: u8 = 2;
const STREAMED_AND_FENCED: u8 = 3;

/// A counter whose operations also write a letter, or check the one that is there.
struct Post<const WAY: u8>(Letter, Cell<u64>);

impl<const WAY: u8> Subject for Post<WAY> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.record("letter"), layout.cell("count"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        let Self(letter, count) = *self;
        if memory.load(letter.is_ready()).await == 0 {
            if WAY == FLAG_FIRST {
                memory.store(letter.is_ready(), 1).await;
            }
            if WAY < STREAMED {
                memory.store_bytes(letter.text(), TEXT).await;
            } else {
                memory.store_non_temporal(letter.balance(), -5).await;
            }
            if WAY == STREAMED_AND_FENCED {
                memory.fence().await;
            }
            memory.store(letter.is_ready(), 1).await;
        } else if WAY < STREAMED {
            let mut text = [0; 12];
            memory.load_bytes(letter.text(), &mut text).await;
            assert!(text == *TEXT || text == [0; 12], "half a letter");
        } else {
            assert_eq!(memory.load(letter.balance()).await, -5);
        }
        let former = memory.fetch_add(count, u64::from(op != CounterOp::Read)).await;
        memory.persist(count).await;
        Answer::Value(former)
    }
}

fn post<const WAY: u8>(processes: usize, crashes: usize) -> Entry {
    Entry::new::<Post<WAY>>("post", "").processes(processes).ops(3 - processes).crashes(crashes)
}

#[test]
fn a_crash_can_stop_a_copy_midway() {
    for &machine in MachineKind::ALL {
        passes(post::<TEXT_FIRST>(1, 1).machine(machine));
        for (trace, _) in caught(post::<FLAG_FIRST>(1, 1).machine(machine), FailureKind::Panic) {
            let shows = |text: &str| trace.steps.iter().any(|step| step.text.starts_with(text));
            assert!(shows("store letter.text[0] = 104"), "{trace}");
            assert!(shows("load letter.text[3]: \""), "{trace}");
        }
    }
}

#[test]
fn a_store_passes_a_non_temporal_one_unless_a_fence_lies_between() {
    for (processes, crashes) in [(2, 0), (1, 1)] {
        let unfenced = post::<STREAMED>(processes, crashes);
        for (trace, _) in caught(unfenced.clone().machine(X86), FailureKind::Panic) {
            let shows = |text| trace.steps.iter().any(|step| step.text == text);
            assert!(shows("nt-store letter.balance = -5"), "{trace}");
            assert!(shows("store letter.is_ready drains early"), "{trace}");
        }
        passes(unfenced.machine(SharedCache));
        passes(post::<STREAMED_AND_FENCED>(processes, crashes).machine(X86));
    }
    passes(post::<STREAMED_AND_FENCED>(2, 0).machine(X86).flush(FlushPolicy::None));
}
