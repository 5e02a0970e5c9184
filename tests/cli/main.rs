//! The command as users run it, in one binary because linking takes most of the tests' time.

mod check;
mod compiled;
mod delays;
mod explore;
mod flushes;
mod fuzz;
mod litmus;
mod manual;
mod mend;
mod paper;
mod pmem;
mod released;
mod report;
mod signals;
mod support;
