//! Finds out whether a subject does the same under the same choices.

use crate::subject::Failure;
use crashbed_engine::execution::{Choice, Execution, Upcoming, Watcher};
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};

/// A hash of each step of a run.
#[derive(Default)]
pub(crate) struct Digest(Vec<u64>);

impl Digest {
    /// Makes the same run `times` times, and gives its outcome if they all agree.
    pub fn compare(
        times: usize,
        mut run: impl FnMut(&mut Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut first = Self::default();
        let outcome = run(&mut first);
        for _ in 1..times {
            let mut again = Self(Vec::with_capacity(first.0.len()));
            let kind = |outcome: &Result<(), Failure>| outcome.as_ref().err().map(Failure::kind);
            if kind(&run(&mut again)) != kind(&outcome) || again.0 != first.0 {
                let same = first.0.iter().zip(&again.0).take_while(|(a, b)| a == b).count();
                return Err(Failure::Nondeterminism(same + 1));
            }
        }
        outcome
    }
}

impl Watcher for Digest {
    fn before(&mut self, execution: &Execution, choice: Choice) {
        let mut hasher = FxHasher::default();
        choice.hash(&mut hasher);
        if let Some(process) = choice.stepper() {
            match (execution.request(process), execution.world().upcoming(process)) {
                (Some(it), _) => {
                    (it.instruction, it.address, it.expected, it.operand, it.site.line())
                        .hash(&mut hasher)
                }
                (None, Upcoming::Complete(completion)) => completion.hash(&mut hasher),
                (None, _) => {}
            }
        }
        self.0.push(hasher.finish());
    }

    fn after(&mut self, execution: &Execution, _: Choice) {
        // A recovery that touches no memory shows only in the history.
        let mut hasher = FxHasher::default();
        (self.0.pop(), execution.world().history.last()).hash(&mut hasher);
        self.0.push(hasher.finish());
    }
}
