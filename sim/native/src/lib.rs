//! Runs C, C++ and plain Rust on a [`Memory`](crashbed_memory::Memory).
//!
//! The stock compiler builds an ordinary shared library, with a small C library of ours linked in.
//! `crashbed-x86` then interprets it. So no access is missed, inline assembly needs no
//! rewriting, the optimizer's reorderings are tested as they ship, and a wild pointer harms nothing.
//! The interpreter holds stacks, thread-locals and constants. Any other access is a simulated step.

// The compiler's command line.
mod compile;
mod rebuild;

// Source lines and types.
mod source;

// Accesses, waits and hangs.
mod loops;
mod operations;

// Calls into a library, with its accesses and system calls served by a memory.
mod driver;

// Whose each instruction is, and programs on a simulated Linux.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod code;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod system;

// Flushes and fences, written into the source.
mod patch;

pub use compile::{Language, cargo_command, compiler_command};
pub use driver::{
    Function, Instance, Local, Modes, Program, Returned, Trap, TrapKind, out_pointer,
};
pub use patch::{Patch, Patcher};
pub use rebuild::{rebuild, record_command};
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub use system::{Executable, Simulation};
