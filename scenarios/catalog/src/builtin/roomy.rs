//! Originals for the entries that keep a table in each node.

use crashbed_algorithms::rcas::PerObjectCas;
use crashbed_harness::{Op, Output, Subject};
use crashbed_memory::{Layout, Memory, Sequence};

/// An original that may leave room for the tables of [`PerObjectCas`]. Delays are measured by running
/// it beside its simulation, so their nodes must get the same addresses.
pub(super) struct Roomy<S> {
    original: S,
    /// The length of each table, which may be 0.
    table_len: usize,
}

impl<S: Subject> Roomy<S> {
    pub fn with_tables(layout: &mut Layout) -> Self {
        Self { original: S::layout(layout), table_len: layout.processes() }
    }
}

impl<S: Subject> Subject for Roomy<S> {
    type Model = S::Model;
    type Local = S::Local;

    fn layout(layout: &mut Layout) -> Self {
        Self { original: S::layout(layout), table_len: 0 }
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.original.initialize(memory).await;
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut S::Local,
        sequence: Sequence,
        op: Op<S>,
    ) -> Output<S> {
        let memory = <PerObjectCas>::allocating(memory, self.table_len);
        self.original.apply(&memory, local, sequence, op).await
    }
}
