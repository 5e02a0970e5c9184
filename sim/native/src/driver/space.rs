//! What one process finds at each address.
//!
//! From the bottom up, there are the library's code and constants, shared memory, the pages that
//! stand for missing symbols, two stubs of code, and each process's stack and thread-locals.

use super::image::{GLOBALS, Image, STUBS};
use super::pages::{Mapping, Pages, Protection};
use crashbed_memory::{PROCESSES_MAX, ProcessId};
use crashbed_x86::PAGE_BYTES;
use std::ops::Range;

/// The addresses that go to the simulated machine, which knows which of them are allocated.
pub(crate) const SHARED: Range<u64> = GLOBALS..0x5000_0000_0000;

/// The first process's stack ends here and its thread-locals begin. The others follow.
const PRIVATE: u64 = 0x7000_0000_0000;
const PRIVATE_STRIDE: u64 = 1 << 32;
pub(crate) const STACK_BYTES: u64 = 8 << 20;

/// The thread pointer points to these, after the thread-locals.
const CONTROL_BYTES: usize = 64;

/// The resolver of a descriptor for a thread-local, which gives the descriptor's second word, and
/// then a breakpoint.
const STUB_CODE: [u8; 6] = [0x48, 0x8b, 0x40, 0x08, 0xc3, 0xcc];

/// Where the outermost function returns to: that breakpoint.
pub(crate) const RETURN: u64 = STUBS + STUB_CODE.len() as u64 - 1;

pub(crate) fn stack_end(process: ProcessId) -> u64 {
    PRIVATE + PRIVATE_STRIDE * process.index() as u64
}

/// Where a process's thread-locals lie. Its thread pointer points just past them.
pub(crate) fn thread_locals(image: &Image, process: ProcessId) -> Range<u64> {
    stack_end(process)..stack_end(process) + image.thread_locals.len() as u64
}

/// The process whose private memory an address lies in or near, and how far below the end of its
/// stack that is.
pub(crate) fn owner_of(address: u64) -> Option<(ProcessId, i64)> {
    let index = address.wrapping_sub(PRIVATE - PRIVATE_STRIDE / 2) / PRIVATE_STRIDE;
    let owner = (index < PROCESSES_MAX as u64).then(|| ProcessId::new(index as usize))?;
    Some((owner, stack_end(owner).wrapping_sub(address) as i64))
}

/// A process's private pages.
pub(super) fn pages(image: &Image, process: ProcessId) -> Pages {
    use Protection::{Read, ReadExecute, ReadWrite};
    let locals = thread_locals(image, process);
    let code =
        image.code.start / PAGE_BYTES * PAGE_BYTES..image.code.end.next_multiple_of(PAGE_BYTES);
    let of_image = |range: Range<u64>, protection| {
        let offset = (range.start - image.base) as usize;
        Mapping { range, protection, bytes: image.bytes.clone(), offset }
    };
    let of = |range, protection, bytes| Mapping { range, protection, bytes, offset: 0 };
    let first = [&image.thread_locals[..], &locals.end.to_le_bytes()].concat();
    let end = (locals.end + CONTROL_BYTES as u64).next_multiple_of(PAGE_BYTES);
    Pages::new(vec![
        of_image(image.base..code.start, Read),
        of_image(code.end..GLOBALS, Read),
        of_image(code, ReadExecute),
        of(STUBS..STUBS + PAGE_BYTES, ReadExecute, STUB_CODE.into()),
        of(locals.start - STACK_BYTES..locals.start, ReadWrite, [].into()),
        of(locals.start..end, ReadWrite, first.into()),
    ])
}
