//! Runs programs and drivers that any compiler has built for Linux on x86-64.
//!
//! `crashbed-x86` interprets their machine code and that of the host's libraries, on the kernel of
//! `crashbed-linux`. So no access is missed, inline assembly needs no rewriting, the optimizer's
//! reorderings are tested as they ship, and a wild pointer harms nothing.

// The compiler's command line.
mod compile;
mod rebuild;

// Source lines and types.
mod source;

// Accesses, waits and hangs.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod loops;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod operations;

// Whose each instruction is, and programs and drivers on a simulated Linux.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod code;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod system;

// Flushes and fences, written into the source.
mod patch;

pub use compile::{Language, cargo_command, compile};
pub use patch::{Patch, Patcher};
pub use rebuild::rebuild;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub use system::{Executable, Function, Local, Returned, Simulation};
