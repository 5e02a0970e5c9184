//! What a subject that runs compiled code needs, and learns only when it has loaded that.

use crashbed_memory::ProcessId;

/// What a driver says of its use.
pub struct Driver<Op> {
    /// Like [`Subject::may`](super::Subject::may).
    #[expect(clippy::type_complexity, reason = "a name would say no more")]
    pub may: Box<dyn Fn(ProcessId, &Op) -> bool>,
    /// The operations that the constructor performs. Every history starts after them.
    pub prefill: Vec<Op>,
    /// Like [`Subject::READS_FREED`](super::Subject::READS_FREED).
    pub reads_freed: bool,
}

/// The ways in which compiled code ends a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// It calls `abort` or `exit`, or traps.
    Abort,
    /// It uses a wild pointer.
    Segfault,
    /// It computes for ever.
    Hang,
    /// It does what is not modelled. That is no verdict, but an error.
    Refusal,
}

impl Halt {
    pub(crate) const fn title(self) -> &'static str {
        match self {
            Self::Abort => "Abort",
            Self::Segfault => "Segmentation fault",
            Self::Hang => "Hang",
            Self::Refusal => "Not modelled",
        }
    }

    /// Ends the run as a panic would.
    pub fn raise(self, why: &str) -> ! {
        std::panic::resume_unwind(Box::new(format!("{}: {why}", self.title())))
    }

    /// The kind of halt that unwound with this message.
    pub(crate) fn of(message: &str) -> Option<Self> {
        let title = message.split_once(": ")?.0;
        [Self::Abort, Self::Segfault, Self::Hang, Self::Refusal]
            .into_iter()
            .find(|it| it.title() == title)
    }
}
