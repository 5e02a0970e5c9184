//! An interpreter of x86-64 in user mode. It knows neither Linux nor the rest of crashbed.
//!
//! A [`Cpu`] has [`Registers`], and a [`Bus`] that translates its addresses. Frames of its [`Memory`]
//! are read and written in place. Accesses to other pages, and all fences, go to the bus. No result
//! depends on the host.
//!
//! Each instruction's meaning is written once, in `instructions`, for operands of any form. The
//! decoder picks that function by the mnemonic. For the common forms, `dispatch` also compiles
//! copies of it in which the operands' kinds and sizes are constants.
//!
//! This crate serves the rest of crashbed, and may change in any release.

// The state of a processor.
mod bus;
mod cpu;
mod flags;
mod memory;
mod registers;
mod stop;
mod vector;

// One instruction: its operands, its meaning, and the handler that runs it.
mod dispatch;
mod exec;
mod instructions;
mod op;

// Decoded code, and the loop that runs it.
mod code;
mod liveness;

pub use bus::{Access, Bus, Operation, Target, Touch, Update};
pub use code::Code;
pub use cpu::Cpu;
pub use flags::Flags;
pub use memory::{Memory, PAGE_BYTES, pieces};
pub use registers::{Gpr, Registers, X87};
pub use stop::{Fault, Stop, Use};
pub use vector::Vector;
