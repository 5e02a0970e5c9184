//! How many threads a search uses.

use std::num::NonZero;

/// The most threads that a search starts, whatever it is asked for.
pub const JOBS_MAX: usize = 1_024;

/// The cores that this process may use, which is the default number of threads.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}
