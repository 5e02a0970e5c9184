//! Treiber's stack in normalized form. Popped nodes are not reused.

use super::request::Request;
use super::{CasList, Executed, Normalized, Retrying, Tidy, Variables, WordReader, WordWriter};
use crate::Outcome;
use crate::rcas::RecoverableCell;
use crashbed_memory::record;
use crashbed_memory::{Address, Layout, Record};

record! {
    /// One value of a [`TreiberStack`]. It never changes once it is in the stack.
    pub struct Node { value: u64, below: Address }
}

/// Treiber's lock-free stack.
#[derive(Clone, Copy, Debug)]
pub struct TreiberStack {
    top: RecoverableCell,
}

impl Normalized for TreiberStack {
    type Input = Request;
    /// The result, should the CAS succeed.
    type Found = Outcome;
    /// The node of a push that has not succeeded yet.
    type Kept = Option<Node>;
    type Output = Outcome;

    fn layout(layout: &mut Layout) -> Self {
        Self { top: layout.cell("top") }
    }

    async fn generate(
        &self,
        memory: &impl Tidy,
        request: Request,
        spare: &mut Option<Node>,
        list: &mut CasList,
    ) -> Outcome {
        let top = memory.load(self.top).await;
        match (request, top.target::<Node>()) {
            (Request::Add(value), _) => {
                let node = super::spare_or_new(memory, spare).await;
                memory.store(node.value(), value).await;
                memory.store(node.below(), Address::new(top.value())).await;
                // Were top to outlive the node, the stack would end in an empty one.
                memory.flush(node.value()).await;
                list.push(self.top, top, node.address().get());
                Outcome::Added
            }
            (Request::Take, Some(node)) => {
                list.push(self.top, top, memory.load(node.below()).await.get());
                Outcome::Taken(Some(memory.load(node.value()).await))
            }
            (Request::Take, None) => {
                // A crash must not undo the pop that emptied the stack.
                memory.flush(self.top).await;
                Outcome::Taken(None)
            }
        }
    }

    async fn wrap_up(
        &self,
        _: &impl Tidy,
        outcome: Outcome,
        spare: &mut Option<Node>,
        executed: Executed,
    ) -> Option<Outcome> {
        if executed.all() {
            *spare = None;
        }
        executed.all().then_some(outcome)
    }
}

impl Retrying for TreiberStack {}

impl Variables for Outcome {
    fn save(self, words: &mut WordWriter) {
        words.put::<[u64; 2]>(match self {
            Self::Added => [0, 0],
            Self::Taken(None) => [1, 0],
            Self::Taken(Some(value)) => [2, value],
            Self::Answered(answer) => [3, answer.into()],
        });
    }

    fn restore(words: &mut WordReader<'_>) -> Self {
        match words.take::<[u64; 2]>() {
            [0, _] => Self::Added,
            [1, _] => Self::Taken(None),
            [2, value] => Self::Taken(Some(value)),
            [_, answer] => Self::Answered(answer != 0),
        }
    }
}
