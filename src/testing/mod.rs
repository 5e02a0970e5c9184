//! Fuzzing, exploration and replay from a `#[test]`.
