//! The memory that generators and wrap-ups see.

use crate::rcas::{RecoverableCas, RecoverableCell, Tagged};
use crashbed_memory::{Address, Memory, ProcessId, Request, Shape};

/// A memory that can also change recoverable cells outside the executor.
pub trait Tidy: Memory {
    /// Writes `new` if nothing has been written to `cell` since `seen` was loaded from it.
    ///
    /// This is the only way to write a shared recoverable cell other than by listing a CAS. It is
    /// anonymous, so it leaves the executor's record alone, and it notifies the value's owner.
    async fn tidy(&self, cell: RecoverableCell, seen: Tagged, new: u64) -> bool;
}

/// A process's memory, with the table through which its anonymous CASes notify.
pub(super) struct Tidying<'a, M, R> {
    pub memory: &'a M,
    pub rcas: &'a R,
}

impl<M: Memory, R: RecoverableCas> Memory for Tidying<'_, M, R> {
    #[inline]
    fn process(&self) -> ProcessId {
        self.memory.process()
    }

    fn crashed(&self) -> bool {
        self.memory.crashed()
    }

    // Left to itself the compiler calls this, which costs a fifth or more on real memory.
    #[inline(always)]
    fn perform(&self, request: Request) -> impl Future<Output = u128> {
        self.memory.perform(request)
    }

    #[inline]
    fn prefetch(&self, address: Address) {
        self.memory.prefetch(address);
    }

    #[inline]
    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address> {
        let (shape, count) = self.rcas.room_for(shape, count);
        self.memory.reserve(shape, count)
    }
}

impl<M: Memory, R: RecoverableCas> Tidy for Tidying<'_, M, R> {
    async fn tidy(&self, cell: RecoverableCell, seen: Tagged, new: u64) -> bool {
        self.rcas.replace_anonymously(self.memory, cell, seen, new).await
    }
}
