//! What an algorithm implements in order to be tested.

mod compiled;
mod draw;
mod entry;
mod erased;
mod failure;
mod settings;
mod workload;
mod written;

pub use compiled::{Driver, Filled};
pub use draw::Draw;
pub(crate) use draw::{Question, Ranges, Recipe, Slot, Steering, bits_of};
pub use entry::Entry;
pub use erased::Tables;
pub(crate) use erased::{Blame, LooseOp, Parts, Spec};
pub(crate) use failure::{Failure, Outcome};
#[cfg(feature = "delays")]
pub(crate) use settings::OPERATIONS_MAX;
pub(crate) use settings::{CRASHES_MAX, POWER_LOSS};
pub use settings::{MachineOption, Settings};
pub use workload::Workload;
pub(crate) use written::{Operations, Written};

use crashbed_checker::Model;
use crashbed_memory::{Fate, Layout, Memory, ProcessId, Sequence};
use std::hash::Hash;

/// An operation of a subject's model.
pub type Op<S> = <<S as Subject>::Model as Model>::Op;

/// A result of a subject's model.
pub type Output<S> = <<S as Subject>::Model as Model>::Output;

/// An algorithm under test.
///
/// The value is shared by all processes and outlives crashes, so it must hold addresses and
/// constants only. After a system crash [`repair`](Self::repair) runs, alone. Then each process that
/// comes back runs [`restart`](Self::restart) and [`recover`](Self::recover), and goes on with its
/// next operation. A crash can fall anywhere in these too.
pub trait Subject: Sized + 'static {
    /// What the algorithm should behave like.
    type Model: Workload;

    /// What a process keeps in volatile memory between operations; often `()`. A crash resets it.
    type Local: Default + Clone + Eq + Hash + 'static;

    /// Whether the algorithm is meant to survive only crashes of all its processes together.
    const SYSTEM_CRASHES_ONLY: bool = false;

    /// Whether the algorithm may read records that have been [freed](Memory::free), with a load or a
    /// CAS that fails, as those on type-stable memory do.
    const READS_FREED: bool = false;

    /// Lays out the fixed cells, which start durably zero.
    fn layout(layout: &mut Layout) -> Self;

    /// Writes the first state, once, as process 0, before anything else. It never crashes, but what
    /// it does not flush and fence can be lost later.
    async fn initialize(&self, _memory: &impl Memory) {}

    /// Performs an operation. A process's operations are numbered from 1.
    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut Self::Local,
        sequence: Sequence,
        op: Op<Self>,
    ) -> Output<Self>;

    /// Mends shared state after a system crash, as process 0, before any process restarts.
    async fn repair(&self, _memory: &impl Memory) {}

    /// Runs first when a process comes back, with `local` at its default.
    async fn restart(&self, _memory: &impl Memory, _local: &mut Self::Local) {}

    /// Tells what became of the operation that the process invoked last, and may finish it.
    ///
    /// It is asked after every crash, even if that operation had returned, since the caller may not
    /// have saved the result. [`Fate::NoEffect`] is a true answer for one that changed nothing.
    async fn recover(
        &self,
        _memory: &impl Memory,
        _local: &mut Self::Local,
        _sequence: Sequence,
        _op: Op<Self>,
    ) -> Fate<Output<Self>> {
        Fate::Unknown
    }

    /// An invariant over memory. It runs when all is quiet: after each repair, and before and after
    /// the final observation. Processes that are down or dead have then not recovered.
    async fn check(&self, _memory: &impl Memory) -> Result<(), String> {
        Ok(())
    }

    /// Whether a process's role allows an operation. Workloads, shrinking and the final observation
    /// obey it.
    fn may(_process: ProcessId, _op: &Op<Self>) -> bool {
        true
    }

    /// Draws one operation of a workload. By default the model does.
    fn draw(draw: &mut Draw<'_>) -> Op<Self> {
        Self::Model::draw(draw)
    }

    /// Refuses, with the reason, written-out operations that break a rule of the algorithm's use.
    /// Shrinking and the final observation keep within it.
    fn admit(_operations: &[Vec<Op<Self>>]) -> Result<(), String> {
        Ok(())
    }

    /// The operation of the model, if any, that *is* recovery. Under every property but
    /// `detectable`, a restarted process invokes it, under its last operation's number, and
    /// [`recover`](Self::recover) is not called.
    fn recovery_operation() -> Option<Op<Self>> {
        None
    }

    /// Only compiled code has one.
    #[doc(hidden)]
    fn driver(&self) -> Option<Driver<Self::Model>> {
        None
    }
}
