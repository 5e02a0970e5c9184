//! What runs through the general simulators, with faulty variants.

use crate::{QueueSubject, StackSubject};
use crashbed_algorithms::capsule::MaskedFrame;
use crashbed_algorithms::faulty::general::{
    AsPrinted, HelperNumber, IgnoresSharedReads, TornFrame, TwoCases, WriteAfterRead, WrongMark,
};
use crashbed_algorithms::general::{
    LowComputationDelay, MichaelScottQueue, Msq, MsqGeneral, MsqGeneralOpt, MsqIzraelevitz,
    MsqSingle, Simulator, StackGeneral, TreiberStack,
};
use crashbed_algorithms::program::{Izraelevitz, Runner, Untransformed};
use crashbed_algorithms::rcas::PaperCas;
use crashbed_algorithms::writable::{
    Access, Amortized, Deamortized, Recycling, Reply, WritableArray,
};
use crashbed_checker::Property;
use crashbed_checker::models::{Answer, CasArray, CasArrayOp};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Draw, Entry, Subject};
use crashbed_memory::{Fate, Layout, Memory, Sequence};

/// A simulator whose rule for boundaries is `B`.
type Placed<B> = Simulator<B, PaperCas, MaskedFrame>;

pub(super) fn entries() -> Vec<Entry> {
    [writable(), structures(), faulty_capsules(), faulty_writable()].concat()
}

fn detectable<S: Subject>(name: &str, summary: &str) -> Entry {
    Entry::new::<S>(name, summary).property(Property::Detectable)
}

fn writable() -> Vec<Entry> {
    vec![
        detectable::<Writable<Amortized, LowComputationDelay>>(
            "writable-cas",
            "Writable CAS objects, through the Low-Computation-Delay Simulator",
        )
        .original::<Writable<Amortized, Untransformed>>()
        .ops(7)
        .runs(20_000),
        detectable::<Writable<Deamortized, LowComputationDelay>>(
            "writable-cas-deamortized",
            "The same, with writes of constant worst-case cost",
        )
        .original::<Writable<Deamortized, Untransformed>>()
        .ops(7)
        .runs(20_000),
    ]
}

fn structures() -> Vec<Entry> {
    vec![
        Entry::new::<QueueSubject<Msq>>("msq", "The Michael-Scott queue, which flushes nothing")
            .machines(&[MachineKind::Ppm])
            .ops(4),
        Entry::new::<QueueSubject<MsqIzraelevitz>>(
            "msq-izraelevitz",
            "The Michael-Scott queue with a flush after every access",
        )
        .original::<QueueSubject<Msq>>(),
        detectable::<QueueSubject<MsqSingle>>(
            "msq-single",
            "The Michael-Scott queue through the Constant-Delay Simulator",
        )
        .original::<QueueSubject<Msq>>(),
        detectable::<QueueSubject<MsqGeneral>>(
            "msq-general",
            "The Michael-Scott queue through the Low-Computation-Delay Simulator",
        )
        .original::<QueueSubject<Msq>>(),
        detectable::<QueueSubject<MsqGeneralOpt>>(
            "msq-general-opt",
            "The same with one-line frames, fewer flushes and Attiya's recoverable CAS",
        )
        .original::<QueueSubject<Msq>>(),
        detectable::<StackSubject<StackGeneral>>(
            "stack-general",
            "Treiber's stack through the Low-Computation-Delay Simulator",
        )
        .original::<StackSubject<TreiberStack<Untransformed>>>(),
    ]
}

fn faulty_capsules() -> Vec<Entry> {
    vec![
        detectable::<QueueSubject<MichaelScottQueue<Placed<TwoCases>>>>(
            "msq-general/two-cases",
            "A capsule holds two CASes",
        )
        .processes(2),
        detectable::<QueueSubject<MichaelScottQueue<LowComputationDelay<PaperCas, TornFrame>>>>(
            "msq-general/torn-boundary",
            "A boundary overwrites its variables in place",
        )
        .processes(2),
        detectable::<StackSubject<TreiberStack<Placed<IgnoresSharedReads>>>>(
            "stack-general/aba",
            "Boundaries count on a failed CAS failing again, but the top returns",
        ),
        detectable::<Writable<Amortized, Placed<WriteAfterRead>>>(
            "writable-cas/write-after-read",
            "A capsule writes a private cell that it has read",
        )
        .processes(2),
    ]
}

