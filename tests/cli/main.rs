//! Tests of the command as users run it. They share one binary, because linking is slow.

mod check;
mod ci;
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
mod programs;
mod released;
mod report;
mod signals;
mod support;
