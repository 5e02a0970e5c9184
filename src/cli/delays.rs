//! `crashbed delays`.

use super::Context;
use super::flags::Targets;
use crashbed_reports::{DelayRow, Verdict, grouped, terminal_safe, write_atomically};
use crashbed_scenarios::{Delays, Error};
use crashbed_sim::machine::MachineKind;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  crashbed delays msq-general msq-normalized
  crashbed delays rcas rcas-attiya --processes 2,64

Steps are accesses to memory on the ppm machine. `computation` and `contention` are multiples of the
original program's, `recovery` is the most steps that any one crash adds, and `worst op` the longest
operation without one.";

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

const HEADINGS: [&str; 9] = [
    "processes",
    "items",
    "steps/op",
    "worst op",
    "computation",
    "recovery",
    "contention",
    "boundaries/op",
    "bytes",
];

fn cells(row: &DelayRow) -> [String; 9] {
    let whole = |number: Option<u64>| number.map_or("-".into(), grouped);
    let mean = |number: Option<f64>| number.map_or("-".into(), |number| format!("{number:.2}"));
    [
        row.processes.to_string(),
        whole((row.size > 0).then_some(row.size as u64)),
        mean(row.steps_per_op),
        whole(row.op_steps_max),
        mean(row.computation_delay),
        whole(row.recovery_delay),
        mean(row.contention_delay),
        mean(row.boundaries_per_op),
        whole(row.space_bytes),
    ]
}

fn aligned(cells: [impl AsRef<str>; 9]) -> String {
    let widths = [11, 9, 10, 10, 13, 10, 12, 14, 11];
    cells.iter().zip(widths).map(|(cell, width)| format!("{:>width$}", cell.as_ref())).collect()
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let mut saved = String::new();
    for entry in args.targets.entries(context, Some(MachineKind::Ppm))? {
        let mut heading = Some(format!("{}\n{}", terminal_safe(entry.name()), aligned(HEADINGS)));
        let delays = Delays::new(entry);
        for (processes, size) in delays.points(&args.processes, &args.sizes) {
            let row = delays.measure(processes, size)?;
            saved +=
                &(serde_json::to_string(&row).expect("a row holds only numbers and a name") + "\n");
            if context.json {
                context.print_json(&row);
            } else {
                heading.take().into_iter().for_each(|heading| context.print(heading));
                context.print(aligned(cells(&row)));
            }
        }
    }
    if let Some(out) = args.out {
        write_atomically(&out.join("delays.jsonl"), saved.as_bytes())?;
    }
    Ok(Verdict::Pass)
}
