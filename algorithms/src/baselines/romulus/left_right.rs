//! Left-right (Ramalhete and Correia): readers never wait, because they read whichever copy the one
//! writer is not changing. All of it is volatile.

use super::twins::Side;
use crashbed_memory::{Array, Cell, Layout, Memory};

pub(super) struct LeftRight {
    /// Whether readers are sent to the back copy.
    read_back: Cell<bool>,
    /// Which indicator new readers use, so that they cannot keep the writer waiting for ever.
    version: Cell<bool>,
    indicators: [Array<Cell<bool>>; 2],
}

impl LeftRight {
    pub fn layout(layout: &mut Layout) -> Self {
        layout.volatile(|layout| Self {
            read_back: layout.cell("read_back"),
            version: layout.cell("version"),
            indicators: [layout.per_process("reading0"), layout.per_process("reading1")],
        })
    }

    /// Runs `read` on a copy that stays unchanged until it ends.
    pub async fn read<T>(&self, memory: &impl Memory, read: impl AsyncFnOnce(Side) -> T) -> T {
        let version = memory.load(self.version).await;
        let flag = self.indicators[usize::from(version)].at(memory.process());
        memory.store(flag, true).await;
        // Either the writer sees the flag, or this reader sees the writer's choice of copy.
        memory.full_fence().await;
        let side = if memory.load(self.read_back).await { Side::Back } else { Side::Main };
        let result = read(side).await;
        memory.store(flag, false).await;
        result
    }

    /// Sends readers to `side`, and waits until none is left on the other.
    #[inline]
    pub async fn divert(&self, memory: &impl Memory, side: Side) {
        memory.store(self.read_back, side == Side::Back).await;
        memory.full_fence().await;
        let version = memory.load(self.version).await;
        self.wait_until_empty(memory, !version).await;
        memory.store(self.version, !version).await;
        self.wait_until_empty(memory, version).await;
    }

    #[inline]
    async fn wait_until_empty(&self, memory: &impl Memory, version: bool) {
        for flag in self.indicators[usize::from(version)].iter() {
            while memory.load(flag).await {
                memory.spin().await;
            }
        }
    }
}
