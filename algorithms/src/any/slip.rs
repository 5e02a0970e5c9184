//! Any slip of the locked queue.

use crate::faulty::flushing::locked_queue::{Entry, Link, Steps};
use crate::faulty::flushing::{
    CommitNotLast, ConstructorNotFlushed, DirtyRead, FlagBeforeData, LastLineMissed, LockSurvives,
    RootNotFlushed,
};
use crashbed_memory::{Cell, Layout, Memory};

macro_rules! any_slip {
    ($variants:tt) => {
        one_of!(AnySlip $variants);

        impl Steps for AnySlip {
            fn lock(&self, layout: &mut Layout) -> Cell<bool> {
                forward!(self $variants it => it.lock(layout))
            }

            async fn seal(&self, memory: &impl Memory, constructed: Cell<bool>) {
                forward!(self $variants it => it.seal(memory, constructed).await)
            }

            async fn attach(&self, memory: &impl Memory, first: Link, last: Option<Entry>, new: Entry) {
                forward!(self $variants it => it.attach(memory, first, last, new).await)
            }

            async fn fill(&self, memory: &impl Memory, entry: Entry, value: u64) {
                forward!(self $variants it => it.fill(memory, entry, value).await)
            }

            async fn is_surely_empty(&self, memory: &impl Memory, first: Link) -> bool {
                forward!(self $variants it => it.is_surely_empty(memory, first).await)
            }
        }
    };
}

any_slip! {[
    DirtyRead, RootNotFlushed, ConstructorNotFlushed, LastLineMissed, LockSurvives, CommitNotLast,
    FlagBeforeData
]}

impl Default for AnySlip {
    fn default() -> Self {
        DirtyRead.into()
    }
}
