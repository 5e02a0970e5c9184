//! A newcomer's slips in the use of `Memory`. Each must be named, with the newcomer's own line.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::Explore;
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Array, Cell, Layout, Memory, Record, Sequence, Word};
use crashbed_reports::{FailureKind, Verdict};
use std::marker::PhantomData;

/// A word that has forgotten to say that it is wide.
#[derive(Clone, Copy)]
struct Long(u128);

impl Word for Long {
    fn to_bits(self) -> u128 {
        self.0
    }

    fn from_bits(bits: u128) -> Self {
        Self(bits)
    }
}

struct Cells {
    line: Array<Cell<u64>>,
    apart: Array<Cell<u64>>,
    count: Cell<u64>,
}

/// What a counter does before each operation.
trait Slip: 'static {
    async fn make(memory: &impl Memory, cells: &Cells);
}

struct Slipping<S>(Cells, PhantomData<S>);

impl<S: Slip> Subject for Slipping<S> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        let (line, apart) = (layout.packed("line", 8), layout.array("apart", 2));
        Self(Cells { line, apart, count: layout.cell("count") }, PhantomData)
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        S::make(memory, &self.0).await;
        Answer::Value(memory.fetch_add(self.0.count, u64::from(op != CounterOp::Read)).await)
    }
}

/// The entry, and how traces name the line of this call.
macro_rules! slip {
    (|$memory:ident, $cells:pat_param| $body:expr) => {{
        struct This;
        impl Slip for This {
            async fn make($memory: &impl Memory, $cells: &Cells) {
                $body;
            }
        }
        let entry = Entry::new::<Slipping<This>>("counter", "").processes(2).ops(2).crashes(0);
        (entry, format!("slips.rs:{}", line!()))
    }};
}

#[track_caller]
fn named((entry, line): (Entry, String), kind: FailureKind, words: &str) {
    for &machine in MachineKind::ALL {
        for (trace, _) in caught(entry.clone().machine(machine), kind) {
            let headline = &trace.headline;
            assert!(headline.contains(words) && headline.contains(&line), "{headline}");
            assert_eq!(headline.matches(".rs:").count(), 1, "{headline}");
        }
    }
}

fn past<T>(cells: Array<Cell<u64>>, bytes: u64) -> Cell<T> {
    Cell::at(cells.address().offset(bytes))
}

#[test]
fn a_word_wider_than_its_cell_is_named() {
    let alone = slip!(|memory, it| memory.store(past(it.line, 0), Long(1 << 64)).await);
    named(alone, FailureKind::Panic, "Long` has more than 64 bits");
    let half = slip!(|memory, it| memory.store(past(it.line, 0), (Long(1 << 64), 0u64)).await);
    named(half, FailureKind::Panic, "Long` has more than 64 bits");
    passes(slip!(|memory, it| memory.store(past(it.line, 0), Long(u64::MAX.into())).await).0);
}

#[test]
fn a_small_cell_refuses_a_large_value_an_odd_address_and_one_byte_too_many() {
    #[derive(Clone, Copy)]
    struct Short(u128);

    impl Word for Short {
        const BYTES: u64 = 2;

        fn to_bits(self) -> u128 {
            self.0
        }

        fn from_bits(bits: u128) -> Self {
            Self(bits)
        }
    }

    let large = slip!(|memory, it| memory.store(past(it.line, 2), Short(1 << 16)).await);
    named(large, FailureKind::Panic, "Short` has more than 16 bits");
    let odd = slip!(|memory, it| memory.store(past(it.line, 1), Short(1)).await);
    named(odd, FailureKind::BadAccess, "not an allocated, aligned cell");
    async fn byte(memory: &impl Memory, index: u64) -> Cell<u8> {
        Cell::at(memory.allocate_array::<Cell<u8>>(5).await.address().offset(index))
    }
    let beyond = slip!(|memory, _| memory.store(byte(memory, 5).await, 1).await);
    named(beyond, FailureKind::BadAccess, "overrun of `p");
    passes(slip!(|memory, _| memory.store(byte(memory, 4).await, 1).await).0);
}

#[test]
fn an_overrun_meets_no_other_cell() {
    let packed = slip!(|memory, it| memory.store(past(it.line, 64), 1u64).await);
    named(packed, FailureKind::BadAccess, "overrun of `line`");
    let apart = slip!(|memory, it| memory.store(past(it.apart, 128), 0u64).await);
    named(apart, FailureKind::BadAccess, "overrun of `apart`");
    async fn two_lines(memory: &impl Memory) -> Cell<u64> {
        let first = memory.allocate_array(8).await;
        memory.reserve(<Cell<u64>>::SHAPE, 8).await;
        past(first, 64)
    }
    let allocated = slip!(|memory, _| memory.load(two_lines(memory).await).await);
    named(allocated, FailureKind::BadAccess, "overrun of `p0.cell1`");
}

#[test]
fn a_forgotten_await_is_blamed_on_its_line() {
    let slips = [
        slip!(|memory, it| drop(memory.store(it.line.at(0), 1))),
        slip!(|memory, it| drop(memory.persist(it.count))),
        slip!(|memory, it| drop(memory.flush_record(it.count))),
        slip!(|memory, _| drop(memory.fence())),
        slip!(|memory, it| drop(memory.store_bytes(Array::packed(it.line.address(), 3), b"abc"))),
    ];
    for slip in slips {
        named(slip, FailureKind::Panic, "lacks its `.await`");
    }
}

#[test]
fn a_retry_loop_without_spin_gets_its_hint_early() {
    async fn lock_and_unlock(memory: &impl Memory, lock: Cell<u64>) {
        while !memory.cas(lock, 0, 1).await {}
        memory.store(lock, 0).await;
    }
    let (entry, _) = slip!(|memory, it| lock_and_unlock(memory, it.line.at(0)).await);
    let result = Explore::new(entry).run().unwrap().result;
    assert_eq!(result.verdict, Verdict::Inconclusive);
    assert!(result.note.unwrap().contains("lack `spin`"));
    assert!(result.steps < 1_000_000, "{}", result.steps);
}

#[test]
fn a_long_task_that_ends_is_explored_in_full() {
    async fn reread(memory: &impl Memory, cell: Cell<u64>) {
        for _ in 0..1_000 {
            memory.load(cell).await;
        }
    }
    let (entry, _) = slip!(|memory, it| reread(memory, it.line.at(0)).await);
    assert_eq!(Explore::new(entry).run().unwrap().result.exhaustive, Some(true));
}
