//! The delay tables.

use super::parts::{figures, folded};
use crate::pages::markup::{Markup, markup};
use crate::{DelayRow, grouped};

/// A column's heading, its figure, and whether that is a whole number.
type Column = (&'static str, fn(&DelayRow) -> Option<f64>, bool);

const COLUMNS: [Column; 10] = [
    ("Processes", |row| Some(row.processes as f64), true),
    ("Items", |row| (row.size > 0).then_some(row.size as f64), true),
    ("Steps", |row| row.steps_per_op, false),
    ("Worst operation", |row| row.op_steps_max.map(|steps| steps as f64), true),
    ("Computation", |row| row.computation_delay, false),
    ("Worst instruction", |row| row.instruction_steps_max.map(|steps| steps as f64), true),
    ("Recovery", |row| row.recovery_delay.map(|steps| steps as f64), true),
    ("Contention", |row| row.contention_delay, false),
    ("Boundaries", |row| row.boundaries_per_op, false),
    ("Bytes", |row| row.space_bytes.map(|bytes| bytes as f64), true),
];

/// One line for each algorithm, with the range of each figure, and then every row. `rows` are in
/// order of their targets.
pub(super) fn view(rows: &[DelayRow]) -> Markup {
    let heads: Vec<_> = ["Algorithm"].into_iter().chain(COLUMNS.map(|(head, ..)| head)).collect();
    let ranges: Vec<_> = rows.chunk_by(|a, b| a.target == b.target).map(line).collect();
    let all: Vec<_> = rows.chunks(1).map(line).collect();
    markup!(
        r#"<p class="note">Each figure is the range over the numbers of processes and items, so a single number is a constant. <b>Steps</b> and <b>boundaries</b> are for one operation. <b>Computation</b> and <b>contention</b> are multiples of the original program's. <b>Recovery</b> is the most steps that one crash adds.</p>
<div class="card">{}</div>
{}"#,
        figures(&heads[..COLUMNS.len()], &ranges),
        folded("Every measurement", figures(&heads, &all)),
    )
    .when(!rows.is_empty())
}

fn line(rows: &[DelayRow]) -> Vec<String> {
    let cells = COLUMNS.map(|(_, figure, is_whole)| {
        let show = |value| if is_whole { grouped(value as u64) } else { format!("{value:.2}") };
        let end = |pick: fn(f64, f64) -> f64| rows.iter().filter_map(figure).reduce(pick).map(show);
        match end(f64::min).zip(end(f64::max)) {
            Some((least, most)) if least == most => least,
            Some((least, most)) => format!("{least}–{most}"),
            None => "·".to_owned(),
        }
    });
    std::iter::once(rows[0].target.clone()).chain(cells).collect()
}
