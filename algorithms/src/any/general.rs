//! Any rule for boundaries, any recycling of slots, and either runner that is no simulator.

use crate::capsule::FrameError;
use crate::faulty::general::{
    AsPrinted, HelperNumber, IgnoresSharedReads, TwoCases, WriteAfterRead, WrongMark,
};
use crate::general::{Bounded, CasRead, Hazard, Placement, SingleInstruction};
use crate::program::{Izraelevitz, Persisting, Processor, Program, Runner, Untransformed};
use crate::writable::{Amortized, Announcements, Deamortized, Recycling, Slot};
use crashbed_memory::{Address, Layout, Memory, ProcessId, Request, Sequence, Shape};

macro_rules! any_placement {
    ($variants:tt) => {
        one_of!(AnyPlacement $variants);

        impl Placement for AnyPlacement {
            #[inline]
            fn cuts(&self, hazard: Option<Hazard>) -> bool {
                forward!(self $variants it => it.cuts(hazard))
            }

            #[inline]
            fn is_full(&self, length: usize) -> bool {
                forward!(self $variants it => it.is_full(length))
            }
        }
    };
}

any_placement!([CasRead, SingleInstruction, Bounded, TwoCases, WriteAfterRead, IgnoresSharedReads]);

impl Default for AnyPlacement {
    fn default() -> Self {
        CasRead.into()
    }
}

macro_rules! any_recycling {
    ($(#[$meta:meta])* $name:ident $variants:tt) => {
        one_of!($(#[$meta])* $name $variants);

        impl Recycling for $name {
            fn layout(layout: &mut Layout) -> Self {
                Amortized::layout(layout).into()
            }

            async fn initialize(&self, memory: &impl Memory) {
                forward!(self $variants it => it.initialize(memory).await)
            }

            async fn free_slot(&self, cpu: &mut impl Processor) -> Slot {
                forward!(self $variants it => it.free_slot(cpu).await)
            }

            async fn recycle(&self, cpu: &mut impl Processor, all: &Announcements, old: Slot) {
                forward!(self $variants it => it.recycle(cpu, all, old).await)
            }
        }
    };
}

any_recycling! {
    /// The correct ones.
    AnyRecycling [Amortized, Deamortized]
}

any_recycling! {
    /// Those, and the misprinted ones.
    AnyScan [Amortized, Deamortized, AsPrinted, WrongMark, HelperNumber]
}

one_of!(AnyUnsimulated [Untransformed, Izraelevitz]);

impl Runner for AnyUnsimulated {
    type Local = ();

    fn layout<P: Program>(_: &mut Layout) -> Self {
        Untransformed.into()
    }

    async fn run<P: Program>(
        &self,
        memory: &impl Memory,
        (): &mut (),
        program: &P,
        sequence: Sequence,
        call: P::Call,
    ) -> Result<P::Output, FrameError> {
        Untransformed.run(&MemoryOf(*self, memory), &mut (), program, sequence, call).await
    }
}

/// The memory that a runner gives its program.
struct MemoryOf<'a, M>(AnyUnsimulated, &'a M);

impl<M: Memory> Memory for MemoryOf<'_, M> {
    fn process(&self) -> ProcessId {
        self.1.process()
    }

    fn crashed(&self) -> bool {
        self.1.crashed()
    }

    async fn perform(&self, request: Request) -> u128 {
        match self.0 {
            AnyUnsimulated::Untransformed(_) => self.1.perform(request).await,
            AnyUnsimulated::Izraelevitz(_) => Persisting(self.1).perform(request).await,
        }
    }

    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address> {
        self.1.reserve(shape, count)
    }
}
