//! Algorithms that are wrong on purpose, as evidence that the checks can fail.

pub mod flushing;
pub mod general;
pub mod normalized;
pub mod rcas;
