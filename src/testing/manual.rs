//! Makes the manual's Rust blocks doctests.

#[doc = include_str!("../../README.md")]
struct Readme;

#[doc = include_str!("../../docs/library.md")]
struct Library;
