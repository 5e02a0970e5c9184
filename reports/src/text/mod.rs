//! The text form of a trace: the conclusion, then the evidence, then the way to run it again.

mod command;
mod table;

use crate::safe::{clipped, listed};
use crate::{FailureKind, LostWrite, Operation, Step, StepKind, Trace, counted};
use std::fmt;
use table::Table;
use textwrap::{Options, WordSeparator, WordSplitter, WrapAlgorithm};

/// No line is wider than this.
const COLUMNS: usize = 100;
/// A longer trace is cut down to this many steps.
const STEPS_MAX: usize = 160;
/// A failure is shortened to this many lines, so that it fits in 60 with the result above it.
const FAILURE_LINES: usize = 56;
/// The fewest steps that a shortened failure shows.
const STEPS_MIN: usize = 12;
/// The most lost writes listed for one crash.
const LOST_MAX: usize = 12;

/// Writes the trace within 100 columns, with one column for each process.
impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = wrap(&self.title(), COLUMNS);
        if !self.headline.is_empty() {
            lines.extend(wrap(&clipped(&self.headline, 2000), COLUMNS));
        }
        let head = lines.len();
        if let Some(hint) = &self.hint {
            lines.push(String::new());
            lines.extend(wrap(&format!("hint: {}", clipped(hint, 2000)), COLUMNS));
        }
        if !self.output.is_empty() {
            lines.extend([String::new(), "the program's output ends with:".into()]);
            let wrapped = self.last_output().into_iter().flat_map(|line| wrap(&line, COLUMNS - 4));
            lines.extend(wrapped.map(|line| format!("  | {line}")));
        }
        if !self.replay.is_empty() {
            lines.push(String::new());
            lines.extend(command::fold("replay: ", &self.replay));
        }
        if !self.steps.is_empty() {
            let room = self.failure.map(|_| FAILURE_LINES.saturating_sub(lines.len() + 1));
            let table = self.folded(room.unwrap_or(usize::MAX));
            lines.splice(head..head, std::iter::once(String::new()).chain(table));
        }
        lines.iter().try_for_each(|line| writeln!(f, "{}", line.trim_end()))
    }
}

impl Trace {
    /// What failed and where, in a few words.
    pub(crate) fn title(&self) -> String {
        let mut title = self.failure.map_or("pass", FailureKind::label).to_uppercase();
        title += &format!(": {}", clipped(&self.target, 300));
        if !self.machine.is_empty() {
            title += &format!(" on {}", clipped(&self.machine, 40));
        }
        if !self.property.is_empty() {
            title += &format!(", property {}", clipped(&self.property, 40));
        }
        title
    }

    /// The table with as many steps as fit in so many lines.
    fn folded(&self, room: usize) -> Vec<String> {
        let mut tables = (STEPS_MIN..=STEPS_MAX.min(room)).rev().map(|it| self.step_lines(it));
        tables.find(|table| table.len() <= room).unwrap_or_else(|| self.step_lines(STEPS_MIN))
    }

    fn step_lines(&self, most: usize) -> Vec<String> {
        let shown = self.focus(most);
        let table = Table::new(self, &shown);
        let at_fault = self.operations.iter().find(|operation| operation.at_fault);
        let fault_step = self.fault_step();
        let mut lines = vec![table.header()];
        let mut next = 0;
        for &index in &shown {
            lines.extend(gap(index - next, &table));
            next = index + 1;
            let step = &self.steps[index];
            if step.kind.is_crash() {
                lines.extend(table.band(index, &step.crash_text(self), step.kind));
                lines.extend(step.losses().iter().flat_map(|loss| table.remark(loss)));
            } else {
                lines.extend(table.row(index, step));
            }
            if let Some(operation) = at_fault.filter(|_| index == fault_step) {
                lines.extend(table.remark_under(step, &format!("^ {}", operation.blame())));
            }
        }
        lines.extend(gap(self.steps.len() - next, &table));
        lines
    }
}

impl Step {
    /// What a crash's band says.
    pub(crate) fn crash_text(&self, trace: &Trace) -> String {
        let who = match (self.kind, self.process.map(|it| trace.name_of(it))) {
            (StepKind::Crash, Some(name)) => format!("CRASH of {name}"),
            (StepKind::Crash, None) if !trace.names.is_empty() => {
                "KILL of every process".to_owned()
            }
            (StepKind::Kill, Some(name)) => format!("KILL of {name}"),
            (StepKind::Suspension, Some(name)) => format!("{name} is SUSPENDED for ever"),
            _ => "CRASH of the whole system".to_owned(),
        };
        match self.text.as_str() {
            "" | "crash" => who,
            detail => format!("{who}: {}", clipped(detail, 200)),
        }
    }

    /// A line for each write that a crash lost.
    pub(crate) fn losses(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.lost.iter().take(LOST_MAX).map(LostWrite::sentence).collect();
        let more =
            (self.lost.len().saturating_sub(LOST_MAX) as u64).saturating_add(self.lost_unlisted);
        if more > 0 {
            lines.push(format!("lost {}", counted(more, "more write", "more writes")));
        }
        lines
    }
}

impl LostWrite {
    fn sentence(&self) -> String {
        let [cell, value, old] =
            [&self.cell, &self.value, &self.reverts_to].map(|t| clipped(t, 120));
        let origin = self.step.map(|step| format!(" (step {})", step.saturating_add(1)));
        format!("lost {cell} = {value}{}: it holds {old}", origin.unwrap_or_default())
    }
}

impl Operation {
    /// What the operation at fault could have answered.
    pub(crate) fn blame(&self) -> String {
        let line = self.line.map(|line| format!(" (invoked on line {line})")).unwrap_or_default();
        match self.allowed.as_slice() {
            [] => format!("at fault{line}"),
            allowed => format!("at fault{line}; allowed: {}", listed(allowed, 8, " or ")),
        }
    }
}

/// Breaks text into lines at spaces, and inside a word only if it is wider than a line.
fn wrap(text: &str, columns: usize) -> Vec<String> {
    // The defaults depend on which of textwrap's features other crates turn on.
    let options = Options::new(columns)
        .word_separator(WordSeparator::AsciiSpace)
        .word_splitter(WordSplitter::NoHyphenation)
        .wrap_algorithm(WrapAlgorithm::FirstFit);
    textwrap::wrap(text, options).into_iter().map(String::from).collect()
}

fn gap(steps: usize, table: &Table) -> Vec<String> {
    match steps {
        0 => Vec::new(),
        _ => table.remark(&format!("... {} not shown ...", counted(steps as u64, "step", "steps"))),
    }
}
