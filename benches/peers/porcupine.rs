//! Beside porcupine.

pub fn run() {}
