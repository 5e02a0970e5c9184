//! Linux on x86-64, simulated at its system calls.
//!
//! A [`Kernel`] is a plain value. It runs no instruction and makes no choice: its user runs the
//! threads, in any order, and hands it their system calls and faults. Each call does what Linux does,
//! or is refused by name. The host's files are read, and the host is never changed.
//!
//! This crate serves the rest of crashbed, and may change in any release. It is empty on any other
//! host, since its constants are the host's.

#![cfg(all(target_os = "linux", target_arch = "x86_64"))]
#![allow(non_upper_case_globals, reason = "the numbers of system calls have Linux's own names")]

// What all calls share.
mod abi;
mod call;
mod kernel;
mod names;
mod waits;

// The subjects.
mod files;
mod futex;
mod identity;
mod ipc;
mod memory;
mod process;
mod signals;
mod time;

// Which subject serves a call.
mod dispatch;

pub use call::{Outcome, Reach, Refusal};
pub use dispatch::{SYSCALL_BYTES, call_of, reach};
pub use files::{Host, HostFile, Sink};
pub use identity::mix;
pub use kernel::{Event, Kernel, Pid, Slot, Snapshot, THREADS_MAX};
pub use memory::{
    CodeMapping, Device, Frames, GRANULE_BYTES, Guard, Need, Page, PageFault, Place, SpaceId,
    Transfer, Translation,
};
pub use names::{call_name, error_name, signal_name};
pub use process::{Command, Image, Status};
pub use time::{BOOT, UPTIME};
pub use waits::Obstacle;
