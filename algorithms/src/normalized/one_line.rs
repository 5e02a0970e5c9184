//! The simulator behind the paper's "Normalized-Opt" queue.
//!
//! It gives the guarantee of [`Persistent`](super::Persistent), with the optimizations of the
//! paper's "Experiments": the boundary is one cache line, and a CAS serves as its fence.
//!
//! Deviation: recovery never repeats a CAS. One that it cannot confirm counts as failed, which a
//! [`Retrying`] structure cannot tell from contention. So the boundary holds no CAS arguments, and
//! need not wait for the generator's flushes: they and its own share one fence.

use super::tidy::Tidying;
use super::{CasList, Executed, Retrying, WordReader, WordWriter};
use crate::capsule::VARIABLES_MAX;
use crate::capsule::{Boundary, CallStack, Frame, FrameError, LineCursor, LineFrame};
use crate::rcas::{AttiyaCas, RecoverableCas, RecoverableCell};
use crashbed_sim::memory::{Address, Layout, Memory, Sequence};

/// The [`Retrying`] structure `N`, made persistent and detectable over the recoverable CAS `R`.
///
/// `N`'s input, findings and kept value may take 5 words in all. An operation panics if they take
/// more, if it lists two CASes, or once its process has had 2^48 iterations.
#[derive(Clone, Copy, Debug)]
pub struct OneLine<N, R = AttiyaCas> {
    structure: N,
    rcas: R,
    frames: CallStack<LineFrame>,
}

/// What a process of a [`OneLine`] holds in volatile memory. `K` is the structure's kept value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct OneLineLocal<K> {
    cursor: LineCursor,
    /// The number of the last boundary, and of its CAS.
    used: Sequence,
    kept: K,
}

impl<N: Retrying, R: RecoverableCas> OneLine<N, R> {
    /// Lays out the structure, the recoverable CAS's table and a frame for each process.
    pub fn new(layout: &mut Layout) -> Self {
        let structure = N::layout(layout);
        Self { structure, rcas: R::layout(layout), frames: CallStack::layout(layout, 1) }
    }

    /// See [`Persistent::structure`](super::Persistent::structure).
    pub fn structure(&self) -> &N {
        &self.structure
    }

    /// See [`Persistent::run`](super::Persistent::run).
    #[inline]
    pub async fn run(
        &self,
        memory: &impl Memory,
        local: &mut OneLineLocal<N::Kept>,
        operation: Sequence,
        input: N::Input,
    ) -> N::Output {
        let tidying = &Tidying { memory, rcas: &self.rcas };
        loop {
            let mut list = CasList::after(local.used, memory.process());
            let found = self.structure.generate(tidying, input, &mut local.kept, &mut list).await;
            let listed = list.cases().len();
            assert!(listed <= 1, "a `Retrying` structure listed {listed} CASes");
            let cas = list.cases().first();
            local.used = list.last_sequence();

            let mut words = WordWriter::new();
            words.put((operation, input, found, local.kept));
            let written = self.boundary(memory, local, &words, cas.map(|cas| cas.cell)).await;
            written.unwrap_or_else(|error| panic!("{error}"));

            if let Some(cas) = cas {
                if !self.rcas.replace(memory, cas.cell, cas.seen, cas.new, local.used).await {
                    continue;
                }
                // Otherwise a crash could undo an operation that has returned.
                memory.persist(cas.cell).await;
            }
            let executed = Executed { succeeded: listed, listed };
            let kept = &mut local.kept;
            if let Some(output) = self.structure.wrap_up(tidying, found, kept, executed).await {
                return output;
            }
        }
    }

    /// Saves `words` and the cell of the coming CAS, which stands in for a program counter.
    #[inline]
    async fn boundary(
        &self,
        memory: &impl Memory,
        local: &mut OneLineLocal<N::Kept>,
        words: &WordWriter,
        cell: Option<RecoverableCell>,
    ) -> Result<(), FrameError> {
        let boundary = Boundary {
            sequence: local.used,
            pc: cell.map_or(Address::NULL, RecoverableCell::address).get(),
            variables: words.within(LineFrame::VARIABLES)?,
        };
        // With no CAS to come, the boundary itself decides the result, so it must not outlive
        // what the generator saw.
        let decides = cell.is_none();
        let frame = self.frames.bottom(memory.process());
        frame.write(memory, &mut local.cursor, boundary, decides).await?;
        if decides || R::ANNOUNCES {
            // A result must not be forgotten once it has been returned. An announcement must not
            // outlive this boundary, as it erases the record that the last one needs.
            memory.fence().await;
        }
        Ok(())
    }

    /// See [`Persistent::resume`](super::Persistent::resume).
    pub async fn resume(
        &self,
        memory: &impl Memory,
        local: &mut OneLineLocal<N::Kept>,
    ) -> Option<(Sequence, N::Output)> {
        let frame = self.frames.bottom(memory.process());
        let mut buffer = [0; VARIABLES_MAX];
        let boundary = frame.restore(memory, &mut local.cursor, &mut buffer).await?;
        let (operation, input, found, kept) = WordReader(boundary.variables).take();
        (local.used, local.kept) = (boundary.sequence, kept);

        let cell = RecoverableCell::at(Address::new(boundary.pc));
        let listed = usize::from(!cell.address().is_null());
        if listed == 0 || self.rcas.check_recovery(memory, cell, local.used).await {
            let tidying = &Tidying { memory, rcas: &self.rcas };
            let executed = Executed { succeeded: listed, listed };
            let kept = &mut local.kept;
            if let Some(output) = self.structure.wrap_up(tidying, found, kept, executed).await {
                return Some((operation, output));
            }
        }
        Some((operation, self.run(memory, local, operation, input).await))
    }
}
