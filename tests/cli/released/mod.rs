//! A program written against the release. The check is that it compiles.
#![cfg(feature = "pmem")]
#![allow(warnings, clippy::all)]

include!("api.rs.frozen");
