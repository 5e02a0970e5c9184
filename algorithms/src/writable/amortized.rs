//! The listing's `recycle`: a scan of O(P) steps, at most once in P writes.

use super::slot::{Bank, Banks};
use super::{Announcement, Announcements, Recycling, Slot, Status, overwrite};
use crate::program::{Private, Processor};
use crashbed_memory::{Array, Cell, Layout, Memory, ProcessId};
use std::ops::ControlFlow::{Break, Continue};

/// Recycling in constant amortized time, with 2P slots for each process.
#[derive(Clone, Copy, Debug)]
pub struct Amortized {
    banks: Banks,
    /// The listing's `ann_list`: a row for each process.
    marked: Array<Cell<Private<Slot>>>,
}

impl Amortized {
    pub(crate) fn bank(&self, cpu: &impl Processor) -> Bank {
        self.banks.bank(cpu.process(), 0)
    }

    fn marked(&self, cpu: &impl Processor, index: usize) -> Cell<Private<Slot>> {
        self.marked.at(cpu.process().index() * self.banks.processes + index)
    }

    /// Where the next free slot is.
    async fn last_free(&self, cpu: &mut impl Processor) -> usize {
        let free = cpu.read(self.bank(cpu).free).await as usize;
        free.checked_sub(1).expect("the free list is empty even after a scan")
    }

    /// Retires `old` in the place of the slot just published. Says whether no free slot is left.
    async fn retire(&self, cpu: &mut impl Processor, old: Slot) -> bool {
        let bank = self.bank(cpu);
        overwrite(cpu, old.status(), bank.retired).await;
        let position = self.last_free(cpu).await;
        cpu.write(bank.entries.at(position), old).await;
        cpu.write(bank.free, position as u64).await;
        position == 0
    }

    /// Marks each retired slot that is announced, and gives their count. It helps with `answer`.
    pub(crate) async fn mark(
        &self,
        cpu: &mut impl Processor,
        all: &Announcements,
        answer: impl Fn(Announcement, Slot) -> Announcement,
    ) -> usize {
        cpu.repeat((0, 0), async |cpu, (other, count)| {
            if other == self.banks.processes {
                return Break(count);
            }
            match all.inspect(cpu, ProcessId::new(other), &answer).await {
                Some(slot) if self.bank(cpu).mark(cpu, slot).await => {
                    cpu.write(self.marked(cpu, count), slot).await;
                    Continue((other + 1, count + 1))
                }
                _ => Continue((other + 1, count)),
            }
        })
        .await
    }

    /// Frees each slot that has no mark.
    async fn sweep<S: Scan>(&self, cpu: &mut impl Processor) {
        let bank = self.bank(cpu);
        cpu.for_each(bank.len(), async |cpu, position| {
            let slot = cpu.read(bank.entries.at(position)).await;
            if !cpu.read(slot.status()).await.announced {
                S::disown(cpu, slot).await;
                bank.set_free(cpu, position, slot).await;
            }
        })
        .await;
    }

    /// Clears the `count` marks of this scan.
    async fn unmark(&self, cpu: &mut impl Processor, count: usize) {
        cpu.for_each(count, async |cpu, index| {
            let slot = cpu.read(self.marked(cpu, index)).await;
            overwrite(cpu, slot.status(), self.bank(cpu).retired).await;
        })
        .await;
    }

    /// The listing's `recycle`.
    pub(crate) async fn recycle_by<S: Scan>(
        &self,
        cpu: &mut impl Processor,
        all: &Announcements,
        old: Slot,
    ) {
        if self.retire(cpu, old).await {
            let marks = S::mark(self, cpu, all).await;
            self.sweep::<S>(cpu).await;
            S::unmark(self, cpu, all, marks).await;
        }
    }
}

/// The steps of a scan that the paper misprints. As provided, they are right.
pub(crate) trait Scan {
    fn mark(
        lists: &Amortized,
        cpu: &mut impl Processor,
        all: &Announcements,
    ) -> impl Future<Output = usize> {
        lists.mark(cpu, all, Announcement::answered)
    }

    /// Takes this process's name off a slot. Otherwise, once the slot had been published and retired
    /// again, this process's scans would overwrite its new owner's status.
    fn disown(cpu: &mut impl Processor, slot: Slot) -> impl Future<Output = ()> {
        overwrite(cpu, slot.status(), Status::NOT_RETIRED)
    }

    fn unmark(
        lists: &Amortized,
        cpu: &mut impl Processor,
        _: &Announcements,
        marks: usize,
    ) -> impl Future<Output = ()> {
        lists.unmark(cpu, marks)
    }
}

impl Scan for Amortized {}

impl Recycling for Amortized {
    fn layout(layout: &mut Layout) -> Self {
        let marked = layout.packed("marked", layout.processes().pow(2));
        Self { banks: Banks::layout(layout, 1), marked }
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.banks.initialize(memory, 1).await;
    }

    async fn free_slot(&self, cpu: &mut impl Processor) -> Slot {
        let position = self.last_free(cpu).await;
        cpu.read(self.bank(cpu).entries.at(position)).await
    }

    fn recycle(
        &self,
        cpu: &mut impl Processor,
        announcements: &Announcements,
        old: Slot,
    ) -> impl Future<Output = ()> {
        self.recycle_by::<Self>(cpu, announcements, old)
    }
}
