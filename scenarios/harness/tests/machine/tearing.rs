//! 16-byte writes of which a crash keeps one half.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_engine::machine::MachineKind::{Ppm, SharedCache, X86};
use crashbed_harness::MachineOption::{WideWritesTear, WordsPersistApart};
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::FailureKind;

/// A counter kept twice in one cell, which trusts that one copy is never ahead of the other.
struct Twice<const LOW_MAY_LEAD: bool>(Cell<(u64, u64)>);

impl<const LOW_MAY_LEAD: bool> Subject for Twice<LOW_MAY_LEAD> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("twice"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        let (low, high) = memory.load(self.0).await;
        assert!(if LOW_MAY_LEAD { low >= high } else { high >= low }, "torn");
        let count = low.max(high);
        let next = count + u64::from(op != CounterOp::Read);
        memory.store(self.0, (next, next)).await;
        memory.persist(self.0).await;
        Answer::Value(count)
    }
}

#[test]
fn either_half_can_survive_alone_with_the_option_and_neither_without() {
    for entry in [Entry::new::<Twice<true>>("twice", ""), Entry::new::<Twice<false>>("twice", "")] {
        let entry = entry.processes(1).ops(2).crashes(1);
        let tearing = entry.clone().machine_option(WideWritesTear);
        passes(entry.machine(X86).machine_option(WordsPersistApart));
        passes(tearing.clone().machine(Ppm));
        caught(tearing.clone().machine(X86).machine_option(WordsPersistApart), FailureKind::Panic);
        for (trace, _) in caught(tearing.machine(SharedCache), FailureKind::Panic) {
            let lost: Vec<_> = trace.steps.iter().flat_map(|step| &step.lost).collect();
            assert_eq!(lost.len(), 1, "{trace}");
        }
    }
}
