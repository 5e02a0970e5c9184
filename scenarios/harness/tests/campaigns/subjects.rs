//! Small algorithms, each with a fault that can be switched on.

use crashbed_checker::models::{self, Answer, CounterOp, RegisterOp, SetOp};
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Array, Cell, Layout, Memory, Sequence};

/// A counter that keeps `BITS` bits. Unless `MENDED`, a read answers with what may yet be lost.
pub struct Counter<const MENDED: bool, const BITS: u32 = 64>(Cell<u64>);

fn cut(value: u64, bits: u32) -> u64 {
    value & u64::MAX >> (64 - bits)
}

impl<const MENDED: bool, const BITS: u32> Subject for Counter<MENDED, BITS> {
    type Model = models::Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("count"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        let count = match op {
            CounterOp::FetchAdd(amount) => memory.fetch_add(self.0, amount).await,
            _ => memory.load(self.0).await,
        };
        if MENDED || op != CounterOp::Read {
            memory.persist(self.0).await;
        }
        Answer::Value(cut(count, BITS))
    }

    fn admit(operations: &[Vec<CounterOp>]) -> Result<(), String> {
        let is_refused = operations.concat().contains(&CounterOp::FetchAdd(1 << 63));
        if is_refused { Err("the top bit is reserved".into()) } else { Ok(()) }
    }
}

/// A register that keeps `BITS` bits, and flushes nothing.
pub struct Register<const BITS: u32>(Cell<u64>);

impl<const BITS: u32> Subject for Register<BITS> {
    type Model = models::CasRegister;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("value"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: RegisterOp) -> Answer {
        match op {
            RegisterOp::Read => Answer::Value(memory.load(self.0).await),
            RegisterOp::Write(value) => {
                memory.store(self.0, cut(value, BITS)).await;
                Answer::Done
            }
            RegisterOp::Cas(old, new) => {
                Answer::Flag(memory.cas(self.0, old, cut(new, BITS)).await)
            }
        }
    }
}

/// A set for one process, with room for `SLOTS` keys of `BITS` bits.
pub struct Set<const SLOTS: usize, const BITS: u32>(Array<Cell<u64>>);

impl<const SLOTS: usize, const BITS: u32> Subject for Set<SLOTS, BITS> {
    type Model = models::Set;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.array("keys", SLOTS))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: SetOp) -> Answer {
        let (SetOp::Insert(key) | SetOp::Remove(key) | SetOp::Contains(key)) = op;
        let (key, mut free) = (cut(key, BITS), self.0.at(0usize));
        for slot in (0..SLOTS).map(|index| self.0.at(index)) {
            match memory.load(slot).await {
                0 => free = slot,
                held if held != key => {}
                _ if matches!(op, SetOp::Remove(_)) => {
                    memory.store(slot, 0).await;
                    return Answer::Flag(true);
                }
                _ => return Answer::Flag(matches!(op, SetOp::Contains(_))),
            }
        }
        if let SetOp::Insert(_) = op {
            memory.store(free, key).await;
        }
        Answer::Flag(matches!(op, SetOp::Insert(_)))
    }
}

pub fn entry<S: Subject>() -> Entry {
    Entry::new::<S>("mine", "")
}
