//! `crashbed list`.

use super::Context;
use crashbed_engine::machine::MachineKind;
use crashbed_harness::{Entry, Error};
use crashbed_reports::{Verdict, terminal_safe};
use serde_json::json;

/// List the catalog of algorithms and their faulty variants
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  crashbed list\n  crashbed list --json")]
pub(super) struct Args {}

fn machines(entry: &Entry) -> Vec<&'static str> {
    entry.listed_machines().iter().map(|machine| machine.name()).collect()
}

pub(super) fn run(_: Args, context: &Context) -> Result<Verdict, Error> {
    let entries = context.catalog.entries();
    if context.json {
        entries.iter().for_each(|entry| print_json(context, entry));
        return Ok(Verdict::Pass);
    }
    let width = entries.iter().map(|entry| entry.name().chars().count()).max().unwrap_or(0);
    let row = |name: &str, model: &str, property: &str, crashes: &str, machines: &str| {
        context.print(terminal_safe(&format!(
            "{name:width$}  {model:15}  {property:11}  {crashes:7}  {machines}"
        )));
    };
    for (heading, faulty) in [("ALGORITHM", false), ("FAULTY VARIANT", true)] {
        let mut group = entries.iter().filter(|entry| entry.is_faulty() == faulty).peekable();
        if group.peek().is_some() {
            row(heading, "MODEL", "PROPERTY", "CRASHES", "MACHINES");
        }
        for entry in group {
            let settings = entry.settings();
            let everywhere = entry.listed_machines().len() == MachineKind::ALL.len()
                && !entry.listed_machines().contains(&MachineKind::Cxl);
            let machines = if everywhere { "all".into() } else { machines(entry).join(", ") };
            let crashes = if settings.crashes == 0 { "none" } else { settings.crash_kinds.name() };
            row(entry.name(), entry.model(), settings.property.name(), crashes, &machines);
            context.print(format!("    {}", terminal_safe(entry.summary())));
        }
        if !faulty {
            context.print("");
        }
    }
    Ok(Verdict::Pass)
}

fn print_json(context: &Context, entry: &Entry) {
    let settings = entry.settings();
    context.print_json(&json!({
        "name": entry.name(),
        "summary": entry.summary(),
        "model": entry.model(),
        "property": settings.property.name(),
        "machines": machines(entry),
        "faulty": entry.is_faulty(),
        "flush": settings.flush.name(),
        "crash_kinds": settings.crash_kinds.name(),
        "processes": settings.processes,
        "ops": settings.ops,
        "crashes": settings.crashes,
        "runs": entry.default_runs(),
    }));
}
