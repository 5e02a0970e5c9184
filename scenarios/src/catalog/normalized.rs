//! Structures run through the Persistent Normalized Simulator, with faulty variants.

use crate::{Entry, QueueSubject, SetSubject, StackSubject, Subject};
use crashbed_algorithms::faulty::normalized::{
    CrashedAskedTwice, PrintedExecutor, SequenceByValue, SignedWrapUp, SilentWrapUp, ValuesOnly,
};
use crashbed_algorithms::normalized::{
    MirroredCounter, NormalizedList, NormalizedOptQueue, NormalizedQueue, NormalizedStack,
    Persistent, PersistentLocal,
};
use crashbed_algorithms::rcas::{AttiyaCas, PaperCas, RecoverableCas};
use crashbed_checker::Property;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_sim::memory::{Fate, Layout, Memory, Sequence};

/// A counter whose additions are lists of five CASes, the first and the last on one cell.
struct CounterSubject<R>(Persistent<MirroredCounter<3>, R>);

fn amount(op: CounterOp) -> u64 {
    match op {
        CounterOp::Add(amount) | CounterOp::FetchAdd(amount) => amount,
        CounterOp::Read => 0,
    }
}

fn answer(op: CounterOp, former: u64) -> Answer {
    if matches!(op, CounterOp::Add(_)) { Answer::Done } else { Answer::Value(former) }
}

impl<R: RecoverableCas> Subject for CounterSubject<R> {
    type Model = Counter;
    type Local = PersistentLocal<()>;

    fn layout(layout: &mut Layout) -> Self {
        Self(Persistent::new(layout))
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        sequence: Sequence,
        op: CounterOp,
    ) -> Answer {
        answer(op, self.0.run(memory, local, sequence, amount(op)).await)
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        sequence: Sequence,
        op: CounterOp,
    ) -> Fate<Answer> {
        let last = self.0.resume(memory, local).await.filter(|&(last, _)| last == sequence);
        last.map(|(_, former)| answer(op, former)).into()
    }

    fn admit(operations: &[Vec<CounterOp>]) -> Result<(), String> {
        let total: u128 = operations.iter().flatten().map(|&op| u128::from(amount(op))).sum();
        match total < 1 << 63 {
            true => Ok(()),
            false => Err(format!("the amounts come to {total}, but the count must be below 2^63")),
        }
    }
}

fn entry<S: Subject>(name: &str, summary: &str) -> Entry {
    Entry::new::<S>(name, summary).property(Property::Detectable)
}

fn queue<R: RecoverableCas>(name: &str, summary: &str) -> Entry {
    entry::<QueueSubject<NormalizedQueue<R>>>(name, summary).ops(4)
}

fn stack<R: RecoverableCas>(name: &str, summary: &str) -> Entry {
    entry::<StackSubject<NormalizedStack<R>>>(name, summary)
}

fn counter<R: RecoverableCas>(name: &str, summary: &str) -> Entry {
    entry::<CounterSubject<R>>(name, summary)
}

pub(super) fn entries() -> Vec<Entry> {
    vec![
        queue::<PaperCas>("msq-normalized", "the queue through the normalized simulator"),
        entry::<QueueSubject<NormalizedOptQueue>>(
            "msq-normalized-opt",
            "the normalized queue with one-line boundaries and Attiya et al.'s CAS",
        )
        .ops(4),
        stack::<PaperCas>("stack-normalized", "Treiber's stack through the normalized simulator"),
        entry::<SetSubject<NormalizedList>>(
            "list-normalized",
            "Harris's list through the normalized simulator",
        )
        .ops(4),
        counter::<PaperCas>("executor", "a counter whose CAS lists are long and name a cell twice"),
        counter::<AttiyaCas>("executor-attiya", "the same counter over Attiya et al.'s CAS"),
        counter::<PrintedExecutor>(
            "executor/as-printed",
            "forgets a success once the next CAS is announced",
        ),
        counter::<SignedWrapUp>("executor/signed-wrap-up", "the wrap-up's CASes are not anonymous"),
        stack::<ValuesOnly>("stack-normalized/aba", "the executor compares values alone"),
        entry::<SetSubject<NormalizedList<SilentWrapUp>>>(
            "list-normalized/silent-wrap-up",
            "anonymous CASes do not notify",
        ),
        queue::<CrashedAskedTwice>(
            "msq-normalized/crashed-twice",
            "the executor asks `crashed()` after the operation has reset it",
        ),
        queue::<SequenceByValue>(
            "msq-normalized/seq-by-value",
            "every executor starts from the same number",
        ),
    ]
}
