//! Tests of `pmem`.
