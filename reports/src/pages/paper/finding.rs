//! What the results say on one part of a claim.

use crate::Verdict;

pub(super) struct Finding {
    /// The command that the part rests on. It is empty if nothing was run.
    pub ran: String,
    pub measured: String,
    pub verdict: Verdict,
}

impl Finding {
    pub fn not_run(command: &str) -> Self {
        let measured = format!("not run: {command}");
        Self { ran: String::new(), measured, verdict: Verdict::Inconclusive }
    }
}
