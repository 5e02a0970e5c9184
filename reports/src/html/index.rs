//! The values of the report's page.

use super::{delays, render, timeline};
use crate::plot::abbreviated;
use crate::{BenchRow, Campaign, Command, Plot, Point, Report, Status, Verdict, counted, grouped};
use minijinja::{Value, context};
use std::collections::{BTreeMap, BTreeSet};

/// The machines from the simplest to the most detailed. Others follow them.
const MACHINES: [&str; 3] = ["ppm", "shared-cache", "x86"];

impl Report {
    /// The text of `index.html`, which needs no other file and no network.
    pub fn html(&self) -> String {
        let numbered = || self.campaigns.iter().enumerate();
        let entries = |keep: fn(&Campaign) -> bool| -> Value {
            numbered().filter(|(_, campaign)| keep(campaign)).map(|(n, c)| detailed(n, c)).collect()
        };
        let values = context! {
            title => format!("crashbed report: {}", self.verdict().name()),
            verdict => self.verdict(),
            headline => self.headline(),
            totals => self.totals(),
            effort => self.effort(),
            problems => self.problems.iter().map(ToString::to_string).collect::<Value>(),
            violations => entries(|campaign| campaign.result.is_alarming()),
            faulty => entries(|campaign| campaign.result.is_meant_to_fail()),
            scenarios => entries(|c| c.result.command == Command::Replay && !c.result.is_alarming()),
            matrix => self.matrix(),
            coverage => self.coverage_by_file(),
            delays => delays::view(&self.delays),
            plots => plots(&self.benchmarks),
            benchmarks => self.benchmarks.iter().map(bench_cells).collect::<Value>(),
        };
        render("index.html", values)
    }

    /// A row for each algorithm and property, and a column for each machine.
    fn matrix(&self) -> Value {
        let mut machines = BTreeSet::new();
        let mut rows = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
        for (nth, campaign) in self.campaigns.iter().enumerate() {
            let result = &campaign.result;
            if result.command != Command::Replay && !result.faulty {
                let rank = MACHINES.iter().position(|known| *known == result.machine);
                let machine = (rank.unwrap_or(MACHINES.len()), &result.machine);
                machines.insert(machine);
                let row = rows.entry((&result.target, &result.property)).or_default();
                row.entry(machine).or_default().push(brief(nth, campaign));
            }
        }
        let rows = rows.into_iter().map(|((target, property), mut cells)| {
            let cells = machines.iter().map(|machine| cells.remove(machine).unwrap_or_default());
            let about = self.results().find(|r| r.target == *target).and_then(|r| r.about.as_ref());
            context! { target, about, property, cells => cells.collect::<Value>() }
        });
        let rows: Value = rows.collect();
        context! { rows, machines => machines.iter().map(|(_, name)| name.as_str()).collect::<Value>() }
    }

    fn coverage_by_file(&self) -> Value {
        let points = self.coverage();
        let files = points.chunk_by(|a, b| a.place().0 == b.place().0).map(|points| {
            let hit = points.iter().filter(|point| point.crashes > 0).count();
            context! { name => points[0].place().0, points, hit }
        });
        let never: Vec<_> = points.iter().filter(|point| point.crashes == 0).collect();
        context! { files => files.collect::<Value>(), reached => points.len(), never }
    }
}

/// A campaign as a cell of the matrix shows it.
fn brief(nth: usize, campaign: &Campaign) -> Value {
    let result = &campaign.result;
    let bounds = result.bounds;
    let chip = match result.status() {
        Status::Exhausted => {
            let limit =
                bounds.preemptions.map(|most| counted(most as u64, "preemption", "preemptions"));
            let crashes = counted(bounds.crashes as u64, "crash", "crashes");
            let limit = limit.map(|limit| format!(", {limit}")).unwrap_or_default();
            format!("exhausted {}×{}, {crashes}{limit}", bounds.processes, bounds.ops)
        }
        Status::Sampled => format!("sampled {}", counted(result.executions, "run", "runs")),
        Status::Violated => "violated".to_owned(),
        Status::Inconclusive => "inconclusive".to_owned(),
    };
    context! {
        id => format!("result-{}", nth + 1),
        status => result.status(),
        chip,
        finding => campaign.finding(),
        reproduce => result.reproduce,
        workloads => result.workloads,
    }
}

/// A campaign as a list shows it, with the timeline of its failure.
fn detailed(nth: usize, campaign: &Campaign) -> Value {
    let result = &campaign.result;
    let trace = result.trace.as_ref().filter(|_| result.verdict == Verdict::Violation);
    let outcome = match (result.is_meant_to_fail(), result.verdict) {
        (true, Verdict::Violation) => "caught",
        (true, Verdict::Pass) => "missed",
        (_, verdict) => verdict.name(),
    };
    let (label, about, trace) = (result.label(), &result.about, trace.map(timeline::view));
    context! { label, about, outcome, trace, ..brief(nth, campaign) }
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
fn plots(rows: &[BenchRow]) -> Value {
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
    throughput.chain(recovery).map(|plot| Value::from_safe_string(plot.svg())).collect()
}
