//! The part of a trace that a page carries, in the shape that `timeline.js` reads.

use super::parts::command;
use crate::pages::markup::{Markup, markup};
use crate::safe::clipped;
use crate::{CellState, Operation, Trace, grouped};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

/// A longer trace is cut down to this many steps.
const STEPS_MAX: usize = 400;
/// The most cells in the memory view.
const CELLS_MAX: usize = 400;
pub(super) const TEXT_MAX: usize = 200;

/// The timeline, and the command that replays it.
pub(super) fn view(trace: &Trace) -> Markup {
    // With no `<` in it, the data can neither end its element nor open a comment.
    let data = data(trace).to_string().replace('<', "\\u003c").replace('>', "\\u003e");
    let steps = trace.steps.len();
    let mut view = markup!(
        r#"<div class="timeline" tabindex="0" role="group" aria-label="Timeline. Use the arrow keys to step.">
<script type="application/json">{}</script>
<noscript><p class="note">The timeline needs JavaScript.</p></noscript>
</div>
"#,
        Markup::trusted(data)
    )
    .when(steps > 0);
    if steps > STEPS_MAX {
        let all = grouped(steps as u64);
        view += markup!("<p class=\"note\">Showing {} of {} steps.</p>\n", STEPS_MAX, all);
    }
    if let Some(hint) = &trace.hint {
        view += markup!("<p class=\"note\">{}</p>\n", hint);
    }
    if !trace.output.is_empty() {
        let output = trace.last_output().join("\n");
        view += markup!(
            "<p class=\"note\">The program's output ends with:</p>\n<pre>{}</pre>\n",
            output
        );
    }
    view += command(&trace.replay, "Replay");
    view
}

/// The sentence that says what went wrong.
pub(super) fn headline(trace: &Trace) -> Markup {
    markup!("<p class=\"headline\">{}</p>\n", clipped(&trace.headline, 2000))
}

fn data(trace: &Trace) -> serde_json::Value {
    let shown = trace.focus(STEPS_MAX);
    let lanes = trace.lanes(&shown);
    let cells = cells(trace, &shown);
    let mut next = 0;
    let steps = shown.iter().map(|&index| {
        // A step also carries the changes of the hidden steps before it, so that memory stays true.
        let changes = trace.steps[next..=index].iter().flat_map(|step| &step.changes);
        let hidden = index - std::mem::replace(&mut next, index + 1);
        step(trace, index, hidden, states(changes, &cells))
    });
    let steps: Vec<_> = steps.collect();
    let operations = trace.operations.iter().zip(trace.spans()).filter_map(|(op, span)| {
        let from = shown.partition_point(|step| step < span.start());
        let to = shown.partition_point(|step| step <= span.end());
        (from < to && lanes.binary_search(&op.process).is_ok()).then(|| operation(op, from, to - 1))
    });
    json!({
        "names": BTreeMap::from_iter(lanes.iter().map(|&it| (it, trace.name_of(it)))),
        "lanes": lanes,
        "steps": steps,
        "operations": operations.take(2 * STEPS_MAX).collect::<Vec<_>>(),
        "memory": states(trace.initial_memory.iter(), &cells),
        "fault": trace.failure.map(|_| shown.partition_point(|&step| step < trace.fault_step())),
    })
}

/// The cells to follow: those that the steps in view change, and then those set at the start.
fn cells<'a>(trace: &'a Trace, shown: &[usize]) -> BTreeSet<&'a str> {
    let changed = shown.iter().rev().flat_map(|&index| &trace.steps[index].changes);
    let mut cells = BTreeSet::new();
    for state in changed.chain(&trace.initial_memory) {
        if cells.len() < CELLS_MAX {
            cells.insert(state.cell.as_str());
        }
    }
    cells
}

/// The last state of each followed cell, as `[cell, cached, durable]`.
fn states<'a>(
    all: impl Iterator<Item = &'a CellState>,
    cells: &BTreeSet<&str>,
) -> Vec<[String; 3]> {
    let followed = all.filter(|state| cells.contains(state.cell.as_str()));
    let last: BTreeMap<_, _> = followed.map(|state| (&state.cell, state)).collect();
    let row = |s: &CellState| [&s.cell, &s.cached, &s.durable].map(|text| clipped(text, TEXT_MAX));
    last.into_values().map(row).collect()
}

fn step(
    trace: &Trace,
    index: usize,
    hidden: usize,
    changes: Vec<[String; 3]>,
) -> serde_json::Value {
    let step = &trace.steps[index];
    json!({
        "number": index + 1,
        "hidden": hidden,
        "process": step.process,
        "who": step.process.map_or(String::new(), |it| trace.name_of(it)),
        "kind": step.kind,
        "text": if step.kind.is_crash() { step.crash_text(trace) } else { clipped(&step.text, TEXT_MAX) },
        "source": step.source.as_deref().map(|source| match &step.function {
            Some(function) => clipped(&format!("{source} {function}"), TEXT_MAX).to_string(),
            None => clipped(source, TEXT_MAX).to_string(),
        }),
        "write": step.persistence,
        "lost": step.losses(),
        "changes": changes,
    })
}

fn operation(operation: &Operation, from: usize, to: usize) -> serde_json::Value {
    json!({
        "process": operation.process,
        "text": clipped(&operation.text, TEXT_MAX),
        "result": operation.result.as_deref().map(|result| clipped(result, TEXT_MAX)),
        "from": from,
        "to": to,
        "cutOff": operation.cut_off || operation.last_step.is_none(),
        "related": operation.related,
        "blame": operation.at_fault.then(|| operation.blame()),
        "line": operation.line,
    })
}
