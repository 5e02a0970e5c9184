//! Runs a library whose functions a driver calls, one operation at a time.

// A library as bytes and symbols.
mod image;

// One process's addresses, and the ways in which it can end.
mod pages;
mod space;
mod trap;

// A library that all threads share.
mod program;

// Calls into a library, with its accesses and system calls served by a memory.
mod instance;

pub(crate) use image::Image;
pub use instance::{Instance, Local, Modes, Returned, out_pointer};
pub use program::{Function, Program};
pub use trap::{Trap, TrapKind};
