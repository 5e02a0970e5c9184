//! `crashbed delays`.

use super::Context;
use super::flags::Targets;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Delays, Error};
use crashbed_reports::{DelayRow, Plan, Verdict, grouped, terminal_safe, write_atomically};
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  crashbed delays msq-general msq-normalized
  crashbed delays rcas rcas-attiya --processes 2,64

Steps are accesses to memory on the ppm machine. The columns are:
  steps/op, worst   the mean and the most steps of an operation that runs alone
  computation       the mean steps for each instruction of the original program, and then the most
  recovery          the most steps that any one crash adds
  contention        an instruction's contention as a multiple of the original's, at worst
  boundaries        capsule boundaries for each operation
A dash means that the algorithm simulates no original, or holds no items.";

/// Measure computation, recovery and contention delay as processes and items grow
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    targets: Targets,

    /// Numbers of processes, each measured at the first size
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = Delays::PROCESSES.to_vec())]
    processes: Vec<usize>,

    /// Numbers of items in the structure, each measured with the first number of processes
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = Delays::SIZES.to_vec())]
    sizes: Vec<usize>,

    /// Save the rows here as delays.jsonl, for `crashbed report`
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

const COLUMNS: usize = 10;

const HEADINGS: [&str; COLUMNS] = [
    "processes",
    "items",
    "steps/op",
    "worst",
    "computation",
    "worst",
    "recovery",
    "contention",
    "boundaries",
    "bytes",
];

fn cells(row: &DelayRow) -> [String; COLUMNS] {
    let whole = |number: Option<u64>| number.map_or("-".into(), grouped);
    let mean = |number: Option<f64>| number.map_or("-".into(), |number| format!("{number:.2}"));
    [
        row.processes.to_string(),
        whole((row.size > 0).then_some(row.size as u64)),
        mean(row.steps_per_op),
        whole(row.op_steps_max),
        mean(row.computation_delay),
        whole(row.instruction_steps_max),
        whole(row.recovery_delay),
        mean(row.contention_delay),
        mean(row.boundaries_per_op),
        whole(row.space_bytes),
    ]
}

fn aligned(cells: [impl AsRef<str>; COLUMNS]) -> String {
    let widths = [10, 10, 10, 7, 13, 6, 10, 11, 11, 12];
    cells.iter().zip(widths).map(|(cell, width)| format!("{:>width$}", cell.as_ref())).collect()
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let (mut plan, mut targets) = (Plan::new("delays"), Vec::new());
    for entry in args.targets.entries(context, Some(MachineKind::Ppm))? {
        let name = entry.name().to_owned();
        let delays = Delays::new(entry);
        let points = delays.points(&args.processes, &args.sizes);
        for (processes, size) in &points {
            plan.add_named(&format!("{name} (processes {processes}, items {size})"));
        }
        targets.push((name, delays, points));
    }
    context.announce(&plan, args.out.as_deref());
    let mut lines = Vec::new();
    for (name, delays, points) in targets {
        let mut heading = Some(format!("{}\n{}", terminal_safe(&name), aligned(HEADINGS)));
        for (processes, size) in points {
            let row = delays.measure(processes, size)?;
            let line = serde_json::to_string(&row).expect("a row holds only numbers and a name");
            let line = plan.stamp(lines.len(), &line);
            if context.json {
                context.print(&line);
            } else {
                heading.take().into_iter().for_each(|heading| context.print(heading));
                context.print(aligned(cells(&row)));
            }
            lines.push(line + "\n");
        }
    }
    if let Some(out) = args.out {
        write_atomically(out.join("delays.jsonl"), lines.concat())?;
        (0..lines.len()).try_for_each(|nth| plan.settle(nth, &out))?;
    }
    Ok(Verdict::Pass)
}
