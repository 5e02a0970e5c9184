//! A library whose functions are called one operation at a time.
//!
//! With `crashbed_open`, each process of the script is a process of the kernel. Without it they are
//! threads in one *shared* address space, whose heap, globals and files lie in the machine's
//! persistent memory: the kernel's *device*.
//!
//! A run in a shared space is [pure](crashbed_engine::execution::System::is_pure) for as long as it
//! uses only the machine, its own stacks and constants. So that most runs are, this module serves
//! the heap, futexes, clocks and ids from the machine, and leaves only the other calls to the kernel.

// What the file holds, and what is kept of its processes.
mod caller;
mod library;
mod released;

// The accesses and the system calls of a shared space.
mod bridge;
mod clock;
mod futex;
mod heap;
mod home;
mod services;
mod transfers;
mod user;

// The lives of processes, and the calls of the driver's functions.
mod calling;
mod lives;
mod loading;

pub(super) use bridge::Bridge;
pub use caller::Local;
pub(super) use caller::{Caller, Driven, Fixed};
pub use calling::Returned;
pub(super) use heap::Shapes;
pub use library::Function;
pub(super) use library::Library;
pub(super) use loading::RETURN;
pub(super) use services::is_ours;
