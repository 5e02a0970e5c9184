//! `crashbed litmus`.

use super::{Context, flags};
use crashbed_reports::{Verdict, counted, terminal_safe};
use crashbed_scenarios::{Error, LitmusOutcome, LitmusTest, MachineOption};
use crashbed_sim::machine::MachineKind;
use std::path::PathBuf;

/// List every durable memory that a crash can leave of a tiny program
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashbed litmus tests.json --machine x86")]
pub(super) struct Args {
    /// A JSON list of tests. Where one says what is allowed, the states are compared with that
    file: PathBuf,

    /// The machine to simulate
    #[arg(long, default_value = "shared-cache", value_parser = flags::by_name::<MachineKind>())]
    machine: MachineKind,

    /// A stricter reading of the machine; may be repeated
    #[arg(long, value_name = "OPTION", value_parser = flags::by_name::<MachineOption>())]
    machine_option: Vec<MachineOption>,
}

#[derive(serde::Serialize)]
struct Line<'a> {
    machine: &'a str,
    verdict: Verdict,
    #[serde(flatten)]
    outcome: &'a LitmusOutcome,
}

pub(super) fn run(args: Args, context: &Context) -> Result<Verdict, Error> {
    let mut overall = Verdict::Pass;
    for test in LitmusTest::read(&args.file)? {
        let outcome = test
            .run(args.machine, &args.machine_option)
            .map_err(|error| error.at(args.file.display()))?;
        let agrees = outcome.unexpected.is_empty() && outcome.missing.is_empty();
        let verdict = if agrees { Verdict::Pass } else { Verdict::Violation };
        overall = overall.and(verdict);
        if context.json {
            context.print_json(&Line { machine: args.machine.name(), verdict, outcome: &outcome });
        } else {
            print_text(context, &outcome, args.machine, agrees);
        }
    }
    Ok(overall)
}

fn print_text(context: &Context, outcome: &LitmusOutcome, machine: MachineKind, agrees: bool) {
    let comparison = match (outcome.compared, agrees) {
        (false, _) => "",
        (true, true) => ", exactly those allowed",
        (true, false) => ", NOT those allowed",
    };
    let states = counted(outcome.states.len() as u64, "state", "states");
    context.print(format!("{} on {machine}: {states}{comparison}", terminal_safe(&outcome.name)));
    for state in outcome.states.union(&outcome.missing) {
        let values: Vec<String> =
            state.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mark = match (outcome.unexpected.contains(state), outcome.missing.contains(state)) {
            (true, _) => "   found, but not allowed",
            (_, true) => "   allowed, but not found",
            _ => "",
        };
        context.print(format!("  {}{mark}", terminal_safe(&values.join(" "))));
    }
}
