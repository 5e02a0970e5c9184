//! Queues, stacks and sets in a mapped file, shared by threads and processes that may be killed.
//!
//! [`Options`] opens a [`Pool`], which holds one structure. Each thread [joins](Pool::join) it under
//! a process id of its own and gets a [`Handle`], whose calls block. Joining runs recovery, so after
//! a kill the handle [tells](Handle::last_call) what became of the call that was in flight.
//! `examples/pool_queue.rs` is a whole program.
//!
//! Pools need Linux on x86-64. Unless the file system has DAX, a pool survives the death of its
//! processes but not a power loss: see [`Pool::durability`]. One that was open when the machine went
//! down is refused until it is [salvaged](Options::salvage).

mod call;
mod cells;
mod handle;
mod options;
mod pool;

pub use crate::Outcome;
pub use call::{Call, Operation};
pub use crashbed_mapped::{Counts, Durability, FlushInstruction, PoolError, PoolErrorKind};
pub use crashbed_memory::{Fate, FlushPolicy, Sequence};
pub use handle::Handle;
pub use options::Options;
pub use pool::Pool;
