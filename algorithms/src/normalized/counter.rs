//! A counter with mirrors: a normalized structure whose lists are long and name one cell twice.
//!
//! An addition writes the new count with a "copying" bit, copies it to each mirror, and clears the
//! bit. It takes effect at the first of these CASes. Whoever finds the bit set finishes the copying
//! with anonymous CASes, on the very cells that an executor is working through.

use super::{CasList, Executed, Normalized, Tidy};
use crate::rcas::{RecoverableCell, Tagged};
use crashbed_memory::{Array, Layout};

/// The bit of the count's cell that says that the mirrors may be behind.
const COPYING: u64 = 1 << 63;

/// A lock-free counter with `MIRRORS` copies. Its input is an amount to add, or 0 just to read, and
/// its result is the former count. An addition panics if the count would reach 2^63.
#[derive(Clone, Copy, Debug)]
pub struct MirroredCounter<const MIRRORS: usize> {
    count: RecoverableCell,
    mirrors: Array<RecoverableCell>,
}

impl<const MIRRORS: usize> MirroredCounter<MIRRORS> {
    /// Finishes the addition under way, if any, and gives what the count's cell held before.
    async fn help(&self, memory: &impl Tidy) -> Tagged {
        let seen = memory.load(self.count).await;
        if seen.value() & COPYING == 0 {
            return seen;
        }
        // Were a mirror to outlive the addition that it copies, it would be ahead of the count.
        memory.flush(self.count).await;
        let count = seen.value() & !COPYING;
        for mirror in self.mirrors.iter() {
            // Counts only rise, so a slow helper cannot set a mirror back.
            let copy = memory.load(mirror).await;
            if copy.value() < count {
                memory.tidy(mirror, copy, count).await;
            }
            // Were the cleared bit to outlive a copy, nobody would make that copy again.
            memory.flush(mirror).await;
        }
        memory.tidy(self.count, seen, count).await;
        seen
    }
}

impl<const MIRRORS: usize> Normalized for MirroredCounter<MIRRORS> {
    type Input = u64;
    /// The former count.
    type Found = u64;
    type Kept = ();
    type Output = u64;

    fn layout(layout: &mut Layout) -> Self {
        Self { count: layout.cell("count"), mirrors: layout.array("mirror", MIRRORS) }
    }

    async fn generate(
        &self,
        memory: &impl Tidy,
        amount: u64,
        _: &mut (),
        list: &mut CasList,
    ) -> u64 {
        let (seen, copies) = loop {
            let seen = self.help(memory).await;
            if seen.value() & COPYING != 0 {
                continue;
            }
            let mut copies = [seen; MIRRORS];
            for (copy, mirror) in copies.iter_mut().zip(self.mirrors.iter()) {
                *copy = memory.load(mirror).await;
            }
            if memory.load(self.count).await == seen {
                break (seen, copies);
            }
        };
        // The answer comes from the mirrors, so that a CAS that an executor skips shows in it.
        let former = copies.iter().map(|copy| copy.value()).min().unwrap_or(seen.value());
        if amount > 0 {
            let count = former.checked_add(amount).filter(|&count| count < COPYING);
            let count = count.expect("a mirrored counter must stay below 2^63");
            let copying = list.push(self.count, seen, count | COPYING);
            for (mirror, copy) in self.mirrors.iter().zip(copies) {
                list.push(mirror, copy, count);
            }
            list.push(self.count, copying, count);
        }
        former
    }

    async fn wrap_up(
        &self,
        memory: &impl Tidy,
        former: u64,
        _: &mut (),
        executed: Executed,
    ) -> Option<u64> {
        if !executed.all() {
            self.help(memory).await;
        }
        (executed.all() || executed.succeeded() > 0).then_some(former)
    }
}
