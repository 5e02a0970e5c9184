//! The faults of the printed `recycle`, one at a time. None needs a crash.

use crate::program::Processor;
use crate::writable::{Amortized, Announcement, Announcements, Recycling, Scan, Slot, overwrite};
use crashbed_memory::{Layout, Memory, ProcessId};

/// Declares a variant of [`Amortized`] that differs in one step of its [`Scan`].
macro_rules! variant {
    ($(#[$meta:meta])* $name:ident $step:item) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name(Amortized);

        impl Scan for $name {
            $step
        }

        impl Recycling for $name {
            fn layout(layout: &mut Layout) -> Self {
                Self(Amortized::layout(layout))
            }

            fn initialize(&self, memory: &impl Memory) -> impl Future<Output = ()> {
                self.0.initialize(memory)
            }

            fn free_slot(&self, cpu: &mut impl Processor) -> impl Future<Output = Slot> {
                self.0.free_slot(cpu)
            }

            fn recycle(
                &self,
                cpu: &mut impl Processor,
                all: &Announcements,
                old: Slot,
            ) -> impl Future<Output = ()> {
                self.0.recycle_by::<Self>(cpu, all, old)
            }
        }
    };
}

variant! {
    /// A freed slot's status goes on naming its last owner. That process's scan then overwrites the
    /// status of the next owner, who frees the slot under a reader.
    AsPrinted

    async fn disown(_: &mut impl Processor, _: Slot) {}
}

variant! {
    /// The last loop clears `status[a.index]`, the last announcement read, and not `ann_ptr`. Marks
    /// pile up until no slot is free.
    WrongMark

    async fn unmark(lists: &Amortized, cpu: &mut impl Processor, all: &Announcements, marks: usize) {
        let bank = lists.bank(cpu);
        let last = cpu.read(all.of(ProcessId::new(bank.len() / 2 - 1))).await;
        if let Some(slot) = last.slot().filter(|_| marks > 0) {
            overwrite(cpu, slot.status(), bank.retired).await;
        }
    }
}

variant! {
    /// A helper answers with `seq`, its own number, and not `a.seq`. The other process's numbers
    /// then repeat, and a slow helper answers a new announcement with an old slot.
    HelperNumber

    async fn mark(lists: &Amortized, cpu: &mut impl Processor, all: &Announcements) -> usize {
        let own = cpu.read(all.of(cpu.process())).await;
        lists.mark(cpu, all, |_, slot| Announcement::answered(own, slot)).await
    }
}
