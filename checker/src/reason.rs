//! Why a history is a violation.

use std::fmt;

/// The first thing in a history that cannot be explained. Numbers are indices of events.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reason<Output> {
    /// The `ok` or `recover` event at fault.
    pub event: usize,
    /// The invocation of its operation.
    pub invocation: usize,
    /// The result that the event gave.
    pub observed: Output,
    /// Results that it could have given. Empty if the operation could not take effect at all.
    pub allowed: Vec<Output>,
    /// The invocations of the few other operations that matter, in order.
    pub related: Vec<usize>,
    /// One sentence with the observed and the allowed result, without a full stop.
    pub sentence: String,
    pub(crate) wording: Wording,
    /// With the invocation of the operation that it speaks of.
    pub(crate) cause: Option<(Cause, usize)>,
}

/// What another operation has to do with the fault, where that is not plain to see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// It would explain the result, had it not failed.
    Failed,
    /// It would explain the result, had recovery not denied it.
    Denied,
    /// It added a value that was taken earlier, although it lay behind the one returned.
    Overtook,
}

impl Cause {
    /// The end of the sentence.
    pub fn clause(self, operation: &str) -> String {
        match self {
            Cause::Failed => format!(", as {operation} failed"),
            Cause::Denied => format!(", as recovery says that {operation} had no effect"),
            Cause::Overtook => format!(", as its value was overtaken by that of {operation}"),
        }
    }
}

impl<Output> Reason<Output> {
    /// Whether `allowed` has every possible result. It has only some if there are many.
    pub fn lists_all_allowed(&self) -> bool {
        self.wording != Wording::SuchAs
    }

    pub(crate) fn map<Other>(self, convert: impl Fn(Output) -> Other) -> Reason<Other> {
        let Reason { event, invocation, related, sentence, wording, cause, .. } = self;
        let observed = convert(self.observed);
        let allowed = self.allowed.into_iter().map(convert).collect();
        Reason { event, invocation, observed, allowed, related, sentence, wording, cause }
    }

    /// Replaces each index by its entry in `real`.
    pub(crate) fn renumber(mut self, real: &[usize]) -> Self {
        let own = [&mut self.event, &mut self.invocation];
        let cause = self.cause.as_mut().map(|(_, call)| call);
        own.into_iter().chain(&mut self.related).chain(cause).for_each(|it| *it = real[*it]);
        self
    }
}

/// What the allowed results of a reason are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wording {
    /// All that the model allows.
    Only,
    /// Some that the model allows.
    SuchAs,
    /// What an earlier event said of the same operation.
    Contradiction,
}

impl Wording {
    pub fn sentence(
        self,
        operation: &str,
        by_recovery: bool,
        observed: &str,
        mut allowed: Vec<String>,
    ) -> String {
        let claim = match by_recovery {
            true => format!("recovery says that {operation} returned {observed}"),
            false => format!("{operation} returned {observed}"),
        };
        let Some(last) = allowed.pop() else {
            let objection = match self {
                Wording::Only => "it could not have taken effect",
                Wording::SuchAs => "no order of the operations allows that",
                Wording::Contradiction => "it was known not to have taken effect",
            };
            return format!("{claim}, but {objection}");
        };
        let any =
            if allowed.is_empty() { last } else { format!("{} or {last}", allowed.join(", ")) };
        match self {
            Wording::Only => format!("{claim}, but could only have returned {any}"),
            Wording::SuchAs => {
                format!("{claim}, but the possible results are others, such as {any}")
            }
            Wording::Contradiction => format!("{claim}, but it had already returned {any}"),
        }
    }
}

impl<Output> fmt::Display for Reason<Output> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.sentence)
    }
}
