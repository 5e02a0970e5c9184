//! Runs C, C++ and plain Rust on a [`Memory`](crashbed_memory::Memory).
//!
//! The stock compiler builds an ordinary shared library, with a small C library of ours linked in.
//! `crashbed-x86` then interprets it. So no access is missed, inline assembly needs no
//! rewriting, the optimizer's reorderings are tested as they ship, and a wild pointer harms nothing.
//! The interpreter holds stacks, thread-locals and constants. Any other access is a simulated step.

// The compiler's command line.
mod compile;
mod rebuild;

// A library as bytes, symbols and source lines.
mod image;
mod source;

// One process's addresses, and the ways in which it can end.
mod space;
mod trap;

// A library that all threads share.
mod program;

// Waits and hangs.
mod loops;

// Calls into a library, with its accesses and system calls served by a memory.
mod instance;

// Flushes and fences, written into the source.
mod patch;

pub use compile::{Language, cargo_command, compiler_command};
pub use instance::{Instance, Local, Modes, Returned, out_pointer};
pub use patch::{Patch, Patcher};
pub use program::{Function, Program};
pub use rebuild::{rebuild, record_command};
pub use trap::{Trap, TrapKind};
