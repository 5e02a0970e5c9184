//! The bounds and settings that a pass rests on, and how they are put into words.

use crate::safe::{clipped, listed};
use crate::{Bounds, Command, RunResult, Verdict, counted, grouped};
use serde::Serialize;

/// What limited the runs of a search, apart from its [`Bounds`].
///
/// A bound that is `None` does not apply to the search.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "pages", derive(serde::Deserialize))]
#[serde(default)]
#[non_exhaustive]
pub struct Scope {
    /// The crashes that were injected: `any`, `process`, `system` or `kill`.
    pub crash_kinds: String,
    /// The most processes that were suspended for ever in one run.
    pub suspensions_max: usize,
    /// The step bound of a whole run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_steps_max: Option<usize>,
    /// The step bound of one operation or recovery.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation_steps_max: Option<usize>,
    /// The most futex waits in one run that end spuriously, or time out while another process can
    /// go on. Zero under loom, which passes only if no operation waits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub early_timeouts_max: Option<u32>,
    /// The most values that one random choice may have. Every value was tried. Zero under loom,
    /// which passes only if no operation makes such a choice.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub random_values_max: Option<u64>,
    /// For `fuzz` on a machine with store buffers: once a buffer holds this many entries of earlier
    /// operations, the next return empties it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late_entries_max: Option<usize>,
    /// For `fuzz`: how the next process was picked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<String>,
    /// Whether a scenario file gave the operations, so that none were drawn.
    pub fixed_operations: bool,
    /// How many items the structure held before the first operation.
    pub prefill: usize,
    /// Whether the target is compiled code, whose clock and entropy follow a fixed series.
    pub compiled: bool,
    /// Whether it is an ordinary program.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub program: bool,
    /// The names of the machine's options.
    pub machine_options: Vec<String>,
    /// How many flushes and fences of the source were left out.
    pub omitted: usize,
    /// How many flushes and fences a plan of `mend` added.
    pub added: usize,
    /// Whether lock-freedom was checked.
    pub lock_free: bool,
    /// Whether leaks were checked.
    pub leaks: bool,
}

