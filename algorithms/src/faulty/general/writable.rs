//! The faults of the printed `recycle`, one at a time. None needs a crash.

use crate::program::Processor;
use crate::writable::{Amortized, Announcements, Recycling, Slot, overwrite};
use crashbed_memory::{Layout, Memory, ProcessId};

/// Declares a variant of [`Amortized`] that differs in its `scan` alone.
macro_rules! variant {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name(Amortized);

        impl Recycling for $name {
            fn layout(layout: &mut Layout) -> Self {
                Self(Amortized::layout(layout))
            }

            async fn initialize(&self, memory: &impl Memory) {
                self.0.initialize(memory).await;
            }

            async fn free_slot(&self, cpu: &mut impl Processor) -> Slot {
                self.0.free_slot(cpu).await
            }

            async fn recycle(&self, cpu: &mut impl Processor, all: &Announcements, old: Slot) {
                if self.0.retire(cpu, old).await {
                    self.scan(cpu, all).await;
                }
            }
        }
    };
}

variant! {
    /// A freed slot's status goes on naming its last owner. That process's scan then overwrites the
    /// status of the next owner, who frees the slot under a reader.
    AsPrinted
}

impl AsPrinted {
    async fn scan(&self, cpu: &mut impl Processor, all: &Announcements) {
        let marks = self.0.mark(cpu, async |cpu, other| all.inspect(cpu, other).await).await;
        self.0.sweep(cpu, async |_, _| {}).await;
        self.0.unmark(cpu, marks).await;
    }
}

variant! {
    /// The last loop clears `status[a.index]`, the last announcement read, and not `ann_ptr`. Marks
    /// pile up until no slot is free.
    WrongMark
}

impl WrongMark {
    async fn scan(&self, cpu: &mut impl Processor, all: &Announcements) {
        let marks = self.0.mark(cpu, async |cpu, other| all.inspect(cpu, other).await).await;
        self.0.sweep(cpu, async |cpu, slot| Amortized::disown(cpu, slot).await).await;
        let bank = self.0.bank(cpu);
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
}

impl HelperNumber {
    async fn scan(&self, cpu: &mut impl Processor, all: &Announcements) {
        let number = cpu.read(all.of(cpu.process())).await.number;
        let marks = self.0.mark(cpu, async |cpu, other| inspect(cpu, all, other, number).await);
        let marks = marks.await;
        self.0.sweep(cpu, async |cpu, slot| Amortized::disown(cpu, slot).await).await;
        self.0.unmark(cpu, marks).await;
    }
}

async fn inspect(
    cpu: &mut impl Processor,
    all: &Announcements,
    other: ProcessId,
    number: u64,
) -> Option<Slot> {
    let seen = cpu.read(all.of(other)).await;
    if seen.help {
        let mut answer = seen.answered(cpu.read(seen.object().slot()).await);
        answer.number = number;
        cpu.cas(all.of(other), seen, answer).await;
    }
    cpu.read(all.of(other)).await.slot()
}
