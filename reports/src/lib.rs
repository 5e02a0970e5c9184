//! Recorded results of crashbed, and their text, JSON, JUnit and HTML forms.
//!
//! The types here are plain data. Start one from its `Default`, and set the fields that apply.

mod figures;
mod files;
mod focus;
mod html;
mod junit;
mod markdown;
mod merge;
mod plot;
mod report;
mod result;
mod results;
mod safe;
mod summary;
mod text;
mod trace;

pub use figures::{BenchRow, DelayRow};
pub use files::{FileError, write_atomically};
pub use merge::{Campaign, Problem, ProblemKind};
pub use plot::{Plot, Point};
pub use report::Report;
pub use result::{Bounds, Command, CrashPoint, FORMAT_VERSION, RunResult, Shard, Verdict};
pub use results::Results;
pub use safe::{counted, grouped, terminal_safe};
pub use summary::{RESULT_SUFFIX, Status};
pub use trace::{CellState, FailureKind, LostWrite, Operation, Persistence, Step, StepKind, Trace};
