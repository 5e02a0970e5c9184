//! Tests of `flushes`.
