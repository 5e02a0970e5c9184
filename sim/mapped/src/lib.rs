//! The real back end: a [`Memory`](crashbed_memory::Memory) on a mapped file, which is called a pool.
//!
//! Accesses are the processor's own atomic instructions, and are done as soon as they are asked
//! for. Pools need x86-64 Linux; elsewhere this module builds, and opening a pool is an error.
//!
//! | bytes of the file | hold |
//! |---|---|
//! | 0 to 128 | the header, which never changes |
//! | 128 to 8,192 | the pool's size, the allocator's state and who has joined |
//! | from 8,192 | the body: the cells of the [`Layout`](crashbed_memory::Layout), then the heap |

mod arena;
mod control;
mod error;
mod header;
mod instruction;
mod mapping;
mod memory;
mod pool;
mod roll;
#[cfg(all(test, target_arch = "x86_64", target_os = "linux"))]
mod tests;

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
#[path = "host/linux.rs"]
mod host;
#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
#[path = "host/unsupported.rs"]
mod host;

pub use arena::SPARE_BYTES;
pub use error::{PoolError, PoolErrorKind};
#[doc(hidden)]
pub use host::pin_thread;
pub use instruction::FlushInstruction;
pub use memory::{Counts, Mapped};
pub use pool::{Durability, Pool, Settings, Watch};
