//! What differs from one processor or operating system to the next.

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod linux;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod mounts;
#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
mod unsupported;

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
pub use unsupported::*;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
pub use {linux::*, mounts::network_file_system};

use crate::FlushInstruction;

impl FlushInstruction {
    /// Whether CPUID says that this processor has the instruction.
    pub fn is_supported(self) -> bool {
        Flusher::new(self).is_some()
    }
}

impl Default for FlushInstruction {
    /// `clflushopt` if this processor has it, and otherwise `clflush`.
    fn default() -> Self {
        if Self::Clflushopt.is_supported() { Self::Clflushopt } else { Self::Clflush }
    }
}
