//! The version of the format, and what a file may hold.

/// The version of the format. A file may begin with the entry `{"version":1}`.
pub const FORMAT_VERSION: u32 = 1;
/// The size of the largest file, and of the largest text that a compressed file may hold.
pub const BYTES_MAX: u64 = 1 << 30;
/// The most events in a file.
pub const EVENTS_MAX: usize = 20_000_000;
/// The most processes in a file.
pub const PROCESSES_MAX: usize = 1_000_000;
/// How deep lists and maps may lie within each other in a value.
pub const NESTING_MAX: usize = 100;
/// The most items in one list, set or map.
pub const ITEMS_MAX: usize = 1_000_000;
