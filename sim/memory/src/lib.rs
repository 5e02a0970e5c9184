//! What an algorithm sees: named cells, and a [`Memory`] through which it awaits each access.
//!
//! Every awaited access is one step. Between any two steps, another process may run or a crash may
//! come. The operation's future holds the process's local variables, so a crash is simulated by
//! dropping it.

mod bytes;
mod cell;
mod fate;
mod futex;
mod ids;
mod layout;
#[doc(hidden)]
pub mod plan;
mod policy;
mod record;
mod request;
mod site;
pub mod sync;
mod word;

pub use cell::{Array, Cell, Index};
pub use fate::Fate;
pub use ids::{Address, LINE_BYTES, PROCESSES_MAX, ProcessId, Sequence};
pub use layout::Layout;
#[doc(hidden)]
pub use layout::Region;
pub use policy::FlushPolicy;
#[doc(hidden)]
pub use policy::Treatment;
#[doc(hidden)]
pub use record::Compiled;
pub use record::{Field, FieldType, Record, Shape};
pub use request::{Instruction, Request};
pub use site::Site;
#[doc(hidden)]
pub use site::short_place;
pub use word::{Integer, Names, Word};

use request::Decoded;
use std::future::Future;
use std::time::Duration;

/// One process's view of shared memory.
///
/// Await each access before asking for the next. To wrap a memory, for instance to plant a fault,
/// implement the required methods: all the others go through [`perform`](Memory::perform).
pub trait Memory {
    /// The process that this view belongs to.
    fn process(&self) -> ProcessId;

    /// Whether this process has restarted since it last asked. Asking resets the flag.
    fn crashed(&self) -> bool;

    /// Carries out one instruction, and gives the bits that it read (zero if it reads nothing).
    fn perform(&self, request: Request) -> impl Future<Output = u128>;

    /// Allocates `count` adjacent records, starting at a cache line. The memory is either fresh, or
    /// a block of that size that was [freed](Memory::free). It is durably zero, unless the shape is
    /// [`unzeroed`](Shape::unzeroed). An allocation survives crashes, so its address is not handed
    /// out again until it is freed. Allocating counts as a step only in an algorithm that frees.
    #[track_caller]
    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address>;

    /// Like [`reserve`](Memory::reserve), but attributed to a site in compiled code.
    #[doc(hidden)]
    fn reserve_at(
        &self,
        shape: &'static Shape,
        count: usize,
        _site: Site,
    ) -> impl Future<Output = Address> {
        self.reserve(shape, count)
    }

    /// Reads a cell.
    #[track_caller]
    #[inline(always)]
    fn load<T: Word>(&self, cell: Cell<T>) -> impl Future<Output = T> {
        Decoded::new(self.perform(Request::on(Instruction::Load, cell, 0, 0)), T::from_bits)
    }

