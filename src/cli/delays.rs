//! `crashbed delays`.

use super::Context;
use super::context::tell;
use super::flags::{self, Out, Targets, help};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Delays, Error};
use crashbed_reports::{DelayRow, Plan, Verdict, grouped, terminal_safe, write_atomically};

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
A dash means that the algorithm simulates no original, or holds no items.
An adversary searches races for the worst recovery and contention, and saves each as a scenario.";

/// Measure computation, recovery and contention delay as processes and items grow
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg(
    "out",
    help(
        "Save the worst runs here, and the rows as delays.jsonl [default: runs only, in crashbed-out]"
    )
))]
pub(super) struct Args {
    #[command(flatten)]
    targets: Targets,

    /// Numbers of processes, each measured at the first size
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = Delays::PROCESSES.to_vec())]
    processes: Vec<usize>,

    /// Numbers of items in the structure, each measured with the first number of processes
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_values_t = Delays::SIZES.to_vec())]
    sizes: Vec<usize>,

    /// Steps that the adversary takes for each row; with 0, only a race in lockstep is measured
    #[arg(long, value_name = "STEPS", default_value_t = Delays::EFFORT)]
    effort: u64,

    #[command(flatten)]
    out: Out,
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

/// What goes below a table: where its worst runs are, and how many runs gave no figure.
fn notes(rows: &[DelayRow]) -> Vec<String> {
    // Of equal rows the last one wins, so they are taken backwards.
    let contention = |row: &DelayRow| row.contention_delay.unwrap_or(0.0);
    let contended = rows.iter().rev().max_by(|a, b| contention(a).total_cmp(&contention(b)));
    let slowest = rows.iter().rev().max_by_key(|row| row.recovery_delay);
    let files = [
        ("recovery", slowest.and_then(|row| row.recovery_scenario.as_ref())),
        ("contention", contended.and_then(|row| row.contention_scenario.as_ref())),
    ];
    let named = files.iter().filter_map(|&(what, file)| Some(format!("worst {what}: {}", file?)));
    let tried = grouped(rows.iter().filter_map(|row| row.adversary_runs).sum::<u64>());
    let abandoned: u64 = rows.iter().filter_map(|row| row.adversary_runs_abandoned).sum();
    let lost = (abandoned > 0).then(|| {
        let why = "the algorithm failed, waited or left its original";
        format!("no figure from {} of {tried} runs: {why}", grouped(abandoned))
    });
    named.chain(lost).collect()
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let (mut plan, mut targets) = (Plan::new("delays"), Vec::new());
    for entry in args.targets.entries(context, Some(MachineKind::Ppm))? {
        let name = entry.name().to_owned();
        flags::refuse_program(&entry)?;
        let delays = Delays::new(entry).effort(args.effort).progress(context.progress());
        let points = delays.points(&args.processes, &args.sizes);
        for (processes, size) in &points {
            plan.add_named(&format!("{name} (processes {processes}, items {size})"));
        }
        targets.push((name, delays, points));
    }
    context.announce(&plan, args.out.given());
    let mut lines = Vec::new();
    'targets: for (name, delays, points) in targets {
        let mut rows = Vec::new();
        for (processes, size) in points {
            let mut measured = match delays.search(processes, size) {
                Err(_) if context.is_interrupted() => {
                    tell("interrupted: the other rows were not measured");
                    break 'targets;
                }
                measured => measured?,
            };
            context.or_complain(measured.save(args.out.folder()));
            let row = measured.row;
            let line = serde_json::to_string(&row).expect("a row holds only numbers and names");
            let line = plan.stamp(lines.len(), &line);
            if context.json {
                context.print(&line);
            } else {
                if rows.is_empty() {
                    context.print(format!("{}\n{}", terminal_safe(&name), aligned(HEADINGS)));
                }
                context.print(aligned(cells(&row)));
            }
            lines.push(line + "\n");
            rows.push(row);
        }
        if !context.json {
            notes(&rows).iter().for_each(|note| context.print(terminal_safe(note)));
        }
    }
    if let Some(out) = args.out.given().filter(|_| !lines.is_empty()) {
        write_atomically(out.join("delays.jsonl"), lines.concat())?;
        (0..lines.len()).try_for_each(|nth| plan.settle(nth, out))?;
    }
    Ok(Verdict::Pass)
}
