//! Evidence from `fuzz` and `explore`.

use super::finding::Finding;
use crate::{Command, RunResult, Verdict};

/// A search that a claim of the paper rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Search {
    /// `fuzz` or `explore`.
    pub command: Command,
    /// The catalog's name for the algorithm.
    pub target: &'static str,
    /// The property, unless any will do.
    pub property: Option<&'static str>,
    /// The machine, unless any will do.
    pub machine: Option<&'static str>,
    /// The flush policy.
    pub flush: &'static str,
}

impl Search {
    pub(super) const fn fuzz(target: &'static str) -> Self {
        Self { command: Command::Fuzz, target, property: None, machine: None, flush: "hand" }
    }

    pub(super) const fn property(self, property: &'static str) -> Self {
        Self { property: Some(property), ..self }
    }

    pub(super) const fn machine(self, machine: &'static str) -> Self {
        Self { machine: Some(machine), ..self }
    }

    fn command_line(&self) -> String {
        let flush = Some(self.flush).filter(|&flush| flush != "hand");
        let flags = [("property", self.property), ("machine", self.machine), ("flush", flush)];
        let flags = flags.iter().filter_map(|&(flag, value)| Some(format!(" --{flag} {}", value?)));
        format!("{} {}{}", self.command.name(), self.target, flags.collect::<String>())
    }

    /// Options such as `--omit` make another algorithm or another machine of it.
    fn is_about(&self, result: &RunResult) -> bool {
        let changes = |option: &String| {
            ["--omit", "--machine-option", "--crash-kinds"].iter().any(|it| option.starts_with(it))
        };
        (&*result.target, &*result.flush) == (self.target, self.flush)
            && matches!(result.command, Command::Fuzz | Command::Explore)
            && self.machine.is_none_or(|machine| machine == result.machine)
            && !result.options.iter().any(changes)
    }

    /// The result that says most: any violation, or else the longest pass.
    fn best<'a>(&self, results: &[&'a RunResult]) -> Option<&'a RunResult> {
        let bears = |result: &&RunResult| {
            let has_property = self.property.is_none_or(|property| property == result.property);
            match result.verdict {
                // What is not durable is neither strict nor detectable.
                Verdict::Violation => has_property || result.property == "durable",
                _ => has_property && result.command == self.command,
            }
        };
        let relevant = results.iter().copied().filter(|it| self.is_about(it)).filter(bears);
        relevant.max_by_key(|it| (it.verdict == Verdict::Violation, is_pass(it), it.executions))
    }

    /// Whether the algorithm passed.
    pub(super) fn passes(&self, results: &[&RunResult]) -> Finding {
        self.judge(results, |result| match result.verdict {
            Verdict::Pass if is_pass(result) => (Verdict::Pass, ""),
            Verdict::Pass => (Verdict::Inconclusive, ", which is too little"),
            verdict => (verdict, ""),
        })
    }

    /// Whether the algorithm failed. No sample shows that it cannot.
    pub(super) fn fails(&self, results: &[&RunResult]) -> Finding {
        self.judge(results, |result| match result.verdict {
            Verdict::Violation => (Verdict::Pass, ""),
            _ => (Verdict::Inconclusive, ", and not caught"),
        })
    }

    fn judge(
        &self,
        results: &[&RunResult],
        decide: fn(&RunResult) -> (Verdict, &'static str),
    ) -> Finding {
        let ran = self.command_line();
        let Some(result) = self.best(results) else { return Finding::not_run(&ran) };
        let (verdict, remark) = decide(result);
        let measured = format!("{}: {}{remark}", result.label(), result.finding());
        Finding { ran, measured, verdict }
    }
}

/// A pass counts if it has all the runs that were asked for, and met a crash.
fn is_pass(result: &RunResult) -> bool {
    let has_crashes = match result.command {
        Command::Explore => result.exhaustive == Some(true) && result.bounds.crashes > 0,
        _ => result.crashes > 0,
    };
    result.verdict == Verdict::Pass && has_crashes && result.executions >= result.runs.unwrap_or(1)
}
