//! Stands in for `linux.rs` on other systems, where no pool can be opened.

#![allow(unsafe_code, reason = "`unmap` keeps the signature that it has on Linux")]

use crate::FlushInstruction;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

fn refuse<T>() -> io::Result<T> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn is_supported() -> bool {
    false
}

#[derive(Clone, Copy, Debug)]
pub struct Flusher;

impl Flusher {
    pub const ORDERED: Self = Self;

    pub fn new(_: FlushInstruction) -> Option<Self> {
        None
    }

    pub fn flush(self, _: &AtomicU64) {}
}

pub fn prefetch(_: &AtomicU64) {}

pub fn futex_wait(_: &AtomicU64, _: bool, _: u32, _: std::time::Duration) -> bool {
    true
}

pub fn futex_wake(_: &AtomicU64, _: bool, _: i32) -> u32 {
    0
}

pub fn store_non_temporal(_: &AtomicU64, _: u64) {}

pub fn sfence() {}

pub fn mfence() {}

pub fn map(_: &File, _: usize) -> io::Result<(NonNull<u8>, bool)> {
    refuse()
}

pub fn map_wiped_on_fork(_: usize) -> io::Result<(NonNull<u8>, bool)> {
    refuse()
}

pub fn sync(_: &[AtomicU64]) -> io::Result<()> {
    refuse()
}

pub fn boot() -> Option<NonZeroU64> {
    None
}

pub fn has_name(_: &File) -> io::Result<bool> {
    refuse()
}

pub fn network_file_system(_: &File) -> io::Result<Option<String>> {
    refuse()
}

/// # Safety
/// It asks nothing of its caller here.
pub unsafe fn unmap(_: NonNull<u8>, _: usize) {}

pub fn reserve(_: &File, _: u64) -> io::Result<()> {
    refuse()
}

/// Binds no thread to any core.
pub fn pin_thread(_: usize) -> io::Result<()> {
    refuse()
}

pub struct Locks<'a>(#[allow(dead_code, reason = "nothing is ever locked")] pub &'a File);

impl Locks<'_> {
    pub fn wait_exclusive(&self, _: u8) -> io::Result<()> {
        refuse()
    }

    pub fn try_exclusive(&self, _: u8) -> io::Result<bool> {
        refuse()
    }

    pub fn share(&self, _: u8) -> io::Result<()> {
        refuse()
    }

    pub fn release(&self, _: u8) -> io::Result<()> {
        refuse()
    }

    pub fn release_all(&self) -> io::Result<()> {
        refuse()
    }

    pub fn is_held_elsewhere(&self, _: u8) -> io::Result<bool> {
        refuse()
    }
}

pub struct Draft;

impl Draft {
    pub fn new(_: &Path) -> io::Result<(File, Self)> {
        refuse()
    }

    pub fn publish(self, _: &File, _: &Path) -> io::Result<()> {
        refuse()
    }
}
