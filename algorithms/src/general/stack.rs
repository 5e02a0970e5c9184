//! Treiber's lock-free stack ("Systems Programming: Coping with Parallelism", 1986), as one program
//! for every runner. It is linearizable, and reuses nodes as `node.rs` describes.

use super::node::{NodePool, NodeStack};
use super::object::{Call, ObjectLocal, Output};
use crate::program::{Processor, Program, Runner};
use crate::{Last, Stack, Structure};
use crashbed_memory::{Fate, Layout, Memory, Sequence};

#[derive(Clone, Copy, Debug)]
struct Source {
    nodes: NodeStack,
    pool: NodePool,
}

impl Program for Source {
    type Call = Call;
    type Output = Output;

    async fn run(&self, cpu: &mut impl Processor, call: Call) -> Output {
        match call {
            Call::Add { value, spare } => {
                let node = match spare {
                    Some(node) => node,
                    None => self.pool.take(cpu).await,
                };
                cpu.write(node.node().value(), value).await;
                self.nodes.push(cpu, node).await;
                Output::Added
            }
            Call::Take { spare } => {
                let Some(node) = self.nodes.pop(cpu).await else {
                    return Output::Taken { value: None, spare };
                };
                let value = Some(cpu.read(node.node().value()).await);
                Output::Taken { value, spare: self.pool.release(cpu, node, spare).await }
            }
        }
    }
}

/// Treiber's stack, run by `X`.
#[derive(Clone, Copy, Debug)]
pub struct TreiberStack<X> {
    source: Source,
    runner: X,
}

impl<X: Runner> Structure for TreiberStack<X> {
    type Local = ObjectLocal<X::Local>;

    fn layout(layout: &mut Layout) -> Self {
        let source =
            Source { nodes: NodeStack::layout(layout, "top"), pool: NodePool::layout(layout) };
        Self { source, runner: X::layout::<Source>(layout) }
    }

    async fn recover(&self, memory: &impl Memory, local: &mut Self::Local) -> Fate<Last> {
        local.recover(memory, &self.runner, &self.source).await
    }

    #[inline]
    fn is_spent(local: &Self::Local) -> bool {
        X::is_spent(&local.runner)
    }
}

impl<X: Runner> Stack for TreiberStack<X> {
    async fn push(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        sequence: Sequence,
        value: u64,
    ) {
        local.apply(memory, &self.runner, &self.source, sequence, Some(value)).await;
    }

    async fn pop(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        sequence: Sequence,
    ) -> Option<u64> {
        local.apply(memory, &self.runner, &self.source, sequence, None).await
    }
}

impl<X> TreiberStack<X> {
    /// The same stack with its runner converted.
    #[doc(hidden)]
    pub fn map_runner<Y>(self, convert: fn(X) -> Y) -> TreiberStack<Y> {
        TreiberStack { source: self.source, runner: convert(self.runner) }
    }
}
