//! The crate's integration tests, in one binary because linking takes most of their time.

mod baselines;
mod explore;
mod general;
mod normalized;
