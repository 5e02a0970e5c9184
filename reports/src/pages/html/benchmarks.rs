//! The plots and the table of speeds on real memory.

use super::parts::{figures, folded};
use crate::pages::markup::{Markup, markup};
use crate::pages::plot::{Plot, Point, abbreviated};
use crate::{BenchRow, counted, grouped};
use std::collections::BTreeMap;

const HEADS: [&str; 6] =
    ["Algorithm", "Size", "Threads", "Operations a second", "Flushes each", "Fences each"];

pub(super) fn view(rows: &[BenchRow]) -> Markup {
    // Two of the paper's figures may show one measurement.
    let mut rows = rows.to_vec();
    rows.dedup_by(|a, b| a.figure != b.figure && bench_cells(a) == bench_cells(b));
    let table = figures(&HEADS, &rows.iter().map(bench_cells).collect::<Vec<_>>());
    markup!(
        r#"<p class="note">On real memory. A point is the median, and its bar spans the repeats.</p>
<div class="plots">{}</div>
{}"#,
        plots(&rows),
        folded("The figures", table),
    )
    .when(!rows.is_empty())
}

fn bench_cells(row: &BenchRow) -> Vec<String> {
    vec![
        row.target.clone(),
        grouped(row.size),
        row.threads.to_string(),
        abbreviated(row.ops_per_second),
        format!("{:.2}", row.flushes_per_op),
        format!("{:.2}", row.fences_per_op),
    ]
}

/// Throughput against threads for each size, and recovery time against size.
fn plots(rows: &[BenchRow]) -> Markup {
    let throughput = rows.chunk_by(|a, b| a.size == b.size).map(|rows| {
        let title = format!("Throughput, starting with {}", counted(rows[0].size, "item", "items"));
        let point = |row: &BenchRow| match Point::new(row.threads as f64, row.ops_per_second) {
            point if row.repeats > 1 => {
                point.spread(row.ops_per_second_min, row.ops_per_second_max)
            }
            point => point,
        };
        let plot = Plot::new(title, "threads", "operations a second");
        let targets = rows.chunk_by(|a, b| a.target == b.target);
        targets.fold(plot, |plot, rows| plot.series(&rows[0].target, rows.iter().map(point)))
    });
    let mut recoveries = BTreeMap::<_, Vec<_>>::new();
    for row in rows {
        if let Some(seconds) = row.recovery_seconds {
            recoveries.entry(&row.target).or_default().push(Point::new(row.size as f64, seconds));
        }
    }
    let recovery = (!recoveries.is_empty()).then(|| {
        let plot = Plot::new("Recovery time", "items", "seconds").log_x().log_y();
        recoveries.into_iter().fold(plot, |plot, (target, points)| plot.series(target, points))
    });
    Markup::each(throughput.chain(recovery), |plot| plot.markup())
}