    /// Writes a cell. On x86 a later load of another cell may pass this store, unless a
    /// [`full_fence`](Memory::full_fence) or a CAS lies between them.
    #[track_caller]
    #[inline(always)]
    fn store<T: Word>(&self, cell: Cell<T>, value: T) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::on(Instruction::Store, cell, 0, value.to_bits())), drop)
    }

    /// Writes `new` if the cell holds `expected`, and says whether it did. Even if it fails, it
    /// first acts as a [`full_fence`](Memory::full_fence). Its own write is not yet durable.
    #[track_caller]
    #[inline(always)]
    fn cas<T: Word>(&self, cell: Cell<T>, expected: T, new: T) -> impl Future<Output = bool> {
        let expected = expected.to_bits();
        let request = Request::on(Instruction::Cas, cell, expected, new.to_bits());
        Decoded::new(self.perform(request), move |seen| seen == expected)
    }

    /// Like [`cas`](Memory::cas), but a failure tells what the cell held.
    #[track_caller]
    #[inline(always)]
    fn compare_exchange<T: Word>(
        &self,
        cell: Cell<T>,
        expected: T,
        new: T,
    ) -> impl Future<Output = Result<(), T>> {
        let expected = expected.to_bits();
        let request = Request::on(Instruction::Cas, cell, expected, new.to_bits());
        let outcome = move |seen| if seen == expected { Ok(()) } else { Err(T::from_bits(seen)) };
        Decoded::new(self.perform(request), outcome)
    }

    /// Adds to a cell, wrapping round, and gives its former value. Like a CAS, it is a full fence.
    #[track_caller]
    #[inline(always)]
    fn fetch_add(&self, cell: Cell<u64>, amount: u64) -> impl Future<Output = u64> {
        let request = Request::on(Instruction::FetchAdd, cell, 0, amount.into());
        Decoded::new(self.perform(request), u64::from_bits)
    }

    /// [`fetch_add`](Memory::fetch_add) for an integer of any size or sign.
    #[track_caller]
    #[inline]
    fn fetch_wrapping_add<T: Integer>(&self, cell: Cell<T>, amount: T) -> impl Future<Output = T> {
        let request = Request::on(Instruction::FetchAdd, cell, 0, amount.to_bits());
        Decoded::new(self.perform(request), T::from_bits)
    }

    /// Writes a cell, and gives its former value. Like a CAS, it is a full fence.
    #[track_caller]
    #[inline]
    fn swap<T: Word>(&self, cell: Cell<T>, new: T) -> impl Future<Output = T> {
        let request = Request::on(Instruction::Swap, cell, 0, new.to_bits());
        Decoded::new(self.perform(request), T::from_bits)
    }

    /// Clears the bits that `mask` lacks, and gives the former value. Like a CAS, it is a full
    /// fence.
    #[track_caller]
    #[inline]
    fn fetch_and<T: Integer>(&self, cell: Cell<T>, mask: T) -> impl Future<Output = T> {
        let request = Request::on(Instruction::FetchAnd, cell, 0, mask.to_bits());
        Decoded::new(self.perform(request), T::from_bits)
    }

    /// Sets the bits of `mask`, and gives the former value. Like a CAS, it is a full fence.
    #[track_caller]
    #[inline]
    fn fetch_or<T: Integer>(&self, cell: Cell<T>, mask: T) -> impl Future<Output = T> {
        let request = Request::on(Instruction::FetchOr, cell, 0, mask.to_bits());
        Decoded::new(self.perform(request), T::from_bits)
    }

    /// Flips the bits of `mask`, and gives the former value. Like a CAS, it is a full fence.
    #[track_caller]
    #[inline]
    fn fetch_xor<T: Integer>(&self, cell: Cell<T>, mask: T) -> impl Future<Output = T> {
        let request = Request::on(Instruction::FetchXor, cell, 0, mask.to_bits());
        Decoded::new(self.perform(request), T::from_bits)
    }

    /// Writes a cell, bypassing the cache (`movnti`). It needs no flush, and is durable after this
    /// process's next fence. Until then x86 may reorder it with the process's stores to other
    /// bytes.
    #[track_caller]
    #[inline]
    fn store_non_temporal<T: Word>(&self, cell: Cell<T>, value: T) -> impl Future<Output = ()> {
        let request = Request::on(Instruction::NonTemporalStore, cell, 0, value.to_bits());
        Decoded::new(self.perform(request), drop)
    }

    /// Fills `into` from the start of `cells`. Like `memcpy` it is not atomic: it takes a step for
    /// each aligned piece of up to 8 bytes, in order of address.
    ///
    /// # Panics
    /// If `into` is longer than `cells`.
    #[track_caller]
    fn load_bytes(&self, cells: Array<Cell<u8>>, into: &mut [u8]) -> impl Future<Output = ()> {
        bytes::load(self, cells, into)
    }

    /// Copies `from` to the start of `cells`, in the steps of [`load_bytes`](Memory::load_bytes). So
    /// a crash can stop it midway.
    ///
    /// # Panics
    /// If `from` is longer than `cells`.
    #[track_caller]
    fn store_bytes(&self, cells: Array<Cell<u8>>, from: &[u8]) -> impl Future<Output = ()> {
        bytes::store(self, cells, from)
    }

    /// Starts writing back the line that holds the cell (`clflushopt` or `clwb`). The line is known
    /// to be durable only after this process's next fence or CAS.
    #[track_caller]
    #[inline(always)]
    fn flush<T: Word>(&self, cell: Cell<T>) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::on(Instruction::Flush, cell, 0, 0)), drop)
    }

    /// Writes back the line that holds the cell, before any later store (`clflush`).
    #[track_caller]
    #[inline(always)]
    fn flush_ordered<T: Word>(&self, cell: Cell<T>) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::on(Instruction::OrderedFlush, cell, 0, 0)), drop)
    }

    /// Flushes each line that the `bytes` bytes from `start` touch: one step for each line.
    #[track_caller]
    #[inline(always)]
    fn flush_range(&self, start: Address, bytes: u64) -> impl Future<Output = ()> {
        let (site, mut lines) = (Site::caller(), start.lines(bytes));
        let flush =
            move |line| self.perform(Request::raw(Instruction::Flush, line, false, 0, 0, site));
        // Request the first flush outside the future, so that a forgotten `.await` is noticed.
        let mut next = lines.next().map(flush);
        async move {
            while let Some(asked) = next {
                asked.await;
                next = lines.next().map(flush);
            }
        }
    }

    /// Flushes each line of a record.
    #[track_caller]
    #[inline(always)]
    fn flush_record<R: Record>(&self, record: R) -> impl Future<Output = ()> {
        self.flush_range(record.address(), R::SHAPE.bytes())
    }

    /// Makes this process's earlier flushes durable before its later stores (`sfence`).
    #[track_caller]
    #[inline(always)]
    fn fence(&self) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::bare(Instruction::Fence)), drop)
    }

    /// Like [`fence`](Memory::fence), and later loads wait for earlier stores too (`mfence`).
    #[track_caller]
    #[inline(always)]
    fn full_fence(&self) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::bare(Instruction::FullFence)), drop)
    }

    /// A [`flush`](Memory::flush) and then a [`fence`](Memory::fence): two steps.
    #[track_caller]
    #[inline(always)]
    fn persist<T: Word>(&self, cell: Cell<T>) -> impl Future<Output = ()> {
        // Request the flush outside the future, so that a forgotten `.await` is noticed.
        let flush = self.perform(Request::on(Instruction::Flush, cell, 0, 0));
        let site = Site::caller();
        async move {
            flush.await;
            self.perform(Request::bare(Instruction::Fence).at(site)).await;
        }
    }

    /// A random number below `bound`, in one step.
    ///
    /// It is one of the run's choices: the fuzzer draws it, a scenario stores it, and the explorer
    /// tries every value, so keep the bound small.
    ///
    /// # Panics
    /// If `bound` is zero.
    #[track_caller]
    #[inline]
    fn random(&self, bound: u64) -> impl Future<Output = u64> {
        assert!(bound > 0, "there is no random number below 0");
        let request =
            Request::on(Instruction::Random, Cell::<u64>::at(Address::NULL), 0, bound.into());
        Decoded::new(self.perform(request), u64::from_bits)
    }

    /// Waits until memory has changed since this operation began, or since it last called `spin`.
    ///
    /// Call it in every loop that cannot end until another process writes, such as that of a spin
    /// lock. Do not call it in a loop that can succeed alone, such as the retry of a CAS: if no
    /// write comes, the process is reported as stuck.
    #[track_caller]
    #[inline(always)]
    fn spin(&self) -> impl Future<Output = ()> {
        Decoded::new(self.perform(Request::bare(Instruction::Spin)), drop)
    }

    /// Whether a process has been killed, in one step. One that has crashed and will restart, is
    /// suspended or has finished is not dead.
    #[track_caller]
    #[inline]
    fn is_dead(&self, process: ProcessId) -> impl Future<Output = bool> {
        let mut request = Request::bare(Instruction::IsDead);
        request.operand = process.index() as u128;
        Decoded::new(self.perform(request), |dead| dead != 0)
    }

    /// A futex wait: if the cell holds `expected`, sleeps until a [`wake`](Memory::wake) of that
    /// cell. The comparison and the sleep are atomic, so no wake is missed. It may also return for
    /// no reason.
    #[track_caller]
    #[inline]
    fn wait<T: Word>(&self, cell: Cell<T>, expected: T) -> impl Future<Output = ()> {
        Decoded::new(futex::wait(self, cell, expected, None), drop)
    }

    /// Like [`wait`](Memory::wait), and says whether it timed out. The simulator has no clock, so
    /// there it can time out at any moment, and it always times out when nothing else can happen.
    #[track_caller]
    #[inline]
    fn wait_timeout<T: Word>(
        &self,
        cell: Cell<T>,
        expected: T,
        timeout: Duration,
    ) -> impl Future<Output = bool> {
        futex::wait(self, cell, expected, Some(timeout))
    }

    /// Wakes any `count` of the processes that sleep on the cell, or all if there are fewer, and
    /// gives their number. A wake that finds nobody is not remembered.
    #[track_caller]
    #[inline]
    fn wake<T: Word>(&self, cell: Cell<T>, count: usize) -> impl Future<Output = usize> {
        let mut request = Request::on(Instruction::Wake, cell, 0, 0);
        request.operand = count as u128;
        Decoded::new(self.perform(request), |woken| woken as usize)
    }

    /// Hints that the line at `address` will soon be used, as when a flush has evicted it. It is
    /// not a step and changes nothing, so the simulator ignores it.
    #[inline(always)]
    fn prefetch(&self, _address: Address) {}

    /// Awaits `code`. The result must itself be awaited at once. This is only an optimization, for
    /// code whose speed on real memory matters.
    ///
    /// When an inner future borrows from the outer one that awaits it, the outer one becomes
    /// self-referential, and the compiler keeps the variables of both in memory. An access to real
    /// memory is always ready, so there this method runs `code` to its end directly, and the
    /// variables can stay in registers.
    #[inline(always)]
    fn nest<F: Future>(&self, code: F) -> impl Future<Output = F::Output> {
        code
    }

    /// Allocates one record at the start of a cache line. It is durably zero.
    #[track_caller]
    #[inline(always)]
    fn allocate<R: Record>(&self) -> impl Future<Output = R> {
        Decoded::new(self.reserve(R::SHAPE, 1), R::at)
    }

    /// Allocates `len` adjacent records, starting at a cache line. They are durably zero.
    #[track_caller]
    #[inline(always)]
    fn allocate_array<R: Record>(&self, len: usize) -> impl Future<Output = Array<R>> {
        Decoded::new(self.reserve(R::SHAPE, len), move |start| Array::packed(start, len))
    }

    /// Like [`allocate`](Memory::allocate), but a record that was freed comes with its old contents.
    #[track_caller]
    #[inline]
    fn allocate_unzeroed<R: Record>(&self) -> impl Future<Output = R> {
        Decoded::new(self.reserve(const { &R::SHAPE.unzeroed() }, 1), R::at)
    }

    /// Gives an allocated record back, to be handed out again to any process.
    ///
    /// Freeing is durable at once. It waits until this process's earlier stores are visible, but
    /// does not complete its flushes. So first persist the write that unlinked the record, or a
    /// crash can leave a link to freed memory. In the simulator, an access to a freed record is a
    /// failure, and so is freeing it twice.
    #[track_caller]
    #[inline]
    fn free<R: Record>(&self, record: R) -> impl Future<Output = ()> {
        self.free_array(Array::<R>::packed(record.address(), 1))
    }

    /// Like [`free`](Memory::free), for a whole array from
    /// [`allocate_array`](Memory::allocate_array).
    #[track_caller]
    #[inline]
    fn free_array<R: Record>(&self, array: Array<R>) -> impl Future<Output = ()> {
        let start = Cell::<u64>::at(array.address());
        let request = Request::on(Instruction::Free, start, 0, array.bytes().into());
        Decoded::new(self.perform(request), drop)
    }

    /// This process's restart pointer: a persistent cell on a line of its own, null at first.
    #[inline(always)]
    fn restart_pointer(&self) -> Cell<Address> {
        Layout::restart_pointer(self.process())
    }

    /// Tells the memory that this process has used up its sequence numbers. If this returns true,
    /// the caller must stay pending for ever, and the memory turns that into an error.
    #[doc(hidden)]
    fn stall_for_numbers(&self) -> bool {
        false
    }
}