fn faulty_writable() -> Vec<Entry> {
    vec![
        Entry::new::<Writable<AsPrinted, Untransformed>>(
            "writable-cas/as-printed",
            "A freed slot keeps its owner's name, and is later freed under a reader",
        )
        .ops(24)
        .crashes(0),
        Entry::new::<Writable<WrongMark, Untransformed>>(
            "writable-cas/wrong-mark",
            "The scan's last loop clears the status of `a.index`, as printed",
        )
        .ops(24)
        .crashes(0),
        Entry::new::<Writable<HelperNumber, Untransformed, true>>(
            "writable-cas/helper-number",
            "A helper answers with its own `seq`, as printed",
        )
        .processes(8)
        .ops(4)
        .runs(1_000_000)
        .crashes(0),
        Entry::new::<Writable<Amortized, Izraelevitz>>(
            "writable-cas/untransformed",
            "The listing meets crashes without a simulator",
        )
        .processes(2),
    ]
}

const OBJECTS: usize = 2;

/// An array of writable CAS objects, recycled by `R` and run by `X`.
///
/// If `CROWDED`, every other process reads one object and the rest write it. A process's first write
/// scans, so several helpers then meet at one announcement.
struct Writable<R, X, const CROWDED: bool = false> {
    array: WritableArray<R>,
    runner: X,
}

fn answer(reply: Reply) -> Answer {
    match reply {
        Reply::Read { value } => Answer::Value(value),
        Reply::Written => Answer::Done,
        Reply::Cas { succeeded } => Answer::Flag(succeeded),
    }
}

impl<R: Recycling, X: Runner, const CROWDED: bool> Subject for Writable<R, X, CROWDED> {
    type Model = CasArray;
    type Local = X::Local;

    fn layout(layout: &mut Layout) -> Self {
        let array = WritableArray::layout(layout, OBJECTS);
        Self { array, runner: X::layout::<WritableArray<R>>(layout) }
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.array.initialize(memory).await;
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut X::Local,
        sequence: Sequence,
        op: CasArrayOp,
    ) -> Answer {
        let access = match op {
            CasArrayOp::Read(index) => Access::Read { index },
            CasArrayOp::Write(index, value) => Access::Write { index, value },
            CasArrayOp::Cas(index, expected, new) => Access::Cas { index, expected, new },
        };
        let reply = self.runner.run(memory, local, &self.array, sequence, access).await;
        answer(reply.expect("the program fits its frame"))
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        local: &mut X::Local,
        sequence: Sequence,
        _: CasArrayOp,
    ) -> Fate<Answer> {
        let last = self.runner.recover(memory, local, &self.array).await;
        match last.expect("the program fits its frame") {
            Fate::TookEffect((number, _)) if number < sequence => Fate::NoEffect,
            last => last.map(|(_, reply)| answer(reply)),
        }
    }

    /// Slots are reused only after many writes, and that can harm only a reader. So the second of
    /// every three processes mostly reads and CASes, and the others mostly write. Some values return.
    fn draw(draw: &mut Draw<'_>) -> CasArrayOp {
        if CROWDED {
            let reads = draw.process().index() % 2 == 1;
            return if reads { CasArrayOp::Read(0) } else { CasArrayOp::Write(0, draw.fresh()) };
        }
        let object = draw.below(OBJECTS as u64) as usize;
        let keeps_role = draw.below(8) != 7;
        let value = if draw.below(8) == 7 { draw.earlier() } else { draw.fresh() };
        if (draw.process().index() % 3 != 1) == keeps_role {
            CasArrayOp::Write(object, value)
        } else if draw.kind(2) == 0 {
            CasArrayOp::Read(object)
        } else {
            CasArrayOp::Cas(object, draw.earlier(), value)
        }
    }

    fn admit(operations: &[Vec<CasArrayOp>]) -> Result<(), String> {
        match operations.iter().flatten().map(|op| op.split().0).find(|&index| index >= OBJECTS) {
            Some(index) => Err(format!("there is no object {index}: the array has {OBJECTS}")),
            None => Ok(()),
        }
    }
}
