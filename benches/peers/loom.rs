//! Beside loom.

pub fn run() {}
