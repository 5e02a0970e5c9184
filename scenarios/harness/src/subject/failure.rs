//! The ways in which a subject can fail.

use crashbed_engine::execution::{Fault, HaltKind};
use crashbed_memory::ProcessId;
use crashbed_reports::FailureKind;

/// What came of a run. One that a limit stopped has no outcome, and so cannot be taken for a pass.
pub(crate) type Outcome = Result<(), Failure>;

/// Why a run failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The history does not have the property.
    Violation,
    /// Under `detectable`, this process's recovery could not tell its operation's fate.
    Undetected(ProcessId),
    /// The run could not end.
    Fault(Fault),
    /// The same choices gave two runs that differ after this many steps.
    Nondeterminism(usize),
}

impl Failure {
    pub fn kind(&self) -> FailureKind {
        match self {
            Self::Violation | Self::Undetected(_) => FailureKind::Violation,
            Self::Fault(Fault::Halt(_, halt)) => match halt.kind {
                HaltKind::BrokenInvariant | HaltKind::Failure => FailureKind::Violation,
                HaltKind::Leak => FailureKind::Leak,
                HaltKind::Segfault | HaltKind::Misuse => FailureKind::BadAccess,
                HaltKind::Hang => FailureKind::Stuck,
                _ => FailureKind::Panic,
            },
            Self::Fault(Fault::BadAccess(..)) => FailureKind::BadAccess,
            Self::Fault(Fault::Leak(_)) => FailureKind::Leak,
            Self::Fault(Fault::Stuck(_)) => FailureKind::Stuck,
            Self::Fault(Fault::StepBound(_) | Fault::Cycle(_)) => FailureKind::StepBound,
            Self::Fault(Fault::Stopped | Fault::Overlong) => {
                unreachable!("a stopped run has no outcome")
            }
            Self::Nondeterminism(_) => FailureKind::Nondeterminism,
        }
    }
}
