//! Beside atomics.

pub fn run() {}
