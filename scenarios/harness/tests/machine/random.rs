//! Random numbers as choices.

use crate::{caught, passes};
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_harness::explore::Explore;
use crashbed_harness::{Entry, Fuzz, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::{FailureKind, Verdict};

/// A counter that skips an addition if it draws `UNLUCKY` twice in a row.
struct Gambler<const BOUND: u64, const UNLUCKY: u64>(Cell<u64>);

impl<const BOUND: u64, const UNLUCKY: u64> Subject for Gambler<BOUND, UNLUCKY> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("count"))
    }

    async fn initialize(&self, memory: &impl Memory) {
        while memory.random(2).await == 0 {}
        while memory.random(2).await == 1 {}
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        let drawn = [memory.random(BOUND).await, memory.random(BOUND).await];
        assert!(drawn.iter().all(|&number| number < BOUND));
        let adds = op != CounterOp::Read && drawn != [UNLUCKY; 2];
        Answer::Value(memory.fetch_add(self.0, adds.into()).await)
    }
}

fn entry<const BOUND: u64, const UNLUCKY: u64>() -> Entry {
    Entry::new::<Gambler<BOUND, UNLUCKY>>("gambler", "").processes(2).ops(1).crashes(1)
}

#[test]
fn a_fault_behind_rare_numbers_is_found_and_stored() {
    for (trace, scenario) in caught(entry::<9, 8>(), FailureKind::Violation) {
        assert_eq!(scenario.matches("p0 random 8").count(), 2, "{scenario}");
        assert!(trace.to_string().contains("random below 9: 8"), "{trace}");
    }
    passes(entry::<3, 3>());
}

#[test]
fn numbers_that_cannot_all_be_tried_make_an_exploration_inconclusive() {
    assert!(Fuzz::new(entry::<{ u64::MAX }, 0>()).runs(300).run().unwrap().passed());
    let mut explorations = vec![(Explore::new(entry::<{ u64::MAX }, 0>()), "too many to try")];
    if cfg!(feature = "loom") {
        let loom = Explore::new(entry::<3, 3>()).engine(crashbed_harness::explore::Engine::Loom);
        explorations.push((loom, "use the native engine"));
    }
    for (explore, why) in explorations {
        let result = explore.run().unwrap().result;
        assert_eq!(result.verdict, Verdict::Inconclusive);
        assert!(result.note.is_some_and(|it| it.contains(why) && it.contains("random.rs:")));
    }
}