/// A label, such as `bounds`, and the text that goes with it.
type Line = (&'static str, String);

impl RunResult {
    /// Every bound and setting that this result rests on, as pairs of a label and a text. There are
    /// none unless it passes, or is inconclusive but has exhausted some bounds.
    pub fn scope_lines(&self) -> Vec<(&'static str, String)> {
        let mut lines = Vec::new();
        let has_partial_pass = self.verdict == Verdict::Inconclusive && !self.completed.is_empty();
        if self.verdict != Verdict::Pass && !has_partial_pass {
            return lines;
        }
        for search in &self.searches {
            let (machine, size) = (clipped(&search.machine, 40), search.bounds);
            let size =
                if search.command == Command::Fuzz { format!(", {size}") } else { "".into() };
            lines.push(("search", format!("on {machine}{size}: {}", search.finding())));
        }
        lines.extend(Self::scope_lines_of(&self.searches));
        if let Some(scope) = self.scope.as_ref().filter(|it| it.program) {
            lines.extend(self.program_lines(scope));
        } else if let Some(scope) = &self.scope {
            lines.push(("checked", scope.checks(&self.property)));
            lines.push(("bounds", self.size(scope)));
            lines.extend((self.bounds.crashes > 0).then(|| ("crashes", scope.crashes())));
            lines.extend(scope.waits());
            lines.extend(scope.sampling(self.seed));
            lines.extend(scope.fixed_inputs());
            lines.extend(scope.machine(&self.flush));
        }
        if let Some(bits) = self.value_bits {
            let keys = self.keys.map_or(String::new(), |keys| counted(keys, "key", "keys") + ", ");
            let bits = counted(bits.into(), "bit", "bits");
            lines.push(("ranges", format!("{keys}values of up to {bits}")));
        }
        lines
    }

    /// The [`scope_lines`](Self::scope_lines) of several searches, each once and without the seeds.
    #[doc(hidden)]
    pub fn scope_lines_of(searches: &[Self]) -> Vec<(&'static str, String)> {
        let mut lines: Vec<Line> = searches.iter().flat_map(Self::scope_lines).collect();
        lines.retain(|(label, _)| *label != "sample");
        lines.sort();
        lines.dedup();
        lines
    }

    fn program_lines(&self, scope: &Scope) -> Vec<Line> {
        let leaks = if scope.leaks { "and leaks" } else { "but not leaks" };
        let mut lines = vec![(
            "checked",
            format!("the exit code, fatal signals, deadlocks and the heap's use, {leaks}"),
        )];
        lines.push(("bounds", self.size(scope)));
        let crashes = if scope.crash_kinds == "kill" {
            "kills of any process but the first"
        } else {
            "kills of every process, each followed by the recovery"
        };
        lines.extend((self.bounds.crashes > 0).then(|| ("crashes", crashes.into())));
        let timeouts = scope
            .early_timeouts_max
            .map(|most| counted(most.into(), "early timeout", "early timeouts"));
        lines.extend(
            timeouts
                .map(|it| ("waits", format!("at most {it} in a run, and no spurious wake-ups"))),
        );
        let sample = scope.strategy.as_ref().zip(self.seed);
        lines.extend(sample.map(|(strategy, seed)| {
            ("sample", format!("seed {seed}, strategy {}", clipped(strategy, 40)))
        }));
        lines.push((
            "unvaried",
            "the pace of the clock; getrandom; addresses; the place of a signal between two steps"
                .into(),
        ));
        lines
    }

    /// Some bounds in words. A program has no processes and operations to count.
    #[doc(hidden)]
    pub fn worded(&self, bounds: Bounds) -> String {
        let text = bounds.to_string();
        let is_program = self.scope.as_ref().is_some_and(|it| it.program);
        text.split_once(", ").filter(|_| is_program).map_or(text.clone(), |it| it.1.into())
    }

    fn size(&self, scope: &Scope) -> String {
        let count = |number: usize, one, many| counted(number as u64, one, many);
        let mut parts = vec![self.worded(self.bounds)];
        if self.command == Command::Explore && self.bounds.preemptions.is_none() {
            parts.push("any preemptions".into());
        }
        let steps = |most: usize| count(most, "step", "steps");
        parts.extend(scope.run_steps_max.map(|most| steps(most) + " a run"));
        parts.extend(scope.operation_steps_max.map(|most| steps(most) + " an operation"));
        if scope.suspensions_max > 0 {
            parts.push(count(scope.suspensions_max, "suspended process", "suspended processes"));
        }
        if scope.prefill > 0 {
            parts.push(count(scope.prefill, "item", "items") + " prefilled");
        }
        parts.join(", ")
    }
}

impl Scope {
    fn checks(&self, property: &str) -> String {
        let text = format!("property {}", clipped(property, 40));
        match (self.lock_free, self.leaks) {
            (true, true) => format!("{text}, lock-freedom and leaks"),
            (true, false) => format!("{text} and lock-freedom, but not leaks"),
            (false, true) => format!("{text} and leaks, but not lock-freedom"),
            (false, false) => format!("{text}, but not lock-freedom or leaks"),
        }
    }

    fn crashes(&self) -> String {
        let kinds = match &*self.crash_kinds {
            "any" => "of one process or the whole system".into(),
            "process" => "of one process".into(),
            "system" => "of the whole system".into(),
            "kill" => "kills, with no restart".into(),
            other => clipped(other, 40),
        };
        format!("{kinds}; none in the constructor or the final observation")
    }

    fn waits(&self) -> Option<Line> {
        let text = match self.early_timeouts_max? {
            0 => "no operation sleeps on a futex in these runs".into(),
            most => format!("at most {most} spurious wake-ups or early timeouts in a run"),
        };
        Some(("waits", text))
    }

    fn sampling(&self, seed: Option<u64>) -> Option<Line> {
        let strategy = clipped(self.strategy.as_ref()?, 40);
        let operations =
            if self.fixed_operations { "the scenario's operations" } else { "drawn operations" };
        Some(("sample", format!("seed {}, strategy {strategy}, {operations}", seed?)))
    }

    /// The random numbers that were tried, and the inputs that were the same in every run.
    fn fixed_inputs(&self) -> Vec<Line> {
        let tried = self.random_values_max.map(|most| match most {
            0 => "no operation makes a random choice in these runs".into(),
            _ => format!("every value is tried, for bounds up to {}", grouped(most)),
        });
        let compiled = if self.compiled { "; the clock; getrandom" } else { "" };
        let fixed =
            format!("random numbers in the constructor and the final observation{compiled}");
        tried.map(|text| ("random", text)).into_iter().chain([("unvaried", fixed)]).collect()
    }

    /// How the machine and the flushes differ from the plain machine and the source, if they do.
    fn machine(&self, flush: &str) -> Option<Line> {
        let sites = |count: usize| counted(count as u64, "flush or fence", "flushes or fences");
        let parts = [
            (!self.machine_options.is_empty()).then(|| listed(&self.machine_options, 10, ", ")),
            (!matches!(flush, "" | "hand")).then(|| format!("flush policy {}", clipped(flush, 40))),
            (self.omitted > 0).then(|| sites(self.omitted) + " left out"),
            (self.added > 0).then(|| sites(self.added) + " added"),
            self.late_entries_max.map(|most| {
                let entries = format!("{most} entries of earlier operations");
                format!("a return drains a store buffer that still holds {entries}")
            }),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        (!parts.is_empty()).then(|| ("machine", parts.join("; ")))
    }
}
